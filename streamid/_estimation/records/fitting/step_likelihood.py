"""The likelihood of the steps' covariance, with its gradient and Fisher information.

With W the model's whitener and S the steps' covariance, the cost of n steps is n (log det C + tr W S Wᵀ) / 2.
A term of the corrections changes W C Wᵀ by N + Nᵀ, where N = Re(c p βᵀ) for its coefficient c. So every trace
comes from the inner products among the vectors p and β and the components' columns. The same term moves
the whitened remainder by −Re(c p s), where s is its signal from the regressors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Reals
from streamid._core.caching import cached_property
from streamid._core.giving_way import give_way
from streamid._estimation.records.fitting.step_model import SLANT, StepModel
from streamid._estimation.records.gaussian import Whitener
from streamid._estimation.records.unknowns import priors
from streamid._network.nodal import Sparse

# Neighbouring steps share a block's noise, which leaves two thirds of their number independent.
_INDEPENDENT_SHARE = 2 / 3
# Unmetered loads are not quite independent, nor Gaussian. So however long they are watched, their steps are
# worth no more than so many that were; else these flaws would in the end be taken for gains and impedances.
_MOST_UNMETERED_STEPS = 400
_EXPONENT_RANK = 5
_LARGEST_VARIANCE_STEP = 3.0
# For the real and the imaginary part of a coefficient: the sign, the part of a and the part of b of each
# product.
_PAIRS = (((1, 0, 0), (1, 1, 1)), ((1, 1, 0), (-1, 0, 1)))
_STRIP = 48


@dataclass(frozen=True, eq=False)
class StepFit:
    """A model held against the `scatter` (m, m) of so many `steps`."""

    model: StepModel
    scatter: Reals
    steps: float

    @cached_property
    def _count(self) -> float:
        count = _INDEPENDENT_SHARE * self.steps
        return count / (1 + count / _MOST_UNMETERED_STEPS * self.model.directions.at.has_unmetered_load)

    @property
    def room(self) -> float:
        """The share of what earlier steps showed that still counts beside these, with the same flaws."""
        return 1 - self._count / _MOST_UNMETERED_STEPS / 2 * self.model.directions.at.has_unmetered_load

    @cached_property
    def whitened(self) -> Reals:
        """The steps' covariance, which is the identity where the model is right."""
        matrix = self.model.whitener.matrix
        return matrix @ self.scatter @ matrix.T / self.steps

    @cached_property
    def cost(self) -> float:
        """With the variances' prior."""
        whitener = self.model.whitener
        trace = np.vdot(whitener.matrix @ self.scatter, whitener.matrix) / self.steps
        return float(self._count / 2 * (whitener.log_determinant + trace) + self.model.prior_cost)

    @cached_property
    def _columns(self) -> Reals:
        return self.model.whitener.matrix @ self.model.scaled

    @cached_property
    def _shares(self) -> tuple[Reals, Reals]:
        """Per component: the information that it is expected to hold, and that it is seen to."""
        columns, membership = self._columns, self.model.directions.membership
        expected, seen = (columns * columns).sum(axis=0), (columns * (self.whitened @ columns)).sum(axis=0)
        return self._count / 2 * expected @ membership, self._count / 2 * seen @ membership

    def with_better_variances(self) -> StepFit:
        """After one multiplicative update, which unlike a Newton step is sound far from the minimum."""
        (expected, seen), model = self._shares, self.model
        gradient, least = model.prior_gradient, model.directions.prior_precision.diagonal()
        step = np.log((seen + least - np.minimum(gradient, 0)) / (expected + least + np.maximum(gradient, 0)))
        step = np.maximum(step, -_LARGEST_VARIANCE_STEP)
        trials = (
            replace(self, model=model.with_variances(model.variances.log_variance + share * step))
            for share in (1, 0.4, 0.1)
        )
        return next((trial for trial in trials if trial.cost < self.cost), self)

    @cached_property
    def _terms(self) -> tuple[Complexes, Complexes, Sparse]:
        """p (whitened readings, terms); β with the signal of each regressor below it; the coefficients.

        Those are of the corrections and then of the slants.
        """
        model, at, matrix = self.model, self.model.directions.at, self.model.whitener.matrix
        inputs, flow = model.directions.inputs, at.flow
        weights = (self._columns * model.deviations)[:, : inputs.shape[1]]
        regressors = at.regressors
        # What the regressors read of the other movements and of noise is not their own doing.
        driving = inputs @ weights.T - regressors.inputs @ (regressors.recovery @ model.covariance @ matrix.T)
        driving = np.hstack([driving, regressors.inputs.toarray()])
        moved = np.ascontiguousarray(flow.jacobian.solve(driving).T).view(complex)
        outputs = [(matrix @ np.ascontiguousarray(at.term_outputs).view(float)).view(complex)]
        signals = [(at.term_signals @ moved.T).T]
        coefficients = [at.term_coefficients @ sparse.diags_array(1.0 - at.like_loads)]
        # The exponents act on every load, but nearly all of that lies along a few directions.
        across = flow.equations.legs.across @ moved[:, : flow.equations.node_count].T
        relative = (across * (flow.leg_v.conj() / (np.abs(flow.leg_v) ** 2 + 1))[:, None]).real
        for part, unknown in enumerate(at.corrections.exponents):
            power = priors.LOAD_EXPONENT * at.point.power_va.view(float)[part::2]
            change = matrix @ at.per_power[:, part::2] * power @ relative
            leading = change[:, np.argsort(-(change**2).sum(axis=0))[:_EXPONENT_RANK]]
            basis = np.linalg.qr(change @ (change.T @ leading))[0]
            outputs.append(basis + 0j)
            signals.append(change.T @ basis + 0j)
            rank, size = basis.shape[1], at.corrections.size
            coefficients.append(
                sparse.csr_array((np.ones(rank), (np.arange(rank), [unknown] * rank)), (rank, size))
            )
        count = len(model.variances.slants)
        slanted, own = slice(count // 2, count // 2 + count), np.zeros((moved.shape[0], count), complex)
        own[: len(matrix)] = self._columns[:, slanted]
        outputs.append(matrix @ model.directions.turns * model.deviations[slanted] + 0j)
        of_all = sparse.block_diag([sparse.vstack(coefficients), sparse.eye_array(count)], format="csr")
        return np.hstack(outputs), np.hstack([*signals, own]), of_all

    @cached_property
    def tilt(self) -> Reals:
        """The gradient by the corrections of the regressors' own likelihood, which `cost` leaves out.

        Their readings hold noise that the remainder holds too. Without this the fit would shrink their
        coefficients, as ordinary least squares does.
        """
        (outputs, signals, coefficients), model = self._terms, self.model
        shared = model.whitener.matrix @ model.covariance @ model.directions.at.regressors.recovery.T
        own = (shared @ np.ascontiguousarray(signals[len(shared) :]).view(float)).view(complex)
        return np.asarray(self._count * ((outputs * own).sum(axis=0) @ coefficients).real)[
            : len(model.directions.at.u)
        ]

    @cached_property
    def gradient(self) -> Reals:
        """By the corrections, the slants, and the logarithms of the variances."""
        (outputs, signals, coefficients), (expected, seen) = self._terms, self._shares
        matrix, recovery = self.model.whitener.matrix, self.model.directions.at.regressors.recovery
        seen_with = np.hstack([self.whitened, matrix @ self.scatter @ recovery.T / self.steps])
        left = signals[: len(matrix)] - (seen_with @ np.ascontiguousarray(signals).view(float)).view(complex)
        of_corrections = self._count * ((outputs * left).sum(axis=0) @ coefficients).real
        of_corrections += np.append(self.tilt, self.model.variances.slants / SLANT**2)
        return np.append(of_corrections, expected - seen + self.model.prior_gradient)

    @cached_property
    def curvature(self) -> Reals:
        """The Fisher information, laid out as the `gradient`."""
        (outputs, signals, coefficients), columns = self._terms, self._columns
        membership = self.model.directions.membership
        # In real terms N = Re c (a₀b₀ᵀ + a₁b₁ᵀ) + Im c (a₁b₀ᵀ − a₀b₁ᵀ), with a = conj p and b = β by parts.
        a, signal = (np.hstack([each.real, each.imag]) for each in (outputs.conj(), signals))
        (b, of_regressors), recovery = (
            np.split(signal, [len(a)]),
            self.model.directions.at.regressors.recovery,
        )
        weighted = np.vstack([b, recovery @ self.scatter @ recovery.T / self.steps @ of_regressors])
        by_parts = sparse.vstack([coefficients.real, coefficients.imag], format="csr").T
        among = by_parts @ (by_parts @ _traces(a, signal, weighted)).T
        (a0, a1), (b0, b1) = np.split(a.T @ columns, 2), np.split(b.T @ columns, 2)
        across = by_parts @ np.vstack([a0 * b0 + a1 * b1, a1 * b0 - a0 * b1]) @ membership
        slants = np.arange(len(self.model.directions.at.u), len(among))
        among[slants, slants] += SLANT**-2 / self._count
        of_variances = (membership.T @ (columns.T @ columns) ** 2) @ membership / 2
        of_variances += self.model.directions.prior_precision / self._count
        return np.asarray(self._count * np.block([[among, across], [across.T, of_variances]]))

    def marginal_cost(self, spread: Reals) -> float:
        """With the corrections integrated out to second order, under a Gaussian about the present ones."""
        size = len(spread)
        whitener = Whitener.of(np.eye(spread.shape[1]) + spread.T @ self.curvature[:size, :size] @ spread)
        improvement = np.sum((whitener.matrix @ (spread.T @ self.gradient[:size])) ** 2)
        return float(self.cost + (whitener.log_determinant - improvement) / 2)

    @cached_property
    def misfit(self) -> float:
        """The squared distance of the whitened covariance from the identity, over what chance gives.

        No model is exact, so the chance is that of a few hundred steps at most: a mere flaw then passes
        however long it is watched, and a wrong network does not.
        """
        size = len(self.whitened)
        return float(
            np.sum((self.whitened - np.eye(size)) ** 2) * min(self._count, 2 * size) / size / (size + 1)
        )


def _traces(a: Reals, signal: Reals, weighted: Reals) -> Reals:
    """(2 terms, 2 terms): tr N (M + Mᵀ) for all pairs of terms, by the two parts of their coefficients.

    The first rows of `signal` are b. Its product with `weighted` stands for bᵀb, with the regressors' share.
    """
    b, terms = signal[: len(a)], a.shape[1] // 2
    traces = np.empty((2, terms, 2, terms))
    # A strip at a time stays in the processor's cache, and only those up to the diagonal are needed.
    for start in range(0, terms, _STRIP):
        give_way()
        stop = min(start + _STRIP, terms)
        rows, columns = np.r_[start:stop, terms + start : terms + stop], np.r_[:stop, terms : terms + stop]
        aa, bb, ab, ba = (
            (left[:, rows].T @ right[:, columns]).reshape(2, stop - start, 2, stop).swapaxes(1, 2)
            for left, right in ((a, a), (signal, weighted), (a, b), (b, a))
        )
        for (first, own), (second, others) in product(enumerate(_PAIRS), repeat=2):
            total = np.zeros_like(aa[0, 0])
            for (sign, i, j), (other, k, m) in product(own, others):
                both = aa[i, k] * bb[j, m] + ab[i, m] * ba[j, k]
                (np.add if sign == other else np.subtract)(total, both, out=total)
            traces[first, start:stop, second, :stop], traces[second, :stop, first, start:stop] = (
                total,
                total.T,
            )
    return traces.reshape(2 * terms, 2 * terms)
