"""The impedance matrix as evidence: how far any sum of rank-one terms is from it, given its errors.

A line with the buses S beyond it adds z 1_S 1_Sᵀ to the matrix of a radial grid, so fitting a tree is
linear. Errors have the covariance rows ⊗ columns, so a term is whitened one side at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._core.order_statistics import median
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.regression.impedance_regression import ImpedanceRegression

Terms = tuple[Complexes, Complexes]  # whitened left (terms, rows) and right (terms, columns) factors


@dataclass(frozen=True, eq=False)
class Response:
    """`z_ohm` (n, n) with the regression's errors, and an error of `slack` times each row's size on top.

    Amounts are real: the real and then the imaginary part of each term's factor.
    """

    regression: ImpedanceRegression
    slack: float

    @cached_property
    def rows(self) -> Indices:
        return np.flatnonzero(self.regression.layout.bus != self.regression.source)

    @cached_property
    def _turn(self) -> Complexes:
        """A smart meter's currents are known against the voltage of their own phase."""
        layout = self.regression.layout
        return np.ones(layout.size, complex) if layout.angles else layout.turn

    @cached_property
    def _whitening(self) -> Terms:
        regression, on = self.regression, self.regression.regressors
        columns = (
            regression.column_covariance[np.ix_(on, on)]
            if regression.real_covariance is None
            else regression.real_covariance
        )
        size = np.abs(regression.z_ohm[self.rows]).max(axis=1) + 1e-6 * np.abs(regression.z_ohm).max()
        # Of a current's two parts, the one that varies more says how well its column is known.
        precision = (1 / columns.diagonal().real).reshape(-1, len(on)).mean(axis=0)
        floor = (self.slack * size) ** 2 * median(precision)
        rows = regression.row_covariance[np.ix_(self.rows, self.rows)] + np.diag(floor)
        return inverse_root(rows * (1 if regression.layout.angles else 2)), inverse_root(columns).conj()

    def terms(self, left: Complexes, right: Complexes) -> Terms:
        """The matrices left[k] right[k]ᵀ, from factors (terms, n)."""
        right = (right * self._turn)[:, self.regression.regressors]
        if not self.regression.layout.angles:
            right = np.hstack([right, 1j * right])
        return (left / self._turn)[:, self.rows] @ self._whitening[0].T, right @ self._whitening[1].T

    def whitened(self, z_ohm: Complexes) -> Complexes:
        left, right = self.terms(np.eye(len(z_ohm), dtype=complex), z_ohm)
        return left.T @ right if self.regression.layout.angles else (left.T @ right).real + 0j

    @cached_property
    def measured(self) -> Complexes:
        return self.whitened(self.regression.z_ohm)

    @property
    def count(self) -> float:
        """The cost that noise alone gives: one for each complex number measured."""
        return float(len(self.rows) * len(self.regression.regressors))

    def gram(self, one: Terms, other: Terms) -> Reals:
        """(..., 2 terms, 2 other terms), for factors that may have leading axes."""
        plain = (one[0].conj() @ other[0].mT) * (one[1].conj() @ other[1].mT)
        more = less = plain
        if not self.regression.layout.angles:
            twisted = (one[0] @ other[0].mT) * (one[1] @ other[1].mT)
            more, less = (plain + twisted) * 0.5, (plain - twisted) * 0.5
        gram = np.empty((*plain.shape[:-2], 2 * plain.shape[-2], 2 * plain.shape[-1]))
        gram[..., ::2, ::2], gram[..., ::2, 1::2] = more.real, -more.imag
        gram[..., 1::2, ::2], gram[..., 1::2, 1::2] = less.imag, less.real
        return gram

    def gradient(self, terms: Terms) -> Reals:
        """(2 terms,): each amount's inner product with what was measured."""
        inner = ((terms[0].conj() @ self.measured) * terms[1].conj()).sum(axis=1)
        return np.column_stack([inner.real, inner.imag]).ravel()
