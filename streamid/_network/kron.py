"""Kron reduction."""

import numpy as np

from streamid._core.arrays import Complexes, Indices


def kron_reduced(y: Complexes, kept: Indices) -> Complexes:
    """The admittance among the kept terminals when no current enters at the others.

    >>> y = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], complex)
    >>> kron_reduced(y, np.array([0, 2])).real
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """
    rest = np.setdiff1d(np.flatnonzero(y.any(axis=1)), kept)
    if not rest.size:
        return np.asarray(y[np.ix_(kept, kept)])
    # Least squares, since an island without a kept terminal makes the block singular.
    inner = np.linalg.lstsq(y[np.ix_(rest, rest)], y[np.ix_(rest, kept)], rcond=1e-13)[0]
    return np.asarray(y[np.ix_(kept, kept)] - y[np.ix_(kept, rest)] @ inner)
