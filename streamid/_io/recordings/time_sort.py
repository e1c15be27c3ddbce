"""Rows in any order, given back by time, in bounded memory."""

from __future__ import annotations

import math
import tempfile
import weakref
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Reals
from streamid._measurement.alignment.instants import SAME_INSTANT_S

_MARK_ROWS = 512


class _Run(NamedTuple):
    """Sorted rows in the file, with the time of each row at which a read may start."""

    start: int
    rows: int
    marks_s: Reals
    last_s: float


class TimeSort:
    """Keeps rows of `width` numbers, of which the first is the time, in a temporary file."""

    def __init__(self, width: int) -> None:
        self.rows = 0
        self._width = width
        self._runs: list[_Run] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
        weakref.finalize(self, self._file.close)

    def add(self, rows: Reals) -> None:
        if len(rows):
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            self._file.write(rows.tobytes())
            self._runs.append(_Run(self.rows, len(rows), rows[::_MARK_ROWS, 0].copy(), float(rows[-1, 0])))
            self.rows += len(rows)

    def windows(self, rows: int) -> Iterator[Reals]:
        """About `rows` at a time, each window later than the one before. Within it, the order is by run."""
        marks_s = np.sort(np.concatenate([np.empty(0), *(run.marks_s for run in self._runs)]))
        step = max(1, rows // _MARK_ROWS)
        # Just before a stamp, so that the readings of its instant stay together.
        edges_s = np.unique(marks_s[step::step]) - SAME_INSTANT_S
        for from_s, to_s in pairwise([-math.inf, *edges_s.tolist(), math.inf]):
            runs = [run for run in self._runs if run.marks_s[0] < to_s and run.last_s >= from_s]
            if runs:
                yield np.concatenate([self._read(run, from_s, to_s) for run in runs])

    def _read(self, run: _Run, from_s: float, to_s: float) -> Reals:
        first, last = np.searchsorted(run.marks_s, [from_s, to_s]).tolist()
        start, stop = max(0, first - 1) * _MARK_ROWS, min(run.rows, last * _MARK_ROWS)
        self._file.seek(8 * self._width * (run.start + start))
        rows = np.frombuffer(self._file.read(8 * self._width * (stop - start))).reshape(-1, self._width)
        return rows[(from_s <= rows[:, 0]) & (rows[:, 0] < to_s)]
