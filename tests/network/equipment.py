"""Small networks built by hand."""

import numpy as np

from streamid._network.elements import (
    DELTA,
    WYE,
    Capacitor,
    Line,
    Load,
    Port,
    Source,
    Switch,
    TapChanger,
    Transformer,
    Winding,
)
from streamid._network.load_model import VoltageResponse
from streamid._network.network import Bus, Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import PowerFlow
from streamid._network.sequences import BALANCED, from_sequences

ABC = (1, 2, 3)
HIGH_V, LOW_V = 7200.0, 230.0


def line(a, b, z_ohm=0.3 + 0.6j, conductors=ABC, charging_s=0, name=None):
    size = len(conductors)
    charging = from_sequences(charging_s, 0.6 * charging_s, size) if charging_s else None
    z = from_sequences(z_ohm, 3 * z_ohm, size)
    return Line(name or f"{a}{b}", Port(a, conductors), Port(b, conductors), z, charging)


def switch(a, b, closed=True, conductors=ABC):
    ideal = np.zeros((len(conductors),) * 2, complex)
    return Switch(f"sw{a}{b}", Port(a, conductors), Port(b, conductors), ideal).switched(closed)


def source(bus, z_ohm=0, conductors=ABC):
    unit = np.eye(len(conductors), dtype=complex)
    return Source("grid", Port(bus, conductors), HIGH_V * BALANCED[: len(conductors)], z_ohm * unit)


def winding(bus, coils, phase_v, tap=1.0, **more):
    coil_v = phase_v * (3**0.5 if all(end for _, end in coils) else 1)
    return Winding(bus, coils, coil_v, (tap,) * len(coils), **more)


def transformer(a, b, first=DELTA, second=WYE, leakage_pu=0.01 + 0.05j, **more):
    windings = winding(a, first, HIGH_V), winding(b, second, LOW_V, **more)
    return Transformer(f"t{a}{b}", windings, 2e5, np.array([[leakage_pu]]))


def regulator(a, b, conductor, tap, leakage_pu=1e-4j):
    coil = ((conductor, 0),)
    windings = winding(a, coil, HIGH_V), winding(b, coil, HIGH_V, tap)
    return Transformer(f"reg{conductor}", windings, 2e6, np.array([[leakage_pu]], complex), TapChanger(1))


def load(bus, power_va, legs=WYE, phase_v=HIGH_V, **response):
    rated_v = phase_v * (3**0.5 if all(end for _, end in legs) else 1)
    return Load(f"load{bus}", bus, legs, power_va, rated_v, VoltageResponse(**response))


def capacitor(bus, b_s=2e-3, delta=False):
    return Capacitor(f"cap{bus}", Port(bus, ABC), 1j * b_s * (np.eye(3) - delta / 3))


def rated(elements, low=(), **more):
    """With the buses in `low` at the low voltage."""
    names = Network.of(elements).bus_index
    return Network(tuple(Bus(bus, LOW_V if bus in low else HIGH_V) for bus in names), tuple(elements), **more)


def solved(*elements):
    return PowerFlow.solve(NodalEquations.of(Network.of(elements)))


def volts(flow, bus):
    return np.array([flow.voltage(bus, c) for c in flow.equations.network.conductors[bus]])


def amperes(flow, element, bus):
    """From each conductor of a bus into the element at this place."""
    rows = (flow.equations.current_row(element, bus, c) for c in flow.equations.network.conductors[bus])
    return np.array([(row @ flow.x).item() for row in rows])
