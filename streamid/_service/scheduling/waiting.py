"""A grid's aligned frames on their way to its engine."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamid._core.frames import Frames, joined
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._measurement.moments.blocks import next_tick_s


class Run(NamedTuple):
    """Frames, a report or smart meters' readings, with an input offset no later than their last record's.

    None of them marks a silence.
    """

    offset: int
    frames: Frames | None
    report: SwitchReport | None = None
    readings: tuple[Frames, ...] = ()
    restart: bool = False  # what came before it was not of this grid

    @property
    def is_silence(self) -> bool:
        return self.frames is None and self.report is None and not self.readings and not self.restart


class Waiting:
    """A queue of runs."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self._runs = deque(runs)
        self.phasors = sum(run.frames.v.size for run in self._runs if run.frames)
        self.phasors += sum(own.v.size for run in self._runs for own in run.readings)

    def __bool__(self) -> bool:
        return bool(self._runs)

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    @property
    def first_offset(self) -> int:
        return self._runs[0].offset

    @property
    def newest(self) -> Frames | None:
        return self._runs[-1].frames

    def add(self, frames: Frames | None, offset: int) -> None:
        self._runs.append(Run(offset, frames))
        self.phasors += frames.v.size if frames else 0

    def add_report(self, report: SwitchReport, offset: int) -> None:
        self._runs.append(Run(offset, None, report))

    def add_readings(self, readings: Iterable[Frames], offset: int) -> None:
        self._runs.append(run := Run(offset, None, None, tuple(readings)))
        self.phasors += sum(own.v.size for own in run.readings)

    def add_restart(self, offset: int) -> None:
        self._runs.append(Run(offset, None, restart=True))

    def take_restart(self) -> bool:
        """Whether the first run was one."""
        return self._runs[0].restart and self._runs.popleft().restart

    def take_readings(self) -> tuple[Frames, ...]:
        """The first run's, if it has any."""
        readings = self._runs.popleft().readings if self._runs[0].readings else ()
        self.phasors -= sum(own.v.size for own in readings)
        return readings

    def take_report(self) -> SwitchReport | None:
        """The first run's, if it is one."""
        return self._runs.popleft().report if self._runs[0].report else None

    def take(self, step_s: float) -> Frames | None:
        """The first run, or as many as keep their terminals and rise in time within one refresh interval."""
        runs, first, last_s = self._runs, self._runs[0].frames, -math.inf
        if first is None:
            return runs.popleft().frames
        terminals, before_s = first.terminals, next_tick_s(float(first.time_s[0]), step_s)
        taken: list[Frames] = []
        while runs:
            offset, frames = runs[0][:2]
            if frames is None or frames.terminals != terminals or not last_s < frames.time_s[0] < before_s:
                break
            if (last_s := frames.time_s[-1]) < before_s:
                runs.popleft()
            else:
                rows = int(np.searchsorted(frames.time_s, before_s))
                runs[0], frames = Run(offset, frames[rows:]), frames[:rows]
            taken.append(frames)
            self.phasors -= frames.v.size
        return joined(taken)
