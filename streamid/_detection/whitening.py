"""Low-rank changes of a whitening W, that is, of a matrix with W A Aᴴ Wᴴ = 1 for a covariance's root A.

A hypothesis changes only a few rows and columns of A. These take O(n²) for each, where a new W takes O(n³).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from streamid._core.arrays import Complexes, Indices
from streamid._estimation.likelihood.square_roots import whitener


@dataclass(frozen=True, eq=False)
class Root:
    """A (n, k), kept as the root `before` with some `rows` replaced `by` others, and columns `added`.

    On a large grid a copy of the whole costs more than all the products that a hypothesis needs.
    """

    added: Complexes
    before: Root | None = None
    rows: Indices = field(default_factory=lambda: np.empty(0, int))
    by: Complexes = field(default_factory=lambda: np.empty((0, 0), complex))

    def weighted(self, weights: Complexes) -> Complexes:
        """weights (..., n) @ A"""
        if not self.before:
            return weights @ self.added
        others = weights.copy()
        others[..., self.rows] = 0
        product = self.before.weighted(others)
        if self.rows.size:
            product += weights[..., self.rows] @ self.by
        return np.concatenate([product, weights @ self.added], axis=-1)

    def times(self, columns: Complexes) -> Complexes:
        """A @ columns (k, m)"""
        if not self.before:
            return self.added @ columns
        earlier, own = np.split(columns, [len(columns) - self.added.shape[1]])
        product = self.before.times(earlier)
        if self.rows.size:
            product[self.rows] = self.by @ earlier
        return product + self.added @ own

    def whole(self) -> Complexes:
        if not self.before:
            return self.added
        whole = np.hstack([self.before.whole(), self.added])
        whole[self.rows, : self.by.shape[1]] = self.by
        return whole


def with_rows_replaced(whitening: Complexes, root: Root, rows: Indices, by: Complexes) -> Complexes:
    """The whitening once some `rows` of its `root` (n, k) are replaced `by` others (m, k)."""
    # What does not involve those rows stays white. The new ones are decorrelated from it, by Gram-Schmidt.
    freed = np.linalg.qr(whitening[:, rows])[0]
    kept = whitening - freed @ (freed.conj().T @ whitening)
    kept[:, rows] = 0
    weights, left = np.zeros((len(rows), len(whitening)), complex), by
    for _ in range(2):  # the second pass removes the rounding errors of the first
        weights -= (kept @ root.times(left.conj().T)).conj().T @ kept
        left = by + root.weighted(weights)
    weights[np.arange(len(rows)), rows] = 1
    return np.asarray(kept + freed @ (whitener(left) @ weights))


def with_columns_added(whitening: Complexes, columns: Complexes) -> Complexes:
    """The whitening for a root that has these columns (n, m) as well."""
    if not columns.size:
        return whitening
    directions, sizes, _ = np.linalg.svd(whitening @ columns, full_matrices=False)
    return np.asarray(
        whitening - directions * (1 - 1 / np.hypot(1, sizes)) @ (directions.conj().T @ whitening)
    )
