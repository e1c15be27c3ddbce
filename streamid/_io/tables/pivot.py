"""Readings of some columns at a time, laid side by side into rows of all columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Indices, Reals
from streamid._measurement.alignment.instants import SAME_INSTANT_S


class Stretch(NamedTuple):
    """Some rows of one device, and the columns of the table that they fill."""

    time_s: Reals
    columns: Indices
    values: Reals


def side_by_side(parts: Sequence[Stretch], width: int) -> tuple[Reals, Reals]:
    """A row per instant. A reading whose cells are taken gets a row of its own, to be judged later."""
    stamps_s = np.sort(np.concatenate([part.time_s for part in parts]))
    instants_s = stamps_s[np.diff(stamps_s, prepend=-np.inf) > SAME_INSTANT_S]
    times_s, values = [instants_s], [np.full((len(instants_s), width), np.nan)]
    for part in parts:
        rows = np.searchsorted(instants_s, part.time_s, side="right") - 1
        free = np.zeros(len(rows), bool)
        free[np.unique(rows, return_index=True)[1]] = True
        free &= np.isnan(values[0][np.ix_(rows, part.columns)]).all(axis=1)
        values[0][np.ix_(rows[free], part.columns)] = part.values[free]
        times_s.append(part.time_s[~free])
        values.append(np.full((len(times_s[-1]), width), np.nan))
        values[-1][:, part.columns] = part.values[~free]
    return np.concatenate(times_s), np.vstack(values)
