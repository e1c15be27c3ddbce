"""A resting grid's batches, kept as they came, so that its aligner can take many of them as one."""

from __future__ import annotations

from typing import NamedTuple

from streamid._core.frames import Frames, Terminal, joined
from streamid._service.scheduling.grid_state import GridState


class Batch(NamedTuple):
    """The frames of so many input `records`, the first from `offset` on, and the last sent at `sent_s`."""

    frames: Frames
    offset: int
    sent_s: float
    records: int = 1


class HeldBatches:
    """Holds only what the grid cannot refuse.

    Taken as one or singly, they leave the grid in the same state.
    """

    def __init__(self) -> None:
        self.phasors = 0
        self.newest: Frames | None = None
        self._batches: list[Batch] = []
        self._terminals: tuple[Terminal, ...] = ()

    def add(self, state: GridState, frames: Frames, offset: int, sent_s: float) -> bool:
        """Gives whether they were taken: only behind other frames, and if they are all the grid's PMUs'."""
        if not self._batches:
            terminals, probation = frames.terminals, state.probation
            if not (state.waiting and probation.is_idle and state.aligner.is_whole(terminals)):
                return False
            self._terminals = terminals
        if frames.terminals != self._terminals or not (size := frames.v.size):
            return False
        self._batches.append(Batch(frames, offset, sent_s))
        self.phasors, self.newest = self.phasors + size, frames
        return True

    def take(self, state: GridState) -> list[Batch]:
        batches, self._batches, self.phasors, self.newest = self._batches, [], 0, None
        if len(batches) < 2:
            return batches
        whole = joined([batch.frames for batch in batches])
        lead_s = whole.time_s[-1] - min(batch.sent_s for batch in batches)
        if lead_s <= state.aligner.reach_s and state.aligner.is_in_stride(whole.time_s):
            return [Batch(whole, batches[0].offset, batches[-1].sent_s, len(batches))]
        return batches
