"""The least value of a convex quadratic where no unknown is negative."""

from __future__ import annotations

import numpy as np
import scipy
from scipy.linalg import cholesky, solve_triangular

from streamid._core.arrays import Reals

# SciPy frees one unknown at a time and holds the interpreter's lock throughout: a minute, for thousands.
_MOST_FOR_SCIPY = 1200
_MOST_ROUNDS = 60


def least_nonnegative(curvature: Reals, slope: Reals) -> Reals:
    """The x ≥ 0 that minimises xᵀ curvature x / 2 − slopeᵀ x."""
    if len(slope) > _MOST_FOR_SCIPY:
        return by_blocks(curvature, slope)
    upper = cholesky(curvature)
    return scipy.optimize.nnls(upper, solve_triangular(upper, slope, trans="T"), maxiter=50 * len(slope))[0]


def by_blocks(curvature: Reals, slope: Reals) -> Reals:
    """Each round frees every unknown that would rise, and pins those that then fall below zero.

    No round may raise the value, so it cannot cycle. It stops early where that finds nothing better.
    """
    best, value, free = np.zeros(len(slope)), 0.0, np.ones(len(slope), bool)
    for _ in range(_MOST_ROUNDS):
        x = np.zeros(len(slope))
        while free.any():
            x[free] = np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
            if (x >= 0).all():
                break
            free, x = x > 0, np.zeros(len(slope))
        if not (reached := -float(slope @ x) / 2) < value:
            break
        best, value = x, reached
        free = (x > 0) | (slope > curvature @ x)
    return best
