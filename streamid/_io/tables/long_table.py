"""Long tables, with a row per bus (or per tag) and instant, presented as a row per instant.

Their buses are known only at the end, and they may be sorted by bus or not at all. So the file is read once
at the start, into a temporary file that gives the rows back by time.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Indices, Reals
from streamid._core.errors import InputError
from streamid._core.frames import Terminal
from streamid._io.decoding.header import (
    MAX_COLUMNS,
    TimeColumn,
    is_of_meter,
    names_a_bus,
    of_terminal,
    split_unit,
    tidy,
)
from streamid._io.decoding.intervals import CLOCK_SHARE, interval_of
from streamid._io.recordings.channel_map import PHASE_SPELLINGS
from streamid._io.recordings.time_sort import TimeSort
from streamid._io.tables.pivot import Stretch, side_by_side
from streamid._io.tables.source import Block, Source
from streamid._io.text.cells import from_text
from streamid._io.text.opening import stem_of

_RUN_ROWS = 1 << 16
# Devices that report faster are taken to have synchronised clocks.
_SHORTEST_METER_INTERVAL_S = 60.0
_BUSES = ("bus", "terminal", "busid", "busname", "node", "nodeid")
_DEVICES = ("device", "deviceid", "meter", "meterid", "station", "pmu", "pmuid")
_TAGS = ("tag", "tagname", "pointtag", "point", "pointid", "channel", "signal", "id")


class LongColumns(NamedTuple):
    """The places of the columns that say what a row is of, and of its readings."""

    kind: str
    keys: list[int]
    values: list[int]


def long_columns(names: Sequence[str]) -> LongColumns | None:
    """None unless this is the header of a long table."""
    labels = [re.sub(r"[\s_-]", "", split_unit(name)[0].casefold()) for name in names]
    kind = next((label for label in (*_BUSES, *_DEVICES) if label in labels), None)
    if kind and (values := [k for k, name in enumerate(names) if names_a_bus(name) is False]):
        return LongColumns(kind, [labels.index(key) for key in (kind, "phase") if key in labels], values)
    kind = next((label for label in _TAGS if label in labels), None)
    if kind and "value" in labels:
        return LongColumns(kind, [labels.index(kind)], [labels.index("value")])
    return None


class LongSource:
    """A source that has `long_columns`."""

    def __init__(self, source: Source, time: TimeColumn, columns: LongColumns) -> None:
        self.path, self.header_place = source.path, source.header_place
        self.description = f"{source.description}, a row per {source.names[columns.keys[0]]} and instant"
        self.descriptions: list[str] = []
        self.warnings = source.warnings
        self._source, self._columns = source, columns
        self._keys: dict[tuple[str, ...], int] = {}
        self._rows = TimeSort(2 + len(columns.values))
        for block in source.blocks(time, columns.values, _RUN_ROWS, columns.keys):
            self._rows.add(np.column_stack([block.time_s, self._numbers_of(block), block.values]))
        if not self._keys:
            raise InputError("there are no readings below the header")
        self.names = ["time", *(name for key in self._keys for name in self._names_of(key))]
        if all(map(is_of_meter, self.names[1:])):
            self._share_stamps()

    def check_name(self, name: str) -> None:
        self._source.check_name(name)

    def blocks(
        self, time: TimeColumn, positions: Sequence[int], rows: int, texts: Sequence[int] = ()
    ) -> Generator[Block, None, None]:
        owners, places = np.divmod(np.array(positions) - 1, len(self._columns.values))
        columns = {key: np.flatnonzero(owners == key) for key in np.unique(owners).tolist()}
        done, size = 0, self.path.stat().st_size
        for window in self._rows.windows(rows * len(self._keys)):
            done += len(window)
            window = window[np.argsort(window[:, 1], kind="stable")]
            own = np.split(window, np.searchsorted(window[:, 1], np.arange(1, len(self._keys))))
            parts = [Stretch(own[key][:, 0], at, own[key][:, 2 + places[at]]) for key, at in columns.items()]
            time_s, values = side_by_side(parts, len(positions))
            if len(time_s):
                yield Block(time_s, values, f"Unix time {time_s[0]:.3f}", size * done // self._rows.rows)

    def _share_stamps(self) -> None:
        """Smart meters' clocks are some seconds apart, and each would otherwise get rows of its own."""
        first = next(own for own in self._rows.windows(_RUN_ROWS) if len(own))
        intervals_s = (interval_of(first[first[:, 1] == key, 0]) for key in np.unique(first[:, 1]))
        interval_s = min(filter(None, intervals_s), default=0.0)
        if interval_s < _SHORTEST_METER_INTERVAL_S:
            return
        share = float(np.angle(np.exp(2j * np.pi * (first[:, 0] / interval_s % 1)).sum())) / (2 * np.pi)
        start_s = 0.0 if abs(share) < CLOCK_SHARE else round(share * interval_s)

        def shared(time_s: Reals) -> Reals:
            nearest_s = start_s + np.rint((time_s - start_s) / interval_s) * interval_s
            return np.where(np.abs(nearest_s - time_s) <= CLOCK_SHARE * interval_s, nearest_s, time_s)

        if len(np.unique(shared(first[:, 0]))) < len(np.unique(first[:, 0])):
            stamped, self._rows = self._rows, TimeSort(first.shape[1])
            for window in stamped.windows(_RUN_ROWS):
                self._rows.add(np.column_stack([shared(window[:, 0]), window[:, 1:]]))

    def _numbers_of(self, block: Block) -> Indices:
        """Each row's key, as its place among all keys."""
        codes = np.ravel_multi_index([t.codes for t in block.texts], [len(t.words) or 1 for t in block.texts])
        _, firsts, rows = np.unique(codes, return_index=True, return_inverse=True)
        keys = [self._key([t.words[t.codes[row]] for t in block.texts], block.place) for row in firsts]
        numbers = [self._keys.setdefault(key, len(self._keys)) for key in keys]
        if len(self._keys) * len(self._columns.values) >= MAX_COLUMNS:
            raise InputError(
                f"from {block.place}: {len(self._keys):,} different values of {self._title(0)!r} "
                f"make more than the limit of {MAX_COLUMNS:,} columns"
            )
        return np.array(numbers, np.intp)[rows]

    def _key(self, words: list[str], place: str) -> tuple[str, ...]:
        name = from_text(tidy(words[0]))
        if not name:
            raise InputError(f"from {place}, column {self._title(0)!r}: a cell is empty")
        if len(words) == 1:
            return (name,)
        if (phase := PHASE_SPELLINGS.get(tidy(words[1]).casefold())) is None:
            raise InputError(f"from {place}, column {self._title(1)!r}: {words[1]!r} is not a, b, c or empty")
        return name, phase

    def _title(self, key: int) -> str:
        return self._source.names[self._columns.keys[key]]

    def _names_of(self, key: tuple[str, ...]) -> list[str]:
        kind, titles = self._columns.kind, [self._source.names[k] for k in self._columns.values]
        if kind in _TAGS:
            return [f"{key[0]} [{unit}]" if (unit := split_unit(titles[0])[1]) else key[0]]
        terminal = Terminal.parse(key[0]) if kind == "terminal" else Terminal(key[0])
        if key[1:]:
            terminal = terminal._replace(phase=key[1] or terminal.phase)
        # A file of one device often repeats its serial number on every row, and is named after its bus.
        if kind in _DEVICES and len({other[0] for other in self._keys}) == 1:
            terminal = terminal._replace(bus=tidy(stem_of(self.path)))
        return [of_terminal(title, terminal) for title in titles]
