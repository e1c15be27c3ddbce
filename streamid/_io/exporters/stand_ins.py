"""Elements that a format lacks, rewritten as ones that it has."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid._core.errors import InputError
from streamid._core.wording import listed
from streamid._network.elements import WYE, Element, Line, Load, Port, Shunt, Source, Transformer
from streamid._network.network import Network
from streamid._network.ratio_lines import RatioLine, in_positive_sequence
from streamid._network.sequences import BALANCED

_ALL_PHASES = (1, 2, 3)


class Heading(NamedTuple):
    """What a file says beside the network. MATLAB calls a case by its file's `stem`."""

    title: str
    grid: str
    stem: str
    junctions: frozenset[str] = frozenset()  # buses that were inferred


def name_of(element: Element) -> str:
    return element.name or "-".join(element.buses)


def refuse(network: Network, fault: str, applies: Callable[[Element], bool]) -> None:
    if names := [f"{element.kind} {name_of(element)!r}" for element in network.elements if applies(element)]:
        raise InputError(f"{fault}: {listed(names)}")


def is_partly_open(element: Element) -> bool:
    return element.in_service and bool(element.opened)


def check_solvable(network: Network) -> None:
    if not network.all(Source):
        raise InputError("the network has no source, so no power flow can be set up; export it as CSV")
    if unrated := [repr(bus.name) for bus in network.buses if not bus.nominal_v]:
        raise InputError(f"bus {listed(unrated)} has no rated voltage")
    refuse(network, "no impedance is known", lambda one: isinstance(one, Line) and not one.has_impedance)


def with_stiff_sources(network: Network) -> Network:
    """A source's impedance becomes a line from a bus of its own."""
    buses, elements, taken = list(network.buses), [], set(network.bus_index)
    for element in network.elements:
        if not (isinstance(element, Source) and element.z_ohm.any()):
            elements.append(element)
            continue
        name = f"{element.port.bus}_emf"
        while name in taken:
            name += "_"
        taken.add(name)
        buses.append(network.buses[network.bus_index[element.port.bus]]._replace(name=name))
        port = element.port._replace(bus=name)
        line = Line(
            f"{name}_impedance", port, element.port, element.z_ohm, has_zero_sequence=not network.equivalent
        )
        elements += [replace(element, port=port, z_ohm=0 * element.z_ohm), line]
    return replace(network, buses=tuple(buses), elements=tuple(elements))


def magnetising_shunts(transformer: Transformer) -> Iterator[Shunt]:
    for winding in transformer.windings:
        if winding.magnetising_pu and transformer.in_service:
            y_s = winding.magnetising_pu * transformer.rated_va * winding.per_unit.conj().T @ winding.per_unit
            yield Shunt(f"{transformer.name}_magnetising", winding.port, y_s)


def without_windings(network: Network, chosen: Callable[[Transformer], bool]) -> Network:
    """The chosen transformers as their positive sequence, and a shunt for the magnetising current."""

    def is_chosen(element: Element) -> bool:
        return isinstance(element, Transformer) and chosen(element)

    refuse(
        network, "this format cannot hold a third winding", lambda one: is_chosen(one) and len(one.ports) > 2
    )
    refuse(
        network,
        "this format cannot open a single conductor",
        lambda one: is_chosen(one) and is_partly_open(one),
    )
    elements: list[Element] = []
    for element in network.elements:
        if isinstance(element, Transformer) and chosen(element):
            elements += [in_positive_sequence(element), *magnetising_shunts(element)]
        else:
            elements.append(element)
    return replace(network, elements=tuple(elements))


def in_three_phases(network: Network) -> Network:
    """A single-phase equivalent as three equal phases without coupling."""
    if not network.equivalent:
        return network
    elements: Iterable[Element] = without_windings(network, lambda _: True).elements
    return replace(network, elements=tuple(map(_tripled, elements)), equivalent=False)


def _tripled(element: Element) -> Element:
    unit, ports = np.eye(len(_ALL_PHASES)), [Port(bus, _ALL_PHASES) for bus in element.buses]
    element = replace(element, opened=frozenset((port, c) for port, _ in element.opened for c in _ALL_PHASES))
    if isinstance(element, RatioLine):
        element = replace(element, ratio=element.ratio.repeat(len(unit)))
    if isinstance(element, Line):
        charging_s = None if element.charging_s is None else element.charging_s * unit
        return replace(
            element, start=ports[0], end=ports[1], z_ohm=element.z_ohm * unit, charging_s=charging_s
        )
    if isinstance(element, Shunt):
        return replace(element, port=ports[0], y_s=element.y_s * unit)
    if isinstance(element, Source):
        return replace(element, port=ports[0], emf_v=element.emf_v * BALANCED, z_ohm=element.z_ohm * unit)
    assert isinstance(element, Load)
    return replace(element, legs=WYE)
