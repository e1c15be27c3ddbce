"""A circuit as an OpenDSS script, phase by phase.

OpenDSS has no quoting for names: it ignores their case, and a dot starts a node's number. So they are cut
down to letters, digits, `-` and `_`, and a comment gives each one that changed as it was.
"""

from __future__ import annotations

import cmath
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator

from streamid._core.arrays import Reals
from streamid._core.frames import PHASES
from streamid._io.exporters.circuit import ROOT_3, Branch, Bus, Circuit

_STIFF_OHM = 1e-7
# The model's impedance is in a line behind the transformer, which itself is as near ideal as solves well.
_IDEAL = "xhl=0.00001 %loadloss=0 ppm_antifloat=0 kvas=[10000 10000]"
_SHIFT_TOLERANCE_DEG = 2.0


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


class Script:
    """`text` is the script. It adds to the circuit's warnings."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._bus_names, self._branch_names = _Names(), _Names()
        # Names that can stay as they are come first, so that no changed one takes their place.
        ordered = sorted(circuit.buses, key=lambda name: _Names().new(name) != name)
        self._buses = {name: self._bus_names.new(name) for name in ordered}
        levels_kv = sorted({bus.nominal_kv for bus in circuit.buses.values()}, reverse=True)
        lines = [
            f"! {json.dumps(circuit.title)}",
            *(f"! Bus {new} is {json.dumps(name)}" for name, new in self._buses.items() if new != name),
            "Clear",
            *self._source(),
            *(line for branch in circuit.branches for line in self._branch(branch)),
            *(line for bus in circuit.buses.values() for line in self._loads(bus)),
            f"Set VoltageBases=[{' '.join(f'{level:.12g}' for level in levels_kv)}]",
            "CalcVoltageBases",
            "Set MaxIterations=100 Tolerance=1e-7",
            "Solve",
        ]
        self.text = "\n".join(lines) + "\n"

    def _source(self) -> Iterator[str]:
        """A source for each phase, since their voltages differ."""
        circuit = self._circuit
        for k, (phase, volts) in enumerate(sorted(circuit.source_v.items())):
            element = f"Vsource.source_{phase}" if k else f"Circuit.{_Names().new(circuit.model.grid)}"
            yield (
                f"New {element} phases=1 bus1={_nodes(self._buses[circuit.source.name], phase)} "
                f"basekv={circuit.source.nominal_v / 1e3:.12g} "
                f"pu={abs(volts) / circuit.source.nominal_v:.12g} "
                f"angle={math.degrees(cmath.phase(volts)):z.12g} "
                f"r1=0 x1={_STIFF_OHM} r0=0 x0={_STIFF_OHM}"
            )

    def _branch(self, branch: Branch) -> Iterator[str]:
        name, start = self._branch_names.new(branch.name), self._buses[branch.start.name]
        if branch.line.name and name != branch.name:
            yield f"! Line {name} is {json.dumps(branch.name)}"
        if branch.is_transformer:
            inner = self._bus_names.new(f"{name}_inner")
            yield from self._ratio(branch, name, start, inner)
            start = inner
        z = branch.matrix_ohm
        yield (
            f"New Line.{name} phases={len(branch.phases)} bus1={_nodes(start, branch.phases)} "
            f"bus2={_nodes(self._buses[branch.end.name], branch.phases)} length=1 units=none "
            f"rmatrix={_triangle(z.real)} xmatrix={_triangle(z.imag)} cmatrix={_triangle(0 * z.real)}"
        )

    def _ratio(self, branch: Branch, name: str, start: str, end: str) -> Iterator[str]:
        """Windings give 30° either way, and taking the phases in another order gives 120°."""
        thirds = round(branch.shift_deg / 120) if len(branch.phases) == 3 else 0
        rest_deg = branch.shift_deg - 120 * thirds
        delta = len(branch.phases) == 3 and 15 < abs(rest_deg) < 45
        if abs(lost_deg := rest_deg - math.copysign(30, rest_deg) * delta) > _SHIFT_TOLERANCE_DEG:
            self._circuit.warnings.append(
                f"no winding in OpenDSS gives the shift of {branch.name}, "
                f"so angles beyond it are off by {lost_deg:.1f}°"
            )
        primary = [PHASES[(PHASES.index(phase) - thirds) % 3] for phase in branch.phases]
        from_kv, to_kv = branch.start.nominal_v / 1e3, branch.start.nominal_v * branch.ratio / 1e3
        if delta:
            # OpenDSS says what the side of the lower voltage does.
            leads = (rest_deg > 0) == (to_kv <= from_kv)
            yield (
                f"New Transformer.{name} phases=3 windings=2 buses=[{_nodes(start, primary)} {end}.1.2.3] "
                f"conns=[delta wye] leadlag={'lead' if leads else 'lag'} "
                f"kvs=[{ROOT_3 * from_kv:.12g} {ROOT_3 * to_kv:.12g}] {_IDEAL}"
            )
            return
        for near, far in zip(primary, branch.phases, strict=True):
            yield (
                f"New Transformer.{self._branch_names.new(f'{name}_{far}')} phases=1 windings=2 "
                f"buses=[{_nodes(start, near)} {_nodes(end, far)}] kvs=[{from_kv:.12g} {to_kv:.12g}] {_IDEAL}"
            )

    def _loads(self, bus: Bus) -> Iterator[str]:
        name = self._buses[bus.name]

        def at(phase: str, kind: str = "") -> str:
            return f"{name}_{phase}{kind} phases=1 bus1={_nodes(name, phase)} kv={bus.nominal_v / 1e3:.12g}"

        # Outside these voltages, OpenDSS would turn a constant power into an impedance.
        for phase, power_va in bus.injections_va.items():
            yield f"New Load.{at(phase)} {_powers(-power_va)} model=1 vminpu=0.5 vmaxpu=1.5"
        for phase, y_s in bus.shunts_s.items():
            drawn_va = y_s.conjugate() * bus.nominal_v**2
            if y_s.imag > 0:
                yield f"New Capacitor.{at(phase)} kvar={-drawn_va.imag / 1e3:.12g}"
                drawn_va = complex(drawn_va.real)
            if drawn_va:
                yield f"New Load.{at(phase, '_shunt')} {_powers(drawn_va)} model=2 status=fixed"


def _nodes(bus: str, phases: Iterable[str]) -> str:
    return ".".join([bus, *(str(PHASES.index(phase) + 1) for phase in phases)])


def _powers(power_va: complex) -> str:
    return f"kw={power_va.real / 1e3:z.12g} kvar={power_va.imag / 1e3:z.12g}"


def _triangle(matrix: Reals) -> str:
    rows = (" ".join(f"{cell:z.12g}" for cell in row[: k + 1]) for k, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"
