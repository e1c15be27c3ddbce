"""Scores switching operations as the cause of a jump: all to first order, the best few by power flow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._detection.records.jump import LIVE_PU, Jump, Score, turned_like
from streamid._detection.records.load_steps import LoadSteps
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.state_estimation import MeanFit
from streamid._estimation.records.states.operations import Signatures, Switching, applied
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.elements import Capacitor
from streamid._network.switch_states import SwitchStates, closed_branches

# Standard deviations of the first-order prediction of a jump: of its relative size, and of its angle in
# radians.
_SIZE, _ANGLE = 0.35, 0.2
_REFINED = 12  # so many of the best are tried with each pole's size and angle apart
# Load that gets its supply back draws an inrush and then more than before: by this share on average, and
# with this deviation in P and in Q.
_PICKUP, _PICKUP_DEVIATION = 0.15, 0.4
# Log prior odds, relative to other switches, that a capacitor bank operates or that an element returns to its
# recorded state.
_DUE_ODDS = 3.0
# A load that is cut off must have drawn this share of its record, scaled by the feeder's present loading.
_LEAST_LEVEL = 0.15
_WORKING_PU = 0.8  # below this, loads drop out
# In squares of the whitened jump: the least that is seen, and the penalty on a tie's current being free.
_LEAST_SQUARES, _FREE_CURRENT = 9.0, 12.0
# Log odds against a device falling silent at the moment of a jump, although it still has supply.
SILENCE_COST = 8.0


def screened(signatures: Signatures, matrix: Reals, d: Reals) -> Reals:
    """Each operation's sum of squared residuals for the jump `d`, under the whitening `matrix`."""
    jumps, residual = matrix @ signatures.jumps, matrix @ d
    left = residual[:, None] - jumps
    squares = (left**2).sum(axis=0)
    first, second = _SIZE * jumps, _ANGLE * matrix @ signatures.quadratures
    aa, ab, bb = 1 + (first**2).sum(axis=0), (first * second).sum(axis=0), 1 + (second**2).sum(axis=0)
    a, b = (first * left).sum(axis=0), (second * left).sum(axis=0)
    squares -= (bb * a**2 - 2 * ab * a * b + aa * b**2) / (aa * bb - ab**2)
    # An operation that moves no reading explains nothing.
    squares[aa - 1 < _SIZE**2 * _LEAST_SQUARES] = np.inf
    best = np.argsort(squares, kind="stable")[:_REFINED]
    if len(best := best[squares[best] < np.inf]):
        columns, own = _SIZE * matrix @ signatures.by_pole(best), left[:, best].T
        along = (own[:, None] @ columns).mT
        taken = along.mT @ np.linalg.solve(np.eye(along.shape[1]) + columns.mT @ columns, along)
        squares[best] = np.minimum(squares[best], np.vecdot(own, own) - taken.ravel())
    total = np.sum(residual**2)
    for number, (jump, directions) in signatures.compensated.items():
        if signatures.repertoire.operations[number].poles or not directions.size:
            continue
        # A tie's current follows a small difference of voltages, so its size and phases may be anything.
        columns = matrix @ directions
        amounts, *_ = np.linalg.lstsq(columns, residual, rcond=1e-9)
        near = np.sum((matrix @ jump - residual) ** 2) / (total + 1)
        squares[number] = min(
            squares[number], np.sum((residual - columns @ amounts) ** 2) + _FREE_CURRENT * (1 + min(near, 2))
        )
    return np.asarray(np.maximum(squares, 0))


@dataclass(frozen=True, eq=False)
class Before:
    """The grid just before a `jump`, with its taps and loads estimated from the readings then."""

    jump: Jump
    states: SwitchStates

    @cached_property
    def fit(self) -> MeanFit:
        model, at = self.jump.model, self.jump.model.at
        live = np.abs(at.z[at.channels.size :]) > LIVE_PU * at.channels.nominal_v
        z = turned_like(self.jump.before, at.z, live & self.jump.live, at.channels.has_angles)
        reading = z.view(float)[at.used]
        fit = model.mean_fit(model.at_taps_of(reading), reading)
        return replace(fit, noise=fit.noise + self.jump.noise * model.step_model.noise).converged(
            most_steps=3
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """The hypothesis that `switching` caused the jump, solved by a power flow from the state `before`.

    `silent` (n,) marks the terminals that stopped reporting at the jump. The regulators made `tap_steps` at
    the same moment.
    """

    before: Before
    switching: Switching
    log_prior: float
    silent: Mask
    tap_steps: Reals | float = 0.0

    @cached_property
    def states(self) -> SwitchStates:
        return applied(self.before.fit.at.channels.network, self.before.states, self.switching)

    @cached_property
    def at(self) -> Linearisation:
        at = self.before.fit.at
        closed = closed_branches(at.channels.equations, self.states)
        moved = at.point.moved + self.tap_steps
        return at.moved_to(replace(at.point, closed=closed, moved=moved, x=np.empty(0, complex)))

    def best_tap_steps(self) -> Reals:
        """The whole numbers of tap steps that would reduce the residual most."""
        (residual, _, covariance), slopes = self._prediction, self.at.per_tap_step
        weighted = self.at.regressors.whitener(covariance + slopes @ slopes.T).solve(residual)
        return np.asarray(np.round(slopes.T @ weighted))

    @cached_property
    def _supplied_legs(self) -> tuple[Mask, Mask]:
        """Before and after. An open phase that a delta winding feeds back to keeps a part of its voltage."""
        had, has = (
            np.abs(one.flow.leg_v) > _WORKING_PU * one.flow.equations.legs.responses.rated_v
            for one in (self.before.fit.at, self.at)
        )
        return had, has

    @cached_property
    def _restarting(self) -> Mask:
        """A load that gets one phase back starts again on all."""
        (had, has), load = self._supplied_legs, self.at.channels.equations.legs.element
        return np.asarray(has & np.isin(load, load[has & ~had]))

    @cached_property
    def restored_va(self) -> Reals:
        return np.asarray(np.abs(self.at.point.power_va) * self._restarting)

    @cached_property
    def _prediction(self) -> tuple[Reals, Reals, Reals]:
        """The residual, its derivatives by the uncertain quantities of `before`, and its covariance."""
        old, jump, at = self.before.fit, self.before.jump, self.at
        slopes = replace(old, at=at).slopes - old.slopes
        shared = slopes @ (old.whitener.matrix @ old.slopes).T
        turn = np.exp(1j * np.angle(np.vdot(jump.before[old.at.is_read], old.at.z[old.at.is_read])))
        residual = jump.change(jump.before * turn, jump.after) - jump.change(old.at.z, at.z)
        residual -= (at.per_unknown - old.at.per_unknown) @ old.correction_offset
        power_va = np.where(self._restarting, at.point.power_va, 0)
        pickup = at.per_power @ np.array([power_va, 1j * np.abs(power_va)]).view(float).T
        covariance = (
            jump.background + slopes @ slopes.T - shared @ shared.T + _PICKUP_DEVIATION**2 * pickup @ pickup.T
        )
        return (
            residual - _PICKUP * pickup.sum(axis=1),
            slopes,
            covariance + np.diag(np.abs(shared**2).sum(axis=1) * 1e-9),
        )

    @property
    def live(self) -> Mask:
        """(n,): the terminals that have a voltage afterwards."""
        return np.asarray(np.abs(self.at.z[len(self.silent) :]) > LIVE_PU * self.at.channels.nominal_v)

    @cached_property
    def score(self) -> Score:
        residual, _, covariance = self._prediction
        whitener, jump = self.at.regressors.whitener(covariance), self.before.jump
        score = (
            LoadSteps.of(self.at).whitened(whitener.matrix).best(whitener.matrix @ residual, by_chance=True)
        )
        volume = score.volume + (whitener.log_determinant - jump.whitener.log_determinant) / 2
        return Score(score.cost + SILENCE_COST * bool((self.silent & self.live).any()), volume, score.squares)

    @property
    def log_posterior(self) -> float:
        first = self.switching[0].element
        is_due = isinstance(self.at.channels.network.elements[first], Capacitor) or first not in self.states
        return self.log_prior + _DUE_ODDS * is_due - self.score.total

    @cached_property
    def power_va(self) -> Complexes:
        """The power of each leg of each load, updated with what the jump shows."""
        (residual, slopes, covariance), old = self._prediction, self.before.fit
        normals = slopes.T @ self.at.regressors.whitener(covariance).solve(residual)
        normals -= old.slopes.T @ old.whitener.solve(old.slopes @ normals)
        return np.asarray(
            old.at.point.power_va + (old.loads.root @ normals[: old.loads.root.shape[1]]).view(complex)
        )

    def model_after(self, model: CorrectedModel, z: Complexes) -> CorrectedModel:
        """The model of the new state, with the loads that the phasors `z` (2n,) show."""
        at = replace(self.at, used=model.at.used) if (self.at.used != model.at.used).any() else self.at
        present = np.isfinite(z)
        live = (present & (np.abs(z) > LIVE_PU * at.magnitudes))[at.channels.size :]
        z = np.where(present, turned_like(z, at.z, live, at.channels.has_angles), at.z)
        reading = z.view(float)[at.used]
        return model.reconfigured(model.mean_fit(at, reading).converged(most_steps=2).at, reading)

    @property
    def finds_load(self) -> bool:
        """Whether the loads that it cuts off drew power. If not, it could explain any small jump."""
        (had, has), recorded_w = self._supplied_legs, self.at.channels.equations.legs.power_va.real
        consumers = had & (recorded_w > 0)
        if not (lost := consumers & ~has).any():
            return True
        level = self.power_va.real[consumers].sum() / recorded_w[consumers].sum()
        return bool(self.power_va.real[lost].sum() > _LEAST_LEVEL * level * recorded_w[lost].sum())

    @property
    def load_w(self) -> tuple[float, float]:
        """The active power of the load that lost its supply, and of the load that regained it."""
        had, has = self._supplied_legs
        return float(self.power_va.real[had & ~has].sum()), float(self.power_va.real[has & ~had].sum())
