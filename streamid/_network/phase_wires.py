"""A line as its phase conductors alone."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.frames import PHASES
from streamid._network.elements import Line
from streamid._network.kron import kron_reduced
from streamid._network.sequences import self_less_mutual


@lru_cache(maxsize=256)
def _conducting(
    starts: tuple[int, ...], ends: tuple[int, ...], opened: frozenset[tuple[int, int]]
) -> tuple[list[int], list[int]]:
    """The places of the closed conductors, and of the phases among them. Few lines differ in this."""
    pairs = enumerate(zip(starts, ends, strict=True))
    closed = [k for k, (a, b) in pairs if (0, a) not in opened and (1, b) not in opened]
    return closed, sorted((k for k in closed if 1 <= starts[k] <= len(PHASES)), key=starts.__getitem__)


def closed_phases(line: Line) -> list[int]:
    """The places in the line's matrices of the phases that conduct, in the order a, b, c."""
    return _conducting(line.start.conductors, line.end.conductors, line.opened)[1].copy()


def phase_impedance(line: Line) -> Complexes:
    """Among the `closed_phases`, with any neutral taken as grounded at both ends."""
    closed, phases = _conducting(line.start.conductors, line.end.conductors, line.opened)
    if phases == closed and len(closed) == len(line.z_ohm):
        return line.z_ohm
    kept = np.array([closed.index(k) for k in phases], int)
    return kron_reduced(line.z_ohm.take(closed, 0).take(closed, 1), kept)


def positive_sequence_ohm(line: Line) -> complex:
    """The mean self less the mean mutual impedance of the `closed_phases`; zero without any."""
    z_ohm = phase_impedance(line)
    return self_less_mutual(z_ohm) if len(z_ohm) > 1 else complex(z_ohm.item() if len(z_ohm) else 0)
