"""A recording: any number of files, read as one stream of frames."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.decoding.column_layout import Layout
from streamid._io.meters.powers import Powers
from streamid._io.recordings.cursor import Cursor
from streamid._io.recordings.join import join
from streamid._io.recordings.names.unread import left_out
from streamid._io.recordings.selection import (
    Plan,
    Selection,
    header_of,
    name_all,
    select_by_map,
    select_by_name,
)
from streamid._io.recordings.voltages import to_neutral
from streamid._io.text.opening import faults_of, stem_of
from streamid._io.text.read_options import ReadOptions
from streamid._measurement.alignment.instants import SAME_INSTANT_S

MAX_FILES = 10_000

_CHUNK_CELLS = 1 << 19
_FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 256, 16_384
# Of each column of energies, to tell its interval: a day of quarter-hours.
_READINGS_FOR_INTERVAL = 96


class Recording:
    """Frames in chunks, with rising times and the same `terminals` throughout. It can be read again."""

    def __init__(
        self, layout: Layout, plan: Plan, options: ReadOptions, chunk_rows: int | None, *, joined: bool = True
    ) -> None:
        self._plan, self._chunk_rows, self._joined = plan, chunk_rows, joined
        self.terminals, self.draft = layout.terminals, plan.draft
        self.sources = [selection.source for selection in plan.selections]
        self.paths = [source.path for source in self.sources]
        self.total_bytes = sum(path.stat().st_size for path in self.paths)
        self._layout, self._selections, self._options = layout, plan.selections, options
        self._places = {key: place for place, key in enumerate(dict.fromkeys(layout.columns))}
        self._rows = chunk_rows or min(
            max(_CHUNK_CELLS // len(self._places), _FEWEST_CHUNK_ROWS), _MOST_CHUNK_ROWS
        )
        self._cursors: list[Cursor] = []
        self._empty_columns: list[str] = []
        self._impossible = 0
        self.left_out: list[str] = []  # warnings about columns
        self._powers: Powers | None = None

    @property
    def name(self) -> str:
        """The files, for a message."""
        return name_all(self.paths)

    @property
    def bytes_read(self) -> int:
        """The progress towards `total_bytes`."""
        return sum(cursor.bytes_read for cursor in self._cursors)

    @property
    def warnings(self) -> list[str]:
        """What has been left out so far, as sentences."""
        warnings = [
            f"{cursor.path}: left out {count} row{'s' * (count != 1)} {why}"
            for cursor in self._cursors
            for count, why in (
                (cursor.repeated_rows, "with the time of an earlier row and other readings"),
                (cursor.misplaced_rows, "with a time far from that of the rows around"),
            )
            if count
        ]
        warnings += [f"{source.path}: {warning}" for source in self.sources for warning in source.warnings]
        if moved := sum(cursor.moved_rows for cursor in self._cursors):
            warnings.append(f"{self.name}: moved stamps to the nearest whole interval: {moved:,}")
        if self._powers:
            warnings += [f"{self.name}: {warning}" for warning in self._powers.warnings]
        warnings += self.left_out
        if marks := self._impossible + sum(cursor.sentinels for cursor in self._cursors):
            warnings.append(
                f"{self.name}: numbers taken as missing, such as -9999 or a negative magnitude: {marks:,}"
            )
        if self._empty_columns:
            first, others = self._empty_columns[0], len(self._empty_columns) - 1
            warnings.append(
                f"{self.name}: no readings in {first!r}" + f" and {others} more columns" * (others > 0)
            )
        return warnings

    def of_kind(self, *, angles: bool) -> Recording | None:
        """The PMUs or the smart meters alone, as `records` takes them: meters need no time in common."""
        channels = [channel for channel in self._layout.channels if channel.terminal.angles == angles]
        if not channels:
            return None
        layout = Layout(channels, needs_currents=False, sums_voltages=True)
        keys = set(layout.columns)
        selections = [s._replace(columns=[c for c in s.columns if c.key in keys]) for s in self._selections]
        plan = self._plan._replace(selections=[selection for selection in selections if selection.columns])
        return Recording(layout, plan, self._options, self._chunk_rows, joined=angles)

    def __iter__(self) -> Iterator[Frames]:
        energies, firsts = self._energies
        if energies or any(channel.unit == "pf" for channel in self._layout.channels):
            with faults_of(self.name):
                self._powers = Powers(self._layout.channels, self._places, energies, firsts)
        powers = self._powers
        keys = list(self._places)
        angles = self._layout.angle_columns
        self._cursors = [self._cursor(selection, angles) for selection in self._selections]
        for cursor in self._cursors:
            cursor.shares_stamps = self._joined and not angles and len(self._cursors) > 1
        spread = [self._places[key] for key in self._layout.columns]
        unchecked = np.zeros(len(keys), bool)
        for cursor in self._cursors:
            unchecked[cursor.doubtful_angles] = True
        empty, self._impossible = np.ones(len(keys), bool), 0
        for time_s, values in join(self._cursors, keys):
            if empty.any():
                empty &= ~np.isfinite(values).any(axis=0)
            if unchecked.any() and not empty[unchecked].any():
                self._check_degrees(values, unchecked)
                unchecked[:] = False
            if powers:
                values = powers.convert(time_s, values)
            values = values if len(spread) == len(keys) else values[:, spread]
            self._impossible += int(self._layout.impossible(values).sum())
            yield self._layout.frames(time_s, values)
        if empty.all():
            raise InputError(f"{self.name}: there are no readings below the header")
        self._empty_columns = [key for key, is_empty in zip(keys, empty, strict=True) if is_empty]
        if self._joined:
            self._check_overlap()

    @cached_property
    def _energies(self) -> tuple[list[str], dict[str, Reals]]:
        """The columns that hold energies, and the first readings of those and of their meters' voltages."""
        columns = [column for selection in self._selections for column in selection.columns]
        energies = {column.key: self._places[column.key] for column in columns if column.is_energy}
        if not energies:
            return [], {}
        with faults_of(self.name):
            if both := [c.key for c in columns if c.key in energies and not c.is_energy]:
                raise InputError(f"column {both[0]!r} holds energies in one file and powers in another")
        meters = {channel.terminal for channel in self._layout.channels if channel.magnitude in energies}
        voltages = [c.magnitude for c in self._layout.channels if c.quantity == "v" and c.terminal in meters]
        return list(energies), self._first_readings(energies | {key: self._places[key] for key in voltages})

    def _first_readings(self, places: dict[str, int]) -> dict[str, Reals]:
        """Of some columns, each as (readings, 2): the time and the value."""
        own = [s for s in self._selections if any(column.key in places for column in s.columns)]
        firsts: dict[str, Reals] = {key: np.empty((0, 2)) for key in places}
        with closing(
            join([self._cursor(selection, set()) for selection in own], list(self._places))
        ) as chunks:
            for time_s, values in chunks:
                for key, place in places.items():
                    rows = np.flatnonzero(np.isfinite(values[:, place]))
                    rows = rows[: _READINGS_FOR_INTERVAL - len(firsts[key])]
                    firsts[key] = np.vstack(
                        [firsts[key], np.column_stack([time_s[rows], values[rows, place]])]
                    )
                if all(len(readings) == _READINGS_FOR_INTERVAL for readings in firsts.values()):
                    break
        return firsts

    def _cursor(self, selection: Selection, angles: set[str]) -> Cursor:
        columns = sorted(selection.columns, key=lambda column: self._places[column.key])
        return Cursor(
            selection._replace(columns=columns),
            np.array([self._places[column.key] for column in columns]),
            np.array([column.key in angles for column in columns]),
            self._options.angle_unit,
            self._rows,
        )

    def _check_degrees(self, values: Reals, columns: Mask) -> None:
        """In degrees, some load's current or some other phase is always further round than this."""
        angles = np.abs(values[:, columns])
        if 0 < angles.max(where=np.isfinite(angles), initial=0) <= 2 * math.pi + 1e-3:
            raise InputError(
                f"{self.name}: no angle in the first {len(values)} rows is beyond ±2π, "
                "so they may be radians; give --angle-unit rad or --angle-unit deg"
            )

    def _check_overlap(self) -> None:
        """Files that are joined on time must have some time in common."""
        first: dict[int, Cursor] = {}
        last: dict[int, Cursor] = {}
        for cursor in self._cursors:
            for column in cursor.columns.tolist() if cursor.first_s < math.inf else ():
                first[column] = min(first.get(column, cursor), cursor, key=lambda c: c.first_s)
                last[column] = max(last.get(column, cursor), cursor, key=lambda c: c.last_s)
        starts_last = max(first.values(), key=lambda cursor: cursor.first_s)
        ends_first = min(last.values(), key=lambda cursor: cursor.last_s)
        if (gap_s := starts_last.first_s - ends_first.last_s) > SAME_INSTANT_S:
            raise InputError(
                f"{ends_first.path} ends {gap_s:.6g} s before {starts_last.path} starts, so their buses are "
                "never measured together; check the clocks, and give the files of one device the same name"
            )


def read_recording(
    paths: Iterable[Path | str],
    channels: Path | None = None,
    options: ReadOptions | None = None,
    *,
    chunk_rows: int | None = None,
    needs_currents: bool = True,
    tolerates_doubts: bool = False,
) -> Recording:
    """Checks the files' headers now; their rows are read as the result is iterated.

    Names that leave doubts are refused, unless the caller `tolerates_doubts` because it shows them.
    """
    files = list(dict.fromkeys(map(Path, paths)))
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"a recording is 1 to {MAX_FILES:,} files, not {len(files):,}")
    # The state of a µPMU's clock lies among its channels, so a pattern for them all takes it in.
    files = [path for path in files if not stem_of(path).upper().endswith("LSTATE")] or files
    options = options or ReadOptions()
    plan = (
        select_by_map(files, channels, options, needs_currents)
        if channels
        else select_by_name(files, options, needs_currents)
    )
    with faults_of(header_of([selection.source for selection in plan.selections])):
        if plan.is_drafted and plan.draft.doubts and not tolerates_doubts:
            raise InputError(
                f"{plan.draft.doubts[0]}; check the map that inspect --draft FILE writes, "
                "and give it as --channels FILE"
            )
        phased = to_neutral(plan.channels, plan.titles, options.voltage)
        layout = Layout(phased, needs_currents=needs_currents, sums_voltages=True)
    recording = Recording(layout, plan, options, chunk_rows)
    for source, _, columns in () if channels else plan.selections:
        recording.left_out += left_out(source, {column.position for column in columns})
    return recording
