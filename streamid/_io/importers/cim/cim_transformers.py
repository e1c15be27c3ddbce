"""CIM's transformers: whole ones with their impedances, and banks of tanks with their test sheets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamid._io.importers.cim.connectivity import Connectivity, conductors_of, labels
from streamid._io.importers.cim.rdf_document import Document, Resource
from streamid._io.importers.windings import (
    ANTIFLOAT_PU,
    NEUTRAL,
    Nameplate,
    leakage_matrix,
    three_phase_windings,
)
from streamid._network.elements import GROUND, Element, Port, Shunt, TapChanger, Transformer, Winding

_MOST_WINDINGS = 12


class _Unit(NamedTuple):
    """A transformer or a tank. `plates` has the ratings of each end, and the rest is on the first one's."""

    resource: Resource
    ends: list[Resource]
    plates: list[Resource]
    between_pu: list[complex]
    core_pu: complex


class Transformers:
    def __init__(self, document: Document, connectivity: Connectivity) -> None:
        self._document, self._connectivity = document, connectivity

    def of(self, transformer: Resource) -> Iterator[Element]:
        tanks = self._document.pointing_at(transformer.key, "TransformerTank", "PowerTransformer")
        for unit in map(self._tank, tanks) if tanks else [self._whole(transformer)]:
            element = self._transformer(unit)
            yield element
            for number, (end, winding) in enumerate(zip(unit.ends, element.windings, strict=True), 1):
                if (z_ohm := _grounding_ohm(end)) and NEUTRAL in winding.port.conductors:
                    port, y_s = Port(winding.bus, (NEUTRAL,)), np.array([[1 / z_ohm]])
                    yield Shunt(f"{element.name}.neutral{number}", port, y_s, identity=end.mrid)

    def _ends(self, owner: Resource, kind: str, link: str) -> list[Resource]:
        ends = self._document.pointing_at(owner.key, kind, link)
        if not 2 <= len(ends) <= _MOST_WINDINGS:
            raise owner.fault(f"it has {len(ends)} of {kind}, and needs from 2 to {_MOST_WINDINGS}")
        return ends

    def _whole(self, transformer: Resource) -> _Unit:
        document, ends = self._document, self._ends(transformer, "PowerTransformerEnd", "PowerTransformer")
        base_ohm = {end: end.positive("ratedU") ** 2 / ends[0].positive("ratedS") for end in ends}
        meshes = {
            frozenset((end.key, mesh.values.get("ToTransformerEnd"))): mesh.pair("r", "x") / base_ohm[end]
            for end in ends
            for mesh in document.pointing_at(end.key, "TransformerMeshImpedance", "FromTransformerEnd")
        }
        between_pu = [
            meshes[pair]
            if (pair := frozenset((first.key, second.key))) in meshes
            else sum(end.pair("r", "x") / base_ohm[end] for end in (first, second))
            for first, second in combinations(ends, 2)
        ]
        core_pu = sum(
            complex(core.number("g", 0), -abs(core.number("b", 0))) * base_ohm[end]
            for end in ends
            for core in document.pointing_at(end.key, "TransformerCoreAdmittance", "TransformerEnd") or [end]
        )
        return _Unit(transformer, ends, ends, between_pu, core_pu)

    def _tank(self, tank: Resource) -> _Unit:
        document, ends = self._document, self._ends(tank, "TransformerTankEnd", "TransformerTank")
        info = document.follow(tank, "TransformerTankInfo")
        plates = self._ends(info, "TransformerEndInfo", "TransformerTankInfo")
        if len(plates) != len(ends):
            raise tank.fault(f"it has {len(ends)} ends, and its TransformerTankInfo has {len(plates)}")
        rated_va, tests, core_pu = plates[0].positive("ratedS"), {}, 0j
        for plate in plates:
            for test in document.pointing_at(plate.key, "ShortCircuitTest", "EnergisedEnd"):
                z_pu = test.number("leakageImpedance") * rated_va / plate.positive("ratedU") ** 2
                r_pu = 1e3 * test.number("loss") * rated_va / test.positive("basePower") ** 2
                tests[frozenset((plate.key, test.values.get("GroundedEnds")))] = _with_magnitude(r_pu, z_pu)
            for test in document.pointing_at(plate.key, "NoLoadTest", "EnergisedEnd")[:1]:
                current_pu = test.number("excitingCurrent") / 100 * test.positive("basePower") / rated_va
                core_pu = _with_magnitude(1e3 * test.number("loss") / rated_va, current_pu).conjugate()
        pairs = [frozenset((first.key, second.key)) for first, second in combinations(plates, 2)]
        if any(pair not in tests for pair in pairs):
            raise info.fault("it lacks a ShortCircuitTest between two of its ends")
        return _Unit(tank, ends, plates, [tests[pair] for pair in pairs], core_pu)

    def _transformer(self, unit: _Unit) -> Transformer:
        document, rated_va = self._document, unit.plates[0].positive("ratedS")
        buses = [self._connectivity.bus(document.follow(end, "Terminal")) for end in unit.ends]
        sides = list(zip(buses, unit.ends, unit.plates, strict=True))
        if unit.resource.kind == "TransformerTank" and not {1, 2, 3} <= set(_tank_conductors(unit.ends[0])):
            windings = [_single_coil(*side, rated_va) for side in sides]
        else:
            rated_va /= 3
            windings = three_phase_windings(
                [self._nameplate(*side, unit.plates[0]) for side in sides], rated_va
            )
        # OpenDSS has the core at the second winding, whichever end its export names.
        core_at = int(document.is_from_opendss)
        windings[core_at] = replace(windings[core_at], magnetising_pu=unit.core_pu)
        changer = None
        for k, end in enumerate(unit.ends):
            for taps in document.pointing_at(end.key, "RatioTapChanger", "TransformerEnd"):
                step, neutral = taps.number("stepVoltageIncrement") / 100, taps.number("neutralStep", 0)
                now = taps.number("step", taps.number("normalStep", neutral))
                windings[k] = replace(
                    windings[k], taps=(1 + step * (now - neutral),) * len(windings[k].coils)
                )
                if taps.flag("ltcFlag", True):
                    low, high = sorted(1 + step * (taps.number(n) - neutral) for n in ("lowStep", "highStep"))
                    changer = TapChanger(k, abs(step), low, high)
        return Transformer(
            windings=tuple(windings),
            rated_va=rated_va,
            leakage_pu=leakage_matrix(unit.between_pu, len(windings)),
            tap_changer=changer,
            **labels("transformer", unit.resource),
        )

    def _nameplate(self, bus: str, end: Resource, plate: Resource, first: Resource) -> Nameplate:
        connection, line_v = plate.choice("connectionKind"), plate.positive("ratedU")
        if connection not in ("D", "Y", "Yn", "A", ""):
            raise plate.fault(f"its connectionKind {connection!r} is not D, Y, Yn or A")
        lag_deg = 30 * plate.number("phaseAngleClock", 0)
        if self._document.is_from_opendss and line_v > first.positive("ratedU"):
            # There it is the low side that lags, but the export gives a step-up transformer the same clock.
            lag_deg = -lag_deg
        return Nameplate(bus, line_v, None if connection == "D" else _neutral(end), lag_deg)


def _with_magnitude(real: float, magnitude: float) -> complex:
    return complex(real, math.sqrt(max(magnitude**2 - real**2, 0)))


def _grounding_ohm(end: Resource) -> complex:
    return end.pair("rground", "xground", 0) if end.flag("grounded", True) else 0j


def _neutral(end: Resource) -> int:
    return GROUND if end.flag("grounded", True) and not _grounding_ohm(end) else NEUTRAL


def _tank_conductors(end: Resource) -> tuple[int, ...]:
    return conductors_of(end, "orderedPhases" if "orderedPhases" in end.values else "phases")


def _single_coil(bus: str, end: Resource, plate: Resource, rated_va: float) -> Winding:
    start, finish, *_ = (_neutral(end) if c == NEUTRAL else c for c in (*_tank_conductors(end), NEUTRAL))
    # Ordered phases already say which way round the coil is.
    if "orderedPhases" not in end.values and plate.number("phaseAngleClock", 0) == 6:
        start, finish = finish, start
    coil_v = plate.positive("ratedU")
    return Winding(bus, ((start, finish),), coil_v, (1.0,), grounding_s=ANTIFLOAT_PU * rated_va / coil_v**2)
