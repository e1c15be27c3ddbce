"""Structured total least squares from the moments, by Gauss-Newton. docs/methods.md has the mathematics."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood import triangular
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.sparse import sparse_times, times_sparse
from streamid._estimation.likelihood.square_roots import cholesky, inverse_of, inverse_root
from streamid._estimation.regression.noise import Noise
from streamid._measurement.moments.scatter import Moments

NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError, ValueError, RuntimeError)

# A step that lowers the cost by less than this moves no parameter by a fifth of its standard deviation.
_CONVERGED = 0.02
_LOOSE = 100
# Newer data are not worth a refit that moves no value by this share of its standard deviation, and the misfit
# by less than this. That is so until about 2 % of the data are new, whose lack widens error bars by 1 %.
_NEGLIGIBLE_STEP, _NEGLIGIBLE_MISFIT = 1 / 3, 0.005


def class_deviation(accuracy_class: float) -> float:
    """Of a complex gain whose ratio and angle each lie anywhere within the class."""
    return float(max(accuracy_class / 100 * (2 / 3) ** 0.5, 1e-7))


def _square(array: Complexes) -> float:
    """Of its norm."""
    return float(np.vdot(array, array).real)


def _root_of(scatter: Complexes, full_rank: bool) -> Complexes:
    """Columns whose outer products add up to the scatter."""
    if full_rank:
        with suppress(np.linalg.LinAlgError):
            return cholesky(scatter)
    size = np.sqrt(scatter.diagonal().real) + 1e-150
    values, vectors = np.linalg.eigh(scatter / np.outer(size, size))
    kept = values > 1e-16 * values[-1]
    return np.asarray(size[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


@dataclass
class Effort:
    """The work of all fits to some data: the unknowns cubed, per step. Unlike time, it is reproducible."""

    spent: float = 0.0


@dataclass(frozen=True)
class Data:
    """Readings as a few columns (2n, m) with the same second moments as all the blocks."""

    columns: Complexes
    blocks: float
    noise: Noise
    effort: Effort = field(default_factory=Effort, compare=False)

    @classmethod
    def of(cls, moments: Moments, noise: Noise) -> Data:
        columns = moments.mean_block[:, None]
        if moments.blocks > 1:
            columns = np.concatenate([_root_of(moments.scatter, moments.blocks > len(columns)), columns], 1)
        return cls(columns * noise.inflation**-0.5, moments.blocks, noise)


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior on the first len(mean) values of a network.

    Of the rest, lines in no loop have one about zero of `widest_ohm` at the source's level. Without it, a
    line to a terminal without load grows until that terminal's voltage can be anything, which hides a wrong
    topology. A line in a loop must be free to grow, since that is how it shows itself absent.
    """

    mean: Complexes
    root: Complexes  # rootᴴ root is the precision
    widest_ohm: float = np.inf

    @classmethod
    def independent(cls, mean: Complexes, deviation: Reals) -> Prior:
        return cls(mean, np.diag(1 / deviation).astype(complex))

    @cached_property
    def precision(self) -> Complexes:
        return self.root.conj().T @ self.root

    def cost(self, values: Complexes) -> float:
        return _square(self.root @ (values[: len(self.mean)] - self.mean))


@dataclass(frozen=True, eq=False)
class Fit:
    """A network's cost under data and a prior, with the gradient and the covariance of its parameters.

    A search holds several at once, so the large arrays that are quick to compute again are not cached.
    """

    network: Equations
    data: Data
    prior: Prior

    @cached_property
    def _whitening(self) -> Complexes:
        return inverse_of(self.network.noise_root(self.data.noise.variance))

    @cached_property
    def residual(self) -> Complexes:
        """Whitened, (n, m)."""
        return self._whitening @ sparse_times(self.network.equations, self.data.columns)

    @cached_property
    def data_cost(self) -> float:
        return _square(self.residual)

    @cached_property
    def cost(self) -> float:
        """The negative logarithm of the posterior density, up to a constant."""
        values = self.network.values
        return self.data_cost + self.prior.cost(values) + float(self._line_precision @ np.abs(values) ** 2)

    @cached_property
    def _line_precision(self) -> Reals:
        if len(self.prior.mean) == len(self.network.values) or self.prior.widest_ohm == np.inf:
            return np.zeros(len(self.network.values))
        precision = (self.network.topology.term_levels * self.prior.widest_ohm) ** -2
        precision[: len(self.prior.mean)] = 0
        return np.asarray(precision)

    @property
    def _weighted_residual(self) -> Complexes:
        """Times the inverse of its covariance, (n, m)."""
        return self._whitening.conj().T @ self.residual

    def _without(self, weighted_residual: Complexes) -> Complexes:
        back = (self.network.equations.conj() * -self.data.noise.variance).T
        denoised = sparse_times(back, weighted_residual)
        denoised += self.data.columns
        return denoised

    @property
    def denoised(self) -> Complexes:
        return self._without(self._weighted_residual)

    @property
    def unexplained(self) -> Reals:
        """(2n,): the cost that would go if each channel's readings were ignored."""
        directions = self._whitening @ self.network.equations
        taken = np.linalg.norm(directions.conj().T @ self.residual, axis=1)
        return np.asarray((taken / (np.linalg.norm(directions, axis=0) + 1e-150)) ** 2)

    def whitened(self, terms: tuple[Complexes, Complexes]) -> tuple[Complexes, Complexes]:
        return times_sparse(self._whitening, terms[0]), terms[1]

    def slope(self, left: Complexes, right: Complexes) -> Complexes:
        """The gradient of the log likelihood along whitened terms."""
        return np.asarray(np.vecdot(right, left.conj().T @ self.residual))

    def _gradient_and_terms(self) -> tuple[Complexes, Complexes, Complexes]:
        """The terms are not whitened, which leaves them sparse."""
        weighted, known = self._weighted_residual, len(self.prior.mean)
        left, right = self.network.sensitivity(self._without(weighted))
        gradient = np.vecdot(right, sparse_times(left.conj().T, weighted))
        gradient[:known] -= self.prior.precision @ (self.network.values[:known] - self.prior.mean)
        return gradient - self._line_precision * self.network.values, left, right

    @cached_property
    def _linearised(self) -> tuple[Complexes, Complexes]:
        gradient, left, right = self._gradient_and_terms()
        curvature = triangular.lower_gram(np.conj(right, out=right))
        del right
        left = sparse_times(left.T, self._whitening.T)
        curvature *= triangular.lower_gram(np.conj(left, out=left))
        return gradient, inverse_root(self._with_priors(curvature), overwrite=True)

    @property
    def gradient(self) -> Complexes:
        return self._linearised[0]

    @property
    def root(self) -> Complexes:
        """T (p, p), where Tᴴ T is the complex covariance of the values."""
        return self._linearised[1]

    def _with_priors(self, curvature: Complexes) -> Complexes:
        """Adds to the data's curvature, in place. Only the lower triangle counts."""
        known = len(self.prior.mean)
        curvature[:known, :known] += self.prior.precision
        diagonal = self._line_precision.copy()
        if known < len(curvature):
            # The data say nothing of a line without current, so it is held about where it is. The others
            # are held too, very loosely, since a wrong topology can leave any of them without.
            topology, z = self.network.topology, np.abs(self.network.scalars)
            usual = np.sort(z[~topology.is_shunt])[np.count_nonzero(~topology.is_shunt) // 2]
            hold = np.where(topology.is_idle, z, _LOOSE * np.maximum(z, usual)) + 1e-30
            free = topology.has_term & (topology.positions >= known) & ~topology.is_shunt[:, None]
            diagonal[topology.positions[free]] += hold[free.nonzero()[0]] ** -2
        curvature.flat[:: len(curvature) + 1] += diagonal
        return curvature

    @cached_property
    def covariance(self) -> Complexes:
        return self.root.conj().T @ self.root

    @cached_property
    def deviations(self) -> Reals:
        """The complex standard deviation of each value."""
        return np.asarray(np.linalg.norm(self.root, axis=0))

    @property
    def misfit(self) -> float:
        """The residual over what the noise accounts for."""
        size, blocks = self.network.size, self.data.blocks
        free = len(self.network.values) - len(self.prior.mean)
        return self.data_cost * self.data.noise.inflation / max(size * blocks - free, 1)

    def _back(self, whitened: Complexes) -> Complexes:
        """Tᴴ times a vector, without a copy of T."""
        return np.asarray((whitened.conj() @ self.root).conj())

    def refitted(self, data: Data) -> Fit:
        """The minimum for data that are nearly the same, or this very fit if they would hardly change it.

        The first step borrows this fit's curvature.
        """
        fit = replace(self, data=data)
        step = self._back(self.root @ fit._gradient_and_terms()[0]) * min(self.data.blocks / data.blocks, 1)
        if (
            abs(fit.misfit - self.misfit) < _NEGLIGIBLE_MISFIT
            and (np.abs(step) < _NEGLIGIBLE_STEP * self.deviations).all()
        ):
            return self
        stepped = replace(fit, network=fit.network.stepped(step))
        return (stepped if stepped.cost < fit.cost else fit).converged(enough=10 * _CONVERGED)

    def converged(self, to_beat: float = np.inf, most_steps: int = 25, enough: float = _CONVERGED) -> Fit:
        """The nearest minimum of the cost, given up early if that cannot be below `to_beat`.

        No step is taken that raises the cost.
        """
        fit = self
        for taken in range(most_steps):
            self.data.effort.spent += len(fit.network.values) ** 3
            whitened_gradient = fit.root @ fit.gradient
            predicted = _square(whitened_gradient)
            if predicted < enough or (taken and fit.cost - 2 * predicted > to_beat):
                break
            step = fit._back(whitened_gradient)
            trials = (
                replace(fit, network=fit.network.stepped(share * step)) for share in (1, 0.4, 0.1, 0.01)
            )
            better = next((trial for trial in trials if trial.cost < fit.cost), None)
            if better is None:
                break
            fit, improvement = better, fit.cost - better.cost
            # Far from a good fit the last digits of the cost decide nothing.
            excess = fit.data_cost * max(1 - 1.2 / max(fit.misfit, 1), 0)
            if improvement < _CONVERGED + 0.02 * excess or (
                taken > 3 and fit.cost - 5 * improvement > to_beat
            ):
                break
        return fit
