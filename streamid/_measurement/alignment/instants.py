"""What can be said of time stamps without a clock."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Mask, Reals

# Above the error of two stamps rounded to milliseconds, and a quarter of a frame at 120 frames/s.
SAME_INSTANT_S = 0.002
HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
YEAR_S = 365 * DAY_S

# A clock that was never set starts from 1970, and one whose counter wraps lands in 2036 or 2038.
_YEAR_2000_S = 946_684_800.0
_YEAR_2035_S = 2_051_222_400.0


def is_doubtful(time_s: float) -> bool:
    """Whether broken clocks give such a time. It is still believed when most devices agree on it."""
    return not _YEAR_2000_S <= time_s < _YEAR_2035_S


def is_wrapped(time_s: float, stream_s: float) -> bool:
    """Whether a time lies years ahead of the stream, where clocks that wrap land."""
    return time_s >= _YEAR_2035_S and time_s - stream_s > YEAR_S


def strays(time_s: Reals) -> Mask:
    """The rows that are days away from two neighbours which agree.

    They must go before rows are sorted, which would gather them into what looks like a stream.

    >>> strays(np.array([5.0, 6.0, 2e9, 8.0])).tolist()
    [False, False, True, False]
    """
    stray = np.zeros(len(time_s), bool)
    stray[1:-1] = (np.abs(time_s[1:-1] - time_s[:-2]) > DAY_S) & (np.abs(time_s[2:] - time_s[:-2]) < HOUR_S)
    return stray
