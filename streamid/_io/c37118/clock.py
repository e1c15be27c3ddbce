"""The times of a stream's data frames.

Some devices count FRACSEC in other ticks than the TIME_BASE that they announce, and so stamp all the
frames of a second within its first part. Those times look valid one by one. So a stream's first frames
wait until they show which kind it is: one usual step is enough, and otherwise it takes a second.
"""

from __future__ import annotations

from itertools import pairwise
from statistics import median

from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.counts import Counts
from streamid._io.c37118.framing import Frame

_SQUEEZED_BELOW = 0.75  # of a second, and of the step between frames
_MAX_WAITING_S = 3
_MAX_WAITING_FRAMES = 1000


class Clock:
    def __init__(self, configuration: Configuration, counts: Counts) -> None:
        self._time_base, self._rate_hz = configuration.time_base, configuration.rate_hz
        self._counts = counts
        self._trusted = self._rate_hz <= 1
        self._squeezed_step: float | None = None  # ticks from frame to frame
        self._waiting: list[Frame] = []

    def stamp(self, frame: Frame) -> list[tuple[Frame, float]]:
        """The frames whose time is now known, each with its Unix seconds."""
        if frame.fraction > self._time_base:
            self._counts.bad_time_frames += 1
            return []
        if self._squeezed_step and round(frame.fraction / self._squeezed_step) >= self._rate_hz:
            self._squeezed_step = None
        self._waiting.append(frame)
        if not (self._trusted or self._squeezed_step):
            self._judge()
        if self._trusted or self._squeezed_step:
            return self._release()
        overdue = len({waiting.second for waiting in self._waiting}) > _MAX_WAITING_S
        if overdue or len(self._waiting) > _MAX_WAITING_FRAMES:
            del self._waiting[0]
            self._counts.bad_time_frames += 1
        return []

    def finish(self) -> list[tuple[Frame, float]]:
        """Frames that still wait are believed, unless they came too close together."""
        if self._steps():
            self._counts.bad_time_frames += len(self._waiting)
            self._waiting = []
        return self._release()

    def _steps(self) -> list[int]:
        pairs = pairwise(self._waiting)
        return [b.fraction - a.fraction for a, b in pairs if a.second == b.second and b.fraction > a.fraction]

    def _judge(self) -> None:
        steps, newest = self._steps(), self._waiting[-1]
        if not steps:
            # A device may send far fewer frames than it announces.
            sparse = len({frame.second for frame in self._waiting}) > 2
            self._trusted = sparse or newest.fraction >= _SQUEEZED_BELOW * self._time_base
            return
        step, latest = median(steps), max(frame.fraction for frame in self._waiting)
        if max(step * self._rate_hz, latest) >= _SQUEEZED_BELOW * self._time_base:
            self._trusted = True
        elif newest.second == self._waiting[-2].second + 1 and round(latest / step) == self._rate_hz - 1:
            self._squeezed_step = latest / (self._rate_hz - 1)

    def _release(self) -> list[tuple[Frame, float]]:
        frames, self._waiting = self._waiting, []
        if step := self._squeezed_step:
            self._counts.restamped_frames += len(frames)
            return [(frame, frame.second + round(frame.fraction / step) / self._rate_hz) for frame in frames]
        return [(frame, frame.second + frame.fraction / self._time_base) for frame in frames]
