"""Hypotheses in which unmetered current flows to ground: capacitor banks and short circuits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamid._core.arrays import Complexes
from streamid._detection.hypotheses.explanation import PER_AMOUNT, Cause, Explanation, contenders
from streamid._detection.residual import Residual
from streamid._estimation.likelihood.sparse import times_sparse
from streamid._estimation.likelihood.structure import Edge

_CAPACITOR_LOSS = 0.15


def _penalty(terminals: int) -> float:
    return PER_AMOUNT * terminals - 1


def _drawn(residual: Residual, before: Complexes, buses: tuple[int, ...]) -> Explanation | None:
    topology, size = residual.posterior.topology, residual.posterior.network.size
    layout = topology.layout
    terminals = np.concatenate([layout.at(bus) for bus in buses])
    network = residual.posterior.network
    unit = np.zeros((len(topology.level), len(terminals)), complex)
    unit[terminals, np.arange(len(terminals))] = 1
    cost, amperes = residual.less(network.gathered(unit))
    jump = np.append(((residual.z - before) * network.gains)[:size], np.zeros(layout.hidden))[terminals]
    # Where the bus's own reading jumped by as much, the reading is at fault; but the source's does
    # so because it feeds whatever is drawn.
    if topology.source not in buses and (amperes.conj() @ jump).real > 0.6 * np.linalg.norm(amperes) ** 2:
        return None
    per_phase = np.zeros(layout.width, complex)
    np.add.at(per_phase, layout.phase[terminals], amperes)
    if np.abs(per_phase).sum() < 0.9 * np.abs(amperes).sum():
        return None
    phases = tuple(np.flatnonzero(np.abs(per_phase) > 0.2 * np.abs(per_phase).max()).tolist())
    penalty = _penalty(len(terminals))
    v, was = (network.everywhere(z[size:])[terminals] for z in (residual.z, before))
    power = (v * amperes.conj()).sum()
    steady = (np.abs(np.abs(v) - np.abs(was)) < 0.1 * np.abs(v)).all()
    if len(buses) == 1 and steady and abs(power.real) < _CAPACITOR_LOSS * abs(power.imag):
        y = complex((amperes / v).mean())
        posterior = residual.posterior.with_element(Edge.shunt(layout, buses[0]), y, 3 * abs(y))
        cause = Cause.CAPACITOR_ON if power.imag < 0 else Cause.CAPACITOR_OFF
        return Explanation(cause, cost, penalty, buses, phases, abs(power.imag), posterior)
    usual = np.abs(before[layout.at(topology.source)]).max()
    cause = Cause.SHORT_CIRCUIT if np.abs(per_phase).max() > usual / 2 or not steady else Cause.STRAY_CURRENT
    return Explanation(cause, cost, penalty, buses, phases, float(np.abs(per_phase).max()))


def shunt_explanations(residual: Residual, before: Complexes, hopeless: float) -> Iterator[Explanation]:
    """The best hypotheses of a current drawn at one bus, or on one line and shared between its ends."""
    topology = residual.posterior.topology
    places = [(bus,) for bus in range(len(topology.layout.buses))]
    places += [topology.elements[line].buses for line in topology.lines]
    at = [[k for k in slots if k >= 0] for slots in topology.layout.slots.tolist()]
    groups = [[k for bus in place for k in at[bus]] for place in places]
    units = residual.posterior.network.gathered(np.eye(len(topology.level), dtype=complex))
    least_costs = residual.least_costs(times_sparse(residual.whitening, units), groups)
    penalties = np.array([_penalty(len(group)) for group in groups])
    found = contenders(least_costs, penalties, lambda k: _drawn(residual, before, places[k]), hopeless)
    return (one for _, one in found)
