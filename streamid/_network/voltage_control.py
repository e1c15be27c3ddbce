"""Generators that hold their voltage, as the loads that they amount to in the records' own power flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from streamid._network.elements import Element, Load, Source
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import NoSolutionError, PowerFlow

_MOST_STEPS = 40
_LARGEST_TURN_RAD = 0.3  # per step, well inside the quarter turn at which a line's power peaks
_SETTLED_RAD = 1e-9
_SAME_SOLUTION = 1e-6  # of the largest voltage


def with_voltages_held(network: Network, held: Mapping[int, Source]) -> Network:
    """Gives some loads the reactive power with which they hold a voltage. Raises `NoSolutionError`.

    `held` has a source for the place of each: its emf has the magnitude to hold, and is turned until it takes
    the load's active power. Where the power flow would not find that state again from fixed powers, as on a
    heavily loaded transmission grid, the sources stay in the loads' places.
    """
    loads = network.all(Load)
    plain = NodalEquations.of(network)
    unloaded = PowerFlow.solve(plain, np.zeros_like(plain.legs.power_va))
    held = {k: source for k, source in held.items() if plain.supplied[plain.nodes[source.port.bus, 1]]}
    if not held:
        return network
    angles = {
        k: np.angle(unloaded.voltage(source.port.bus, 1) / source.emf_v[0]) for k, source in held.items()
    }
    sources = {k: replace(one, emf_v=one.emf_v * np.exp(1j * angles[k])) for k, one in held.items()}
    wanted_w = [loads[k].power_va.real * len(loads[k].legs) for k in held]
    flow = _turned_to(NodalEquations.of(network.with_elements(sources)), list(held), wanted_w)

    as_loads: dict[int, Element] = {}
    for k, source in held.items():
        nodes, branches, _ = flow.equations.placements[k]
        power_va = flow.x[nodes] @ flow.x[flow.equations.node_count + branches].conj()
        as_loads[k] = replace(loads[k], power_va=complex(power_va) / len(loads[k].legs))
        sources[k] = replace(source, emf_v=flow.emf_v[branches])
    fixed = network.with_elements(as_loads)
    return fixed if _finds_again(fixed, flow) else network.with_elements(sources)


def _turned_to(equations: NodalEquations, sources: list[int], wanted_w: list[float]) -> PowerFlow:
    """Newton's method on the angles of these sources."""
    member = np.zeros((len(sources), len(equations.closed)))
    for row, k in enumerate(sources):
        member[row, equations.placements[k].branches] = 1
    flow, nodes = PowerFlow.solve(equations), equations.node_count
    for _ in range(_MOST_STEPS):
        powers_va = member @ (flow.emf_v * flow.x[nodes:].conj())
        pushes = np.hstack([np.zeros((len(sources), nodes)), 1j * member * flow.emf_v])
        currents = np.array([flow.jacobian.solve(push.view(float)).view(complex)[nodes:] for push in pushes])
        slopes = ((member * flow.emf_v) @ currents.conj().T).real - np.diag(powers_va.imag)
        turn = np.linalg.lstsq(slopes, wanted_w - powers_va.real)[0]
        largest = float(np.abs(turn).max())
        if largest < _SETTLED_RAD:
            return flow
        emf_v = flow.emf_v * np.exp(1j * min(1, _LARGEST_TURN_RAD / largest) * turn @ member)
        flow = PowerFlow.solve(equations, emf_v=emf_v, start=flow.x)
    raise NoSolutionError("the generators cannot hold their voltages")


def _finds_again(network: Network, flow: PowerFlow) -> bool:
    count = len(flow.equations.nodes)
    try:
        found = PowerFlow.solve(NodalEquations.of(network)).x[:count]
    except NoSolutionError:
        return False
    return bool(np.abs(found - flow.x[:count]).max() < _SAME_SOLUTION * np.abs(found).max())
