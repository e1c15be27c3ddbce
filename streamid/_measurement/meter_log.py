"""Smart meters' readings, which come late and in any order, and their table by intervals."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._core.frames import Frames, Terminal, in_order

MOST_READINGS = 3000  # of each meter: a month of quarter hours
_LARGEST = 1e9
_MOST_PIECES = 64


class Series(NamedTuple):
    """`z` (rows, 2) is the current and the voltage."""

    time_s: Reals
    z: Complexes


@dataclass(frozen=True, eq=False)
class MeterTable:
    """`readings` (rows, 4n) are the parts of the currents and then of the voltages; NaN where missing."""

    terminals: tuple[Terminal, ...]
    time_s: Reals
    readings: Reals
    period_s: float


def _merged(pieces: list[Series]) -> Series:
    """In time order. Of two readings at one time, the later to arrive counts."""
    time_s, z = (np.concatenate(each)[::-1] for each in zip(*pieces, strict=True))
    kept = np.unique(time_s, return_index=True)[1][-MOST_READINGS:]
    return Series(time_s[kept], z[kept])


@dataclass(eq=False)
class MeterLog:
    pieces: dict[Terminal, list[Series]] = field(default_factory=dict)

    def add(self, frames: Frames) -> None:
        for k, terminal in enumerate(frames.terminals):
            z = np.column_stack([frames.i[:, k], frames.v[:, k]])
            parts = z.view(float)
            parts[~(np.abs(parts) < _LARGEST)] = np.nan
            parts[np.isnan(parts[:, 0]), 1] = np.nan
            # A voltage of zero is a cut in the supply, during which the means say nothing of the network.
            if (read := parts[:, 2] > 0).any():
                own = self.pieces.setdefault(terminal, [])
                own.append(Series(frames.time_s[read], z[read]))
                if len(own) > _MOST_PIECES or len(own[-1].time_s) > MOST_READINGS:
                    own[:] = [_merged(own)]

    def series(self, until_s: float) -> dict[Terminal, Series]:
        found = {}
        for terminal in in_order(self.pieces):
            own = self.pieces[terminal]
            own[:] = [_merged(own)] if len(own) > 1 or (np.diff(own[0].time_s) <= 0).any() else own
            if count := int(np.searchsorted(own[0].time_s, until_s, side="right")):
                found[terminal] = Series(own[0].time_s[:count], own[0].z[:count])
        return found


def tabulated(series: dict[Terminal, Series]) -> MeterTable:
    """On the meters' usual interval, in the rows that at least half of them have.

    Each stamp goes to the nearest interval, so clocks may be a little apart.
    """
    steps = np.concatenate([np.diff(own.time_s) for own in series.values()])
    period_s = float(np.median(steps)) if len(steps) else 1.0
    period_s = float(np.round(period_s / 60) * 60) if period_s > 50 else period_s
    turns = np.concatenate(
        [np.exp(2j * np.pi * (own.time_s % period_s) / period_s) for own in series.values()]
    )
    offset_s = float(np.angle(turns.sum()) / 2 / np.pi * period_s)
    slots = [np.round((own.time_s - offset_s) / period_s).astype(np.int64) for own in series.values()]
    every, counts = np.unique(np.concatenate([np.unique(own) for own in slots]), return_counts=True)
    every = every[2 * counts >= len(series)][-MOST_READINGS:]
    z = np.full((len(every), 2, len(series)), complex(np.nan, np.nan))
    for k, (own, slot) in enumerate(zip(series.values(), slots, strict=True)):
        kept = np.isin(slot, every)
        z[np.searchsorted(every, slot[kept]), :, k] = own.z[kept]
    readings = z.reshape(len(every), 2 * len(series)).view(float)
    return MeterTable(tuple(series), every * period_s + offset_s, readings, period_s)
