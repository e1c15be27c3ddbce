"""A network with its phases merged, as the balanced formats hold it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.wording import listed
from streamid._io.exporters.stand_ins import is_partly_open, name_of, refuse, without_windings
from streamid._network.elements import GROUND, Element, Line, Load, Port, Shunt, Source
from streamid._network.load_model import CONSTANT_POWER
from streamid._network.network import Network
from streamid._network.phase_wires import closed_phases, positive_sequence_ohm
from streamid._network.ratio_lines import RatioLine, balanced_volts

_PHASES = 3


def balanced(network: Network) -> Network:
    """The single-phase equivalent, of lines, shunts, sources and loads of constant power.

    Each element draws the same power under balanced rated voltages, and a line has the same losses. The
    `notes` gain what is lost.
    """
    refuse(network, "a balanced format cannot open a single conductor", is_partly_open)
    network, notes = without_windings(network, lambda _: True), list(network.notes)
    loads = network.all(Load).values()
    if dependent := [
        one for one in loads if {one.response.p_terms, one.response.q_terms} != {CONSTANT_POWER}
    ]:
        notes.append(
            f"load {listed(map(name_of, dependent))} follows its voltage, and is written as a constant power"
        )
    if network.equivalent:
        return replace(network, notes=tuple(notes))
    notes.insert(0, "this format is balanced, so the phases are merged; the OpenDSS format keeps them apart")
    elements = tuple(_merged(network, element) for element in _with_banks_joined(network))
    return replace(network, elements=elements, equivalent=True, notes=tuple(notes))


def _with_banks_joined(network: Network) -> Iterator[Element]:
    """Units on different phases would otherwise come out in parallel, with a current circulating."""
    elements: list[Element] = []
    banks: dict[tuple[str, ...], tuple[int, RatioLine]] = {}
    for element in network.elements:
        if isinstance(element, RatioLine) and element.in_service and element.charging_s is None:
            place, bank = banks.get(element.buses, (len(elements), None))
            if bank and not set(bank.start.conductors) & set(element.start.conductors):
                elements[place] = bank = _joined(bank, element)
                banks[element.buses] = place, bank
                continue
            banks[element.buses] = len(elements), element
        elements.append(element)
    return iter(elements)


def _joined(bank: RatioLine, unit: RatioLine) -> RatioLine:
    start, end = (
        Port(a.bus, a.conductors + b.conductors) for a, b in zip(bank.ports, unit.ports, strict=True)
    )
    apart = np.zeros((len(bank.z_ohm), len(unit.z_ohm)))
    return replace(
        bank,
        name=" + ".join(filter(None, [bank.name, unit.name])),
        start=start,
        end=end,
        z_ohm=np.block([[bank.z_ohm, apart], [apart.T, unit.z_ohm]]),
        ratio=np.append(bank.ratio, unit.ratio),
    )


def _per_phase_s(port: Port, y_s: Complexes) -> Complexes:
    volts = balanced_volts(port)
    return np.array([[volts.conj() @ y_s @ volts / _PHASES]])


def _merged(network: Network, element: Element) -> Element:
    ports, closed = [Port(bus, (1,)) for bus in element.buses], element.in_service
    element = element.switched(True)
    if isinstance(element, Line):
        z_ohm = np.array([[positive_sequence_ohm(element) * (_PHASES / max(len(closed_phases(element)), 1))]])
        charging_s = None if element.charging_s is None else _per_phase_s(element.start, element.charging_s)
        element = replace(element, start=ports[0], end=ports[1], z_ohm=z_ohm, charging_s=charging_s)
        if isinstance(element, RatioLine):
            element = replace(element, ratio=element.ratio.mean(keepdims=True))
    elif isinstance(element, Shunt):
        element = replace(element, port=ports[0], y_s=_per_phase_s(element.port, element.y_s))
    elif isinstance(element, Source):
        emf_v = np.abs(element.emf_v).mean(keepdims=True) + 0j
        element = replace(element, port=ports[0], emf_v=emf_v, z_ohm=element.z_ohm[:1, :1])
    elif isinstance(element, Load):
        power_va = element.power_va * len(element.legs) / _PHASES
        rated_v = network.buses[network.bus_index[element.bus]].nominal_v
        element = replace(element, legs=((1, GROUND),), power_va=power_va, rated_v=rated_v)
    return element.switched(closed)


def drawn_mva(network: Network, element: Load | Shunt) -> complex:
    """By all three phases of an equivalent's element, at its bus's rated voltage."""
    if isinstance(element, Load):
        return _PHASES * element.power_va / 1e6
    nominal_v = network.buses[network.bus_index[element.port.bus]].nominal_v
    return _PHASES * complex(element.y_s.item()).conjugate() * nominal_v**2 / 1e6
