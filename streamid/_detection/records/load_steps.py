"""Steps of one load or of two, as the cause of a jump."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._detection.records.jump import Score, surprise
from streamid._estimation.records.fitting.step_model import Movers
from streamid._estimation.records.unknowns.linearisation import Linearisation

# A load can step by its whole size, which is known to within this deviation of its logarithm.
_SIZE_DEVIATION = 0.3
# A motor starts at a power factor under 0.5, with up to this multiple of its customer's load. Above about
# 500 kVA utilities demand a soft starter.
_MOTOR_ANGLES, _MOTOR_MULTIPLE, _LARGEST_START_VA = np.radians([55, 68]), 4.0, 5e5
# The logarithms of the odds against a step at the same moment as something else: of a small part of a load,
# of a motor, and of half a load or more.
_CHANCE_APPLIANCE, _CHANCE_MOTOR, _CHANCE_LOAD = 2.0, 3.5, 9.0
_CANCELLING, _LASTING_SHARE = 5.0, 0.1
_STEP_DECADES = 4.0  # the natural logarithm of the range that the sizes of steps are spread over
# Up to a hundred loads every pair is tried. Of more, at least so many are each tried with all.
_MOST_PAIRS, _LEAST_FIRSTS, _LEADERS = 10_000, 24, 4


class _Products(NamedTuple):
    """The inner products among a load's changes of the readings per watt (p) and per var (q)."""

    pp: Reals
    pq: Reals
    qq: Reals

    def solved(self, p: Reals, q: Reals) -> Complexes:
        """The step that has these inner products with them."""
        return np.asarray((self.qq * p - self.pq * q + 1j * (self.pp * q - self.pq * p)) / self._determinant)

    def squares(self, steps: Complexes) -> Reals:
        """Of the change that a step makes."""
        return self.pp * steps.real**2 + 2 * self.pq * steps.real * steps.imag + self.qq * steps.imag**2

    def volume(self, steps: Complexes) -> Reals:
        return np.asarray(np.log1p(_STEP_DECADES * np.abs(steps) ** 2 * np.sqrt(self._determinant)))

    @property
    def _determinant(self) -> Reals:
        return self.pp * self.qq - self.pq**2


@dataclass(frozen=True, eq=False)
class LoadSteps:
    """Each load without a meter as a cause: the readings' change (m, loads) per watt and per var of it."""

    of_p: Reals
    of_q: Reals
    size_va: Reals
    start_va: Reals

    @classmethod
    def of(cls, at: Linearisation) -> LoadSteps:
        movers, recorded = Movers.of(at), at.channels.equations.legs.power_va
        members = (movers.legs != 0).T
        kept = np.flatnonzero((movers.size_va > 1) & (members @ at.live_legs))
        rated = np.maximum(members @ np.abs(recorded), movers.size_va)
        size_va = np.maximum(members @ np.abs(at.point.power_va), rated / 4)
        start_va = np.minimum(
            _MOTOR_MULTIPLE * np.maximum(size_va, rated), _LARGEST_START_VA * members.sum(axis=1) / 3
        )
        of_p, of_q = (at.per_power[:, part::2] @ movers.legs[:, kept] for part in (0, 1))
        return cls(of_p, of_q, size_va[kept], np.maximum(start_va, size_va)[kept])

    def lasting(self) -> LoadSteps:
        """Without motors' starts: only a small step at their power factor stays for good."""
        return replace(self, start_va=_LASTING_SHARE * self.size_va)

    def whitened(self, matrix: Reals) -> LoadSteps:
        return replace(self, of_p=matrix @ self.of_p, of_q=matrix @ self.of_q)

    @cached_property
    def _products(self) -> _Products:
        """With a ridge, so that no step is far larger than its load could make."""
        ridge, p, q = (3 * np.maximum(self.start_va, self.size_va)) ** -2, self.of_p, self.of_q
        return _Products((p * p).sum(axis=0) + ridge, (p * q).sum(axis=0), (q * q).sum(axis=0) + ridge)

    def fitted(self, residual: Reals) -> tuple[Complexes, Reals, Reals]:
        """For each load: its step, the squares that this leaves, and the logarithm of the volume."""
        p, q = residual @ self.of_p, residual @ self.of_q
        steps = self._products.solved(p, q)
        return steps, residual @ residual - steps.real * p - steps.imag * q, self._products.volume(steps)

    def motor_share(self, steps: Complexes) -> Reals:
        return np.asarray(
            np.interp(np.arctan2(np.abs(steps.imag), np.abs(steps.real)), _MOTOR_ANGLES, [0, 1])
        )

    def oversize(self, steps: Complexes, which: Indices | slice = slice(None)) -> Reals:
        """The cost of steps that are larger than their loads could make."""
        allowed = self.size_va[which] + self.motor_share(steps) * (self.start_va - self.size_va)[which]
        return np.asarray((np.log(np.maximum(np.abs(steps) / allowed, 1)) / _SIZE_DEVIATION) ** 2 / 2)

    def coincidence(self, steps: Complexes, which: Indices | slice = slice(None)) -> Reals:
        of_load = np.interp(
            np.abs(steps) / self.size_va[which], [0.15, 0.5], [_CHANCE_APPLIANCE, _CHANCE_LOAD]
        )
        return np.asarray(of_load + self.motor_share(steps) * np.minimum(_CHANCE_MOTOR - of_load, 0))

    def best(self, residual: Reals, *, by_chance: bool) -> Score:
        """The best of no step and of one load's, which comes `by_chance` where something else happened."""
        size, squares = len(residual), float(residual @ residual)
        none = Score(float(surprise(squares, size)), 0.0, squares)
        if not len(self.size_va):
            return none
        steps, left, volume = self.fitted(residual)
        costs = surprise(left, size) + self.oversize(steps) + by_chance * self.coincidence(steps)
        k = int(np.argmin(costs + by_chance * volume / 2))
        one = Score(float(costs[k]), float(volume[k]), float(left[k]))
        return one if one.cost + by_chance * one.volume / 2 < none.cost else none

    def best_pair(self, residual: Reals) -> Score:
        """The best of two loads' steps together.

        The loads that fit best alone may be neither of them: steps on two phases look like one between the
        two. So the first is sought among all. Where that is too many, a sample finds the second, and then
        the two take turns to be sought anew.
        """
        if not (count := len(self.size_va)):
            return Score(np.inf, 0.0, np.inf)
        steps, left, _ = self.fitted(residual)
        ranked = np.argsort(surprise(left, len(residual)) + self.oversize(steps), kind="stable")
        stride = -(-count // max(_MOST_PAIRS // count, _LEAST_FIRSTS))
        best, seconds = self._with_firsts(residual, np.union1d(ranked[:_LEADERS], ranked[::stride]))
        while stride > 1 and (again := self._with_firsts(residual, seconds))[0].cost < best.cost - 1:
            best, seconds = again
        return best

    def _with_firsts(self, residual: Reals, firsts: Indices) -> tuple[Score, Indices]:
        """The best pair that has one of these loads, and the second that fits most closely with each."""
        steps, singly, volumes = self.fitted(residual)
        alone, left = steps[firsts, None], singly[firsts, None]
        every, own = self._products, _Products(*(each[firsts, None] for each in self._products))
        # (firsts, loads), as p + j q: a first's products with a watt and with a var of each load.
        as_one = np.asarray(self.of_p[:, firsts] + 1j * self.of_q[:, firsts], complex).T
        with_p, with_q = as_one @ self.of_p, as_one @ self.of_q
        per_p, per_q = (own.solved(each.real, each.imag) for each in (with_p, with_q))
        besides = _Products(
            every.pp - _dot(with_p, per_p), every.pq - _dot(with_p, per_q), every.qq - _dot(with_q, per_q)
        )
        p, q = residual @ self.of_p - _dot(with_p, alone), residual @ self.of_q - _dot(with_q, alone)
        second = besides.solved(p, q)
        first, left = (
            alone - per_p * second.real - per_q * second.imag,
            left - second.real * p - second.imag * q,
        )
        costs = surprise(left, len(residual)) + self.oversize(second) + self.oversize(first, firsts[:, None])
        costs += np.minimum(self.coincidence(second), self.coincidence(first, firsts[:, None]))
        # Two steps that nearly cancel would explain anything near them, and only by a further accident.
        apart = own.squares(first) + every.squares(second)
        costs += _CANCELLING * np.log(np.maximum(apart / (residual @ residual), 1))
        k, j = np.unravel_index(np.argmin(costs), costs.shape)
        volume = volumes[firsts[k]] + besides.volume(second)[k, j]
        closest = left.argmin(axis=1)
        return Score(float(costs[k, j]), float(volume), float(left[k, j])), np.union1d(closest, [j])


def _dot(one: Complexes, other: Complexes) -> Reals:
    return one.real * other.real + one.imag * other.imag
