"""`Wander` in single precision, from a table of quantiles: they are much of a run's work."""

from functools import cache

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri, stdtrit

from streamid_sim._types import Reals

_LEVELS = 2**16
_FREEDOM = 5
# Rows that one matrix product filters.
_RUN = 16


def _quantiles(chances: Reals, heavy_tails: bool) -> Reals:
    """Of the normal distribution or of Student's t, with unit variance."""
    values = stdtrit(_FREEDOM, chances) * (1 - 2 / _FREEDOM) ** 0.5 if heavy_tails else ndtri(chances)
    return np.asarray(values, np.float32)


@cache
def _table(heavy_tails: bool) -> Reals:
    return _quantiles((np.arange(_LEVELS) + 0.5) / _LEVELS, heavy_tails)


class QuickWander:
    """Independent first-order autoregressions with unit variance, stationary from the first row."""

    def __init__(
        self, rng: np.random.Generator, width: int, memory: float, heavy_tails: bool = False
    ) -> None:
        self._rng, self._heavy_tails = rng, heavy_tails
        self._last: Reals = rng.standard_normal(width)
        # A run's rows from the value before it, in the first column, and from its own draws.
        lags = np.arange(1, _RUN + 1)[:, None] - np.arange(_RUN + 1)
        weights = np.where(lags >= 0, float(memory) ** np.abs(lags), 0)
        weights[:, 1:] *= np.sqrt(1 - memory**2)
        self._weights = weights.astype(np.float32)

    def take(self, rows: int) -> Reals:
        """The next (rows, width) values."""
        runs, width = -(-rows // _RUN), len(self._last)
        draws = self._draws(runs * (_RUN + 1) * width).reshape(runs, _RUN + 1, width)
        added = self._weights[-1, 1:] @ draws[:, 1:]
        carried = np.concatenate([self._last[None], added[:-1]])
        draws[:, 0] = lfilter([1.0], [1.0, -float(self._weights[-1, 0])], carried, axis=0)
        values = (self._weights @ draws).reshape(-1, width)[:rows]
        self._last = values[-1].copy()
        return values

    def _draws(self, count: int) -> Reals:
        levels = self._rng.bit_generator.random_raw(-(-count // 4)).view(np.uint16)[:count]
        draws = _table(self._heavy_tails).take(levels, mode="wrap")
        # The table would cut off the tails, and those decide a week's false alarms.
        outermost = np.flatnonzero(levels + np.uint16(1) < 2)
        chances = (1 - self._rng.random(len(outermost))) / _LEVELS
        draws[outermost] = np.copysign(_quantiles(chances, self._heavy_tails), draws[outermost])
        return draws
