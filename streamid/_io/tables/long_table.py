"""Long tables, with a row per bus (or per tag) and instant, presented as a row per instant.

Their buses are known only at the end, and they may be sorted by bus or not at all. So the file is read once
at the start, into a temporary file that gives the rows back by time.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Generator, Sequence
from datetime import tzinfo
from functools import lru_cache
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
from streamid._io.decoding.intervals import CLOCK_SHARE, SHORTEST_METER_INTERVAL_S, interval_of
from streamid._io.meters.local_time import LocalRows
from streamid._io.meters.vocabulary import meaning_of
from streamid._io.recordings.time_sort import TimeSort
from streamid._io.tables.pivot import Stretch, side_by_side
from streamid._io.tables.source import Block, Source
from streamid._io.text.cells import from_text
from streamid._io.text.opening import faults_of, stem_of
from streamid._io.text.phase_names import NO_PHASE, letter_of, phases_of
from streamid._io.text.zones import lacks_zone

_RUN_ROWS = 1 << 16
_BUSES = ("bus", "terminal", "busid", "busname", "node", "nodeid")
_DEVICES = ("device", "deviceid", "meter", "meterid", "station", "pmu", "pmuid")
_METER = re.compile(
    r"(?:meter|device|servicepoint|usagepoint|meteringpoint|premise|serial|mpan|nmi|esi|msn|sdp)"
    r"(?:serial)?(?:id|no|nr|num|number|name)?"
)
_OPENPDC_TAGS = ("measurementkey", "signalid")
_TAGS = ("tag", "tagname", "pointtag", "point", "pointid", "channel", "signal", *_OPENPDC_TAGS, "id")
_QUANTITIES = ("readingtype", "quantity", "measurement", "register", "channel", "uom", "unit", "units")
_GUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_lacks_zone = lru_cache(maxsize=1 << 17)(lacks_zone)


class LongColumns(NamedTuple):
    """The places of the columns that say what a row is of, and of its readings."""

    kind: str
    keys: list[int]
    values: list[int]
    by_quantity: bool = False  # the second key says what the value is, and is no phase


def _label(name: str) -> str:
    return re.sub(r"[\s_.#-]", "", split_unit(name)[0].casefold())


def is_of_long_header(name: str) -> bool:
    """Whether a head-end's header may have this name beside those of its readings."""
    label = _label(name)
    return label == "value" or label in _QUANTITIES or _METER.fullmatch(label) is not None


def long_columns(names: Sequence[str], mapped: Collection[str] = ()) -> LongColumns | None:
    """None unless this is the header of a long table. `mapped` are a channel map's names, in lower case."""
    labels = list(map(_label, names))
    kinds = (*_BUSES, *_DEVICES, *filter(_METER.fullmatch, labels))
    if kind := next((label for label in kinds if label in labels), None):
        keys = [labels.index(key) for key in (kind, "phase") if key in labels]
        values = [k for k, name in enumerate(names) if names_a_bus(name) is False]
        if len(values) < 2 or not any(labels[k].endswith(("mag", "ang")) for k in values):
            values = [k for k, name in enumerate(names) if k in values or meaning_of(name)]
        if values or not any(map(names_a_bus, names)):
            spellings = [{name.casefold(), split_unit(name)[0].casefold()} for name in names]
            values += [
                k for k, own in enumerate(spellings) if k not in values and any(s in mapped for s in own)
            ]
        if values:
            return LongColumns(kind, keys, values)
        quantity = next((label for label in _QUANTITIES if label in labels), None)
        if quantity and "value" in labels and len(keys) == 1 and _METER.fullmatch(kind):
            return LongColumns(kind, [*keys, labels.index(quantity)], [labels.index("value")], True)
    tags = ("signalid",) * any(map(_GUID.fullmatch, mapped)) + _TAGS
    kind = next((label for label in tags if label in labels), None)
    if kind and "value" in labels:
        return LongColumns(kind, [labels.index(kind)], [labels.index("value")])
    return None


class LongSource:
    """A source that has `long_columns`. It is read by `load`, or when its names are first needed.

    `owners` gives, for each column that may be a smart meter's, the meter and the name in the file.
    """

    def __init__(self, source: Source, time: TimeColumn, columns: LongColumns) -> None:
        self.path, self.header_place = source.path, source.header_place
        self.description = f"{source.description}, a row per {source.names[columns.keys[0]]} and instant"
        self.descriptions: list[str] = []
        self.warnings = source.warnings
        self.owners: dict[str, tuple[Terminal, str]] = {}
        self.has_own_names = False
        self._names: list[str] = []
        self._source, self._time, self._columns = source, time, columns
        self._keys: dict[tuple[str, ...], int] = {}
        self._quantities: dict[str, str] = {}
        self._phase_cells: dict[tuple[str, str], str] = {}  # the first of each key, and where it is

    @property
    def names(self) -> list[str]:
        if not self._names:
            with faults_of(self.path):
                self.load(None, ())
        return self._names

    @names.setter
    def names(self, names: list[str]) -> None:
        self._names = names

    def load(self, zone: tzinfo | None, mapped: Collection[str]) -> None:
        """Reads the file, with the columns that a channel map has `mapped` as well."""
        self._columns = columns = long_columns(self._source.names, mapped) or self._columns
        self._rows = TimeSort(2 + len(columns.values))
        self._sort(None if self._time.is_utc else zone)
        if not self._keys:
            raise InputError("there are no readings below the header")
        titles = [self._source.names[k] for k in columns.values]
        if columns.by_quantity:
            self.has_own_names = not all(names_a_bus(key[1]) for key in self._keys)
        elif columns.kind not in _TAGS:
            self.has_own_names = any(names_a_bus(title) is not False for title in titles)
        self.names = ["time", *(name for key in self._keys_in_abc() for name in self._names_of(key))]
        if self.has_own_names and not mapped:
            read = {self._time.position, *columns.keys, *columns.values}
            if others := [name for k, name in enumerate(self._source.names) if k not in read and name]:
                self.warnings.append(f"did not read the columns {', '.join(map(repr, others[:20]))}")
        if self.has_own_names or all(map(is_of_meter, self.names[1:])):
            self._share_stamps()

    def _sort(self, zone: tzinfo | None) -> None:
        clock, columns = LocalRows(zone) if zone else None, self._columns
        # The source would tell the autumn's hours apart by the order of all rows, and not of each meter's.
        time = self._time._replace(is_utc=True) if clock else self._time
        texts = [*columns.keys, time.position] if clock else columns.keys
        for block in self._source.blocks(time, columns.values, _RUN_ROWS, texts):
            keys = self._numbers_of(block._replace(texts=block.texts[: len(columns.keys)]))
            rows = np.column_stack([block.time_s, keys, block.values])
            if clock:
                codes, stamps = block.texts[-1]
                rows = clock.to_utc(rows, np.array(list(map(_lacks_zone, stamps)), bool)[codes])
            self._rows.add(rows)
        self.warnings = self._source.warnings
        if clock and (repeated := clock.repeated_hours()) is not None:
            self._rows.add(repeated)
            self.warnings += clock.warnings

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
        first = next((own for own in self._rows.windows(_RUN_ROWS) if len(own)), np.empty((0, 2)))
        intervals_s = (interval_of(first[first[:, 1] == key, 0]) for key in np.unique(first[:, 1]))
        interval_s = min(filter(None, intervals_s), default=0.0)
        if interval_s < SHORTEST_METER_INTERVAL_S:
            return
        share = float(np.angle(np.exp(2j * np.pi * (first[:, 0] / interval_s % 1)).sum())) / (2 * np.pi)
        start_s = 0.0 if abs(share) < CLOCK_SHARE else round(share * interval_s)

        def shared(time_s: Reals) -> Reals:
            nearest_s = start_s + np.rint((time_s - start_s) / interval_s) * interval_s
            return np.where(np.abs(nearest_s - time_s) <= CLOCK_SHARE * interval_s, nearest_s, time_s)

        if len(np.unique(shared(first[:, 0]))) < len(np.unique(first[:, 0])):
            self.warnings.append(
                f"moved stamps by up to {CLOCK_SHARE * interval_s:g} s to instants that the meters share, "
                f"{interval_s:g} s apart"
            )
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
        if self._columns.by_quantity:
            return name, self._as_first_spelt(tidy(words[1]))
        key = name, letter_of(tidy(words[1]))
        self._phase_cells.setdefault(key, f"from {place}, column {self._title(1)!r}: {words[1]!r}")
        return key

    def _as_first_spelt(self, quantity: str) -> str:
        """`KWH` in some rows is the `kWh` of the others. A name with a bus in it keeps its letter case."""
        if names_a_bus(quantity):
            return quantity
        return self._quantities.setdefault(re.sub(r"[\s_.]", "", quantity.casefold()), quantity)

    def _keys_in_abc(self) -> list[tuple[str, ...]]:
        """Only all rows together show which phase a letter is: B is the third beside R and Y."""
        phases = phases_of(self._phase_cells)
        for key, cell in self._phase_cells.items():
            if key not in phases:
                raise InputError(f"{cell} {NO_PHASE}")
        return [(bus, phase) for (bus, _), phase in phases.items()] or list(self._keys)

    def _title(self, key: int) -> str:
        return self._source.names[self._columns.keys[key]]

    def _names_of(self, key: tuple[str, ...]) -> list[str]:
        kind, titles = self._columns.kind, [self._source.names[k] for k in self._columns.values]
        if kind in _TAGS:
            return [f"{key[0]} [{unit}]" if (unit := split_unit(titles[0])[1]) else key[0]]
        terminal = Terminal.parse(key[0]) if kind == "terminal" else Terminal(key[0])
        if self._columns.by_quantity:
            titles = [key[1]]
            if not self.has_own_names:
                return titles
        elif key[1:]:
            terminal = terminal._replace(phase=key[1] or terminal.phase)
        if self.has_own_names:
            names = [f"{terminal}/{title}" for title in titles]
        else:
            # A file of one device often repeats its serial number on every row, and is named after its bus.
            if kind in _DEVICES and all(other[0] == key[0] for other in self._keys):
                terminal = terminal._replace(bus=tidy(stem_of(self.path)))
            names = [of_terminal(title, terminal) for title in titles]
        meter = terminal._replace(angles=False)
        self.owners |= {name: (meter, title) for name, title in zip(names, titles, strict=True)}
        return names
