"""Count, mean and scatter of block means, in a form that merges without loss."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.blas import dger, zgeru

from streamid._core.arrays import Complexes, Indices
from streamid._measurement.moments.blocks import Blocks


def _squares(rows: Complexes) -> Complexes:
    """The sum of z zᴴ over the rows."""
    return np.asarray(rows.T.dot(rows.conj()))


def _plus_square(scatter: Complexes, weight: float, z: Complexes) -> Complexes:
    """scatter + weight z zᴴ, as BLAS's rank-one update of the transpose, which is in its order."""
    update: Any = zgeru if z.dtype.kind == "c" else dger
    return np.asarray(update(weight, z.conj(), z, a=scatter.T).T)


@lru_cache(maxsize=16)
def _no_scatter(channels: int, kind: np.dtype[Any]) -> Complexes:
    """One array for all, so that it takes no time to make, and a sum can tell that it adds nothing."""
    zeros: Complexes = np.zeros((channels, channels), kind)
    zeros.flags.writeable = False
    return zeros


@dataclass(frozen=True)
class Moments:
    """The moments of z = (I, V) over blocks, each weighted by its frames.

    So weighted, every block brings the same noise to `scatter`: that of one frame, as it counts in a
    long average. `step_scatter` is the same for the differences between neighbouring blocks, which
    gives the lag-one covariance. Both are (2n, 2n) and `mean` is (2n,).

    Readings without angles also keep their moments `in_parts`: those of the real channels (Re z, Im z).
    Blocks with a polar form keep those of that form there. These arrays are real, which quarters the work.

    Across a `gap` the means are not compared: `scatter` is then about each stretch's own mean, and `mean`
    is that of the last stretch, which has `frames_since_gap` frames.
    """

    blocks: float
    frames: float
    mean: Complexes
    scatter: Complexes
    steps: float
    step_scatter: Complexes
    in_parts: Moments | None = None
    frames_since_gap: float | None = None

    @classmethod
    def empty(cls, channels: int, kind: type = complex) -> Moments:
        nothing = _no_scatter(channels, np.dtype(kind))
        return cls(0, 0, np.zeros(channels, kind), nothing, 0, nothing)

    @classmethod
    def of(cls, blocks: Blocks) -> Moments:
        frames, (count, channels) = float(blocks.weight.sum()), blocks.z.shape
        if not frames:
            return cls.empty(channels)

        def of_form(z: Complexes, step: Complexes, in_parts: Moments | None) -> Moments:
            if count == 1:  # as at every refresh of slow meters
                mean, scatter = z[0].copy(), _no_scatter(z.shape[1], z.dtype)
            else:
                mean = blocks.weight.dot(z) / frames
                centred = z - mean
                centred *= np.sqrt(blocks.weight)[:, None]
                scatter = _squares(centred)
            steps = step.compress(blocks.has_step, axis=0)
            return cls(count, frames, mean, scatter, len(steps), _squares(steps), in_parts)

        parts = blocks.in_parts if blocks.has_parts else None
        return of_form(blocks.z, blocks.step, of_form(parts.z, parts.step, None) if parts else None)

    @classmethod
    def at(cls, mean: Complexes, frames: float) -> Moments:
        """One block."""
        return replace(cls.empty(len(mean)), blocks=1, frames=frames, mean=mean)

    @classmethod
    def gap(cls, channels: int, angles: bool = True) -> Moments:
        """To be added between two stretches. The second mean costs a block."""
        in_parts = None if angles else replace(cls.empty(2 * channels, float), blocks=-1, frames_since_gap=0)
        return replace(cls.empty(channels), blocks=-1, in_parts=in_parts, frames_since_gap=0)

    @property
    def mean_frames(self) -> float:
        return self.frames if self.frames_since_gap is None else self.frames_since_gap

    def __add__(self, other: Moments) -> Moments:
        if not other.frames and other.frames_since_gap is None:
            return self
        if not self.frames and self.frames_since_gap is None:
            return other
        own, added = self.mean_frames if other.frames_since_gap is None else 0, other.mean_frames
        frames, apart = own + added, other.mean - self.mean
        share = added / frames if frames else float(other.frames > 0)
        scatter = _plus_square(self.scatter, own * share, apart)
        if other.scatter is not _no_scatter(len(apart), other.scatter.dtype):
            scatter += other.scatter
        return Moments(
            self.blocks + other.blocks,
            self.frames + other.frames,
            self.mean + apart * share,
            scatter,
            self.steps + other.steps,
            self.step_scatter + other.step_scatter,
            self.in_parts and other.in_parts and self.in_parts + other.in_parts,
            None if self.frames_since_gap is other.frames_since_gap is None else frames,
        )

    def faded(self, share: float) -> Moments:
        """These moments, counting for only a share of the data that they hold."""
        return Moments(
            self.blocks * share,
            self.frames * share,
            self.mean,
            self.scatter * share,
            self.steps * share,
            self.step_scatter * share,
            self.in_parts and self.in_parts.faded(share),
            self.frames_since_gap and self.frames_since_gap * share,
        )

    def of_terminals(self, kept: Indices) -> Moments:
        channels = np.concatenate([kept, kept + self.size])
        square = np.ix_(channels, channels)
        return replace(
            self,
            mean=self.mean[channels],
            scatter=self.scatter[square],
            step_scatter=self.step_scatter[square],
            in_parts=self.in_parts and self.in_parts.of_terminals(channels),
        )

    def mapped(self, matrix: Complexes, in_parts: Moments | None = None) -> Moments:
        """Those of the channels `matrix @ z`."""
        back = matrix.conj().T
        return Moments(
            self.blocks,
            self.frames,
            matrix.dot(self.mean),
            matrix.dot(self.scatter).dot(back),
            self.steps,
            matrix.dot(self.step_scatter).dot(back),
            in_parts,
            self.frames_since_gap,
        )

    def of_steps(self, matrix: Complexes) -> Moments:
        """As `mapped`, but of the steps alone, without any block."""
        scatter = matrix.dot(self.step_scatter).dot(matrix.conj().T)
        nothing = _no_scatter(len(scatter), scatter.dtype)
        return Moments(0, 0, nothing[0], nothing, self.steps, scatter)

    def counted_as(self, blocks: float, steps: float) -> Moments:
        in_parts = self.in_parts and self.in_parts.counted_as(blocks, steps)
        return replace(self, blocks=blocks, steps=steps, in_parts=in_parts)

    @property
    def size(self) -> int:
        """The number of terminals."""
        return len(self.mean) // 2

    @property
    def covariance(self) -> Complexes:
        """Of the block means, (2n, 2n)."""
        return self.scatter / self.frames

    @property
    def mean_block(self) -> Complexes:
        """The mean, weighted as one more block.

        That is enough to fix the ratios of the voltage transformers, and too little for their slow
        wander to count as evidence about the lines.
        """
        return np.asarray(self.mean * (self.frames / self.blocks) ** 0.5)
