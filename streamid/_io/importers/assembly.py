"""What the importers share in putting a network together."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence

from streamid._core.arrays import Complexes
from streamid._io.importers.model_limits import check_size
from streamid._network.elements import GROUND, Element, Load, Port, Source, Transformer, Winding
from streamid._network.network import Bus, Network

_NAMES_SHOWN = 5
# A stated base this far from the transformers' ratings belongs to another voltage level.
_SAME_LEVEL = 0.15


class Notes:
    """What is left out or simplified, with a line for each cause."""

    def __init__(self, lines: Iterable[str] = ()) -> None:
        self._lines = list(lines)
        self._names: dict[str, list[str]] = {}

    def add(self, cause: str, name: str) -> None:
        self._names.setdefault(cause, []).append(name)

    def lines(self) -> tuple[str, ...]:
        return (*self._lines, *(f"{cause}: {some_of(names)}" for cause, names in self._names.items()))


def some_of(names: Sequence[str]) -> str:
    """
    >>> some_of("abcdefg")
    'a, b, c, d, e and 2 more'
    """
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def three_phases(bus: str) -> Port:
    return Port(bus, (1, 2, 3))


def assemble(
    buses: Iterable[Bus],
    elements: Sequence[Element],
    origin: str,
    catalogue: Mapping[str, Complexes],
    notes: Notes,
) -> Network:
    """Buses without a credible nominal voltage get that of the source or winding that feeds them."""
    rated_v, settled = _rated_voltages(elements), []
    for bus in buses:
        rated = rated_v.get(bus.name, bus.nominal_v)
        credible = abs(bus.nominal_v - rated) <= _SAME_LEVEL * rated
        settled.append(bus if credible else bus._replace(nominal_v=rated))
        if rated_v and bus.name not in rated_v:
            notes.add("no line or transformer joins these buses to a source", bus.name)
    if not rated_v:
        notes.add("nothing supplies the model", "it has no source")
    for name in _unwired_loads(elements):
        notes.add("these loads are on a phase that no line or transformer brings to their bus", name)
    check_size(len(settled), len(elements))
    return Network(tuple(settled), tuple(elements), origin=origin, catalogue=catalogue, notes=notes.lines())


def _unwired_loads(elements: Sequence[Element]) -> list[str]:
    wired: dict[str, set[int]] = {}
    for port in (port for element in elements if not isinstance(element, Load) for port in element.ports):
        wired.setdefault(port.bus, set()).update(port.conductors)
    loads = (one for one in elements if isinstance(one, Load) and one.bus in wired)
    return [load.name for load in loads if {1, 2, 3}.intersection(load.ports[0].conductors) - wired[load.bus]]


def _rated_voltages(elements: Sequence[Element]) -> dict[str, float]:
    onward: dict[str, list[Element]] = {}
    for element in elements:
        for bus in element.buses:
            onward.setdefault(bus, []).append(element)
    rated_v = {one.port.bus: float(abs(one.emf_v[0])) for one in elements if isinstance(one, Source)}
    frontier = deque(rated_v)
    while frontier:
        bus = frontier.popleft()
        for element in onward[bus]:
            for port, other in enumerate(element.buses):
                if other not in rated_v:
                    winding = element.windings[port] if isinstance(element, Transformer) else None
                    rated_v[other] = _to_neutral_v(winding) if winding else rated_v[bus]
                    frontier.append(other)
    return rated_v


def _to_neutral_v(winding: Winding) -> float:
    between_phases = all(GROUND < conductor <= 3 for conductor in winding.coils[0])
    return winding.coil_v / math.sqrt(3) if between_phases else winding.coil_v
