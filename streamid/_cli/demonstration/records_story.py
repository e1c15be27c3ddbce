"""The demo of the method `records`: five PMUs correct a town's records, and name its switchings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import streamid_sim
from rich.console import Console
from streamid_sim import circuits

from streamid._cli.demonstration.story import RATE_HZ, Story, minutes
from streamid._core.messages import Event, EventKind, Model
from streamid._core.settings import Method
from streamid._io.importers.reference_file import read_reference
from streamid._measurement.records import Meter, Records
from streamid._network.elements import Line, Switch
from streamid._network.phase_wires import positive_sequence_ohm
from streamid._network.sequences import self_less_mutual
from streamid._network.topology import breadth_first, pairs_in_service

ROW = "{:>6}  {:<9} {:>19} {:>19}"
_ROWS_AT_S = (10, 30, 60, 120, 180, 230, 360, 470, 590, 710)
# A switching's onset is dated to within a few frames, and the story's are far further apart.
_SAME_MOMENT_S = 1.0


class Act(NamedTuple):
    """What the simulator does to one line or switch."""

    at_s: float
    element: str
    closes: bool
    told: str

    def is_named_in(self, event: Event) -> bool:
        done, other = (event.closed, event.opened) if self.closes else (event.opened, event.closed)
        return len(done) == 1 and not other and self.element in event.names


ACTS = (
    Act(243.0, "line.tie_east", True, "A load transfer begins: the simulator closes tie_east."),
    Act(303.0, "line.sw_hill", False, "It opens sw_hill, so the hill is fed from the river side."),
    Act(423.0, "line.sw_river", False, "The simulator trips sw_river, which now feeds the hill too."),
    Act(543.0, "line.sw_hill", True, "It closes sw_hill, to feed both from the north."),
)


def sections(records: Records) -> list[list[str]]:
    """The names of the lines from each PMU but the first back to the one before it."""
    network, metered = records.network, [meter.bus for meter in records.meters]
    before = {far: near for near, far, _ in breadth_first(pairs_in_service(network), metered[0])}
    names = {
        frozenset(line.buses): line.name
        for line in network.all(Line).values()
        if not isinstance(line, Switch)
    }
    found = []
    for bus in metered[1:]:
        path = [bus, before[bus]]
        while path[-1] not in metered:
            path.append(before[path[-1]])
        found.append([names[ends] for ends in map(frozenset, pairwise(path)) if ends in names])
    return found


class RecordsStory(Story):
    length_s = 720.0
    method = Method.RECORDS

    def __init__(self, console: Console, seed: int, extra_s: float = 0.0) -> None:
        super().__init__(console)
        town = circuits.TOWN
        network, plant = read_reference(town.master), circuits.as_built(town.master, seed)
        places = (
            Meter(one.device, one.bus, *network.find_elements(one.element or "")) for one in town.meters
        )
        self.records = Records(network, tuple(places))
        schedule = [(circuits.Close if act.closes else circuits.Open)(act.at_s, act.element) for act in ACTS]
        conditions = circuits.Conditions(rate_hz=RATE_HZ)
        self._simulation = circuits.Simulation(
            plant, town.meters, self.length_s + extra_s, schedule, conditions, seed
        )
        self._sections = sections(self.records)
        lines = [line for line in network.all(Line).values() if not isinstance(line, Switch)]
        self._recorded_ohm = {line.name: positive_sequence_ohm(line) for line in lines}
        self._true_ohm = {line.name: self_less_mutual(plant.impedance_ohm(line.name)) for line in lines}
        self._acts_due, self._rows_due_s = list(ACTS), list(_ROWS_AT_S)
        self._models: list[Model] = []
        self._events: list[Event] = []

    def chunks(self, rows: int) -> Iterator[streamid_sim.Recording]:
        for count, chunk in enumerate(self._simulation.chunks(rows)):
            if not count:
                self.start_s = float(chunk.time_s[0])
            yield chunk

    def begin(self, url: str, speed: float) -> None:
        self._say(
            f"A simulated town feeder: {len(self.records.network.buses)} buses and only "
            f"{len(self.records.meters)} PMUs, at up to {speed:g} times real time. streamid has the phasors "
            "and the utility's records, in which every line's length and every load is wrong. "
            "Errors are of the impedances from PMU to PMU, against the simulator's."
        )
        self._invite(url)
        self._say(ROW.format("time", "status", "error of records", "error of model"), "bold")

    def tell(self, message: Model | Event) -> None:
        second = self._second(message.detected_at if isinstance(message, Event) else message.time)
        while self._acts_due and self._acts_due[0].at_s <= second:
            self._say_act(self._acts_due.pop(0))
        if isinstance(message, Event):
            self._say_event(message, "dim" if message.kind is EventKind.REGULATOR_STEP else "bold yellow")
            if second <= self.length_s:
                self._events.append(message)
        elif self._rows_due_s:
            self._models.append(message)
            if round(second) >= self._rows_due_s[0]:
                self._rows_due_s = [due_s for due_s in self._rows_due_s if due_s > round(second)]
                errors = (self._error(ohm, self._sections) for ohm in (self._recorded_ohm, _ohm(message)))
                self._say(ROW.format(minutes(second), message.status, *errors))

    def sum_up(self) -> None:
        self._say("\nSummary", "bold")
        self._say_when_ready(self._models)
        if self._models:
            last = _ohm(self._models[-1])
            single = [[name] for name in self._true_ohm if name in last]
            for what, groups in (
                ("From PMU to PMU", self._sections),
                ("On single lines, which so few PMUs cannot tell apart", single),
            ):
                recorded, corrected = (self._error(ohm, groups) for ohm in (self._recorded_ohm, last))
                self._say(
                    f"{what}, the records are off by {recorded} and the corrected model by {corrected}."
                )
        alarms = [event for event in self._events if event.kind is EventKind.TOPOLOGY_CHANGE]
        for act in ACTS:
            own = (one for one in alarms if abs(self._second(one.time) - act.at_s) < _SAME_MOMENT_S)
            if alarm := next(own, None):
                alarms.remove(alarm)
            elif alarm := next((one for one in alarms if act.is_named_in(one)), None):
                alarms.remove(alarm)  # found later, from the state
            later = [event for event in self._events if alarm and event.refers_to == alarm.id]
            delay_s = self._second(alarm.detected_at) - act.at_s if alarm else 0.0
            done = f"{act.element} {'closed' if act.closes else 'opened'}"
            self._say(f"{done}: {verdict(act, alarm, later, delay_s)}.")
        self._say(f"False alarms: {len(alarms)}.")

    def _say_act(self, act: Act) -> None:
        before, after = (self._simulation.state_at(act.at_s + shift_s) for shift_s in (-0.1, 0.1))
        text, load_kw = act.told, after.unsupplied_kw - before.unsupplied_kw
        if buses := after.unsupplied.keys() ^ before.unsupplied.keys():
            verb = "lose" if load_kw > 0 else "regain"
            text += f" {len(buses)} buses with {abs(load_kw):,.0f} kW of rated load {verb} supply."
        self._say(f"{minutes(act.at_s):>6}  {text}", "cyan")

    def _error(self, ohm: Mapping[str, complex], groups: list[list[str]]) -> str:
        """The root mean square of each group's relative error in its summed impedance."""
        if not groups or any(name not in ohm for names in groups for name in names):
            return "none yet"
        ours, true = (
            np.array([sum(each[name] for name in names) for names in groups])
            for each in (ohm, self._true_ohm)
        )
        return f"{100 * np.sqrt(np.mean(np.abs(ours / true - 1) ** 2)):.1f} %"


def verdict(act: Act, alarm: Event | None, later: Sequence[Event], delay_s: float) -> str:
    """How well an act was reported, by its `alarm` and the `later` events that refer to that."""
    if alarm is None:
        return "missed"
    if alarm.candidates and not alarm.names:
        among = any(act.element in candidate.names for candidate in alarm.candidates)
        naming = f"{'listed' if among else 'not'} among {len(alarm.candidates)} candidates"
    elif alarm.closed or alarm.opened:
        naming = f"named {'correctly' if act.is_named_in(alarm) else 'wrongly'}"
    else:
        naming = "not named"
    for event in later:
        if event.kind is EventKind.RETRACTION:
            naming += ", then retracted"
        elif event.kind is EventKind.TOPOLOGY_IDENTIFIED:
            naming += f", then named {'correctly' if act.is_named_in(event) else 'wrongly'}"
    return f"caught after {delay_s:.2f} s and {naming}"


def _ohm(model: Model) -> dict[str, complex]:
    return {line.name: complex(line.r_ohm, line.x_ohm) for line in model.lines if line.name}
