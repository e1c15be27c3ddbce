"""Frames turned back by their reference angle and averaged over half seconds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._measurement.moments.row_screen import RowScreen

BLOCK_S = 0.5
# Stamps lie a little off the grid of whole frames; this keeps a frame on an edge in one and the same block.
STAMP_SLACK_S = 0.002
_SPIKE_DEVIATIONS = 10


def tick(time_s: Reals | float, step_s: float) -> Reals:
    """The number of the interval of `step_s` that each time falls in."""
    return np.asarray(np.floor((time_s + STAMP_SLACK_S) / step_s))


def next_tick_s(time_s: float, step_s: float) -> float:
    """When the interval of `step_s` after the one that holds this time begins."""
    due_s = (math.floor((time_s + STAMP_SLACK_S) / step_s) + 1) * step_s - STAMP_SLACK_S
    return due_s if due_s > time_s else due_s + step_s


def turns(z: Complexes, pattern: Complexes) -> Complexes:
    """(rows, 1): the factors that take off frames (rows, 2n) the rotation they share off nominal frequency.

    The reference is the angle of the voltages as a whole against `pattern` (n,), so that it needs no
    one device and has little noise. Terminals where the pattern is zero are ignored.
    """
    volts = z[:, len(pattern) :]
    # Each row is summed in one order whatever their number, which a matrix product does not promise.
    is_whole = np.count_nonzero(pattern) == len(pattern)
    along = np.vecdot(volts if is_whole else np.where(pattern == 0, 0, volts), pattern)[:, None]
    along += 1e-300
    return np.asarray(along * np.reciprocal(np.abs(along)))


def turned_back(z: Complexes, pattern: Complexes) -> Complexes:
    return z * turns(z, pattern)


def against_own_voltage(z: Complexes) -> Complexes:
    """Frames (rows, 2n) as smart meters would report them, which no clock's error reaches."""
    i, v = z[:, : z.shape[1] // 2], z[:, z.shape[1] // 2 :]
    size = np.abs(v)
    return np.concatenate([i * (v.conj() + 1e-300) * (1 / (size + 1e-300)), size], axis=1)


def without_spikes(z: Complexes) -> Mask:
    """Which frames of some blocks (blocks, rows, 2n) stand near the rest of theirs. It needs no model.

    Single currents jump with their loads, so only their sum is judged. Losing a good frame does no harm.
    """
    size = z.shape[2] // 2
    judged = np.concatenate([z[..., :size].sum(axis=2, keepdims=True), z[..., size:]], axis=2).view(float)
    judged = np.ascontiguousarray(judged.swapaxes(1, 2))
    middle = z.shape[1] // 2
    away = np.abs(judged - np.sort(judged)[..., middle, None])
    away = np.maximum(away[:, ::2], away[:, 1::2])
    usual = np.sort(away)[..., middle, None] + 1e-9 * np.abs(z[:, 0]).max(axis=1)[:, None, None]
    return np.asarray((away <= _SPIKE_DEVIATIONS * usual).all(axis=1))


@dataclass(frozen=True)
class Blocks:
    """Block means `z` (rows, 2n), their frames, and each one's weighted step from the block before.

    `polar` holds the same means and steps with each current against its own voltage, and each voltage as
    its magnitude plus j times its angle in radians.
    """

    z: Complexes
    weight: Reals
    step: Complexes
    has_step: Mask
    angles: bool = True
    polar: tuple[Complexes, Complexes] | None = None

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: slice) -> Blocks:
        z, weight, step, has_step = self.z[rows], self.weight[rows], self.step[rows], self.has_step[rows]
        polar = self.polar and (self.polar[0][rows], self.polar[1][rows])
        return Blocks(z, weight, step, has_step, self.angles, polar)

    def faded(self, share: Reals) -> Blocks:
        """With each block counting for only its share (rows,)."""
        root = np.sqrt(share)[:, None]
        polar = self.polar and (self.polar[0], self.polar[1] * root)
        return replace(self, weight=self.weight * share, step=self.step * root, polar=polar)

    @property
    def has_parts(self) -> bool:
        return not self.angles or self.polar is not None

    @cached_property
    def in_parts(self) -> Blocks:
        """With the real and then the imaginary parts as channels of their own."""
        z, step = map(_side_by_side, self.polar or (self.z, self.step))
        return Blocks(z, self.weight, step, self.has_step)


def _side_by_side(z: Complexes) -> NDArray[Any]:
    return np.concatenate([z.real, z.imag], axis=1)


class Averager:
    """Collects complete frames and hands out the blocks that they fill.

    Phasors that come about once a second or less are often from meters that keep time over the network. They
    are screened row by row, and their blocks are also given in polar form.
    """

    def __init__(self, size: int, period_s: float, angles: bool = True) -> None:
        self._size, self._angles = size, angles
        self._reach_s = 1.75 * max(BLOCK_S, period_s)
        self._pattern: Complexes | None = None
        self._times: list[Reals] = []
        self._rows: list[Complexes] = []
        self._last: tuple[float, Complexes, float] | None = None
        self._screen = RowScreen(4 * size) if angles and period_s > 1.5 * BLOCK_S else None

    def line_up(self, volts: Complexes) -> None:
        """Turns the frames to the angle of these voltages (n,), as those of earlier moments."""
        self._pattern = volts

    @property
    def waiting(self) -> list[tuple[Reals, Complexes]]:
        """The times and frames that were added since the last `take`, or that it has held back."""
        return list(zip(self._times, self._rows, strict=True))

    def add(self, time_s: Reals, z: Complexes) -> None:
        if len(time_s):
            self._times.append(time_s)
            self._rows.append(z)

    def take(self, despike: bool) -> Blocks:
        """The blocks of the frames added since the last call."""
        times, rows, self._times, self._rows = self._times, self._rows, [], []
        if not rows:
            return self._no_blocks()
        time_s, frames = (
            (times[0], rows[0]) if len(rows) == 1 else (np.concatenate(times), np.concatenate(rows))
        )
        if self._pattern is None or not np.count_nonzero(self._pattern):
            self._pattern = frames[0, self._size :].copy()
        z, polar = turned_back(frames, self._pattern), None
        if self._screen:
            polar = self._polar_from_last(z)
            sound = self._screen.verdicts(polar[1:].view(float), trusted=not despike)
            if len(kept := sound.nonzero()[0]) < len(z):
                self.add(time_s[len(sound) :], frames[len(sound) :])
                time_s, z, polar = time_s[kept], z[kept], polar[np.append(0, kept + 1)]
        if len(z) < 2 or (begins := np.diff(tick(time_s, BLOCK_S)) != 0).all():
            return self._with_steps(time_s, z, np.ones(len(z)), polar)
        time_s, z, weight = _means(time_s, z, np.append(True, begins).nonzero()[0], despike)
        return self._with_steps(time_s, z, weight, self._polar_from_last(z) if self._screen else None)

    def _no_blocks(self) -> Blocks:
        z = np.empty((0, 2 * self._size), complex)
        return Blocks(z, np.empty(0), z, np.empty(0, bool), self._angles, (z, z) if self._screen else None)

    def _polar_from_last(self, z: Complexes) -> Complexes:
        """The polar form (1 + rows, 2n) of the last block and of these."""
        assert self._pattern is not None
        z = np.concatenate([self._last[1][None] if self._last else z[:1], z])
        polar, apart = against_own_voltage(z), z[:, self._size :] * self._pattern.conj()
        polar.imag[:, self._size :] = np.arctan2(apart.imag, apart.real)
        return np.ascontiguousarray(polar)

    def _with_steps(self, time_s: Reals, z: Complexes, weight: Reals, polar: Complexes | None) -> Blocks:
        if not len(z):
            return self._no_blocks()
        last_s, last_z, last_weight = self._last or (-np.inf, z[0], 1.0)
        self._last = float(time_s[-1]), z[-1].copy(), float(weight[-1])
        has_step = np.abs(time_s - _before(time_s, last_s)) <= self._reach_s
        step, in_polar = (
            z - _before(z, last_z),
            None if polar is None else (polar[1:], polar[1:] - polar[:-1]),
        )
        if last_weight != 1 or weight.sum() != len(z):  # between blocks of one frame the scale is 1
            before = _before(weight, last_weight)
            scale = np.sqrt(2 * weight * before / (weight + before))[:, None]
            step, in_polar = step * scale, in_polar and (in_polar[0], in_polar[1] * scale)
        return Blocks(z, weight, step, has_step, self._angles, in_polar)


def _before(rows: NDArray[Any], last: Any) -> Any:
    """What came before each row, given the `last` before them all."""
    return np.concatenate([[last], rows[:-1]]) if len(rows) > 1 else last


def _means(time_s: Reals, z: Complexes, starts: Indices, despike: bool) -> tuple[Reals, Complexes, Reals]:
    """The times, means and frames of the blocks that begin at the rows `starts`. Spikes in `z` are zeroed."""
    lengths, good = np.append(starts[1:], len(z)) - starts, np.ones(len(z), bool)
    if despike:
        for length in np.unique(lengths[lengths >= 4]):
            rows = starts[lengths == length, None] + np.arange(length)
            good[rows] = without_spikes(z[rows])
        z[~good] = 0
    weight = np.add.reduceat(good.astype(float), starts)
    kept = weight > 0
    means = np.asarray(np.add.reduceat(z, starts, axis=0)[kept] / weight[kept, None], complex)
    return time_s[starts][kept], means, weight[kept]
