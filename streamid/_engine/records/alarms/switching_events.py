"""Switchings of a grid with records, as events with a sentence for the operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamid._core.caching import cached_property
from streamid._core.messages import Candidate, Event, EventKind, Pair
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
from streamid._engine.records.alarms.open_alarms import NAMING_PROBABILITY
from streamid._engine.records.description.equipment_states import called
from streamid._engine.reporting.events import clock_time, new_event
from streamid._estimation.records.states.operations import Operation, Switching, applied, poles_now
from streamid._network.elements import Capacitor, Line
from streamid._network.nodal import NodalEquations
from streamid._network.switch_states import SwitchStates, all_poles, closed_branches

_MOST_CANDIDATES = 5


def switching_between(equations: NodalEquations, before: SwitchStates, after: SwitchStates) -> Switching:
    changed = sorted({index for index, _ in before.items() ^ after.items()})
    return tuple(Operation(index, poles_now(equations.network, after, index)) for index in changed)


@dataclass(frozen=True, eq=False)
class Told:
    """A `switching` from the states `before`, in the records' own terms."""

    equations: NodalEquations
    before: SwitchStates
    switching: Switching

    def _closes(self, operation: Operation) -> bool:
        return len(operation.poles) < len(poles_now(self.equations.network, self.before, operation.element))

    def _phases(self, operation: Operation) -> list[str]:
        network, (index, poles) = self.equations.network, operation
        moved, element = poles ^ poles_now(network, self.before, index), network.elements[index]
        return sorted(
            network.phase_name(element.ports[0].conductors[k]) for k in moved if moved != all_poles(element)
        )

    def pairs(self, closed: bool) -> list[Pair]:
        elements = (
            (self.equations.network.elements[one.element], self._closes(one)) for one in self.switching
        )
        return [
            (line.start.bus, line.end.bus)
            for line, closes in elements
            if isinstance(line, Line) and closes == closed
        ]

    @property
    def names(self) -> list[str]:
        elements = [self.equations.network.elements[index] for index, _ in self.switching]
        names = (
            name for one in elements for name in (one.switch if isinstance(one, Line) else None, one.name)
        )
        return list(dict.fromkeys(filter(None, names)))

    @property
    def buses(self) -> list[str]:
        return list(
            dict.fromkeys(
                bus for index, _ in self.switching for bus in self.equations.network.elements[index].buses
            )
        )

    @property
    def cause(self) -> Cause:
        if all(isinstance(self.equations.network.elements[index], Capacitor) for index, _ in self.switching):
            return Cause.CAPACITOR_ON if self._closes(self.switching[0]) else Cause.CAPACITOR_OFF
        return Cause.SWITCHING

    @property
    def phases(self) -> list[str]:
        return sorted({phase for operation in self.switching for phase in self._phases(operation)})

    def __str__(self) -> str:
        def told(operation: Operation) -> str:
            element, phases = self.equations.network.elements[operation.element], self._phases(operation)
            verbs = (
                ("was switched off", "was switched on")
                if isinstance(element, Capacitor)
                else ("opened", "closed")
            )
            return (
                f"{called(element)} {verbs[self._closes(operation)]}"
                + f" on phase {listed(phases)}" * bool(phases)
            )

        return " and ".join(map(told, self.switching))

    @cached_property
    def supply(self) -> tuple[list[str], list[str]]:
        """The buses that lost it on some phase, and those that got it back."""
        equations, after = self.equations, applied(self.equations.network, self.before, self.switching)
        had, has = (
            replace(equations, closed=closed_branches(equations, states)).supplied
            for states in (self.before, after)
        )
        buses = np.array([bus for bus, _ in equations.nodes], object)
        lost, regained = (
            list(dict.fromkeys(buses[nodes[: len(buses)]])) for nodes in (had & ~has, has & ~had)
        )
        return lost, regained

    @property
    def fields(self) -> dict[str, Any]:
        lost, regained = self.supply
        return {
            "closed": self.pairs(closed=True),
            "opened": self.pairs(closed=False),
            "buses": list(dict.fromkeys([*self.buses, *lost, *regained])),
            "phases": self.phases,
            "names": self.names,
            "cause": self.cause.value,
            "lost_supply": lost,
            "regained_supply": regained,
        }


def _of_supply(fields: dict[str, Any], load_w: tuple[float, float] | None) -> str:
    text = ""
    for k, verb in enumerate(("lost", "regained")):
        if buses := fields[f"{verb}_supply"]:
            which = (
                f"bus{'es' * (len(buses) > 1)} {listed(buses)}" if len(buses) <= 3 else f"{len(buses)} buses"
            )
            text += f"; {which}{f' with about {load_w[k] / 1e3:,.0f} kW' if load_w else ''} {verb} supply"
            fields[f"{verb}_load_w"] = round(load_w[k], 0) if load_w else None
    return text


def of_jump(
    grid: str,
    options: Sequence[Told],
    probabilities: Sequence[float],
    load_w: tuple[float, float],
    onset_s: float,
    now_s: float,
) -> Event:
    """Named if the first option is all but sure; otherwise with what all the candidates share.

    A named alarm keeps its rivals too: a broken jumper beside a switch is rare, and looks the same.
    """
    fields, at = options[0].fields, clock_time(onset_s)
    shown = list(zip(options, probabilities, strict=True))[:_MOST_CANDIDATES]
    fields["candidates"] = [
        Candidate(
            closed=one.pairs(closed=True),
            opened=one.pairs(closed=False),
            names=one.names,
            probability=round(chance, 4),
        )
        for one, chance in shown
        if len(shown) > 1
    ]
    if probabilities[0] >= NAMING_PROBABILITY:
        text = f"{options[0]} at {at}{_of_supply(fields, load_w)}"
        if len(shown) > 1:
            text += f"; if not, then {' or '.join(str(one) for one, _ in shown[1:3])}"
        return new_event(grid, EventKind.TOPOLOGY_CHANGE, onset_s, now_s, text, **fields)
    for name in ("closed", "opened", "names", "phases", "lost_supply", "regained_supply"):
        others = [set(option.fields[name]) for option, _ in shown[1:]]
        fields[name] = [item for item in fields[name] if all(item in other for other in others)]
    ends = (bus for option, _ in shown for bus in option.buses)
    fields["buses"] = list(dict.fromkeys([*ends, *fields["lost_supply"], *fields["regained_supply"]]))
    fields["cause"] = (
        options[0].cause.value
        if all(one.cause is options[0].cause for one, _ in shown)
        else Cause.SWITCHING.value
    )
    guesses = "; or ".join(f"{one} ({chance:.0%})" for one, chance in shown)
    text = (
        f"the topology changed at {at}{_of_supply(fields, load_w)}; the meters cannot tell which: {guesses}"
    )
    return new_event(grid, EventKind.TOPOLOGY_CHANGE, onset_s, now_s, text, **fields)


def of_state(grid: str, told: Told, now_s: float) -> Event:
    fields = told.fields
    text = f"{told} at some time before {clock_time(now_s)}{_of_supply(fields, None)}"
    return new_event(grid, EventKind.TOPOLOGY_CHANGE, now_s, now_s, text, **fields)


def of_identification(alarm: Event, told: Told, now_s: float) -> Event:
    text = f"the change of {clock_time(alarm.time)} is identified: {told}"
    return new_event(
        alarm.grid, EventKind.TOPOLOGY_IDENTIFIED, alarm.time, now_s, text, refers_to=alarm.id, **told.fields
    )


def of_retraction(alarm: Event, truth: str, now_s: float) -> Event:
    text = f"the topology alarm of {clock_time(alarm.time)} is retracted: later data show that {truth}"
    fields = {"buses": alarm.buses, "names": alarm.names, "refers_to": alarm.id}
    return new_event(alarm.grid, EventKind.RETRACTION, alarm.time, now_s, text, **fields)
