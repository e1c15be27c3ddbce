"""The corrections that best explain the steps and the mean together, by Fisher scoring."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamid._core.arrays import Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.fitting.state_estimation import MeanFit
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.fitting.step_model import StepModel
from streamid._estimation.records.gaussian import Information, Whitener
from streamid._estimation.records.unknowns.priors import HEAVY_TAIL
from streamid._network.power_flow import NoSolutionError

# A step is the last if it promises less than this for each unknown: a third of a deviation on average.
_NEAR, _SMALL_FALL = 0.05, 3.0
_CLOSE = 0.5  # with less than this left for each unknown, the error bars hold
_VARIANCE_UPDATES = 3
_LARGEST_STEP = 6.0  # in deviations of the prior
_LARGEST_VARIANCE_STEP = 1.5
_UNSEEN = 1e-4  # the information of data that leave a correction open by a hundred deviations of its prior


def prior_precision(u: Reals) -> Reals:
    """Of the Gaussian that touches the records' heavy-tailed prior at u."""
    return np.asarray(np.minimum(1, HEAVY_TAIL**2 / (u**2 + 1e-300)))


def _prior_costs(u: Reals) -> Reals:
    far = np.maximum(np.abs(u), HEAVY_TAIL)
    return np.asarray(np.minimum(u**2, HEAVY_TAIL**2) / 2 + HEAVY_TAIL**2 * np.log(far / HEAVY_TAIL))


@dataclass(frozen=True, eq=False)
class JointFit:
    """`earlier` is what the data under other switch states have shown."""

    steps: StepFit
    mean: MeanFit
    earlier: Information

    @property
    def u(self) -> Reals:
        return self.mean.at.u

    @property
    def cost(self) -> float:
        return (
            self.steps.cost + self.mean.cost + self.earlier.cost(self.u) + float(_prior_costs(self.u).sum())
        )

    @cached_property
    def mean_root(self) -> Reals:
        """(unknowns, m): a root of the information in the mean."""
        return (self.mean.whitener.matrix @ self.mean.at.per_unknown).T

    @cached_property
    def _profiled(self) -> tuple[Reals, Reals, Reals]:
        """The curvature and gradient of all steps by the corrections, with the variances at their best for
        each; and (variances, unknowns + 1), how that best follows the corrections, with its own offset last.
        """
        curvature, gradient, size = self.steps.curvature, self.steps.gradient, len(self.u)
        across = np.column_stack([curvature[size:, :size], gradient[size:]])
        follows = -cho_solve(
            cho_factor(curvature[size:, size:], check_finite=False), across, check_finite=False
        )
        taken = across[:, :size].T @ follows
        return (
            curvature[:size, :size] + taken[:, :size] + self.earlier.root @ self.earlier.root.T,
            gradient[:size] + taken[:, size] + self.earlier.gradient(self.u),
            follows,
        )

    @property
    def information(self) -> Information:
        """Of all steps so far. The mean's is left out, since the next mean would only say it again."""
        return Information.of(*self._profiled[:2], self.u)

    @cached_property
    def _whitener(self) -> Whitener:
        """Of the whole cost's curvature by the corrections."""
        of_prior = np.diag(prior_precision(self.u))
        return Whitener.of(self._profiled[0] + of_prior + self.mean_root @ self.mean_root.T)

    @cached_property
    def _step(self) -> tuple[Reals, float]:
        """The Newton step of the corrections, and the fall in cost that it promises."""
        of_mean = self.mean_root @ (self.mean.whitener.matrix @ self.mean.residual)
        gradient = self._profiled[1] + prior_precision(self.u) * self.u - of_mean
        step = -self._whitener.solve(gradient)
        return step, float(-step @ gradient / 2)

    @property
    def _is_close(self) -> bool:
        return self._step[1] < _CLOSE * len(self.u)

    @property
    def _leap(self) -> Reals | None:
        """The step to a second minimum, with one correction far out in its prior's tail, if there is one.

        A wrong conductor lies there, and Newton steps stop at the minimum that is nearer to the records.
        Far from that one the cost is not quadratic, and a step so long would end anywhere.
        """
        if not self._is_close:
            return None
        matrix, step = self._whitener.matrix, self._step[0]
        variance, near = (matrix**2).sum(axis=0), self.u + step
        # With the others at their best, each correction costs `information` u² / 2 − `pull` u, and its prior.
        information, pull = np.maximum(1 / variance - prior_precision(self.u), _UNSEEN), near / variance
        discriminant = pull**2 - 4 * HEAVY_TAIL**2 * information
        far = (pull + np.sign(pull) * np.sqrt(np.maximum(discriminant, 0))) / (2 * information)
        if not (apart := (discriminant > 0) & (np.abs(far) > np.abs(near) + HEAVY_TAIL)).any():
            return None
        at_near, at_far = (information * u**2 / 2 - pull * u + _prior_costs(u) for u in (near, far))
        k = np.argmin(np.where(apart, at_far - at_near, np.inf))
        return np.asarray(step + matrix.T @ matrix[:, k] * (far[k] - near[k]) / variance[k])

    def _moved(self, step: Reals, variance_step: Reals) -> JointFit:
        mean = self.mean.at_point(self.mean.best_point(self.mean.at.per_unknown @ step), self.u + step)
        model = StepModel.of(mean.at, self.steps.model.variances.moved(variance_step))
        return JointFit(replace(self.steps, model=model), mean, self.earlier)

    def _with_better_variances(self, updates: int) -> JointFit:
        steps = self.steps
        for _ in range(updates):
            steps, before = steps.with_better_variances(), steps
            if before.cost - steps.cost < _SMALL_FALL:
                break
        return replace(self, steps=steps)

    def _better_along(self, step: Reals, shares: Iterable[float], by: float = 0.0) -> JointFit | None:
        follows = self._profiled[2]
        variance_step = np.clip(follows @ np.append(step, 1), -_LARGEST_VARIANCE_STEP, _LARGEST_VARIANCE_STEP)
        for share in shares:
            with suppress(NoSolutionError, np.linalg.LinAlgError):
                trial = self._moved(share * step, share * variance_step)._with_better_variances(1)
                if trial.cost + share * step @ self.steps.tilt < self.cost - by:
                    return trial
        return None

    def _improved(self) -> JointFit | None:
        step = self._step[0]
        scale = min(1, _LARGEST_STEP / max(np.abs(step).max(), 1e-300))
        return self._better_along(step, scale * np.array([1, 0.4, 0.1]))

    def converged(self, most_steps: int) -> Scored:
        fit, enough = (
            self._with_better_variances(4 * _VARIANCE_UPDATES),
            max(_NEAR * len(self.u), _SMALL_FALL),
        )
        for taken in range(1, most_steps + 1):
            if (leap := fit._leap) is not None:
                fit = fit._better_along(leap, [1], by=fit._step[1]) or fit
            better = fit._improved()
            if (settled := better is None or fit._step[1] < enough) or taken == most_steps or better is None:
                break
            fit = better._with_better_variances(_VARIANCE_UPDATES)
        # So near the minimum the curvature before the last step serves for the one after it.
        return Scored(better or fit, fit.information, fit.mean_root, settled or fit._is_close)


class Scored(NamedTuple):
    fit: JointFit
    information: Information
    mean_root: Reals
    converged: bool
