"""Tells whether a grid's frames may wait, by a glance that costs a tenth of watching them.

It decides when frames are watched, and never what is found in them. So a change that it misses still has its
alarm, once the grid's rest is over.
"""

from __future__ import annotations

from streamid._core.arrays import Reals
from streamid._core.frames import Frames
from streamid._engine.sequencer import Sequencer


class Lookout:
    """Compares each batch of one grid with the one before. None of it is checkpointed."""

    def __init__(self) -> None:
        self.is_stirred = False  # from a sign of a change until the engine has watched all that waits
        self._last: Frames | None = None
        self._level: Reals | None = None  # of `_last`, while the engine's model stands

    def look(self, engine: Sequencer, newest: Frames | None) -> None:
        """`newest` is None if the last thing that waits is no frames."""
        last, before, self._last, self._level = self._last, self._level, newest, None
        if self.is_stirred or last is None or newest is None:
            self.is_stirred = True
            return
        before = engine.glance(last) if before is None else before
        self._level = level = engine.glance(newest)
        if before is None or level is None or before.shape != level.shape:
            self.is_stirred = True
        else:
            moved = level - before
            self.is_stirred = not moved.dot(moved) < 1

    def stepped(self, is_behind: bool) -> None:
        """The engine has gone on, and may have another model now."""
        self._level, self.is_stirred = None, self.is_stirred and is_behind
