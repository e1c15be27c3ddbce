"""The kinds of equipment, each with its primitive matrices. Units are SI, per phase.

A conductor is numbered as in OpenDSS: 1, 2 and 3 are the phases a, b and c, 0 is ground, and higher numbers
are neutrals. A single-phase equivalent has conductor 1 alone.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import StrEnum
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from streamid._core.arrays import Complexes
from streamid._core.caching import cached_property
from streamid._network.load_model import VoltageResponse

GROUND = 0

Legs = tuple[tuple[int, int], ...]  # the two conductors of each coil of a winding, or each leg of a load
WYE: Legs = ((1, GROUND), (2, GROUND), (3, GROUND))
DELTA: Legs = ((1, 2), (2, 3), (3, 1))


class Kind(StrEnum):
    LINE = "line"
    SWITCH = "switch"
    TRANSFORMER = "transformer"
    CAPACITOR = "capacitor"
    SHUNT = "shunt"
    LOAD = "load"
    SOURCE = "source"


class Port(NamedTuple):
    """The conductors of one bus that an element is connected to, in the order of its matrices."""

    bus: str
    conductors: tuple[int, ...]

    @classmethod
    def of_legs(cls, bus: str, legs: Legs) -> Port:
        return cls(bus, tuple(sorted({conductor for leg in legs for conductor in leg} - {GROUND})))


def across_legs(port: Port, legs: Legs) -> Complexes:
    """(legs, conductors): the rows that give the voltage across each leg.

    >>> across_legs(Port("7", (1, 2)), ((1, 2), (2, GROUND))).real
    array([[ 1., -1.],
           [ 0.,  1.]])
    """
    return np.array([[(c == start) - (c == end) for c in port.conductors] for start, end in legs], complex)


class Primitive(NamedTuple):
    """An element as series branches and a shunt, on the voltages v of all its ports' conductors.

    The branches' currents j obey `incidence` v = `z_ohm` j, and the current into the element is
    `incidence`ᴴ j + `shunt_s` v. In this form an ideal switch or regulator has simply no impedance.
    """

    incidence: Complexes
    z_ohm: Complexes
    shunt_s: Complexes

    @classmethod
    def of_shunt(cls, shunt_s: Complexes) -> Primitive:
        return cls(np.zeros((0, len(shunt_s)), complex), np.zeros((0, 0), complex), shunt_s)

    @property
    def admittance_s(self) -> Complexes:
        """The primitive admittance matrix. An element without impedance has none."""
        series = self.incidence.conj().T @ np.linalg.solve(self.z_ohm, self.incidence)
        return np.asarray(series + self.shunt_s)


@dataclass(frozen=True, eq=False)
class Element:
    """`opened` holds the (port's number, conductor) pairs at which the element is disconnected."""

    kind: ClassVar[Kind]
    name: str
    _: KW_ONLY
    opened: frozenset[tuple[int, int]] = frozenset()
    identity: str = ""  # where its name does not find it in its file: `line 7` in pandapower, the mRID in CIM

    @property
    def ports(self) -> tuple[Port, ...]:
        raise NotImplementedError

    @cached_property
    def primitive(self) -> Primitive:
        raise NotImplementedError

    @property
    def buses(self) -> tuple[str, ...]:
        return tuple(port.bus for port in self.ports)

    @property
    def in_service(self) -> bool:
        """False where some port is open on all its conductors."""
        return not self.opened or all(
            any((number, conductor) not in self.opened for conductor in port.conductors)
            for number, port in enumerate(self.ports)
        )

    def switched(self, closed: bool) -> Self:
        """Closed everywhere, or opened at every port."""
        ends = (
            (number, conductor) for number, port in enumerate(self.ports) for conductor in port.conductors
        )
        return replace(self, opened=frozenset(() if closed else ends))


@dataclass(frozen=True, eq=False)
class Line(Element):
    """A π-section. `z_ohm` and `charging_s` are (conductors, conductors), each for the whole length."""

    kind: ClassVar[Kind] = Kind.LINE
    start: Port
    end: Port
    z_ohm: Complexes
    charging_s: Complexes | None = None
    _: KW_ONLY
    has_impedance: bool = True  # False where the records give none; `z_ohm` is then zero
    has_zero_sequence: bool = True  # False where the records give the positive sequence alone
    switch: str | None = None  # the name of a switch in the line, where that is no element of its own
    code: str | None = None  # the type of conductor, in the records' catalogue
    length_m: float | None = None

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.start, self.end

    @cached_property
    def primitive(self) -> Primitive:
        size = len(self.z_ohm)
        shunt_s = np.zeros((2 * size, 2 * size), complex)
        if self.charging_s is not None:
            shunt_s[:size, :size] = shunt_s[size:, size:] = self.charging_s / 2
        unit = np.eye(size, dtype=complex)
        return Primitive(np.hstack([unit, -unit]), self.z_ohm, shunt_s)


@dataclass(frozen=True, eq=False)
class Switch(Line):
    """A switch, fuse or breaker between two buses. Its `z_ohm` is that of its contacts, and may be zero."""

    kind: ClassVar[Kind] = Kind.SWITCH


@dataclass(frozen=True)
class Winding:
    """One side of a transformer, with a coil per phase.

    Without load each coil has `coil_v` times its tap, and leads by `shift_deg` beyond what its connection
    gives. `magnetising_pu` lies across each coil, and `grounding_s` from each conductor to ground.
    """

    bus: str
    coils: Legs
    coil_v: float
    taps: tuple[float, ...]
    shift_deg: float = 0.0
    magnetising_pu: complex = 0j
    grounding_s: complex = 0j

    @property
    def port(self) -> Port:
        return Port.of_legs(self.bus, self.coils)

    @property
    def per_unit(self) -> Complexes:
        """(coils, conductors): the rows that give each coil's voltage in per unit of its tapped rating."""
        rated_v = cmath.rect(self.coil_v, math.radians(self.shift_deg)) * np.array(self.taps)
        return np.asarray(across_legs(self.port, self.coils) / rated_v[:, None])


@dataclass(frozen=True)
class TapChanger:
    """The taps of one winding move under load, by `step` per unit; all phases together if `ganged`."""

    winding: int
    step: float = 0.00625
    lowest: float = 0.9
    highest: float = 1.1
    ganged: bool = True


@dataclass(frozen=True, eq=False)
class Transformer(Element):
    """A transformer, or with a `tap_changer` a regulator.

    `leakage_pu` is (windings − 1, windings − 1), on `rated_va` per phase. Its diagonal holds the
    short-circuit impedance from the first winding to each other.
    """

    kind: ClassVar[Kind] = Kind.TRANSFORMER
    windings: tuple[Winding, ...]
    rated_va: float
    leakage_pu: Complexes
    tap_changer: TapChanger | None = None

    @property
    def ports(self) -> tuple[Port, ...]:
        return tuple(winding.port for winding in self.windings)

    @cached_property
    def primitive(self) -> Primitive:
        """Its branches are referred to the second winding's rated voltage, a winding's phases together."""
        base_v, phases = self.windings[1].coil_v, len(self.windings[0].coils)
        rows = [winding.per_unit for winding in self.windings]
        per_unit = block_diag(*rows)
        incidence = base_v * (np.tile(per_unit[:phases], (len(rows) - 1, 1)) - per_unit[phases:])
        shunts = (
            winding.magnetising_pu * self.rated_va * row.conj().T @ row
            + winding.grounding_s * np.eye(row.shape[1])
            for winding, row in zip(self.windings, rows, strict=True)
        )
        z_ohm = np.asarray(np.kron(self.leakage_pu, np.eye(phases)) * base_v**2 / self.rated_va, complex)
        return Primitive(incidence, z_ohm, block_diag(*shunts))

    def with_taps(self, winding: int, taps: tuple[float, ...]) -> Transformer:
        windings = list(self.windings)
        windings[winding] = replace(windings[winding], taps=taps)
        return replace(self, windings=tuple(windings))


@dataclass(frozen=True, eq=False)
class Shunt(Element):
    """A fixed admittance (conductors, conductors) at one bus, such as a reactor."""

    kind: ClassVar[Kind] = Kind.SHUNT
    port: Port
    y_s: Complexes

    @property
    def ports(self) -> tuple[Port, ...]:
        return (self.port,)

    @cached_property
    def primitive(self) -> Primitive:
        return Primitive.of_shunt(self.y_s)


@dataclass(frozen=True, eq=False)
class Capacitor(Shunt):
    """A bank that can be switched."""

    kind: ClassVar[Kind] = Kind.CAPACITOR


@dataclass(frozen=True, eq=False)
class Load(Element):
    """Each leg consumes `power_va` at `rated_v` across it. A generator consumes a negative power."""

    kind: ClassVar[Kind] = Kind.LOAD
    bus: str
    legs: Legs
    power_va: complex
    rated_v: float
    response: VoltageResponse = field(default_factory=VoltageResponse)

    @property
    def ports(self) -> tuple[Port, ...]:
        return (Port.of_legs(self.bus, self.legs),)

    @cached_property
    def primitive(self) -> Primitive:
        """Empty, since a load's current is an injection and no part of the admittance matrix."""
        return Primitive.of_shunt(np.zeros((len(self.ports[0].conductors),) * 2, complex))


@dataclass(frozen=True, eq=False)
class Source(Element):
    """The grid above: voltages `emf_v` to ground behind an impedance, which may be zero."""

    kind: ClassVar[Kind] = Kind.SOURCE
    port: Port
    emf_v: Complexes
    z_ohm: Complexes

    @property
    def ports(self) -> tuple[Port, ...]:
        return (self.port,)

    @cached_property
    def primitive(self) -> Primitive:
        return Primitive(np.eye(len(self.z_ohm), dtype=complex), self.z_ohm, np.zeros_like(self.z_ohm))
