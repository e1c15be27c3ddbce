"""The states of switches, lines and capacitors, in a form that outlasts any one set of equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from streamid._core.arrays import Mask
from streamid._network.elements import Element
from streamid._network.nodal import NodalEquations

# For each element that is not as recorded, its open poles: places among the conductors of a port.
SwitchStates = Mapping[int, frozenset[int]]
_Switched = TypeVar("_Switched", bound=Element)


def open_poles(element: Element) -> frozenset[int]:
    return frozenset(element.ports[port].conductors.index(conductor) for port, conductor in element.opened)


def all_poles(element: Element) -> frozenset[int]:
    return frozenset(k for k, conductor in enumerate(element.ports[0].conductors) if conductor)


def with_open_poles(element: _Switched, poles: frozenset[int]) -> _Switched:
    if poles == open_poles(element):
        return element
    ends = ((number, port.conductors[pole]) for number, port in enumerate(element.ports) for pole in poles)
    return replace(element, opened=frozenset(ends))


def closed_branches(equations: NodalEquations, states: SwitchStates) -> Mask:
    """`equations` are those of the records."""
    closed = equations.closed.copy()
    for index, poles in states.items():
        ports = equations.network.elements[index].ports
        for branch, (port, conductor) in equations.placements[index].contacts.items():
            closed[branch] = ports[port].conductors.index(conductor) not in poles
    return closed
