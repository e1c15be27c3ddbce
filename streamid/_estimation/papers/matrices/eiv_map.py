"""The most probable Y under noise in currents and voltages, with a Gaussian prior on every entry."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood.square_roots import whitener
from streamid._estimation.papers.matrices.least_squares import require_independent
from streamid._estimation.papers.matrix_lines import all_pairs, assembled, dense_result, incidence
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_angles, require_at_most
from streamid._estimation.wiener_filter import laplacian, truncated_filter

MOST_TERMINALS = 64
_MOST_STEPS = 30
# A step that gains less than this moves no entry by a third of its standard deviation.
_CONVERGED = 0.05


def _terms(phase: Indices) -> tuple[Indices, Reals]:
    """Vectors u (p, m) whose u uᵀ span the symmetric matrices with zero row sums on each phase.

    They are those of all pairs among the other terminals and one datum, which stands for the first
    terminal of every phase. The first result is those other terminals.
    """
    first = np.argmax(phase[:, None] == phase, axis=1)
    others = np.flatnonzero(first != np.arange(len(phase)))
    to_datum = np.vstack(
        [np.zeros(len(phase)), incidence(np.column_stack([others, first[others]]), len(phase))]
    )
    return others, incidence(all_pairs(len(to_datum)), len(to_datum)) @ to_datum


def _root(scatter: Complexes) -> Complexes:
    scale = np.sqrt(scatter.diagonal().real) + 1e-150
    values, vectors = np.linalg.eigh(scatter / np.outer(scale, scale))
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The cost tr(W R S Rᴴ) + ‖Y‖² / prior_s² at Y = acrossᵀ diag(values) across.

    R = [1, −Y] and W = (N_i + Y N_v Yᴴ)⁻¹, as in the likelihood. `columns` (2m, k) is a root of S, and
    `variance` (2m,) is the diagonal of N.
    """

    across: Reals
    values: Complexes
    columns: Complexes
    variance: Reals
    prior_s: float

    @classmethod
    def at(
        cls, y: Complexes, phase: Indices, scatter: Complexes, variance: Reals, prior_s: float
    ) -> Posterior:
        """At a symmetric y (m, m) whose rows sum to zero over each phase.

        >>> y = np.array([[2 - 1j, -2 + 1j], [-2 + 1j, 2 - 1j]])
        >>> z = np.vstack([y, np.eye(2)])
        >>> start = Posterior.at(y / 2, np.zeros(2, int), z @ z.conj().T, np.full(4, 1e-12), 10.0)
        >>> np.allclose(start.converged().admittance, y)
        True
        """
        others, across = _terms(phase)
        inner = y[np.ix_(others, others)]
        values = np.append(inner.sum(axis=1), -inner[np.triu_indices(len(others), 1)])
        return cls(across, values, _root(scatter), variance, prior_s)

    @cached_property
    def admittance(self) -> Complexes:
        return assembled(self.across, self.values)

    @cached_property
    def _whitening(self) -> Complexes:
        return whitener(self._equations * np.sqrt(self.variance))

    @cached_property
    def _equations(self) -> Complexes:
        return np.hstack([np.eye(len(self.admittance)), -self.admittance])

    @cached_property
    def _residual(self) -> Complexes:
        return self._whitening @ (self._equations @ self.columns)

    @cached_property
    def cost(self) -> float:
        return float(
            np.linalg.norm(self._residual) ** 2 + np.linalg.norm(self.admittance / self.prior_s) ** 2
        )

    def misfit(self, blocks: float) -> float:
        """The residual over what the noise accounts for."""
        return float(
            np.linalg.norm(self._residual) ** 2 / (len(self.admittance) * (blocks - 1) - len(self.values))
        )

    @cached_property
    def _sides(self) -> tuple[Complexes, Complexes]:
        """A change δ of the values takes left diag(δ) right off the whitened residual."""
        size = len(self.admittance)
        back = (self._whitening @ self.admittance).conj().T
        denoised = self.columns[size:] + self.variance[size:, None] * (back @ self._residual)
        return self._whitening @ self.across.T, self.across @ denoised

    @cached_property
    def precision_root(self) -> Complexes:
        """Upper U (p, p), where Uᴴ U is the inverse of the values' complex covariance."""
        left, right = self._sides
        curvature = (left.conj().T @ left) * (right.conj() @ right.T)
        curvature += (self.across @ self.across.T / self.prior_s) ** 2
        curvature[np.diag_indices_from(curvature)] *= 1 + 1e-13
        return np.asarray(cholesky(curvature, overwrite_a=True, check_finite=False))

    def converged(self) -> Posterior:
        """The nearest minimum, by Gauss-Newton steps that never raise the cost."""
        now = self
        for _ in range(_MOST_STEPS):
            left, right = now._sides
            slope = ((left.conj().T @ now._residual) * right.conj()).sum(axis=1)
            slope -= ((now.across @ now.admittance) * now.across).sum(axis=1) / now.prior_s**2
            whitened_slope = solve_triangular(now.precision_root, slope, trans="C")
            if np.linalg.norm(whitened_slope) ** 2 < _CONVERGED:
                break
            step = solve_triangular(now.precision_root, whitened_slope)
            trials = (replace(now, values=now.values + share * step) for share in (1, 0.4, 0.1, 0.01))
            if (better := next((trial for trial in trials if trial.cost < now.cost), None)) is None:
                break
            now = better
        return now


def first_estimate(readings: Readings) -> tuple[Complexes, float]:
    """The well-conditioned Wiener filter, and the prior's width: as set, or that of the filter's entries."""
    size, basis = readings.size, readings.differential
    require_independent(basis.T @ readings.scatter[size:, size:] @ basis)
    found = truncated_filter(readings.scatter_with_mean, np.sqrt(readings.variance), size)
    y = laplacian(found.admittance, readings.layout.phase)
    return y, readings.inputs.settings.prior_deviation_s or float(np.linalg.norm(y)) / size


def most_probable(readings: Readings) -> Posterior:
    y, prior_s = first_estimate(readings)
    return Posterior.at(y, readings.layout.phase, readings.scatter, readings.variance, prior_s).converged()


def eiv_map(inputs: Inputs) -> Result:
    """Symmetry and zero row sums are built in; no entry is assumed to be zero."""
    require_angles(inputs)
    readings = Readings.of(inputs)
    require_at_most(readings.size, MOST_TERMINALS)
    found = most_probable(readings)
    return dense_result(
        readings, found.admittance, prior_deviation_s=found.prior_s, misfit=found.misfit(readings.blocks)
    )
