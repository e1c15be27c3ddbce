"""The one path from an estimated network to a model's lines, transformers, shunts and configuration."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamid._core import messages
from streamid._core.arrays import Complexes, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import PHASES, Terminal
from streamid._core.ids import stable_id
from streamid._network.elements import Element, Kind, Line, Shunt, Transformer
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.network import Network
from streamid._network.phase_wires import closed_phases, phase_impedance
from streamid._network.ratio_lines import RatioLine, balanced_volts, base_ohm, in_positive_sequence
from streamid._network.sequences import self_less_mutual
from streamid._network.topology import hops_from, source_bus

# A smaller departure from 1 is within the errors of the instrument transformers.
_LEAST_STEP = 1e-3
# A bank that was switched off stays in a fit, at about zero.
_SHUNT_DEVIATIONS = 4


class _Written(NamedTuple):
    deviation: Deviation | None
    backwards: bool
    part: messages.Line


@dataclass(frozen=True, eq=False)
class NetworkParts:
    """What is in service, with or without supply, in the order of the elements.

    Switches are in `configuration` alone. A transformer has an entry for each bus beyond its first.
    """

    estimated: EstimatedNetwork
    lines: list[messages.Line]
    transformers: list[messages.Line]
    shunts: list[messages.Shunt]
    written: dict[tuple[Element, int], _Written]

    @cached_property
    def configuration(self) -> str:
        """The same whenever the same conductors are in service."""
        return stable_id(sorted(_conductors(self.estimated.network)))

    @property
    def branches(self) -> list[messages.Line]:
        """The lines and transformers together."""
        return [written.part for written in self.written.values()]

    @property
    def fields(self) -> dict[str, Any]:
        """Of a model; the configuration is apart, as only a ready model has one."""
        return {"lines": self.lines, "transformers": self.transformers, "shunts": self.shunts}


def network_parts(
    estimated: EstimatedNetwork, earlier: NetworkParts | None = None, *, settled: bool | None = None
) -> NetworkParts:
    """Lines point away from the source; where that leaves a choice, along the order of the buses. Without a
    source they stand as they are. All are marked alike as `settled` or not.

    The parts of `earlier` are used again for the same element objects with the same deviations.
    """
    network = estimated.network
    source = estimated.source or source_bus(network)
    hops = hops_from(network, source) if source else {}
    rank = {bus.name: (hops.get(bus.name, math.inf), k) for k, bus in enumerate(network.buses)}
    parts, before = NetworkParts(estimated, [], [], [], {}), earlier.written if earlier else {}
    for index, element in enumerate(network.elements):
        if element.kind is Kind.SWITCH or index in estimated.unmeasured or not element.in_service:
            continue
        if isinstance(element, Shunt):
            parts.shunts.extend(_shunts(estimated, index, element))
        deviation = estimated.deviations.get(index)
        for port, start, end in _spans(element):
            backwards, written = bool(source) and rank[end] < rank[start], before.get((element, port))
            if not (written and written.backwards == backwards and _is_same(written.deviation, deviation)):
                part = _line(network, *_as_line(element, port, deviation), backwards, settled)
                written = _Written(deviation, backwards, part)
            parts.written[element, port] = written
            (parts.transformers if element.kind is Kind.TRANSFORMER else parts.lines).append(written.part)
    return parts


def _is_same(one: Deviation | None, other: Deviation | None) -> bool:
    return one is other or bool(one and other and one[:2] == other[:2] and one.entries is other.entries)


def _spans(element: Element) -> list[tuple[int, str, str]]:
    """For each bus beyond the first: the number of its port, the first bus, and it."""
    if isinstance(element, Line):
        return (
            [] if element.opened and not closed_phases(element) else [(1, element.start.bus, element.end.bus)]
        )
    buses = element.buses
    return [(k, buses[0], bus) for k, bus in enumerate(buses) if bus not in buses[:k] and k]


def _as_line(element: Element, port: int, deviation: Deviation | None) -> tuple[Line, Deviation | None]:
    if isinstance(element, Line):
        return element, deviation
    assert isinstance(element, Transformer)
    ohms = base_ohm(element, port)
    in_ohms = Deviation(deviation.real * ohms, deviation.imag * ohms) if deviation else None
    # It gets a phase matrix too, which tells the single-phase units of a bank apart.
    return replace(in_positive_sequence(element, port), has_zero_sequence=True), in_ohms


def _conductors(network: Network) -> Iterator[tuple[tuple[str, str], str]]:
    order, name_of = network.bus_index, cache(network.phase_name)
    for element in network.elements:
        for port, a, b in _spans(element) if element.in_service else ():
            line = element if isinstance(element, Line) else _as_line(element, port, None)[0]
            ends = (a, b) if order[a] < order[b] else (b, a)
            for k in closed_phases(line):
                yield ends, name_of(line.start.conductors[k])


def _line(
    network: Network, line: Line, deviation: Deviation | None, backwards: bool, settled: bool | None
) -> messages.Line:
    """Its impedance is on the side that it points to."""
    places, z_ohm = closed_phases(line), phase_impedance(line)
    ratio, scale = 1 + 0j, 1.0
    if isinstance(line, RatioLine):
        ratio = complex(np.mean(1 / line.ratio[places] if backwards else line.ratio[places]))
        scale = abs(ratio) ** 2 if backwards else 1.0
    z = z_ohm.item() if len(places) == 1 else self_less_mutual(z_ohm)
    matrix = None
    if line.has_zero_sequence and not network.equivalent:
        r_std_ohm, x_std_ohm = _entry_deviations(z_ohm, z, deviation, places)
        matrix = messages.PhaseMatrix(
            phases=[network.phase_name(line.start.conductors[k]) for k in places],
            r_ohm=(scale * z_ohm.real).tolist(),
            x_ohm=(scale * z_ohm.imag).tolist(),
            r_std_ohm=(scale * r_std_ohm).tolist(),
            x_std_ohm=(scale * x_std_ohm).tolist(),
        )
    near, far = (line.end, line.start) if backwards else (line.start, line.end)
    stepped = abs(ratio - 1) > _LEAST_STEP or line.kind is Kind.TRANSFORMER
    return messages.Line(
        from_=near.bus,
        to=far.bus,
        r_ohm=scale * z.real,
        x_ohm=scale * z.imag,
        r_std_ohm=scale * deviation.real if deviation else None,
        x_std_ohm=scale * deviation.imag if deviation else None,
        phase_matrix=matrix,
        name=line.name or None,
        ratio=abs(ratio) if stepped else None,
        shift_deg=math.degrees(cmath.phase(ratio)) if stepped else None,
        settled=settled,
    )


def _entry_deviations(
    matrix: Complexes, scalar: complex, deviation: Deviation | None, places: list[int]
) -> tuple[Reals, Reals]:
    if deviation is None:
        return np.empty(0), np.empty(0)
    if deviation.entries:
        real, imag = deviation.entries
        if places == list(range(len(real))):
            return real, imag
        return real[np.ix_(places, places)], imag[np.ix_(places, places)]
    unit = np.eye(len(matrix))
    return (
        deviation.real * (np.abs(matrix.real / scalar.real) if scalar.real else unit),
        deviation.imag * (np.abs(matrix.imag / scalar.imag) if scalar.imag else unit),
    )


def _shunts(estimated: EstimatedNetwork, index: int, shunt: Shunt) -> Iterator[messages.Shunt]:
    """Phase by phase. A bank in delta is given as the wye that draws the same under balanced voltages."""
    deviation, (bus, conductors) = estimated.deviations.get(index, Deviation(0, 0)), shunt.port
    volts = balanced_volts(shunt.port)
    for k, conductor in enumerate(conductors):
        if not 1 <= conductor <= len(PHASES) or (0, conductor) in shunt.opened:
            continue
        y_s = complex(shunt.y_s[k] @ (volts / volts[k]))
        g_std_s, b_std_s = (part[k, k] for part in deviation.entries) if deviation.entries else deviation[:2]
        if abs(y_s) > _SHUNT_DEVIATIONS * max(g_std_s, b_std_s):
            usual = str(Terminal(bus, estimated.network.phase_name(conductor)))
            yield messages.Shunt(
                terminal=estimated.labels.get((bus, conductor), usual),
                g_s=y_s.real,
                b_s=y_s.imag,
                g_std_s=g_std_s,
                b_std_s=b_std_s,
                could_be_at=estimated.could_be_at.get(index, []),
            )
