"""The one path from a model message, of any release, back to a network."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamid._core import messages
from streamid._core.caching import cached_property
from streamid._core.errors import InputError
from streamid._core.frames import PHASES, Terminal
from streamid._core.settings import Method
from streamid._network.elements import Element, Line, Port, Shunt, Switch
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.network import Bus, Network
from streamid._network.ratio_lines import EquivalentTransformer, RatioLine
from streamid._network.topology import breadth_first

Conductors = tuple[int, ...]


def _numbered(phases: Iterable[str]) -> Conductors:
    return tuple(PHASES.index(phase) + 1 for phase in phases)


def is_of_records(model: messages.Model) -> bool:
    """Whether its buses are the records', and its terminals devices."""
    return model.method == Method.RECORDS


class ModelPlaces:
    """Which conductors of which bus a model's terminals and branches are on."""

    def __init__(self, model: messages.Model) -> None:
        self._model, self._lines = model, [*model.lines, *model.transformers]
        lines = {frozenset((line.from_, line.to)) for line in self._lines}
        # A closed switch between the ends of a line is in that line.
        self.switches = [
            one for one in model.switches if not (one.closed and frozenset((one.from_, one.to)) in lines)
        ]
        ends = [
            *((one.from_, one.to) for one in self._lines),
            *((one.from_, one.to) for one in self.switches),
        ]
        self.joined = dict.fromkeys(bus for pair in ends for bus in pair)
        self._labels = {labels.device or labels.bus: labels.mapping for labels in model.phase_labels}
        self._meters = {meter.device: meter for meter in model.meters}
        self.equivalent = not any(line.phase_matrix for line in self._lines) and not any(
            self._parsed(name).phase for name in model.terminals
        )
        self._whole = (1,) if self.equivalent else _numbered(PHASES)

    def _parsed(self, name: str) -> Terminal:
        return Terminal(name) if name in self.joined or name in self._meters else Terminal.parse(name)

    def of_terminal(self, name: str) -> Port:
        """Where a device's terminal really is. One that names no phase is on them all."""
        device, phase, _ = self._parsed(name)
        real = self._labels.get(device, {}).get(phase, phase)
        # A single-phase meter need not name its phase.
        real = real or (self._meters[device].phase or "" if device in self._meters else "")
        if real not in ("", *PHASES):
            raise InputError(f"phase_labels of bus {device!r}: {real!r} is not a, b or c")
        bus = self._meters[device].bus if device in self._meters else device
        return Port(bus, _numbered(real) or self._whole)

    def reads_injection(self, terminal: str) -> bool:
        """As opposed to the current in one element."""
        meter = self._meters.get(self._parsed(terminal).bus)
        return meter is None or not meter.element

    def of_shunt(self, name: str) -> Port:
        """A shunt of the records goes by its bus and not by a device."""
        if not is_of_records(self._model):
            return self.of_terminal(name)
        bus, phase, _ = Terminal(name) if name in self.joined else Terminal.parse(name)
        return Port(bus, _numbered(phase) or self._whole)

    @cached_property
    def metered(self) -> list[Port]:
        return [self.of_terminal(name) for name in self._model.terminals]

    @cached_property
    def _at_buses(self) -> dict[str, Conductors]:
        """A bus of which nothing says more has the conductors that lead to it."""
        stated = (
            Port(bus, _numbered(line.phase_matrix.phases))
            for line in self._lines
            if line.phase_matrix
            for bus in (line.from_, line.to)
        )
        known: dict[str, Conductors] = {}
        # A meter that the records place may read only some phases of its bus.
        for bus, conductors in stated if is_of_records(self._model) else self.metered:
            known[bus] = tuple(sorted({*known.get(bus, ()), *conductors}))
        closed = [(one.from_, one.to) for one in self._lines]
        closed += [(one.from_, one.to) for one in self.switches if one.closed]
        for near, far, k in breadth_first(closed, self._model.source or ""):
            matrix = self._lines[k].phase_matrix if k < len(self._lines) else None
            known.setdefault(
                far, _numbered(sorted(matrix.phases)) if matrix else known.get(near, self._whole)
            )
        return known

    def between(self, a: str, b: str) -> Conductors:
        if self.equivalent:
            return self._whole
        at_a, at_b = (self._at_buses.get(bus, self._whole) for bus in (a, b))
        return tuple(conductor for conductor in at_a if conductor in at_b)


def network_of(model: messages.Model) -> EstimatedNetwork:
    """The model's `lines` and `transformers` in their order, then its switches, and a shunt per bus.

    The buses are the source, those with a meter, and the rest. Switches are ideal.
    """
    places = ModelPlaces(model)
    elements: list[Element] = [_line(places, line, RatioLine) for line in model.lines]
    elements += (_line(places, line, EquivalentTransformer) for line in model.transformers)
    deviations = {
        index: Deviation(line.r_std_ohm, line.x_std_ohm)
        for index, line in enumerate((*model.lines, *model.transformers))
        if line.r_std_ohm is not None and line.x_std_ohm is not None
    }
    for switch in places.switches:
        conductors = places.between(switch.from_, switch.to)
        start, end = Port(switch.from_, conductors), Port(switch.to, conductors)
        ideal = Switch(switch.name, start, end, np.zeros((len(conductors),) * 2, complex))
        blown = frozenset((0, c) for c in conductors if PHASES[c - 1] in switch.open_phases)
        elements.append(replace(ideal, opened=blown) if switch.closed else ideal.switched(False))
    shunts = list(_shunts(places, model.shunts))
    names = [*filter(None, [model.source]), *(port.bus for port in places.metered), *places.joined]
    buses = tuple(map(Bus, dict.fromkeys([*names, *(shunt.port.bus for shunt in shunts)])))
    network = Network(buses, (*elements, *shunts), equivalent=places.equivalent, origin="model")
    return EstimatedNetwork(network, deviations, source=model.source)


def _line(places: ModelPlaces, line: messages.Line, with_ratio: type[RatioLine]) -> Line:
    if given := line.phase_matrix:
        conductors, z_ohm = _numbered(given.phases), np.array(given.r_ohm) + 1j * np.array(given.x_ohm)
    else:
        conductors = places.between(line.from_, line.to)
        z_ohm = complex(line.r_ohm, line.x_ohm) * np.eye(len(conductors), dtype=complex)
    name, start, end = line.name or "", Port(line.from_, conductors), Port(line.to, conductors)
    ratio = cmath.rect(line.ratio or 1.0, math.radians(line.shift_deg or 0.0))
    if ratio == 1 and with_ratio is RatioLine:
        return Line(name, start, end, z_ohm, has_zero_sequence=bool(given))
    ratios = np.full(len(conductors), ratio)
    return with_ratio(name, start, end, z_ohm, ratio=ratios, has_zero_sequence=bool(given))


def _shunts(places: ModelPlaces, shunts: Iterable[messages.Shunt]) -> Iterator[Shunt]:
    at_buses: dict[str, dict[int, complex]] = {}
    for shunt in shunts:
        bus, conductors = places.of_shunt(shunt.terminal)
        own = at_buses.setdefault(bus, {})
        own |= {conductor: own.get(conductor, 0) + complex(shunt.g_s, shunt.b_s) for conductor in conductors}
    for bus, y_s in at_buses.items():
        yield Shunt("", Port(bus, tuple(y_s)), np.diag(list(y_s.values())))
