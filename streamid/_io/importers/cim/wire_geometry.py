"""A line's impedance and charging per metre, from its wires and their places on the pole or in the trench."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.constants import epsilon_0, mu_0

from streamid._core.arrays import Complexes
from streamid._io.importers.cim.rdf_document import Resource

# CIM carries neither of these; they are OpenDSS's defaults.
EARTH_OHM_M = 100.0
_INSULATION_PERMITTIVITY = 2.3
_TAPE_OHM_M = 2.3718e-8  # copper at 50 °C


class _Conductor(NamedTuple):
    place: complex
    r_ohm_per_m: float
    gmr_m: float
    radius_m: float


def line_constants(
    wires: Sequence[Resource], positions: Sequence[Resource], phases: Sequence[int], frequency_hz: float
) -> tuple[Complexes, Complexes]:
    """Among the wires numbered in `phases`. The others, and cables' screens, are grounded and eliminated.

    The earth's return is a plane at Deri's complex depth.
    """
    omega = 2 * math.pi * frequency_hz
    cores = [
        _Conductor(
            at.pair("xCoord", "yCoord"), wire.number("rAC25"), wire.positive("gmr"), wire.positive("radius")
        )
        for wire, at in zip(wires, positions, strict=True)
    ]
    cables = [k for k, wire in enumerate(wires) if wire.kind.endswith("CableInfo")]
    conductors = cores + [_screen(wires[k], cores[k].place) for k in cables]
    places = np.array([conductor.place for conductor in conductors])
    apart_m = np.abs(places[:, None] - places)
    for screen, core in enumerate(cables, len(cores)):
        apart_m[core, screen] = apart_m[screen, core] = conductors[screen].radius_m
    depth_m = np.sqrt(EARTH_OHM_M / (1j * omega * mu_0))
    heights_m = np.abs(places.imag)[:, None] + np.abs(places.imag)
    across_m = places.real[:, None] - places.real
    to_images_m = np.sqrt((heights_m + 2 * depth_m) ** 2 + across_m**2)
    z = (
        1j
        * omega
        * mu_0
        / (2 * math.pi)
        * np.log(to_images_m / (apart_m + np.diag([c.gmr_m for c in conductors])))
    )
    z += np.diag([conductor.r_ohm_per_m for conductor in conductors])
    if cables:
        capacitance = np.diag(
            [_cable_capacitance(wire) if k in cables else 0 for k, wire in enumerate(wires)]
        )
    else:
        to_wires_m = apart_m + np.diag([core.radius_m for core in cores])
        capacitance = (
            2 * math.pi * epsilon_0 * np.linalg.inv(np.log(np.hypot(heights_m, across_m) / to_wires_m))
        )
    kept = np.ix_(phases, phases)
    return np.asarray(np.linalg.inv(np.linalg.inv(z)[kept]), complex), np.asarray(
        1j * omega * capacitance[kept]
    )


def _screen(cable: Resource, place: complex) -> _Conductor:
    """A tape, or the concentric strands as one conductor."""
    if cable.kind == "TapeShieldCableInfo":
        outer_m, thickness_m = cable.positive("diameterOverScreen"), cable.positive("tapeThickness")
        area = math.pi * outer_m * thickness_m * math.sqrt(50 / (100 - cable.number("tapeLap")))
        return _Conductor(place, _TAPE_OHM_M / area, (outer_m - thickness_m) / 2, (outer_m - thickness_m) / 2)
    strands = cable.positive("neutralStrandCount")
    radius_m = cable.positive("diameterOverNeutral") / 2 - cable.positive("neutralStrandRadius")
    gmr_m = radius_m * (strands * cable.positive("neutralStrandGmr") / radius_m) ** (1 / strands)
    return _Conductor(place, cable.number("neutralStrandRDC20") / strands, gmr_m, radius_m)


def _cable_capacitance(cable: Resource) -> float:
    outer_m = cable.positive("diameterOverInsulation")
    inner_m = outer_m - 2 * cable.positive("insulationThickness")
    return 2 * math.pi * epsilon_0 * _INSULATION_PERMITTIVITY / math.log(outer_m / inner_m)
