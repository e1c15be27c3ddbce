"""What a model finds wrong with the records, as changes to their elements."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamid._core import messages
from streamid._core.arrays import Complexes
from streamid._core.caching import cached_property
from streamid._core.errors import InputError
from streamid._core.frames import PHASES
from streamid._core.wording import listed
from streamid._network.elements import Element, Line, Load, Port, Switch
from streamid._network.from_model import is_of_records
from streamid._network.network import Network
from streamid._network.phase_wires import closed_phases, phase_impedance, positive_sequence_ohm
from streamid._network.sequences import self_less_mutual
from streamid._network.switch_states import all_poles, open_poles, with_open_poles
from streamid._network.topology import breadth_first

# The level of the intervals that the manual and the report give.
_LEAST_PROBABILITY = 0.95

Evidence = messages.Difference | messages.PhaseLabels | messages.Stray


@dataclass(frozen=True, eq=False)
class ImpedanceEdit:
    """`z_ohm` is over all the line's conductors, as in the records."""

    index: int
    recorded: Line
    z_ohm: Complexes
    estimate: messages.Line

    def applied(self, line: Element) -> Element:
        assert isinstance(line, Line)
        return replace(line, z_ohm=self.z_ohm, has_impedance=True)

    @property
    def sequence_changes_ohm(self) -> tuple[complex, complex]:
        """Positive and zero, of the transposed line that is nearest to the change."""
        change = self.z_ohm - self.recorded.z_ohm
        positive = self_less_mutual(change)
        return positive, complex(3 * change.diagonal().mean() - 2 * positive)

    @property
    def remark(self) -> str:
        was, now = positive_sequence_ohm(self.recorded.switched(True)), self.estimate
        return (
            f"R {was.real:.4g} -> {_with_deviation(now.r_ohm, now.r_std_ohm)}, "
            f"X {was.imag:.4g} -> {_with_deviation(now.x_ohm, now.x_std_ohm)}"
        )


@dataclass(frozen=True, eq=False)
class StateEdit:
    """`poles` are the places of the conductors that are open."""

    index: int
    recorded: Line
    poles: frozenset[int]
    probability: float | None

    def applied(self, line: Element) -> Element:
        return with_open_poles(line, self.poles)

    @property
    def is_partial(self) -> bool:
        return bool(self.poles) and not self.poles >= all_poles(self.recorded)

    @property
    def remark(self) -> str:
        state = "open on some phases" if self.is_partial else "open" if self.poles else "closed"
        return f"found {state}" + (f", with probability {self.probability:.4g}" if self.probability else "")


@dataclass(frozen=True, eq=False)
class PhaseEdit:
    """A load, a generator or a service line moves from the conductor `old` to `new`."""

    index: int
    recorded: Line | Load
    old: int
    new: int
    labels: messages.PhaseLabels

    def moved(self, conductors: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.new if conductor == self.old else conductor for conductor in conductors)

    def applied(self, element: Element) -> Element:
        if isinstance(element, Line):
            start, end = (Port(bus, self.moved(conductors)) for bus, conductors in element.ports)
            return replace(element, start=start, end=end)
        assert isinstance(element, Load)
        return replace(element, legs=tuple((a, b) for a, b in map(self.moved, element.legs)))

    @property
    def remark(self) -> str:
        misfits = ", ".join(f"{phase} {volts:.3g} V" for phase, volts in self.labels.residual_v.items())
        return f"phase {PHASES[self.old - 1]} -> {PHASES[self.new - 1]}" + f" (RMS misfit: {misfits})" * bool(
            misfits
        )


Edit = ImpedanceEdit | StateEdit | PhaseEdit


def _with_deviation(ohms: float, deviation: float | None) -> str:
    return f"{ohms:.4g}{'' if deviation is None else f' +/- {deviation:.2g}'} ohm"


@dataclass(frozen=True, eq=False)
class Correction:
    """One thing that is wrong. Where it has no `edits`, `obstacle` says why a person must mend it."""

    title: str
    summary: str
    buses: tuple[str, ...]
    evidence: Evidence
    edits: tuple[Edit, ...] = ()
    obstacle: str | None = None


def corrected(records: Network, corrections: list[Correction]) -> Network:
    changed: dict[int, Element] = {}
    for edit in (edit for correction in corrections for edit in correction.edits):
        changed[edit.index] = edit.applied(changed.get(edit.index, edit.recorded))
    return records.with_elements(changed)


def corrections_of(model: messages.Model, records: Network) -> list[Correction]:
    """A model that is learning has none. Records that are not the model's are refused."""
    if not is_of_records(model):
        raise InputError(
            f"this model is by the method {model.method!r}; corrections need one by --method records"
        )
    matcher = RecordsMatch(model, records)
    for line in model.lines:
        matcher.line(line.name, (line.from_, line.to))
    return list(matcher.corrections()) if model.status == "ready" else []


def _foreign(what: str) -> InputError:
    return InputError(f"its {what} is not in the records; give the --reference that the model was made with")


class RecordsMatch:
    """Finds the records' elements that a model speaks of."""

    def __init__(self, model: messages.Model, records: Network) -> None:
        self._model, self._records = model, records
        self._at_bus: dict[str, list[int]] = {}
        for index, element in enumerate(records.elements):
            for bus in set(element.buses):
                self._at_bus.setdefault(bus, []).append(index)
        self._meters = {meter.device: meter for meter in model.meters}

    def line(self, name: str | None, ends: messages.Pair) -> tuple[int, Line]:
        """Names need not be unique, so the ends count too. Of twins, one in service is taken."""
        found = [
            (index, line)
            for index in self._at_bus.get(ends[0], [])
            if isinstance(line := self._records.elements[index], Line)
            and line.name == (name or "")
            and set(line.buses) == set(ends)
        ]
        if not found:
            raise _foreign(f"line {name or ''!r} from bus {ends[0]!r} to {ends[1]!r}")
        return max(found, key=lambda one: one[1].in_service)

    def corrections(self) -> Iterator[Correction]:
        for difference in self._model.differences or ():
            yield self._stretch(difference) if difference.kind == "impedance" else self._state(difference)
        yield from (
            self._phase(labels) for labels in self._model.phase_labels if labels.load or labels.device
        )
        for stray in self._model.strays:
            yield Correction(
                f"Meter {stray.device} is not at bus {stray.bus}",
                stray.summary,
                tuple(filter(None, (stray.bus, stray.likely_bus))),
                stray,
                obstacle=f"it may be at or near bus {stray.likely_bus}, but its service line is not known"
                if stray.likely_bus
                else "it is fed from outside these records",
            )

    @cached_property
    def _estimates(self) -> dict[str | None, list[messages.Line]]:
        found: dict[str | None, list[messages.Line]] = {}
        for line in self._model.lines:
            found.setdefault(line.name, []).append(line)
        return found

    def _stretch(self, difference: messages.Difference) -> Correction:
        names, estimates = difference.lines or [difference.name or ""], []
        for name in dict.fromkeys(names):
            estimates += self._estimates.get(name or None, [])
        if len(estimates) > len(names) or not estimates:
            estimates = _path(estimates, difference.ends)
        edits = tuple(map(self._impedance, estimates))
        return Correction(
            f"Impedance from bus {difference.ends[0]} to {difference.ends[1]}",
            difference.summary,
            difference.ends,
            difference,
            edits,
            None if edits else f"the model does not tell which lines are meant by {listed(names)}",
        )

    def _impedance(self, estimate: messages.Line) -> ImpedanceEdit:
        """The change goes on the phase conductors, so that a neutral stays as it is recorded."""
        index, recorded = self.line(estimate.name, (estimate.from_, estimate.to))
        line = self.conducting(recorded, estimate)
        places, z_ohm = closed_phases(line), recorded.z_ohm.astype(complex)
        if matrix := estimate.phase_matrix:
            parts = (matrix.r_ohm, matrix.x_ohm)
            if {*map(len, parts), *(len(row) for part in parts for row in part)} != {len(places)}:
                raise InputError(f"line {estimate.name!r} has a phase matrix that does not fit its phases")
            change = np.array(matrix.r_ohm) + 1j * np.array(matrix.x_ohm) - phase_impedance(line)
        else:
            change = (complex(estimate.r_ohm, estimate.x_ohm) - positive_sequence_ohm(line)) * np.eye(
                len(places)
            )
        z_ohm[np.ix_(places, places)] += change
        return ImpedanceEdit(index, recorded, z_ohm, estimate)

    def conducting(self, recorded: Line, estimate: messages.Line) -> Line:
        """The records' line, closed on the phases that the estimate is of."""
        if not estimate.phase_matrix:
            return recorded.switched(True)
        return with_open_poles(
            recorded, self._poles(recorded, set(PHASES) - set(estimate.phase_matrix.phases))
        )

    def _poles(self, line: Line, phases: set[str]) -> frozenset[int]:
        names = map(self._records.phase_name, line.start.conductors)
        return frozenset(place for place, phase in enumerate(names) if phase in phases)

    def _state(self, difference: messages.Difference) -> Correction:
        index, line = self.line(difference.name, difference.ends)
        name = line.name if isinstance(line, Switch) else line.switch or line.name
        own = (s for s in self._model.switches if s.name == name and {s.from_, s.to} == set(line.buses))
        left = [
            one for one in self._estimates.get(line.name or None, []) if {one.from_, one.to} == {*line.buses}
        ]
        if state := next(own, None):
            poles = self._poles(line, set(state.open_phases)) if state.closed else all_poles(line)
        elif left:
            poles = open_poles(self.conducting(line, left[0]))
        else:
            poles = all_poles(line) if difference.kind == "missing" else frozenset()
        edit = StateEdit(index, line, poles, state.probability if state else None)
        is_sure = state is None or state.probability >= _LEAST_PROBABILITY
        return Correction(
            f"State of {name or '-'.join(line.buses)}",
            difference.summary,
            difference.ends,
            difference,
            (edit,) if is_sure else (),
            None if is_sure else f"it is only {edit.remark}",
        )

    def _phase(self, labels: messages.PhaseLabels) -> Correction:
        here = {k: self._records.elements[k] for k in self._at_bus.get(labels.bus, [])}
        loads = {k: one for k, one in here.items() if isinstance(one, Load)}
        load = next((one for one in loads.values() if one.name == labels.load), None)
        if labels.load is None:
            moves = listed(f"{real}, not {label}" for label, real in labels.mapping.items())
            summary = f"Meter {labels.device} at bus {labels.bus} is on phase {moves}."
            obstacle = "it is not known which of the records' loads it reads"
            return Correction(f"Phase of meter {labels.device}", summary, (labels.bus,), labels, (), obstacle)
        if load is None:
            raise _foreign(f"load {labels.load!r} at bus {labels.bus!r}")
        if not {*labels.mapping.values()} <= {*PHASES}:
            raise InputError(f"phase_labels of load {labels.load!r}: a phase is not a, b or c")
        phases = [self._records.phase_name(c) for c in load.ports[0].conductors if c <= len(PHASES)]
        real = [labels.mapping.get(phase, phase) for phase in phases]
        found = Correction(
            f"Phase of {load.name}",
            f"The meter{f' {labels.device}' * bool(labels.device)} at bus {labels.bus} shows {load.name} on "
            f"phase {listed(real)}; the records have it on {listed(phases)}.",
            (labels.bus,),
            labels,
        )
        if len(phases) != 1 or real == phases:
            return replace(found, obstacle="the records do not have it on that one phase")
        old, new = (PHASES.index(one[0]) + 1 for one in (phases, real))
        # A meter that reads the whole bus has the home's solar roof behind it too.
        meter = self._meters.get(labels.device or "")
        others = {one.load for one in self._model.phase_labels} - {load.name}
        whole_bus = meter is not None and meter.element is None
        moving: dict[int, Line | Load] = {
            k: one
            for k, one in loads.items()
            if one is load or (whole_bus and one.legs == load.legs and one.name not in others)
        }
        bus = labels.bus
        while new not in self._wired(bus):
            rest = [k for k in self._at_bus[bus] if k not in moving]
            service = self._records.elements[rest[0]] if len(rest) == 1 else None
            if not isinstance(service, Line) or len(closed_phases(service)) != 1 or service.opened:
                return replace(found, obstacle=f"in the records phase {real[0]} does not reach bus {bus}")
            moving[rest[0]] = service
            bus = service.end.bus if service.start.bus == bus else service.start.bus
        return replace(found, edits=tuple(PhaseEdit(k, one, old, new, labels) for k, one in moving.items()))

    def _wired(self, bus: str) -> set[int]:
        elements = (self._records.elements[k] for k in self._at_bus[bus])
        ports = (port for one in elements if not isinstance(one, Load) for port in one.ports)
        return {conductor for port in ports if port.bus == bus for conductor in port.conductors}


def _path(lines: list[messages.Line], ends: messages.Pair) -> list[messages.Line]:
    """Of lines that share their names, those that lead from one end to the other."""
    feeding = {far: (near, k) for near, far, k in breadth_first([(x.from_, x.to) for x in lines], ends[0])}
    bus, path = ends[1], []
    while bus in feeding:
        bus, k = feeding[bus]
        path.append(lines[k])
    return path[::-1]
