"""The tables of a pandapower file."""

from __future__ import annotations

import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from streamid._core.errors import InputError
from streamid._io.text.sheet import MAX_ROWS
from streamid._io.text.text_file import TextFile

MAX_BYTES = 64 << 20


@dataclass(frozen=True)
class Record:
    """One row of a table."""

    table: str
    index: int
    cells: dict[str, Any]

    @property
    def place(self) -> str:
        return f"table {self.table!r}, index {self.index}"

    @property
    def identity(self) -> str:
        return f"{self.table} {self.index}"

    def has(self, *columns: str) -> bool:
        return all(self.cells.get(column) is not None for column in columns)

    def text(self, column: str) -> str:
        value = self.cells.get(column)
        # A column of whole numbers with a gap in it is saved as floats.
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.15g}"
        return "" if value is None else str(value).strip()

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if default is not None and (value is None or value != value):
            return default
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e18:
            raise InputError(f"{self.place}, column {column!r}: {str(value)[:40]!r} is not a number")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise InputError(f"{self.place}, column {column!r}: {value} is not above zero")
        return value

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def flag(self, column: str) -> bool:
        """True where the column is absent."""
        value = self.cells.get(column, True)
        if value not in (True, False):
            raise InputError(f"{self.place}: {column!r} is {str(value)[:40]!r}, not true or false")
        return bool(value)


class Net:
    """A whole file. `entries` are its tables and settings as they were saved."""

    def __init__(self, file: TextFile) -> None:
        entries = parse(file.whole(MAX_BYTES), "")
        if isinstance(entries, dict) and "_object" in entries:
            entries = parse(entries["_object"], "'_object': ")
        if not isinstance(entries, dict) or "bus" not in entries or "line" not in entries:
            raise InputError("this JSON is not a pandapower network: it has no tables 'bus' and 'line'")
        self.entries: dict[str, Any] = entries
        self._file = file
        self._buses = {bus.index: bus for bus in self.table("bus")}
        self.bus_names = {k: file.name(name, f"bus {k}") for k, name in _bus_names(self._buses).items()}
        self._switches: dict[tuple[str, int], list[Record]] = {}
        for switch in self.table("switch"):
            if table := {"l": "line", "t": "trafo", "t3": "trafo3w"}.get(switch.text("et")):
                self._switches.setdefault((table, int(switch.number("element"))), []).append(switch)

    def table(self, name: str) -> list[Record]:
        if name not in self.entries:
            return []
        try:
            frame = parse(self.entries[name]["_object"], f"table {name!r}: ")
            if len(frame["data"]) > MAX_ROWS:
                raise InputError(f"table {name!r} has more rows than the limit of {MAX_ROWS:,}")
            rows = zip(frame["index"], frame["data"], strict=True)
            return [Record(name, int(k), dict(zip(frame["columns"], row, strict=True))) for k, row in rows]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"table {name!r} is not laid out as pandapower.to_json writes it") from error

    def name(self, record: Record) -> str:
        return self._file.name(record.text("name"), record.place)

    def labels(self, record: Record) -> dict[str, Any]:
        """An element's `name` and `identity`. One without a name is called by its table and index."""
        return {"name": self.name(record) or f"{record.table}.{record.index}", "identity": record.identity}

    def bus(self, record: Record, column: str = "bus") -> Record:
        index = int(record.number(column))
        if index not in self._buses:
            raise InputError(f"{record.place}: bus {index} is not in table 'bus'")
        return self._buses[index]

    def bus_name(self, record: Record, column: str = "bus") -> str:
        return self.bus_names[self.bus(record, column).index]

    def line_v(self, record: Record, column: str = "bus") -> float:
        """The nominal voltage between the phases of a record's bus."""
        return 1e3 * self.bus(record, column).positive("vn_kv")

    def switches(self, record: Record) -> list[Record]:
        """Those of a line or transformer, with the open ones first."""
        own = self._switches.get((record.table, record.index), [])
        return sorted(own, key=lambda switch: switch.flag("closed"))

    def open_ports(self, record: Record, *columns: str) -> list[int]:
        """Which of the buses in these columns an element is cut off from."""
        buses = [self.bus(record, column) for column in columns]
        cut = {switch.cells.get("bus") for switch in self.switches(record) if not switch.flag("closed")}
        if not record.flag("in_service") or not cut <= {bus.index for bus in buses}:
            return list(range(len(buses)))
        return [k for k, bus in enumerate(buses) if bus.index in cut or not bus.flag("in_service")]


def parse(value: Any, place: str) -> Any:
    """pandapower nests JSON in strings."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise InputError(
            f"{place}line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{place}the JSON is nested too deeply, or has a number that is too long") from error


def _bus_names(buses: dict[int, Record]) -> dict[int, str]:
    """Each bus's name, or its index where it has none or shares it; all indices if those would clash."""
    given = {k: bus.text("name") for k, bus in buses.items()}
    uses = Counter(given.values())
    names = {k: name if name and uses[name] == 1 else str(k) for k, name in given.items()}
    return names if len(set(names.values())) == len(names) else {k: str(k) for k in buses}
