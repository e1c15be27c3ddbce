"""A jump of the readings, and how implausible it is under a hypothesis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.gaussian import Whitener

_FREEDOM = 6  # of the Student t that residuals are taken to follow
LIVE_PU = 0.5
# What no linearised network predicts of a jump: as shares of each current's own, and of the voltages'
# largest.
_CURRENT_ERROR, _VOLTAGE_ERROR = 0.01, 0.01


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
