"""Single-phase equivalents."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamid._network.elements import Line, Port
from streamid._network.network import Network
from streamid._network.sequences import from_sequences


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


def as_three_phase(network: Network) -> Network:
    """A line list on three phases, with the zero sequence as the positive. Other networks stay the same."""
    if not network.equivalent:
        return network
    lines = {k: _on_three_phases(line) for k, line in network.all(Line).items()}
    if len(lines) < len(network.elements):
        raise ValueError("only an equivalent that consists of lines can be put on three phases")
    return replace(network.with_elements(lines), equivalent=False)


def _on_three_phases(line: Line) -> Line:
    start, end = (Port(bus, (1, 2, 3)) for bus in line.buses)
    charging_s = None if line.charging_s is None else line.charging_s[0, 0] * np.eye(3, dtype=complex)
    z_ohm = from_sequences(line.z_ohm[0, 0], line.z_ohm[0, 0])
    opened = frozenset((port, conductor) for port, _ in line.opened for conductor in (1, 2, 3))
    return replace(line, start=start, end=end, z_ohm=z_ohm, charging_s=charging_s, opened=opened)
