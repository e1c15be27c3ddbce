"""Tells whether a grid's frames may wait, by a glance that costs a tenth of watching them.

It decides when frames are watched, and never what is found in them. So a change that it misses still has its
alarm, once the grid's rest is over.
"""

from __future__ import annotations

import math

from streamid._core.arrays import Reals
from streamid._core.frames import Frames
from streamid._engine.sequencer import Sequencer


class Lookout:
    """Compares one grid's newest frames with those at the last look. None of it is checkpointed.

    `stir` is 0 while the grid is calm. From a sign of a change until the engine has watched all that waits,
    it is at least 1, and the larger the plainer that sign was.
    """

    def __init__(self) -> None:
        self.stir = 0.0
        self._last: Frames | None = None
        self._level: Reals | None = None  # of `_last`, while the engine's model stands
        self._sign = 0.0  # the largest since a look last found the grid calm
        self._shown_s = self._look_by_s = -math.inf

    def look(self, engine: Sequencer, newest: Frames | None) -> None:
        """`newest` is None if the last thing that waits is no frames."""
        shown_s, self._shown_s = self._shown_s, newest.time_s.item(-1) if newest else -math.inf
        if shown_s <= self._shown_s and 2 * self._shown_s - shown_s <= self._look_by_s:
            return  # the next batch will be soon enough
        last, before, self._last = self._last, self._level, newest
        self._level = level = engine.glance(newest) if newest else None
        self._look_by_s = self._shown_s + (notice_s := engine.notice_s)
        if before is None and last and level is not None:
            before = engine.glance(last)
        sign = math.nan
        if before is not None and level is not None and before.shape == level.shape:
            moved = level - before
            sign = float(moved.dot(moved))
        if sign < 1 and notice_s:
            self._sign = 0.0
        else:
            self._sign = sign if sign > self._sign else self._sign
            self.stir = max(self.stir, self._sign, 1.0)

    def stepped(self, is_behind: bool) -> None:
        """The engine has gone on. It may have another model now, or be about to decide on an alarm."""
        self._level, self._look_by_s, self.stir = None, -math.inf, self.stir * is_behind
