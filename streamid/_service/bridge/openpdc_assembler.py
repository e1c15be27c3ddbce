"""Points from all partitions in, frames out, with no I/O.

A magnitude and its angle lie on different partitions, and in a backlog one partition may be read minutes
ahead of another. So the wait for a missing point is counted from the partition that is furthest behind.
"""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.decoding.column_layout import Channel, Layout
from streamid._measurement.alignment.instants import SAME_INSTANT_S
from streamid._service.bridge.openpdc_records import Point, decode_point

MAX_WAITING_VALUES = 16_000_000
MAX_WAITING_INSTANTS = 50_000
MAX_AHEAD_S = 60.0

_YEAR_2000_S = 946_684_800.0
_LEAD_S = 5.0
_MOST_STAMPS_FOR_PROGRESS, _FEWEST_STAMPS_FOR_PROGRESS = 99, 9


class Record(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


@dataclass(slots=True)
class PointCounts:
    """Totals since the start, of records."""

    points: int = 0
    unreadable_records: int = 0
    unmapped_points: int = 0
    flagged_points: int = 0  # missing: openPDC marks the value or the time as bad
    bad_time_points: int = 0  # dropped: from before 2000, or ahead of the clock
    late_points: int = 0  # dropped: the frame had gone out
    duplicate_points: int = 0  # dropped: the first is kept


@dataclass(slots=True)
class _Instant:
    values: Reals
    heard: int = 0  # a bit for each point
    first_offsets: dict[int, int] = field(default_factory=dict)


def point_id(name: str) -> int:
    """
    >>> point_id("17"), point_id("PPA:17")
    (17, 17)
    """
    number = name.rpartition(":")[2].strip()
    if not (number.isascii() and number.isdecimal() and len(number) <= 10):
        raise InputError(f"{name!r} is not a point id, such as 17 or PPA:17")
    return int(number)


class Assembler:
    def __init__(self, channels: Iterable[Channel], wait_s: float, keep_unsynchronised: bool = False) -> None:
        self.counts = PointCounts()
        self.last_fault = ""
        self.positions: dict[int, int] = {}  # each partition's next offset
        self._layout = Layout(channels, needs_currents=False)
        ids = [point_id(name) for name in self._layout.columns]
        self._places = {number: place for place, number in enumerate(dict.fromkeys(ids))}
        self._spread = [self._places[number] for number in ids]
        self._complete = (1 << len(self._places)) - 1
        self._heard = 0
        self.most_instants = min(MAX_WAITING_INSTANTS, MAX_WAITING_VALUES // len(self._places))
        self._wait_s, self._keep_unsynchronised = wait_s, keep_unsynchronised
        self._instants: dict[float, _Instant] = {}
        self._times_s: list[float] = []
        self._stamps_s: dict[int, list[float]] = {}
        self._progress_s: dict[int, float] = {}
        self._released_s = -math.inf

    @property
    def unheard_points(self) -> list[int]:
        """Those of the channel map that no record has had."""
        return sorted(number for number, place in self._places.items() if not self._heard >> place & 1)

    def add(self, partition: int, records: Iterable[Record], now_s: float) -> bool:
        """Takes a partition's next records, and says whether any is of a frame that is yet to go out.

        `now_s` is the clock, which no true time can be far ahead of.
        """
        stamps_s = []
        for offset, key, value in records:
            self.positions[partition] = offset + 1
            try:
                point = decode_point(key, value)
            except InputError as error:
                self.counts.unreadable_records += 1
                self.last_fault = f"partition {partition}, offset {offset}: {error}"
                continue
            self.counts.points += 1
            if not _YEAR_2000_S <= point.time_s <= now_s + MAX_AHEAD_S:
                self.counts.bad_time_points += 1
                continue
            if point.time_s > self._released_s + SAME_INSTANT_S:
                stamps_s.append(point.time_s)
            self._file(point, partition, offset)
        if stamps_s:
            # The median, so that one device's clock cannot move it, even where a poll brings only that.
            count = min(max(len(stamps_s), _FEWEST_STAMPS_FOR_PROGRESS), _MOST_STAMPS_FOR_PROGRESS)
            self._stamps_s[partition] = (self._stamps_s.get(partition, []) + stamps_s)[-count:]
            self._progress_s[partition] = median_low(self._stamps_s[partition])
        return bool(stamps_s)

    def release(self, speaking: Collection[int]) -> Frames:
        """The frames that are complete, or that all the `speaking` partitions have passed by the wait."""
        newest_s = max(self._progress_s.values(), default=-math.inf) + MAX_AHEAD_S
        due_s = self._horizon_s(speaking) - self._wait_s if speaking else newest_s
        while len(self._times_s) > self.most_instants and self._times_s[-1] > newest_s:
            self.counts.bad_time_points += self._instants.pop(self._times_s.pop()).heard.bit_count()
        count = max(0, len(self._times_s) - self.most_instants)
        while count < len(self._times_s) and (
            self._times_s[count] < due_s or self._instants[self._times_s[count]].heard == self._complete
        ):
            count += 1
        times_s, self._times_s = self._times_s[:count], self._times_s[count:]
        values = np.array([self._instants.pop(time_s).values for time_s in times_s])
        self._released_s = max([self._released_s, *times_s])
        return self._layout.frames(
            np.array(times_s), values.reshape(count, len(self._places))[:, self._spread]
        )

    def ahead(self, speaking: Collection[int]) -> set[int]:
        """The partitions that should not be read until the others have caught up."""
        limit_s = self._horizon_s(speaking) + self._wait_s + _LEAD_S
        return {partition for partition, time_s in self._progress_s.items() if time_s > limit_s}

    def safe_offsets(self) -> Mapping[int, int]:
        """Where to start again so that no point of a waiting frame is lost."""
        offsets = dict(self.positions)
        for instant in self._instants.values():
            for partition, offset in instant.first_offsets.items():
                offsets[partition] = min(offsets[partition], offset)
        return offsets

    def _horizon_s(self, speaking: Collection[int]) -> float:
        return min((self._progress_s.get(partition, -math.inf) for partition in speaking), default=math.inf)

    def _file(self, point: Point, partition: int, offset: int) -> None:
        place = self._places.get(point.id)
        if place is None:
            self.counts.unmapped_points += 1
            return
        self._heard |= 1 << place
        if point.time_s <= self._released_s + SAME_INSTANT_S:
            self.counts.late_points += 1
            return
        instant = self._instants.get(point.time_s) or self._instant_near(point.time_s)
        if instant.heard >> place & 1:
            self.counts.duplicate_points += 1
            return
        instant.heard |= 1 << place
        instant.first_offsets.setdefault(partition, offset)
        if point.bad_value or (point.bad_time and not self._keep_unsynchronised):
            self.counts.flagged_points += 1
        else:
            instant.values[place] = point.value

    def _instant_near(self, time_s: float) -> _Instant:
        k = bisect_left(self._times_s, time_s - SAME_INSTANT_S)
        if k < len(self._times_s) and self._times_s[k] <= time_s + SAME_INSTANT_S:
            return self._instants[self._times_s[k]]
        insort(self._times_s, time_s)
        return self._instants.setdefault(time_s, _Instant(np.full(len(self._places), np.nan)))
