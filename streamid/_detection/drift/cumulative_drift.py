"""How far each line that was seen to move has gone, over any number of small steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid._core.messages import Pair
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge

# Smaller changes of one line are within what its temperature does.
LEAST_CHANGE = 0.1
# A line that goes on drifting is reported again each time it has moved by this share.
_REPEAT = 0.25
_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Drifted:
    """A line whose impedance has moved enough to be reported."""

    ends: Pair
    was_ohm: complex
    now_ohm: complex


@dataclass(frozen=True)
class Origin:
    """Every line's impedance when one of them was last as it should be, and that one's deviation."""

    ohms: dict[Edge, complex]
    deviation_ohm: float
    least_change: float

    @classmethod
    def of(cls, posterior: Posterior, index: int, least_change: float) -> Origin:
        topology = posterior.topology
        ohms = {topology.elements[k]: complex(posterior.network.scalars[k]) for k in topology.lines}
        return cls(ohms, float(posterior.scalar_deviations[index]), least_change)


class CumulativeDrift:
    """A change that all resistances share is the weather's, and is not counted against any line."""

    def __init__(self) -> None:
        self._entries: dict[Edge, Origin] = {}

    def detached(self) -> CumulativeDrift:
        """A copy that can change apart from this one."""
        other = CumulativeDrift()
        other._entries = dict(self._entries)
        return other

    def follow(self, before: Posterior, index: int) -> None:
        """From now on, and from its value in `before`."""
        self._entries.setdefault(before.topology.elements[index], Origin.of(before, index, LEAST_CHANGE))

    def forget(self, line: Edge) -> None:
        self._entries.pop(line, None)

    def review(self, posterior: Posterior) -> Iterator[Drifted]:
        topology = posterior.topology
        for index in topology.lines.tolist():
            line = topology.elements[index]
            if (then := self._entries.get(line)) is None:
                continue
            now = Origin.of(posterior, index, _REPEAT)
            others = [z.real / then.ohms[k].real for k, z in now.ohms.items() if k != line and k in then.ohms]
            was, z = then.ohms[line], now.ohms[line]
            expected = complex(was.real * (np.median(others) if len(others) > 2 else 1), was.imag)
            doubt = _DEVIATIONS * np.hypot(then.deviation_ohm, now.deviation_ohm)
            if abs(z - expected) > max(then.least_change * abs(was), doubt):
                self._entries[line] = now
                yield Drifted(topology.names(line), was, z)
