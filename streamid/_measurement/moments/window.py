"""Moments of the newest data in constant memory: a sliding window, and one that forgets."""

from __future__ import annotations

from collections import deque

import numpy as np

from streamid._measurement.moments.blocks import Blocks
from streamid._measurement.moments.scatter import Moments

BUCKETS = 16


class Window:
    """The moments of the last `frames` frames, and of up to a sixteenth more.

    It is an amount of data and not of time, so an outage does not empty it.
    """

    def __init__(self, channels: int, frames: float) -> None:
        self._bucket_frames = frames / BUCKETS
        self._full: deque[Moments] = deque(maxlen=BUCKETS)
        self._empty = self._full_sum = self._filling = self.moments = Moments.empty(channels)

    def add(self, blocks: Blocks, moments: Moments | None = None) -> None:
        """`moments` are those of all the blocks, where they are at hand."""
        if moments and moments.frames < self._bucket_frames - self._filling.frames:
            self._filling += moments
        else:
            self._spread(blocks)
        self.moments = self._full_sum + self._filling

    def _spread(self, blocks: Blocks) -> None:
        while len(blocks):
            room = self._bucket_frames - self._filling.frames
            taken = int(np.searchsorted(np.cumsum(blocks.weight), room)) + 1
            self._filling += Moments.of(blocks[:taken])
            blocks = blocks[taken:]
            if self._filling.frames >= self._bucket_frames:
                self._full.append(self._filling)
                self._filling, self._full_sum = self._empty, sum(self._full, self._empty)

    def add_gap(self, gap: Moments) -> None:
        self._filling += gap
        self.moments = self._full_sum + self._filling

    def start_from(self, moments: Moments) -> None:
        """Forgets everything but these moments."""
        self._full.clear()
        self._full_sum, self._filling, self.moments = self._empty, moments, self._empty + moments


class Forgetting:
    """Moments in which a block's weight falls by a factor e with every `frames` frames that follow it."""

    def __init__(self, channels: int, frames: float) -> None:
        self._frames = frames
        self.moments = Moments.empty(channels)

    def add(self, blocks: Blocks, moments: Moments | None = None) -> None:
        total = blocks.weight.sum()
        share = np.exp((np.cumsum(blocks.weight) - total) / self._frames)
        new = Moments.of(blocks.faded(share))
        new = new.counted_as(float(share.sum()), float(share[blocks.has_step].sum()))
        self.moments = self.moments.faded(np.exp(-total / self._frames)) + new

    def add_gap(self, gap: Moments) -> None:
        self.moments += gap

    def start_from(self, moments: Moments) -> None:
        """Forgets everything but these moments."""
        self.moments = moments
