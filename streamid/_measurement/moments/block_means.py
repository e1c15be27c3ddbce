"""Means of real readings over half seconds, kept row by row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals
from streamid._measurement.moments.blocks import BLOCK_S, tick

_LEAST_FILL = 0.5  # a block with less than this share of its frames is too noisy to count like the others
_NEIGHBOUR = 1.75  # blocks that are further apart than so many periods have a gap between them


@dataclass(frozen=True, eq=False)
class BlockMeans:
    """`readings` (blocks, m) at `time_s`, about `period_s` apart."""

    time_s: Reals
    readings: Reals
    period_s: float

    @classmethod
    def none(cls, width: int, period_s: float) -> BlockMeans:
        return cls(np.empty(0), np.empty((0, width)), max(period_s, BLOCK_S))

    @classmethod
    def of(cls, time_s: Reals, frames: Reals, period_s: float) -> BlockMeans:
        """Of frames (rows, m) that are `period_s` apart."""
        if not len(time_s):
            return cls.none(frames.shape[1], period_s)
        starts = np.flatnonzero(np.diff(tick(time_s, BLOCK_S), prepend=np.inf))
        counts = np.diff(starts, append=len(time_s))
        means = cls(time_s[starts], np.add.reduceat(frames, starts) / counts[:, None], max(period_s, BLOCK_S))
        return means[counts >= _LEAST_FILL * BLOCK_S / period_s]

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Mask | Indices) -> BlockMeans:
        return BlockMeans(self.time_s[rows], self.readings[rows], self.period_s)

    def __add__(self, later: BlockMeans) -> BlockMeans:
        return BlockMeans(
            np.append(self.time_s, later.time_s), np.vstack([self.readings, later.readings]), later.period_s
        )

    @property
    def steps(self) -> Reals:
        """(fewer, m): from each block to the next, where no gap lies between them."""
        return np.diff(self.readings, axis=0)[np.abs(np.diff(self.time_s)) <= _NEIGHBOUR * self.period_s]
