"""Single-phase equivalents."""

from __future__ import annotations

import numpy as np

from streamid._network.elements import Line, Port


def equivalent_line(
    ends: tuple[str, str],
    z_ohm: complex | None = None,
    closed: bool = True,
    name: str | None = None,
    switch: str | None = None,
) -> Line:
    """A line of which no more is known than its positive-sequence impedance, if that."""
    start, end = (Port(bus, (1,)) for bus in ends)
    matrix = np.array([[z_ohm or 0j]], complex)
    known = z_ohm is not None
    line = Line(name or "", start, end, matrix, has_impedance=known, has_zero_sequence=False, switch=switch)
    return line.switched(closed)
