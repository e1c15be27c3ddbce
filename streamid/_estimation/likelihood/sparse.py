"""Products with matrices that are mostly zeros, as Y and its derivatives are where every bus has a meter."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from streamid._core.arrays import Complexes

# BLAS multiplies about ten times as fast per entry, and building the sparse form takes 50 µs.
_MOST_DENSITY, _LEAST_ENTRIES = 1 / 16, 20_000


def sparse_times(sparse: Complexes, dense: Complexes) -> Complexes:
    """sparse @ dense, without the zeros of the first factor if that is quicker."""
    if dense.size >= _LEAST_ENTRIES:
        places, (rows, columns) = np.flatnonzero(sparse != 0), sparse.shape
        if len(places) < _MOST_DENSITY * sparse.size:
            starts = np.searchsorted(places, columns * np.arange(rows + 1))
            return np.asarray(
                csr_array((sparse.flat[places], places % columns, starts), sparse.shape) @ dense
            )
    return sparse @ dense


def times_sparse(dense: Complexes, sparse: Complexes) -> Complexes:
    """dense @ sparse, likewise."""
    return sparse_times(sparse.T, dense.T).T
