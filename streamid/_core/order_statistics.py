"""The median and quantiles of a few numbers, for which numpy's general routines take ten times as long."""

import math

import numpy as np

from streamid._core.arrays import Reals


def quantile(values: Reals, share: float) -> np.float64:
    """As `np.quantile` of a vector; NaN if it holds one, or nothing.

    >>> print(quantile(np.array([4.0, 0.0, 2.0]), 0.75), quantile(np.array([1.0, 2.0, np.nan]), 0))
    3.0 nan
    """
    ordered = np.sort(values)
    if not len(ordered) or math.isnan(ordered[-1]):
        return np.float64(np.nan)
    below, beyond = divmod(share * (len(ordered) - 1), 1)
    lower = ordered[int(below)]
    return np.float64(lower * (1 - beyond) + ordered[int(below) + 1] * beyond if beyond else lower)


def median(values: Reals) -> np.float64:
    """
    >>> print(median(np.array([9.0, 1.0, 2.0])), median(np.array([9.0, 1.0, 2.0, 3.0])))
    2.0 2.5
    """
    return quantile(values, 0.5)
