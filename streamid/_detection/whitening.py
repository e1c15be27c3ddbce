"""Low-rank changes of a whitening W, that is, of a matrix with W A Aᴴ Wᴴ = 1 for a covariance's root A.

A hypothesis changes only a few rows and columns of A. These take O(n²) for each, where a new W takes O(n³).
"""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Indices
from streamid._estimation.likelihood.gauss_newton import whitener


def with_rows_replaced(whitening: Complexes, root: Complexes, rows: Indices, by: Complexes) -> Complexes:
    """The whitening once some `rows` of its `root` (n, k) are replaced `by` others (m, k)."""
    # What does not involve those rows stays white. The new ones are decorrelated from it, by Gram-Schmidt.
    freed = np.linalg.qr(whitening[:, rows])[0]
    kept = whitening - freed @ (freed.conj().T @ whitening)
    kept[:, rows] = 0
    weights, left = np.zeros((len(rows), len(root)), complex), by
    for _ in range(2):  # the second pass removes the rounding errors of the first
        weights -= (kept @ (root @ left.conj().T)).conj().T @ kept
        left = by + weights @ root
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
