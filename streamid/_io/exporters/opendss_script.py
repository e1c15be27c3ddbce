"""A network as an OpenDSS script, phase by phase.

OpenDSS has no quoting for names: it ignores their case, and a dot starts a node's number. So they are cut
down to letters, digits, `-` and `_`, and a comment gives each one that changed as it was.
"""

from __future__ import annotations

import cmath
import json
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.frames import PHASES
from streamid._io.exporters.opendss_loads import load_law
from streamid._io.exporters.stand_ins import (
    Heading,
    in_three_phases,
    is_partly_open,
    magnetising_shunts,
    name_of,
    refuse,
    without_windings,
)
from streamid._io.exporters.voltage_levels import ROOT_3, line_kv, mean_ratio
from streamid._network.elements import GROUND, Element, Line, Load, Shunt, Source, Switch, Transformer
from streamid._network.network import Network
from streamid._network.ratio_lines import RatioLine
from streamid._network.sequences import self_less_mutual

_STIFF_OHM = 1e-7
# The model's impedance is in a line behind the transformer, which itself is as near ideal as solves well.
_IDEAL = "xhl=0.00001 %loadloss=0 ppm_antifloat=0 kvas=[10000 10000]"
_IDEAL_PERCENT = 1e-5
_SHIFT_TOLERANCE_DEG = 2.0
_FREQUENCY_HZ = 60  # any would do: it only turns susceptances into capacitances and back
_MOST_WINDINGS = 3
_ROUNDING = 1e-12


class _Names:
    """Different names for different things."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        bare = "".join(c for c in unicodedata.normalize("NFKD", wanted) if not unicodedata.combining(c))
        plain = name = re.sub(r"[^A-Za-z0-9_-]", "_", bare)[:100] or "_"
        count = 1
        while name.lower() in self._taken:
            count += 1
            name = f"{plain}_{count}"
        self._taken.add(name.lower())
        return name


def _writable(network: Network) -> Network:
    network = without_windings(in_three_phases(network), lambda one: any(w.shift_deg for w in one.windings))
    faults: dict[str, Callable[[Element], bool]] = {
        "this export opens single conductors only of lines": lambda one: (
            is_partly_open(one) and not isinstance(one, Line)
        ),
        f"this export holds up to {_MOST_WINDINGS} windings": lambda one: len(one.ports) > _MOST_WINDINGS,
        "OpenDSS has no conductance in a line's charging": lambda one: (
            isinstance(one, Line) and one.charging_s is not None and bool(one.charging_s.real.any())
        ),
        "no load model of OpenDSS follows the voltage so": lambda one: (
            isinstance(one, Load) and not load_law(one.response)
        ),
    }
    for fault, applies in faults.items():
        refuse(network, fault, applies)
    return network


class Script:
    """`text` is the script, and `warnings` say what it simplifies. The sources must have no impedance."""

    def __init__(self, network: Network, heading: Heading) -> None:
        network = _writable(network)
        self.warnings: list[str] = []
        self._rated_v = {bus.name: bus.nominal_v for bus in network.buses}
        self._bus_names, self._branch_names = _Names(), _Names()
        self._load_names, self._capacitor_names = _Names(), _Names()
        # Names that can stay as they are come first, so that no changed one takes their place.
        ordered = sorted(self._rated_v, key=lambda name: _Names().new(name) != name)
        self._buses = {name: self._bus_names.new(name) for name in ordered}
        levels_kv = sorted(set(map(line_kv, self._rated_v.values())), reverse=True)
        charged = any(line.charging_s is not None for line in network.all(Line).values())
        lines = [
            f"! {json.dumps(heading.title)}",
            *(f"! Bus {new} is {json.dumps(name)}" for name, new in self._buses.items() if new != name),
            "Clear",
            *[f"Set DefaultBaseFrequency={_FREQUENCY_HZ}"] * charged,
            *self._sources(network, heading.grid),
            *(text for line in network.all(Line).values() for text in self._line(line)),
            *(text for one in network.all(Transformer).values() for text in self._transformer(one)),
            *self._loads_and_shunts(network),
            f"Set VoltageBases=[{' '.join(f'{level:.12g}' for level in levels_kv)}]",
            "CalcVoltageBases",
            "Set MaxIterations=100 Tolerance=1e-7",
            "Solve",
        ]
        self.text = "\n".join(lines) + "\n"

    def _at(self, bus: str, conductors: Iterable[int]) -> str:
        return _nodes(self._buses[bus], conductors)

    def _sources(self, network: Network, grid: str) -> Iterator[str]:
        """One for each phase, since their voltages differ."""
        names = _Names()
        phases = (
            (source.port.bus, *each)
            for source in network.all(Source).values()
            if source.in_service
            for each in sorted(zip(source.port.conductors, source.emf_v.tolist(), strict=True))
        )
        for k, (bus, conductor, volts) in enumerate(phases):
            name = names.new(f"source_{_letters([conductor])}")
            element = f"Vsource.{name}" if k else f"Circuit.{_Names().new(grid)}"
            yield (
                f"New {element} phases=1 bus1={self._at(bus, [conductor])} "
                f"basekv={self._rated_v[bus] / 1e3:.12g} pu={abs(volts) / self._rated_v[bus]:.12g} "
                f"angle={math.degrees(cmath.phase(volts)):z.12g} "
                f"r1=0 x1={_STIFF_OHM} r0=0 x0={_STIFF_OHM}"
            )

    def _line(self, line: Line) -> Iterator[str]:
        name, start = self._branch_names.new(name_of(line)), self._at(*line.start)
        if line.name and name != line.name:
            yield f"! Line {name} is {json.dumps(line.name)}"
        if isinstance(line, RatioLine) and (line.ratio != 1).any():
            inner = self._bus_names.new(f"{name}_inner")
            yield from self._ratio(line, name, inner)
            start = _nodes(inner, line.start.conductors)
        phases = len(line.z_ohm)
        yield f"New Line.{name} phases={phases} bus1={start} bus2={self._at(*line.end)} {_impedance(line)}"
        for port, conductor in sorted(line.opened):
            yield f"Open Line.{name} {port + 1} {line.ports[port].conductors.index(conductor) + 1}"

    def _ratio(self, line: RatioLine, name: str, end: str) -> Iterator[str]:
        """Windings give 30° either way, and taking the phases in another order gives 120°."""
        (start, conductors), ratio = line.start, mean_ratio(line)
        shift_deg, whole = math.degrees(cmath.phase(ratio)), len(conductors) == len(PHASES)
        thirds = round(shift_deg / 120) if whole else 0
        rest_deg = shift_deg - 120 * thirds
        delta = whole and 15 < abs(rest_deg) < 45
        if abs(lost_deg := rest_deg - math.copysign(30, rest_deg) * delta) > _SHIFT_TOLERANCE_DEG:
            self.warnings.append(
                f"no winding in OpenDSS gives the shift of {name_of(line)}, "
                f"so angles beyond it are off by {lost_deg:.1f}°"
            )
        primary, from_kv = [(c - 1 - thirds) % 3 + 1 for c in conductors], self._rated_v[start] / 1e3
        if delta:
            # OpenDSS says what the side of the lower voltage does.
            leads = (rest_deg > 0) == (abs(ratio) <= 1)
            yield (
                f"New Transformer.{name} phases=3 windings=2 "
                f"buses=[{self._at(start, primary)} {_nodes(end, conductors)}] "
                f"conns=[delta wye] leadlag={'lead' if leads else 'lag'} "
                f"kvs=[{ROOT_3 * from_kv:.12g} {ROOT_3 * from_kv * abs(ratio):.12g}] {_IDEAL}"
            )
            return
        for near, far, turns in zip(primary, conductors, np.abs(line.ratio), strict=True):
            yield (
                f"New Transformer.{self._branch_names.new(f'{name}_{_letters([far])}')} phases=1 windings=2 "
                f"buses=[{self._at(start, [near])} {_nodes(end, [far])}] "
                f"kvs=[{from_kv:.12g} {from_kv * turns:.12g}] {_IDEAL}"
            )

    def _transformer(self, transformer: Transformer) -> Iterator[str]:
        """As a unit for each phase, which holds any connection and a tap of its own. The taps stay put."""
        windings, percent = transformer.windings, 100 * transformer.leakage_pu
        own = percent.diagonal()
        shared = percent[0, 1] if len(own) > 1 else own[0] / 2
        reactances = (
            {"xhl": own[0], "xht": own[-1], "xlt": own.sum() - 2 * shared}
            if len(own) > 1
            else {"xhl": own[0]}
        )
        for k, coil in enumerate(windings[0].coils):
            yield (
                f"New Transformer.{self._branch_names.new(f'{name_of(transformer)}_{_letters(coil)}')} "
                f"phases=1 windings={len(windings)} "
                f"buses=[{' '.join(self._at(one.bus, one.coils[k]) for one in windings)}] "
                f"kvs={_array(one.coil_v / 1e3 for one in windings)} "
                f"kvas={_array([transformer.rated_va / 1e3] * len(windings))} "
                f"taps={_array(one.taps[k] for one in windings)} "
                f"%rs={_array([shared.real, *(own - shared).real])} "
                + "".join(f"{key}={z.imag or _IDEAL_PERCENT:.12g} " for key, z in reactances.items())
                + f"ppm_antifloat={int(any(one.grounding_s for one in windings))}{_state(transformer)}"
            )

    def _loads_and_shunts(self, network: Network) -> Iterator[str]:
        at_buses: dict[str, list[str]] = defaultdict(list)
        shunts = [shunt for one in network.all(Transformer).values() for shunt in magnetising_shunts(one)]
        for load in network.all(Load).values():
            at_buses[load.bus] += self._load(load)
        for shunt in (*network.all(Shunt).values(), *shunts):
            at_buses[shunt.port.bus] += self._shunt(shunt)
        return (text for bus in network.buses for text in at_buses[bus.name])

    def _leg_name(self, element: Element, leg: tuple[int, int]) -> str:
        return f"{element.name or self._buses[element.buses[0]]}_{_letters(leg)}"

    def _load_on(self, name: str, bus: str, leg: tuple[int, int], volts: float) -> str:
        nodes = self._at(bus, leg[:1] if leg[1] == GROUND else leg)
        return f"New Load.{self._load_names.new(name)} phases=1 bus1={nodes} kv={volts / 1e3:.12g}"

    def _load(self, load: Load) -> Iterator[str]:
        for leg in load.legs:
            start = self._load_on(self._leg_name(load, leg), load.bus, leg, load.rated_v)
            yield f"{start} {_powers(load.power_va)} {load_law(load.response)}{_state(load)}"

    def _shunt(self, shunt: Shunt) -> Iterator[str]:
        """As an admittance from each conductor to ground, and one between each two."""
        (bus, conductors), y_s = shunt.port, shunt.y_s
        legs = {(c, GROUND): complex(row.sum()) for c, row in zip(conductors, y_s, strict=True)}
        for a, b in combinations(range(len(conductors)), 2):
            legs[conductors[a], conductors[b]] = -complex(y_s[a, b])
        for leg, leg_s in legs.items():
            if abs(leg_s) <= _ROUNDING * np.abs(y_s).max():
                continue
            name, volts = self._leg_name(shunt, leg), self._rated_v[bus] * (ROOT_3 if leg[1] else 1)
            drawn_va = leg_s.conjugate() * volts**2
            if leg_s.imag > 0:
                far = f" bus2={self._at(bus, leg[1:])}" if leg[1] else ""
                yield (
                    f"New Capacitor.{self._capacitor_names.new(name)} phases=1 "
                    f"bus1={self._at(bus, leg[:1])}{far} kv={volts / 1e3:.12g} "
                    f"kvar={-drawn_va.imag / 1e3:.12g}{_state(shunt)}"
                )
                drawn_va = complex(drawn_va.real)
            if drawn_va:
                start = self._load_on(f"{name}_shunt", bus, leg, volts)
                yield f"{start} {_powers(drawn_va)} model=2 status=fixed{_state(shunt)}"


def _impedance(line: Line) -> str:
    z = line.z_ohm if line.z_ohm.any() else 1j * _STIFF_OHM * np.eye(len(line.z_ohm))
    if isinstance(line, Switch):
        # After `switch=yes` OpenDSS keeps to sequence impedances, whatever matrices follow.
        z1 = self_less_mutual(z)
        z0 = z1 + 3 * (z.diagonal().mean() - z1)
        sequences = f"r1={z1.real:z.12g} x1={z1.imag:z.12g} r0={z0.real:z.12g} x0={z0.imag:z.12g}"
        return f"switch=yes {sequences} c1=0 c0=0 length=1"
    b_s = 0 * z.real if line.charging_s is None else line.charging_s.imag
    return (
        f"length=1 units=none rmatrix={triangle(z.real)} xmatrix={triangle(z.imag)} "
        f"cmatrix={triangle(1e9 * b_s / (2 * math.pi * _FREQUENCY_HZ))}"
    )


def _state(element: Element) -> str:
    return "" if element.in_service else " enabled=no"


def _letters(conductors: Iterable[int]) -> str:
    return "".join(PHASES[c - 1] if c <= len(PHASES) else "n" for c in conductors if c != GROUND)


def _nodes(bus: str, conductors: Iterable[int]) -> str:
    return ".".join([bus, *map(str, conductors)])


def _array(numbers: Iterable[float]) -> str:
    return f"[{' '.join(f'{number:z.12g}' for number in numbers)}]"


def _powers(power_va: complex) -> str:
    return f"kw={power_va.real / 1e3:z.12g} kvar={power_va.imag / 1e3:z.12g}"


def triangle(matrix: Reals) -> str:
    rows = (" ".join(f"{cell:z.12g}" for cell in row[: k + 1]) for k, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"
