"""Frames as they come, to rows of the parts that are in use, turned back by their common angle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.frames import MISSING, Frames, Terminal
from streamid._detection.limits import Limits
from streamid._detection.sensors.presence import Presence
from streamid._detection.sensors.screening import LARGEST_READING
from streamid._measurement.moments.blocks import turned_back


class Rows(NamedTuple):
    """`readings` (rows, m) of the `used` (4n,) parts.

    `frozen` (n,) terminals repeated themselves at the end.
    """

    time_s: Reals
    readings: Reals
    used: Mask
    frozen: Mask
    until_s: float


@dataclass(eq=False)
class Intake:
    """A part that has been missing for a second is left out until it is back. Until then its rows are."""

    terminals: tuple[Terminal, ...]
    presence: Presence
    pattern: Complexes  # the voltages whose angle the frames are turned to; zero where there is none yet
    last: Complexes

    @classmethod
    def of(cls, terminals: tuple[Terminal, ...], limits: Limits) -> Intake:
        size = len(terminals)
        presence = Presence(4 * size, 2 * limits.check_frames, limits.recovery_checks * limits.check_frames)
        return cls(terminals, presence, np.zeros(size, complex), np.full(2 * size, MISSING))

    def take(self, frames: Frames) -> Iterator[Rows]:
        """A run of rows for each set of parts in use; the last frame of a run is the one that ends it."""
        frames, size = frames.on(self.terminals), len(self.terminals)
        time_s, z = frames.time_s, np.concatenate([frames.i, frames.v], axis=1, dtype=complex)
        z = np.ascontiguousarray(z)
        frozen = self._repeats(z)
        reported = (np.abs(z.view(float)) < LARGEST_READING) & ~np.repeat(np.tile(frozen, 2), 2, axis=1)
        # An outage of the whole stream blames no device.
        if not (some := reported.any(axis=1)).all():
            time_s, z, reported, frozen = time_s[some], z[some], reported[some], frozen[some]
        while len(time_s):
            used = ~self.presence.silent
            count = self.presence.follow(time_s, reported)
            whole = reported[:count, used].all(axis=1)
            own = np.where(used, z[:count][whole].view(float), 0).view(complex)
            turned = self._turned(own, used[2 * size :: 2]) if len(own) else own
            yield Rows(
                time_s[:count][whole],
                turned.view(float)[:, used],
                used,
                frozen[count - 1],
                float(time_s[count - 1]),
            )
            time_s, z, reported, frozen = time_s[count:], z[count:], reported[count:], frozen[count:]

    def _repeats(self, z: Complexes) -> Mask:
        """(rows, n): a PMU that repeats itself to the last digit, while others move, has nothing new."""
        size, before, self.last = len(self.terminals), np.vstack([self.last, z[:-1]]), z[-1].copy()
        same = z == before
        repeated = same[:, size:] & (z[:, size:] != 0) & (same[:, :size] | np.isnan(z[:, :size]))
        return np.asarray(repeated & ~repeated.all(axis=1, keepdims=True) & self.terminals[0].angles)

    def _turned(self, z: Complexes, read: Mask) -> Complexes:
        if not self.terminals[0].angles:
            return z
        size = len(self.terminals)
        if (lacking := read & (self.pattern == 0) & (z[0, size:] != 0)).any():
            first = turned_back(z[:1], self.pattern * read) if (self.pattern * read).any() else z[:1]
            self.pattern = np.where(lacking, first[0, size:], self.pattern)
        return turned_back(z, self.pattern * read)
