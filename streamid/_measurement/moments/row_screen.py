"""Garbled rows and clock spikes among rows that are too far apart to be compared within a block."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Mask, Reals

# The usual step is first read from so many rows, and then from twice as many each time, up to the second.
_FIRST_ROWS, _MOST_ROWS = 20, 128
# Times the seventh largest of those steps. Of a Gaussian step that is four deviations at first, and then ten.
_SPIKE_STEPS = 5.0
# A longer excursion is taken for a load. It is two minutes of rows that are ten seconds apart.
_LONGEST_RUN = 12


def _limit(rows: Reals) -> Reals:
    """So many of the largest steps are set aside as a run of five bad rows would make."""
    steps, sizes = np.sort(np.abs(rows[1:] - rows[:-1]), axis=0), np.sort(np.abs(rows), axis=0)
    median = (sizes[(len(rows) - 1) // 2] + sizes[len(rows) // 2]) / 2
    return np.asarray(_SPIKE_STEPS * steps[-7] + 1e-9 * median)


class RowScreen:
    """A row is bad if readings jump from the last good row, and soon come more than half the way back.

    So a step of any size is good. The verdicts are the same however the rows are batched.
    """

    def __init__(self, width: int) -> None:
        self._before: Reals = np.empty((0, width))
        self._last_good: Reals = np.empty(0)
        self._limit: Reals = np.empty(0)
        self._rows_to_go = 0  # until the limit is read again

    def verdicts(self, rows: Reals, trusted: bool) -> Mask:
        """Which of the first rows are good. Those that get no verdict yet must be offered again.

        Rows that are `trusted` are all good, and only teach the screen the usual step.
        """
        if not len(self._before):
            if len(rows) < _FIRST_ROWS:
                return np.ones(len(rows) if trusted else 0, bool)
            first = rows[:_FIRST_ROWS]
            self._last_good, self._limit, self._rows_to_go = (
                np.median(first, axis=0),
                _limit(first),
                len(first),
            )
        x, good = np.concatenate([self._before, rows]), list[bool]()
        end = len(self._before)
        while end < len(x):
            if not self._rows_to_go:
                recent = x[max(end - _MOST_ROWS, 0) : end]
                self._limit, self._rows_to_go = _limit(recent), len(recent)
            some = self._next_verdicts(x[end:], trusted)
            if not some:
                break
            good += some
            end, self._rows_to_go = end + len(some), self._rows_to_go - len(some)
            if some[-1]:
                self._last_good = x[end - 1].copy()
        self._before = x[max(end - _MOST_ROWS, 0) : end]
        return np.array(good, bool)

    def _next_verdicts(self, rows: Reals, trusted: bool) -> list[bool]:
        """On the rows up to the next jump, or on the row that makes it; none if that has to wait."""
        ahead = rows[: self._rows_to_go]
        steps = np.abs(ahead - np.concatenate([self._last_good[None], ahead[:-1]]))
        jumps = steps > self._limit
        if trusted or not np.count_nonzero(jumps):
            return [True] * len(steps)
        if not jumps[0].any():
            return [True] * int(jumps.any(axis=1).argmax())
        later = np.abs(rows[1 : _LONGEST_RUN + 1] - self._last_good)
        if (later < np.maximum(steps[0] / 2, self._limit))[:, jumps[0]].all(axis=1).any():
            return [False]
        return [True] * (len(later) == _LONGEST_RUN)
