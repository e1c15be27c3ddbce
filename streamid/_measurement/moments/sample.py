"""A bounded sample of block means, for the methods that cannot work from moments."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._measurement.moments.blocks import Blocks

MOST_BLOCKS = 4096


class Sample:
    """Every k-th block of the last `frames` frames, where k doubles whenever the sample is full."""

    def __init__(self, channels: int, frames: float) -> None:
        self.z: Complexes = np.empty((0, channels), complex)
        self._frames_before: Reals = np.empty(0)
        self._frames, self._seen_frames, self._seen_blocks, self._stride = frames, 0.0, 0, 1

    def add(self, blocks: Blocks) -> None:
        taken = (self._seen_blocks + np.arange(len(blocks))) % self._stride == 0
        before = self._seen_frames + np.cumsum(blocks.weight) - blocks.weight
        self._seen_blocks += len(blocks)
        self._seen_frames += float(blocks.weight.sum())
        z, before = np.vstack([self.z, blocks.z[taken]]), np.append(self._frames_before, before[taken])
        fresh = before >= self._seen_frames - self._frames
        self.z, self._frames_before = z[fresh], before[fresh]
        while len(self.z) > MOST_BLOCKS:
            self.z, self._frames_before, self._stride = (
                self.z[::2],
                self._frames_before[::2],
                2 * self._stride,
            )
