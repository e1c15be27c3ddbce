"""A model as a circuit that a power flow can solve: what all the formats have in common."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import InputError
from streamid._core.frames import PHASES, Terminal
from streamid._core.messages import Line, Model

ROOT_3 = math.sqrt(3)
PHASE_TURNS = {phase: cmath.rect(1, -2 * math.pi * k / 3) for k, phase in enumerate(PHASES)}

_UNMETERED_SHARE = 0.15


@dataclass
class Bus:
    """Each figure is of one phase. A single-phase equivalent is three equal phases."""

    name: str
    nominal_v: float
    shift_deg: float
    phases: tuple[str, ...]
    injections_va: dict[str, complex] = field(default_factory=dict)
    shunts_s: dict[str, complex] = field(default_factory=dict)

    @property
    def nominal_kv(self) -> float:
        """Between phases."""
        return float(f"{ROOT_3 * self.nominal_v / 1e3:.12g}")

    @property
    def load_mva(self) -> complex:
        return -sum(self.injections_va.values()) / 1e6

    @property
    def shunt_mva(self) -> complex:
        """What the shunts draw at the nominal voltage."""
        return complex(sum(self.shunts_s.values())).conjugate() * self.nominal_v**2 / 1e6


@dataclass(frozen=True)
class Branch:
    """An ideal ratio at `start`, if it is not 1, and then an impedance on the side of `end`."""

    line: Line
    start: Bus
    end: Bus
    phases: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.line.name or f"{self.line.from_}-{self.line.to}"

    @property
    def ratio(self) -> float:
        return self.line.ratio or 1.0

    @property
    def shift_deg(self) -> float:
        return self.line.shift_deg or 0.0

    @property
    def is_transformer(self) -> bool:
        return (self.ratio, self.shift_deg) != (1, 0)

    @property
    def matrix_ohm(self) -> Complexes:
        if (given := self.line.phase_matrix) is None:
            return complex(self.line.r_ohm, self.line.x_ohm) * np.eye(len(self.phases), dtype=complex)
        return np.asarray(np.array(given.r_ohm) + 1j * np.array(given.x_ohm))

    @property
    def balanced_ohm(self) -> complex:
        """Of the three-phase line that has the same voltage drop and losses under the same power."""
        return complex(self.line.r_ohm, self.line.x_ohm) * (3 / len(self.phases))


class Circuit:
    """The buses that the source reaches, with the source first. `warnings` say what a user must know."""

    def __init__(self, model: Model, nominal_kv: float | None) -> None:
        self.model = model
        self.warnings: list[str] = []
        self._lines = [*model.lines, *model.transformers]
        self._names = dict.fromkeys(bus for line in self._lines for bus in (line.from_, line.to))
        self._labels = {labels.bus: labels.mapping for labels in model.phase_labels}
        self._metered: dict[str, list[str]] = {}
        for name in model.terminals:
            bus, phases = self._place(name)
            self._metered.setdefault(bus, []).extend(phases)
        if model.source not in self._names:
            raise InputError(
                "the model has no line to a source, so no power flow can be set up; export it as CSV"
            )
        self.source_v = self._source_voltages()
        self.buses = self._walk(self._nominal_v(nominal_kv))
        self.source = self.buses[model.source]
        self.source_v = self.source_v or {
            p: self.source.nominal_v * PHASE_TURNS[p] for p in self.source.phases
        }
        self.branches = [self._branch(line) for line in self._lines if line.from_ in self.buses]
        self._connect_loads()

    @property
    def title(self) -> str:
        return f"streamid model {self.model.id} of grid {self.model.grid}"

    @property
    def source_pu(self) -> float:
        return sum(map(abs, self.source_v.values())) / len(self.source_v) / self.source.nominal_v

    @property
    def is_balanced(self) -> bool:
        return all(self._place(name)[1] == PHASES for name in self.model.terminals)

    def _place(self, name: str) -> tuple[str, tuple[str, ...]]:
        """A terminal's bus, and the phases that it is really on."""
        bus, phase, _ = Terminal(name) if name in self._names else Terminal.parse(name)
        real = self._labels.get(bus, {}).get(phase, phase)
        if real not in ("", *PHASES):
            raise InputError(f"phase_labels of bus {bus!r}: {real!r} is not a, b or c")
        return bus, (real,) if real else PHASES

    def _source_voltages(self) -> dict[str, complex]:
        points = [(point, *self._place(point.terminal)) for point in self.model.operating_point]
        own = [(point, phases) for point, bus, phases in points if bus == self.model.source]
        # Smart meters and single-phase equivalents do not give the angles between phases.
        has_angles = len(own) > 1 and any(point.v_ang for point, _ in own)
        return {
            phase: point.v_mag
            * (cmath.rect(1, math.radians(point.v_ang)) if has_angles else PHASE_TURNS[phase])
            for point, phases in own
            for phase in phases
        }

    def _nominal_v(self, nominal_kv: float | None) -> float:
        if not self.source_v:
            if nominal_kv is None:
                raise InputError(
                    "the model has no operating point; give the source's voltage with --nominal-kv"
                )
            self.warnings.append("the model has no operating point, so the export has no loads")
        elif min(map(abs, self.source_v.values())) == 0:
            raise InputError(f"the operating point has no voltage at the source, bus {self.model.source!r}")
        measured_kv = ROOT_3 * max(map(abs, self.source_v.values()), default=0) / 1e3
        return _phase_v(nominal_kv or _rounded(measured_kv))

    def _walk(self, nominal_v: float) -> dict[str, Bus]:
        """From the source outwards. A transformer starts another voltage level, and a regulator does not."""
        source = self.model.source or ""
        buses = {source: Bus(source, nominal_v, 0.0, self._phases_at(source, PHASES))}
        touching: dict[str, list[tuple[str, Line, int, bool]]] = {}
        for number, line in enumerate(self._lines):
            _check(line)
            for near, far, direction in ((line.from_, line.to, 1), (line.to, line.from_, -1)):
                touching.setdefault(near, []).append((far, line, direction, number >= len(self.model.lines)))
        queue = [buses[source]]
        for bus in queue:
            for far, line, direction, changes_level in touching[bus.name]:
                if far not in buses:
                    far_kv = _rounded(bus.nominal_kv * (line.ratio or 1) ** direction)
                    buses[far] = Bus(
                        far,
                        _phase_v(far_kv) if changes_level else bus.nominal_v,
                        bus.shift_deg + direction * (line.shift_deg or 0),
                        self._phases_at(far, _stated_phases(line) or bus.phases),
                    )
                    queue.append(buses[far])
        names = list(dict.fromkeys([source, *self._metered, *self._names]))
        if apart := [name for name in names if name not in buses]:
            self.warnings.append(
                f"left out the buses that no line joins to the source: {', '.join(map(repr, apart[:8]))}"
                + f" and {len(apart) - 8} more" * (len(apart) > 8)
            )
        return {name: buses[name] for name in names if name in buses}

    def _phases_at(self, bus: str, supplied: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(set(self._metered.get(bus, supplied))))

    def _branch(self, line: Line) -> Branch:
        start, end = self.buses[line.from_], self.buses[line.to]
        phases = _stated_phases(line) or tuple(phase for phase in start.phases if phase in end.phases)
        if not phases:
            raise InputError(f"line {line.from_}–{line.to} joins buses that have no phase in common")
        return Branch(line, start, end, phases)

    def _connect_loads(self) -> None:
        supplied_w = 0.0
        for point in self.model.operating_point:
            bus, phases = self._place(point.terminal)
            if bus == self.source.name:
                supplied_w += point.p_w * len(phases)
            elif bus in self.buses and point.terminal not in self.model.unloaded:
                self.buses[bus].injections_va |= dict.fromkeys(phases, complex(point.p_w, point.q_var))
        for shunt in self.model.shunts:
            bus, phases = self._place(shunt.terminal)
            if bus in self.buses:
                self.buses[bus].shunts_s |= dict.fromkeys(phases, complex(shunt.g_s, shunt.b_s))
        loads_w = [1e6 * bus.load_mva.real for bus in self.buses.values()]
        if supplied_w - sum(loads_w) > _UNMETERED_SHARE * max(supplied_w, sum(map(abs, loads_w))):
            self.warnings.append(
                f"the source supplies {supplied_w / 1e3:,.1f} kW and the metered loads take "
                f"{sum(loads_w) / 1e3:,.1f} kW; without the rest, a power flow gives too high voltages"
            )


def _stated_phases(line: Line) -> tuple[str, ...]:
    return tuple(line.phase_matrix.phases) if line.phase_matrix else ()


def _check(line: Line) -> None:
    phases, matrix = _stated_phases(line), line.phase_matrix
    squares = (matrix.r_ohm, matrix.x_ohm) if matrix else ()
    sizes = {size for square in squares for size in (len(square), *map(len, square))}
    faults = {
        "joins a bus to itself": line.from_ == line.to,
        "has no impedance": line.r_ohm == line.x_ohm == 0,
        "has a ratio outside 0.001 to 1000": line.ratio is not None and not 1e-3 <= line.ratio <= 1e3,
        "has phases that are not different letters of abc": len({*phases} & {*PHASES}) != len(phases),
        "has a phase matrix that does not fit its phases": any(not 0 < size == len(phases) for size in sizes),
    }
    if fault := next((fault for fault, holds in faults.items() if holds), None):
        raise InputError(f"line {line.from_}–{line.to} {fault}")


def _rounded(kilovolts: float) -> float:
    return float(f"{kilovolts:.3g}")


def _phase_v(line_kv: float) -> float:
    return line_kv * 1e3 / ROOT_3
