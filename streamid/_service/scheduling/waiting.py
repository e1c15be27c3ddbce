"""A grid's aligned frames on their way to its engine."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from streamid._core.frames import Frames


class Waiting:
    """A queue of frames, each with an input offset that is no later than its own record's."""

    def __init__(self) -> None:
        self.phasors = 0
        self._runs: deque[tuple[int, Frames]] = deque()

    def __bool__(self) -> bool:
        return bool(self._runs)

    @property
    def first_offset(self) -> int:
        return self._runs[0][0]

    @property
    def first_s(self) -> float:
        return float(self._runs[0][1].time_s[0])

    @property
    def newest(self) -> Frames:
        return self._runs[-1][1]

    def add(self, frames: Frames, offset: int) -> None:
        self._runs.append((offset, frames))
        self.phasors += frames.v.size

    def take(self, before_s: float) -> Frames:
        """The first frames, for as long as their terminals stay and their times rise to below `before_s`."""
        runs, terminals, last_s = self._runs, self._runs[0][1].terminals, -math.inf
        taken: list[Frames] = []
        while runs:
            offset, frames = runs[0]
            if frames.terminals != terminals or not last_s < frames.time_s[0] < before_s:
                break
            if (last_s := frames.time_s[-1]) < before_s:
                runs.popleft()
            else:
                rows = int(np.searchsorted(frames.time_s, before_s))
                runs[0], frames = (offset, frames[rows:]), frames[:rows]
            taken.append(frames)
            self.phasors -= frames.v.size
        if len(taken) == 1:
            return taken[0]
        time_s, v, i = map(np.concatenate, zip(*((f.time_s, f.v, f.i) for f in taken), strict=True))
        return Frames(time_s, terminals, v, i)
