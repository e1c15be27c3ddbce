"""Loss of supply at a meter, which needs no model to be seen."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._detection.sensors.presence import Presence
from streamid._detection.verdict import Cleared

_DEAD = 0.1


@dataclass(frozen=True)
class Supply:
    """Terminals have lost their supply, or have it again."""

    onset_s: float
    decided_s: float
    terminals: Indices
    lost: bool


class SupplyWatch:
    """A terminal is dead when its voltage and its current are both gone while the source is live."""

    def __init__(self, mean: Complexes, source: Indices, frames: int) -> None:
        self._usual, self._source = np.abs(mean), source
        self._presence = Presence(len(mean) // 2, frames, frames)

    @property
    def dead(self) -> Indices:
        return self._presence.silent.nonzero()[0]

    def watch(self, time_s: Reals, z: Complexes) -> Iterator[Supply | Cleared]:
        """Clears the frames (rows, 2n) in which every terminal is live."""
        low = np.abs(z) < _DEAD * self._usual
        if len(z) and not low.any() and self._presence.take_all_present():
            yield Cleared(time_s, z)
            return
        currents, volts = np.hsplit(low, 2)
        fed = ~volts[:, self._source].any(axis=1)
        time_s, z, live = time_s[fed], z[fed], ~(currents & volts)[fed]
        while len(time_s):
            was = self._presence.silent
            count = self._presence.follow(time_s, live)
            if (whole := live[:count].all(axis=1)).any():
                yield Cleared(time_s[:count][whole], z[:count][whole])
            for changed, lost in (
                (self._presence.silent & ~was, True),
                (was & ~self._presence.silent, False),
            ):
                if changed.any():
                    onset_s = float(self._presence.since_s[changed].min())
                    yield Supply(onset_s, float(time_s[count - 1]), np.flatnonzero(changed), lost)
            time_s, z, live = time_s[count:], z[count:], live[count:]
