"""A model as a network that a power flow can solve: with rated voltages, a source and loads."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid._core import messages
from streamid._core.arrays import Complexes
from streamid._core.errors import InputError
from streamid._core.frames import PHASES
from streamid._io.exporters.corrections.completion import completed_from
from streamid._io.exporters.voltage_levels import ROOT_3, line_kv, no_load_ratios, steps_outwards
from streamid._network.elements import GROUND, Element, Kind, Line, Load, Port, Source
from streamid._network.from_model import ModelPlaces, is_of_records, network_of
from streamid._network.network import Bus, Network
from streamid._network.sequences import BALANCED

# Losses and the meters' errors stay below this share of the supply.
_UNMETERED_SHARE = 0.15
_MOST_BUSES_NAMED = 8


def solvable_network(
    model: messages.Model, nominal_kv: float | None = None, records: Network | None = None
) -> Network:
    """The buses that the source reaches, the source's first. The `notes` say what a user must know."""
    for line in (*model.lines, *model.transformers):
        _check(line, may_be_ideal=is_of_records(model))
    places, network, notes = ModelPlaces(model), network_of(model).network, list[str]()
    if model.source is None or model.source not in places.joined:
        raise InputError(
            "the model has no line to a source, so no power flow can be set up; export it as CSV"
        )
    volts = _source_voltages(model, places, network, notes)
    levels_v = _rated_voltages(model, network, _source_rating_v(model, volts, nominal_kv, notes))
    if apart := [bus.name for bus in network.buses if bus.name not in levels_v]:
        notes.append(
            "left out the buses that no line joins to the source: "
            + ", ".join(map(repr, apart[:_MOST_BUSES_NAMED]))
            + f" and {len(apart) - _MOST_BUSES_NAMED} more" * (len(apart) > _MOST_BUSES_NAMED)
        )
    kept = [element for element in network.elements if all(bus in levels_v for bus in element.buses)]
    for element in kept:
        if isinstance(element, Line) and not element.start.conductors:
            raise InputError(f"line {'–'.join(element.buses)} joins buses that have no phase in common")
    volts = volts or {c: levels_v[model.source] * BALANCED[c - 1] for c in network.conductors[model.source]}
    emf_v: Complexes = np.array(list(volts.values()))
    source = Source("", Port(model.source, tuple(volts)), emf_v, np.zeros((len(volts),) * 2, complex))
    network = replace(
        network,
        buses=tuple(Bus(bus.name, levels_v[bus.name]) for bus in network.buses if bus.name in levels_v),
        elements=(source, *kept, *_loads(model, places, levels_v, [] if records else notes)),
        notes=tuple(notes),
    )
    return completed_from(records, model, network) if records else network


def _voltages_at(bus: str, model: messages.Model, places: ModelPlaces) -> dict[int, complex]:
    ports = ((point, places.of_terminal(point.terminal)) for point in model.operating_point)
    own = [(point, port.conductors) for point, port in ports if port.bus == bus]
    # Smart meters and single-phase equivalents do not give the angles between phases.
    has_angles = len(own) > 1 and any(point.v_ang for point, _ in own)
    return {
        conductor: point.v_mag
        * (cmath.rect(1, math.radians(point.v_ang)) if has_angles else BALANCED[conductor - 1])
        for point, conductors in own
        for conductor in conductors
    }


def _source_voltages(
    model: messages.Model, places: ModelPlaces, network: Network, notes: list[str]
) -> dict[int, complex]:
    """By conductor. The records' source often has no meter, and then the nearest one stands in."""
    source = model.source or ""
    volts, conductors = _voltages_at(source, model, places), network.conductors[source]
    if not is_of_records(model) or volts.keys() >= set(conductors):
        return volts
    metered = {places.of_terminal(point.terminal).bus for point in model.operating_point}
    for bus, ratio in no_load_ratios(network, source).items():
        if bus in metered and (size := max(map(abs, _voltages_at(bus, model, places).values()))):
            notes.append(f"the source is not fully metered, so its voltage is taken from that at bus {bus!r}")
            return {conductor: size / abs(ratio) * BALANCED[conductor - 1] for conductor in conductors}
    return {}


def _source_rating_v(
    model: messages.Model, volts: dict[int, complex], nominal_kv: float | None, notes: list[str]
) -> float:
    if not volts:
        if nominal_kv is None:
            raise InputError("the model has no operating point; give the source's voltage with --nominal-kv")
        notes.append("the model has no operating point, so the export has no loads")
    elif min(map(abs, volts.values())) == 0:
        raise InputError(f"the operating point has no voltage at the source, bus {model.source!r}")
    return (nominal_kv or _rounded(line_kv(max(map(abs, volts.values()))))) * 1e3 / ROOT_3


def _rated_voltages(model: messages.Model, network: Network, source_v: float) -> dict[str, float]:
    """A transformer starts another voltage level, and a regulator does not."""
    regulators, levels_v = {tap.name for tap in model.taps}, {model.source or "": source_v}
    for near, far, line, ratio in steps_outwards(network, model.source or ""):
        levels_v[far] = levels_v[near]
        if line.kind is Kind.TRANSFORMER and line.name not in regulators:
            levels_v[far] = _rounded(line_kv(levels_v[near]) * abs(ratio)) * 1e3 / ROOT_3
    return levels_v


def _loads(
    model: messages.Model, places: ModelPlaces, levels_v: dict[str, float], notes: list[str]
) -> Iterator[Element]:
    """One on each conductor whose injection is metered."""
    supplied_w: dict[int, float] = {}
    drawn_va: dict[str, dict[int, complex]] = {bus: {} for bus in levels_v}
    for point in model.operating_point:
        bus, conductors = places.of_terminal(point.terminal)
        if bus == model.source:
            supplied_w |= dict.fromkeys(conductors, point.p_w)
        elif (
            bus in drawn_va
            and point.terminal not in model.unloaded
            and places.reads_injection(point.terminal)
        ):
            drawn_va[bus] |= dict.fromkeys(conductors, -complex(point.p_w, point.q_var))
    copies = len(PHASES) if places.equivalent else 1
    supply_w = copies * sum(supplied_w.values())
    loads_w = [copies * sum(own.values()).real for own in drawn_va.values()]
    if supply_w - sum(loads_w) > _UNMETERED_SHARE * max(supply_w, sum(map(abs, loads_w))):
        notes.append(
            f"the source supplies {supply_w / 1e3:,.1f} kW and the metered loads take "
            f"{sum(loads_w) / 1e3:,.1f} kW; without the rest, a power flow gives too high voltages"
        )
    elif is_of_records(model) and not supplied_w:
        notes.append("only the loads that have a meter are in the export")
    for bus, own in drawn_va.items():
        yield from (Load("", bus, ((c, GROUND),), power_va, levels_v[bus]) for c, power_va in own.items())


def _check(line: messages.Line, may_be_ideal: bool) -> None:
    matrix = line.phase_matrix
    phases, squares = (matrix.phases, (matrix.r_ohm, matrix.x_ohm)) if matrix else ([], ())
    sizes = {size for square in squares for size in (len(square), *map(len, square))}
    faults = {
        "joins a bus to itself": line.from_ == line.to,
        "has no impedance": line.r_ohm == line.x_ohm == 0 and not may_be_ideal,
        "has a ratio outside 0.001 to 1000": line.ratio is not None and not 1e-3 <= line.ratio <= 1e3,
        "has phases that are not different letters of abc": len({*phases} & {*PHASES}) != len(phases),
        "has a phase matrix that does not fit its phases": any(not 0 < size == len(phases) for size in sizes),
    }
    if fault := next((fault for fault, holds in faults.items() if holds), None):
        raise InputError(f"line {line.from_}–{line.to} {fault}")


def _rounded(kilovolts: float) -> float:
    return float(f"{kilovolts:.3g}")
