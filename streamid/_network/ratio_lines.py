"""Regulators and transformers as their terminals show them: a ratio and an impedance, without windings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.caching import cached_property
from streamid._network.elements import Kind, Line, Port, Primitive, Transformer, Winding
from streamid._network.sequences import BALANCED


@dataclass(frozen=True, eq=False)
class RatioLine(Line):
    """An ideal ratio at `start`, and then the line.

    `ratio` (conductors,) is the voltage at `end` over that at `start`, without load.
    """

    ratio: Complexes = field(kw_only=True)

    @cached_property
    def primitive(self) -> Primitive:
        line = Line(self.name, self.start, self.end, self.z_ohm, self.charging_s).primitive
        turns = np.append(self.ratio, np.ones(len(self.ratio)))
        return Primitive(line.incidence * turns, line.z_ohm, turns.conj()[:, None] * line.shunt_s * turns)


@dataclass(frozen=True, eq=False)
class EquivalentTransformer(RatioLine):
    """One that starts another voltage level, or turns the phases."""

    kind: ClassVar[Kind] = Kind.TRANSFORMER


def balanced_volts(port: Port) -> Complexes:
    """A positive sequence of one volt on the port's phases, and nothing on its neutrals."""
    return np.array([BALANCED[c - 1] if 1 <= c <= len(BALANCED) else 0 for c in port.conductors], complex)


def _coil_pu(winding: Winding) -> Complexes:
    return winding.per_unit @ balanced_volts(winding.port)


def base_ohm(transformer: Transformer, winding: int) -> float:
    """What one per unit of leakage comes to, per phase, at the bus of this winding."""
    return float(1 / np.mean(np.abs(_coil_pu(transformer.windings[winding])) ** 2) / transformer.rated_va)


def in_positive_sequence(transformer: Transformer, winding: int = 1) -> EquivalentTransformer:
    """From the first winding to another, under balanced voltages and without the magnetising current.

    It has a conductor for each coil: the first phase that the coil is connected to.
    """
    first, other = transformer.windings[0], transformer.windings[winding]
    start, end = (
        Port(side.bus, tuple(next((c for c in coil if 1 <= c <= 3), 1) for coil in side.coils))
        for side in (first, other)
    )
    z_ohm = transformer.leakage_pu[winding - 1, winding - 1] * base_ohm(transformer, winding)
    return EquivalentTransformer(
        transformer.name,
        start,
        end,
        z_ohm * np.eye(len(first.coils), dtype=complex),
        ratio=_coil_pu(first) / _coil_pu(other),
        has_zero_sequence=False,
    ).switched(transformer.in_service)
