"""How far each correction moves the voltages of the records' power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.frames import PHASES
from streamid._io.exporters.corrections.record_edits import (
    Correction,
    ImpedanceEdit,
    PhaseEdit,
    StateEdit,
    corrected,
)
from streamid._network.elements import GROUND, Load, Source
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import NoSolutionError, PowerFlow

# Corrections times elements. Setting up a power flow takes about 0.1 ms an element, so this is some seconds.
MOST_ELEMENTS_SOLVED = 50_000

Node = tuple[str, int]


class Effect(NamedTuple):
    """The largest change of a voltage, in percent of nominal, among the nodes that keep their supply."""

    percent: float
    node: Node
    resupplied: int = 0  # the buses that gain or lose supply


class Ranked(NamedTuple):
    correction: Correction
    effect: Effect | None


@dataclass(frozen=True)
class Ranking:
    """`fault` says why there is no power flow, if there is none."""

    entries: list[Ranked]
    together: Effect | None = None
    first_order: bool = False
    fault: str | None = None


def is_switching(correction: Correction) -> bool:
    return any(isinstance(edit, StateEdit) for edit in correction.edits)


def ranked(records: Network, corrections: list[Correction]) -> Ranking:
    """The switches change together, since one alone may cut off what another feeds. The rest follow that."""
    switchings = list(filter(is_switching, corrections))
    recorded = _solved(records)
    switched = _solved(corrected(records, switchings)) if switchings else recorded
    if recorded is None or switched is None:
        fault = "their power flow has no solution" if records.all(Source) else "they have no source"
        return Ranking(
            [Ranked(one, None) for one in sorted(corrections, key=_ohms, reverse=True)], fault=fault
        )
    before, base = _percent(recorded), _percent(switched)
    first_order = len(corrections) * len(records.elements) > MOST_ELEMENTS_SOLVED

    def effect(correction: Correction) -> Effect | None:
        if not correction.edits:
            return None
        if is_switching(correction):
            return _largest(before, base)
        if first_order and (x := _stepped(switched, correction)) is not None:
            return _largest(base, _percent(switched, x))
        flow = _solved(corrected(switched.equations.network, [correction]))
        return _largest(base, _percent(flow)) if flow else None

    entries = [Ranked(correction, effect(correction)) for correction in corrections]
    entries.sort(key=lambda one: (-one.effect.resupplied, -abs(one.effect.percent)) if one.effect else (1, 0))
    after = _solved(corrected(records, corrections))
    return Ranking(entries, _largest(before, _percent(after)) if after else None, first_order)


def _ohms(correction: Correction) -> float:
    changes = (edit.sequence_changes_ohm[0] for edit in correction.edits if isinstance(edit, ImpedanceEdit))
    return np.inf if is_switching(correction) else abs(sum(changes))


def _solved(network: Network) -> PowerFlow | None:
    try:
        return PowerFlow.solve(NodalEquations.of(network)) if network.all(Source) else None
    except NoSolutionError:
        return None


def _percent(flow: PowerFlow, x: Complexes | None = None) -> dict[Node, float]:
    """The magnitude at each phase that has supply."""
    equations, volts = flow.equations, np.abs(flow.x if x is None else x).tolist()
    nominal_v, supplied = (
        {bus.name: bus.nominal_v for bus in equations.network.buses},
        equations.supplied.tolist(),
    )
    return {
        (bus, conductor): 100 * volts[k] / nominal_v[bus]
        for (bus, conductor), k in equations.nodes.items()
        if GROUND < conductor <= len(PHASES) and nominal_v[bus] and supplied[k]
    }


def _largest(before: dict[Node, float], after: dict[Node, float]) -> Effect | None:
    changes = {node: after[node] - percent for node, percent in before.items() if node in after}
    if not changes:
        return None
    node = max(changes, key=lambda node: abs(changes[node]))
    resupplied = {bus for bus, _ in before} ^ {bus for bus, _ in after}
    return Effect(changes[node], node, len(resupplied))


def _stepped(flow: PowerFlow, correction: Correction) -> Complexes | None:
    """One step of Newton's method from the solved state. None where the correction changes the nodes."""
    equations, push = flow.equations, np.zeros_like(flow.x)
    for edit in correction.edits:
        if isinstance(edit, ImpedanceEdit) and not edit.recorded.opened:
            branches = equations.node_count + equations.placements[edit.index].branches
            push[branches] += (edit.z_ohm - edit.recorded.z_ohm) @ flow.x[branches]
        elif isinstance(edit, PhaseEdit) and isinstance(load := edit.recorded, Load):
            leg = int(np.flatnonzero(equations.legs.element == edit.index)[0])
            power_va = abs(flow.leg_v[leg]) ** 2 * flow.leg_s[leg].conjugate()
            for sign, conductors in ((1, load.legs[0]), (-1, edit.moved(load.legs[0]))):
                ends = {
                    equations.nodes[load.bus, c]: way for c, way in zip(conductors, (1, -1), strict=True) if c
                }
                if volts := sum(way * flow.x[k] for k, way in ends.items()):
                    push[list(ends)] += sign * np.conj(power_va / volts) * np.array(list(ends.values()))
        else:
            return None
    return np.asarray(flow.x + flow.jacobian.solve(push.view(float)).view(complex))
