"""The records' equipment that can be switched: by name for reports, and by place for alarms and models."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from streamid._core.errors import InputError
from streamid._core.frames import PHASES
from streamid._core.messages import Candidate, CapacitorState, Event, Model, SwitchState
from streamid._core.settings import Method
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._network.elements import Capacitor, Line
from streamid._network.network import Network

# The highest probability that a model gives. A switch that no meter sees stays near its prior of 0.993, so
# this takes readings that are some 70 times likelier in the one state than in the other.
CONTRADICTING_PROBABILITY = 0.9999

Place = frozenset[str]


def _place(buses: Iterable[str]) -> Place:
    return frozenset(bus.casefold() for bus in buses)


class Move(NamedTuple):
    """Of the gear with this label. `closed` is None where an alarm does not say which way."""

    label: str
    closed: bool | None
    phases: str

    def __str__(self) -> str:
        verb = {True: "closed", False: "opened", None: "switched"}[self.closed]
        return f"{self.label} {verb}" + f" on phase {listed(self.phases)}" * bool(self.phases)

    def fits(self, told: Move) -> bool:
        return self._replace(closed=told.closed if self.closed is None else self.closed) == told


class Gear(NamedTuple):
    """A line, a switch or a capacitor bank. A line with a fuse in it has the names of both."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    phases: frozenset[str]

    @property
    def label(self) -> str:
        return f"{self.names[0] if self.names else 'line'} ({'–'.join(self.buses)})"

    def is_among(self, names: Iterable[str]) -> bool:
        return not _place(self.names).isdisjoint(_place(names))

    def move(self, closed: bool | None, phases: Iterable[str]) -> Move:
        own = self.phases.intersection(phases)
        return Move(self.label, closed, "" if own == self.phases else "".join(sorted(own)))


class Switchgear:
    """Of one network."""

    def __init__(self, network: Network) -> None:
        self.by_label: dict[str, Gear] = {}
        self._named: defaultdict[str, list[Gear]] = defaultdict(list)
        self._at: defaultdict[Place, list[Gear]] = defaultdict(list)
        for element in network.elements:
            if not isinstance(element, Line | Capacitor):
                continue
            device = element.switch if isinstance(element, Line) else None
            phases = frozenset(map(network.phase_name, element.ports[0].conductors)).intersection(PHASES)
            names = tuple(dict.fromkeys(filter(None, (device, element.name))))
            gear = Gear(names, tuple(dict.fromkeys(element.buses)), phases)
            self.by_label[gear.label] = gear
            self._at[_place(gear.buses)].append(gear)
            kinds = {element.kind.value, "line" if isinstance(element, Line) else "capacitor"}
            bare = {name.partition(".")[2] or name for name in names}
            for spelling in _place([*names, *bare, *(f"{kind}.{name}" for kind in kinds for name in bare)]):
                self._named[spelling].append(gear)

    def reported(self, report: SwitchReport) -> Move:
        """Raises `InputError` unless the report is of one thing in the records."""
        name, found = report.switch, self._named.get(report.switch.casefold(), [])
        if not self.by_label:
            raise InputError("a switch's state needs the grid's records; give a `reference`")
        if not found:
            raise InputError(f"the records have no switch, line or capacitor {name!r}")
        if len(found) > 1:
            raise InputError(f"{name!r} may mean {listed(gear.label for gear in found)}")
        if found[0].phases and (absent := sorted(set(report.phases) - found[0].phases)):
            raise InputError(f"{found[0].label} has no phase {listed(absent)}")
        return found[0].move(report.closed, report.phases)

    def moves(self, alarm: Event, option: Event | Candidate) -> tuple[Move, ...]:
        """What the alarm names, or one of its candidates."""
        return tuple(dict.fromkeys([*self._of_lines(alarm, option), *self._of_banks(alarm, option)]))

    def _of_lines(self, alarm: Event, option: Event | Candidate) -> Iterator[Move]:
        for closed, pairs in ((True, option.closed), (False, option.opened)):
            for pair in pairs:
                there = self._at.get(_place(pair)) or [Gear((), pair, frozenset(PHASES))]
                named = [gear for gear in there if gear.is_among(option.names)]
                yield from (gear.move(closed, alarm.phases) for gear in named or there)

    def _of_banks(self, alarm: Event, option: Event | Candidate) -> Iterator[Move]:
        closed = {Cause.CAPACITOR_ON.value: True, Cause.CAPACITOR_OFF.value: False}.get(alarm.cause or "")
        if option.names:
            banks = [gear for name in option.names for gear in self._named.get(name.casefold(), [])]
            banks = [
                gear for gear in banks if len(gear.buses) == 1 and _place(gear.buses) <= _place(alarm.buses)
            ]
        else:
            banks = self._at.get(_place(alarm.buses[:1]), []) if closed is not None else []
        return (gear.move(closed, alarm.phases) for gear in banks)

    def evident(self, model: Model) -> dict[str, bool]:
        """Whether each gear is closed, for those whose state the readings behind a ready model prove."""
        if model.status != "ready":
            return {}
        if model.method == Method.RECORDS:
            states: list[tuple[tuple[str, ...], SwitchState | CapacitorState]] = [
                *(((one.from_, one.to), one) for one in model.switches if not one.open_phases),
                *(((bank.bus,), bank) for bank in model.capacitors),
            ]
            return {
                gear.label: state.closed
                for buses, state in states
                if state.probability >= CONTRADICTING_PROBABILITY
                for gear in self._at.get(_place(buses), [])
                if gear.is_among([state.name])
            }
        # The other methods find their lines in the data alone, and only between metered buses.
        metered = _place([*model.terminals, *(name.rpartition(".")[0] for name in model.terminals)])
        lines = {_place((line.from_, line.to)) for line in (*model.lines, *model.transformers)}
        return {
            there[0].label: place in lines
            for place, there in self._at.items()
            if len(place) == 2 and len(there) == 1 and place <= metered and not model.hidden
        }


@lru_cache(maxsize=64)
def switchgear_of(network: Network) -> Switchgear:
    """Grids may share their records, and those may be large."""
    return Switchgear(network)
