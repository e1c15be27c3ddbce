"""Corrections as changed cells of the utility's pandapower file."""

from __future__ import annotations

import json
from typing import Any

from streamid._core.frames import PHASES
from streamid._io.exporters.corrections.record_edits import Edit, ImpedanceEdit, PhaseEdit, StateEdit
from streamid._io.importers.pandapower.net_tables import MAX_BYTES, Net, Record, parse
from streamid._io.text.text_file import TextFile

REMARKS_COLUMN = "streamid_correction"


class EditedNet:
    def __init__(self, file: TextFile) -> None:
        self._net, self._saved = Net(file), parse(file.whole(MAX_BYTES), "")
        self._records: dict[str, dict[str, Record]] = {}
        self._changes: dict[str, dict[int, dict[str, Any]]] = {}

    def obstacle(self, edit: Edit) -> str | None:
        table = self._record(edit).table
        if isinstance(edit, StateEdit):
            return "pandapower cannot open single phases" if edit.is_partial else None
        if isinstance(edit, PhaseEdit):
            return None if table.startswith("asymmetric_") else f"table {table!r} has no phases"
        if table == "line" and edit.recorded.has_impedance and edit.recorded.length_m:
            return None
        return f"{edit.recorded.name} has no impedance per km to change"

    def remark(self, *texts: str) -> None:
        """The file has no place for text but the rows that change."""

    def make(self, edit: Edit) -> None:
        record = self._record(edit)
        if isinstance(edit, ImpedanceEdit):
            per_km = record.number("parallel", 1) / record.number("length_km")
            sequences = ("", "0") if edit.recorded.has_zero_sequence else ("",)
            for mark, change in zip(sequences, edit.sequence_changes_ohm, strict=False):
                self._add(record, f"r{mark}_ohm_per_km", change.real * per_km)
                self._add(record, f"x{mark}_ohm_per_km", change.imag * per_km)
        elif isinstance(edit, PhaseEdit):
            for column in ("p_{}_mw", "q_{}_mvar"):
                old, new = (column.format(PHASES[conductor - 1]) for conductor in (edit.old, edit.new))
                self._add(record, old, -record.number(old, 0))
                self._add(record, new, record.number(old, 0))
        else:
            self._switch(record, closed=not edit.poles)
        cells = self._cells(record)
        cells[REMARKS_COLUMN] = "; ".join(filter(None, [cells.get(REMARKS_COLUMN), edit.remark]))

    def content(self) -> bytes:
        entries = self._net.entries | {table: self._table(table) for table in self._changes}
        if "_object" in self._saved:
            entries = self._saved | {"_object": _like(self._saved["_object"], entries)}
        return json.dumps(entries, indent=2).encode()

    def _record(self, edit: Edit) -> Record:
        table = edit.recorded.identity.partition(" ")[0]
        if table not in self._records:
            self._records[table] = {record.identity: record for record in self._net.table(table)}
        return self._records[table][edit.recorded.identity]

    def _cells(self, record: Record) -> dict[str, Any]:
        return self._changes.setdefault(record.table, {}).setdefault(record.index, {})

    def _add(self, record: Record, column: str, change: float) -> None:
        cells = self._cells(record)
        cells[column] = cells.get(column, record.number(column, 0)) + change

    def _switch(self, record: Record, closed: bool) -> None:
        switches = [record] if record.table == "switch" else self._net.switches(record)
        for switch in switches if closed else switches[:1]:
            self._cells(switch)["closed"] = closed
        if record.table != "switch" and (closed or not switches):
            self._cells(record)["in_service"] = closed

    def _table(self, name: str) -> dict[str, Any]:
        saved, changes = self._net.entries[name], self._changes[name]
        frame = parse(saved["_object"], "")
        changed = dict.fromkeys(column for cells in changes.values() for column in cells)
        added = [column for column in changed if column not in frame["columns"]]
        columns, rows = [*frame["columns"], *added], []
        for index, row in zip(frame["index"], frame["data"], strict=True):
            cells = dict(zip(frame["columns"], row, strict=True)) | changes.get(int(index), {})
            rows.append([cells.get(column) for column in columns])
        table: dict[str, Any] = saved | {
            "_object": _like(saved["_object"], frame | {"columns": columns, "data": rows})
        }
        if REMARKS_COLUMN in added and isinstance(saved.get("dtype"), dict):
            table["dtype"] = saved["dtype"] | {REMARKS_COLUMN: "object"}
        return table


def _like(saved: object, value: dict[str, Any]) -> object:
    """As JSON in a string, if that is how it was saved."""
    return json.dumps(value, separators=(",", ":")) if isinstance(saved, str) else value
