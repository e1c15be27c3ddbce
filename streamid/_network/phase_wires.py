"""A line as its phase conductors alone."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.frames import PHASES
from streamid._network.elements import Line
from streamid._network.kron import kron_reduced
from streamid._network.sequences import self_less_mutual


def _closed(line: Line) -> list[int]:
    ends = zip(line.start.conductors, line.end.conductors, strict=True)
    return [k for k, (a, b) in enumerate(ends) if (0, a) not in line.opened and (1, b) not in line.opened]


def closed_phases(line: Line) -> list[int]:
    """The places in the line's matrices of the phases that conduct, in the order a, b, c."""
    conductors = line.start.conductors
    if conductors == (1,) and not line.opened:
        return [0]
    return sorted((k for k in _closed(line) if 1 <= conductors[k] <= len(PHASES)), key=conductors.__getitem__)


def phase_impedance(line: Line) -> Complexes:
    """Among the `closed_phases`, with any neutral taken as grounded at both ends."""
    if len(line.z_ohm) == 1 or (line.start.conductors == (1, 2, 3) and not line.opened):
        return line.z_ohm
    closed = _closed(line)
    kept = np.array([closed.index(k) for k in closed_phases(line)], int)
    return kron_reduced(line.z_ohm.take(closed, 0).take(closed, 1), kept)


def positive_sequence_ohm(line: Line) -> complex:
    """The mean self less the mean mutual impedance of the `closed_phases`; zero without any."""
    z_ohm = phase_impedance(line)
    return self_less_mutual(z_ohm) if len(z_ohm) > 1 else complex(z_ohm.item() if len(z_ohm) else 0)
