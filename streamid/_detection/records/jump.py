"""A jump of the readings, and how implausible it is under a hypothesis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.step_model import Movers
from streamid._estimation.records.gaussian import Whitener
from streamid._estimation.records.unknowns.linearisation import Linearisation

_FREEDOM = 6  # of the Student t that residuals are taken to follow
LIVE_PU = 0.5
# What no linearised network predicts of a jump: as shares of each current's own, and of the voltages'
# largest.
_CURRENT_ERROR, _VOLTAGE_ERROR = 0.01, 0.01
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


class Score(NamedTuple):
    """`cost` says how implausible the jump is at the hypothesis's best, and `volume` is the logarithm of how
    many other jumps it would have explained as well. Their sum is the negative log likelihood."""

    cost: float
    volume: float
    squares: float  # of the whitened residual

    @property
    def total(self) -> float:
        return self.cost + self.volume

    def beats(self, other: Score, margin: float) -> bool:
        return other.total - self.total > margin and other.cost - self.cost > margin


def surprise(squares: Reals | float, size: int) -> Reals:
    """The cost of a whitened residual of so many readings: a Gaussian's, and past its mean a Student t's."""
    tail = np.log(np.maximum(squares, size) + _FREEDOM) - np.log(size + _FREEDOM)
    return np.asarray(np.clip(squares, 0, size) / 2 + (_FREEDOM + size) / 2 * tail)


def turned_like(z: Complexes, like: Complexes, live: Mask, has_angles: Mask) -> Complexes:
    """`z` (2n,), less the angle that most of its `live` (n,) voltages have against those of `like`."""
    size = len(live)
    turns = z[size:] * like[size:].conj()
    if not len(turns := turns[live & has_angles & (np.abs(turns) > 0)]):
        return z
    middle = turns[np.argmin(np.abs(np.angle(turns[:, None] * turns.conj())).sum(axis=1))]
    return np.asarray(
        z
        * np.where(
            np.tile(has_angles, 2), np.exp(-1j * (np.angle(middle) + np.median(np.angle(turns / middle)))), 1
        )
    )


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

    def fitted(self, residual: Reals) -> tuple[Complexes, Reals, Reals]:
        """For each load: its step, the squares that this leaves, and the logarithm of the volume."""
        pp, pq, qq = (
            (a * b).sum(axis=0)
            for a, b in ((self.of_p, self.of_p), (self.of_p, self.of_q), (self.of_q, self.of_q))
        )
        ridge = (3 * np.maximum(self.start_va, self.size_va)) ** -2
        pp, qq = pp + ridge, qq + ridge
        determinant, p, q = pp * qq - pq**2, residual @ self.of_p, residual @ self.of_q
        steps = (qq * p - pq * q + 1j * (pp * q - pq * p)) / determinant
        volume = np.log1p(_STEP_DECADES * np.abs(steps) ** 2 * np.sqrt(determinant))
        return steps, residual @ residual - steps.real * p - steps.imag * q, volume

    def motor_share(self, steps: Complexes) -> Reals:
        return np.asarray(
            np.interp(np.arctan2(np.abs(steps.imag), np.abs(steps.real)), _MOTOR_ANGLES, [0, 1])
        )

    def oversize(self, steps: Complexes, which: int | slice = slice(None)) -> Reals:
        """The cost of steps that are larger than their loads could make."""
        allowed = self.size_va[which] + self.motor_share(steps) * (self.start_va - self.size_va)[which]
        return np.asarray((np.log(np.maximum(np.abs(steps) / allowed, 1)) / _SIZE_DEVIATION) ** 2 / 2)

    def coincidence(self, steps: Complexes, which: int | slice = slice(None)) -> Reals:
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

    def best_pair(self, residual: Reals, tries: int = 4) -> Score:
        best, size = Score(np.inf, 0.0, np.inf), len(residual)
        steps, left, volumes = self.fitted(residual)
        ranks = [
            np.argsort(surprise(left, size) + weight * self.oversize(steps), kind="stable")[:tries]
            for weight in (0, 1)
        ]
        for k in dict.fromkeys(np.concatenate(ranks).tolist()):
            first = np.column_stack([self.of_p[:, k], self.of_q[:, k]])
            inverse = np.linalg.pinv(first)
            others = self.whitened(np.eye(size) - first @ inverse)
            seconds, left, volume = others.fitted(residual - first @ (inverse @ residual))
            p, q = (
                (inverse @ residual)[:, None]
                - inverse @ self.of_p * seconds.real
                - inverse @ self.of_q * seconds.imag
            )
            costs = surprise(left, size) + self.oversize(seconds) + self.oversize(p + 1j * q, k)
            costs += np.minimum(self.coincidence(seconds), self.coincidence(p + 1j * q, k))
            # Two steps that nearly cancel would explain anything near them, and only by a further accident.
            apart = (
                (first @ np.array([p, q])) ** 2 + (self.of_p * seconds.real + self.of_q * seconds.imag) ** 2
            ).sum(axis=0)
            costs += _CANCELLING * np.log(np.maximum(apart / (residual @ residual), 1))
            j = int(np.argmin(costs))
            best = min(best, Score(float(costs[j]), float(volumes[k] + volume[j]), float(left[j])))
        return best


@dataclass(frozen=True, eq=False)
class Jump:
    """From the phasors `before` to those `after` (2n,), of which the `model` has the parts that are in use.

    Its background has `movement` times the loads' and `noise` times the noise of a step between blocks.
    Without `doubt`, the corrections are taken as exact.
    """

    model: CorrectedModel
    before: Complexes
    after: Complexes
    movement: float
    noise: float
    doubt: bool = True

    @cached_property
    def live(self) -> Mask:
        """(n,): the terminals whose voltage is there both before and after."""
        at = self.model.at
        volts = np.minimum(np.abs(self.before), np.abs(self.after)) > LIVE_PU * at.magnitudes
        return np.asarray((volts & at.is_read)[at.channels.size :])

    def change(self, before: Complexes, after: Complexes) -> Reals:
        at = self.model.at
        return np.asarray(
            (turned_like(after, before, self.live, at.channels.has_angles) - before).view(float)[at.used]
        )

    @cached_property
    def d(self) -> Reals:
        return self.change(self.before, self.after)

    @cached_property
    def sizes(self) -> Reals:
        """(2n,): of each channel's jump."""
        parts = np.zeros(len(self.model.at.used))
        parts[self.model.at.used] = self.d
        return np.asarray(np.abs(parts.view(complex)))

    @cached_property
    def largest_dip(self) -> float:
        """Of the voltages that stay live, in per unit."""
        at = self.model.at
        return float((self.sizes / at.magnitudes)[at.channels.size :][self.live].max(initial=0))

    def errors(self, current: float, voltage: float) -> Reals:
        """(m, m): the covariance of errors of these shares of the jump."""
        at, size = self.model.at, self.model.at.channels.size
        volts = at.channels.nominal_v
        amperes = self.sizes[:size] + 0.1 * (self.sizes[:size] * volts).max() / volts
        of_voltages = np.maximum(self.sizes[size:], self.largest_dip * volts)
        return np.asarray(np.diag(at.per_part(np.append(current * amperes, voltage * of_voltages)) ** 2))

    @cached_property
    def background(self) -> Reals:
        steps = self.model.step_model
        covariance = self.movement * steps.covariance + np.diag((self.noise - self.movement) * steps.noise)
        return np.asarray(covariance + self.errors(_CURRENT_ERROR, _VOLTAGE_ERROR))

    @cached_property
    def covariance(self) -> Reals:
        """The background covariance, plus that from the corrections' uncertainty if loads caused the jump."""
        if not self.doubt:
            return self.background
        steps, at = self.model.step_model, self.model.at
        inputs, regressors = steps.directions.inputs, at.regressors
        amounts = steps.scaled.T @ steps.whitener.solve(self.d)
        driving = inputs @ (amounts * steps.deviations)[: inputs.shape[1]] + regressors.inputs @ (
            regressors.recovery @ self.d
        )
        signals = at.term_signals @ at.flow.jacobian.solve(driving).view(complex)
        doubt = (
            (at.term_outputs * signals) @ at.term_coefficients
        ).real @ self.model.evidence.posterior.spread
        return np.asarray(self.background + doubt @ doubt.T)

    @cached_property
    def whitener(self) -> Whitener:
        return self.model.at.regressors.whitener(self.covariance)
