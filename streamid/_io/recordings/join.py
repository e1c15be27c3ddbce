"""Files side by side and one after another, merged by time into one table."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.errors import InputError
from streamid._io.recordings.cursor import Cursor, disagree, starts_instant
from streamid._measurement.alignment.instants import SAME_INSTANT_S


def join(cursors: Sequence[Cursor], keys: Sequence[str]) -> Generator[tuple[Reals, Reals], None, None]:
    """Rising times with their values, (rows, keys). A file is open only while the time is within it."""
    if len(cursors) > 1:
        for cursor in cursors:
            cursor.find_start()
    # By path too, so that the order in which files are named changes nothing.
    cursors = sorted(cursors, key=lambda cursor: (cursor.frontier_s, cursor.path))
    frontiers_s = np.array([cursor.frontier_s for cursor in cursors])
    holding: dict[int, Cursor] = {}
    taken_s = -math.inf
    try:
        while frontiers_s.min() < math.inf:
            k = int(frontiers_s.argmin())
            holding[k] = cursors[k]
            cursors[k].read(taken_s)
            frontiers_s[k] = cursors[k].frontier_s
            # An instant is whole only when every file is past its last possible stamp.
            safe_s = float(frontiers_s.min()) - 2 * SAME_INSTANT_S
            newest_s = max(cursor.newest_before(safe_s) for cursor in holding.values())
            if newest_s > -math.inf:
                taken_s = newest_s + SAME_INSTANT_S
                yield _merge([holding[k] for k in sorted(holding)], taken_s, keys)
            holding = {
                k: cursor for k, cursor in holding.items() if cursor.newest_before(math.inf) > -math.inf
            }
    finally:
        for cursor in cursors:
            cursor.close()


def _merge(cursors: list[Cursor], until_s: float, keys: Sequence[str]) -> tuple[Reals, Reals]:
    parts = [(cursor, *cursor.take(until_s)) for cursor in cursors]
    parts = [part for part in parts if len(part[1])]
    if len(parts) == 1 and np.array_equal(parts[0][0].columns, np.arange(len(keys))):
        return parts[0][1:]
    stamps_s = np.sort(np.concatenate([time_s for _, time_s, _ in parts]))
    instants_s = stamps_s[starts_instant(stamps_s)]
    merged = np.full((len(instants_s), len(keys)), np.nan)
    owners = np.zeros(merged.shape, np.int32)
    for number, (cursor, time_s, values) in enumerate(parts):
        cells = np.ix_(np.searchsorted(instants_s, time_s, side="right") - 1, cursor.columns)
        kept = merged[cells]
        if (clash := disagree(kept, values)).any():
            row, column = np.argwhere(clash)[0]
            raise InputError(
                f"{parts[owners[cells][row, column]][0].path} and {cursor.path} have different values of "
                f"{keys[cursor.columns[column]]!r} at Unix time {time_s[row]:.3f}; "
                "if they are different devices, name each file after its bus"
            )
        free = np.isnan(kept)
        merged[cells] = np.where(free, values, kept)
        owners[cells] = np.where(free, number, owners[cells])
    return instants_s, merged
