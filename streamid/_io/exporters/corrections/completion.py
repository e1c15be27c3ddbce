"""What a model message lacks for a power flow, taken from the records."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid._core import messages
from streamid._core.frames import PHASES
from streamid._io.exporters.corrections.record_edits import RecordsMatch, corrected, corrections_of
from streamid._network.elements import GROUND, Element, Line, Load, Source
from streamid._network.from_model import ModelPlaces
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.phase_wires import closed_phases
from streamid._network.power_flow import NoSolutionError, PowerFlow
from streamid._network.topology import hops_from

# Each round leaves a share of the miss about as large as the voltage drop to the meter.
_SOURCE_ROUNDS = 4


def completed_from(records: Network, model: messages.Model, network: Network) -> Network:
    """The model's solvable `network`, with the lines' charging and the loads that have no meter."""
    moved = corrected(records, corrections_of(model, records))
    match, charged = RecordsMatch(model, records), dict[int, Element]()
    estimates = {(line.name or "", line.from_, line.to): line for line in model.lines}
    for index, line in network.all(Line).items():
        if estimate := estimates.get((line.name, line.start.bus, line.end.bus)):
            recorded = match.conducting(match.line(line.name, (line.start.bus, line.end.bus))[1], estimate)
            places = closed_phases(recorded)[: len(line.z_ohm)]
            if recorded.charging_s is not None and len(places) == len(line.z_ohm):
                charging_s = 1j * recorded.charging_s[np.ix_(places, places)].imag
                charged[index] = replace(line, charging_s=charging_s)
    network = network.with_elements(charged)
    loads = tuple(_unmetered_loads(moved, network))
    notes = ["the loads without a meter are as the records have them"] * bool(loads)
    network = replace(network, elements=(*network.elements, *loads), notes=(*network.notes, *notes))
    try:
        return _with_source_fitted(model, network)
    except NoSolutionError as error:
        return replace(network, notes=(*network.notes, f"with the records' loads {error}"))


def _unmetered_loads(records: Network, network: Network) -> Iterator[Load]:
    """A model has no neutrals, so a load returns to ground."""
    metered = {(load.bus, c) for load in network.all(Load).values() for c in load.ports[0].conductors}
    for load in records.all(Load).values():
        legs = tuple((a, b if b <= len(PHASES) else GROUND) for a, b in load.legs)
        wired = {GROUND, *network.conductors.get(load.bus, ())}
        kept = tuple(
            leg for leg in legs if wired >= {*leg} and metered.isdisjoint((load.bus, c) for c in leg)
        )
        if kept and load.in_service:
            yield replace(load, legs=kept)


def _with_source_fitted(model: messages.Model, network: Network) -> Network:
    """A source without a meter gets the voltage that gives the nearest meter its mean reading."""
    places, ((index, source),) = ModelPlaces(model), network.all(Source).items()
    hops = hops_from(network, source.port.bus)
    ports = ((places.of_terminal(point.terminal), point.v_mag) for point in model.operating_point)
    read = {(bus, own[0]): volts for (bus, own), volts in ports if bus in hops and len(own) == 1 and volts}
    nearest = min((bus for bus, _ in read), key=hops.__getitem__, default=source.port.bus)
    equations = NodalEquations.of(network)
    read = {node: volts for node, volts in read.items() if node[0] == nearest and node in equations.nodes}
    if nearest == source.port.bus or not read:
        return network
    scale = 1.0
    for _ in range(_SOURCE_ROUNDS):
        flow = PowerFlow.solve(equations, emf_v=scale * equations.emf_v)
        scale *= sum(read.values()) / sum(abs(flow.voltage(*node)) for node in read)
    return network.with_elements({index: replace(source, emf_v=scale * source.emf_v)})
