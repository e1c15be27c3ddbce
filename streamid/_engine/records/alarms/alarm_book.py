"""What the operator has been told of a grid's switches, squared with what later data show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from streamid._core.messages import Event
from streamid._detection.records.jump_monitor import Finding
from streamid._engine.records.alarms import switching_events
from streamid._engine.records.alarms.open_alarms import NAMING_PROBABILITY, OpenAlarm
from streamid._engine.records.alarms.switching_events import Told, switching_between
from streamid._estimation.records.states.operations import applied
from streamid._network.nodal import NodalEquations
from streamid._network.switch_states import SwitchStates

# A state that is found to be otherwise within this time of an alarm overturns it; later it is a new change.
_OVERTURN_S = 30.0


@dataclass(eq=False)
class AlarmBook:
    """`newest` is the last alarm, with the states before it."""

    grid: str
    open: tuple[OpenAlarm, ...] = ()
    newest: tuple[Event, SwitchStates] | None = None

    def of_finding(self, finding: Finding) -> Event:
        best, probabilities = finding.verdict.outcomes[0], finding.verdict.probabilities
        equations, before = best.at.channels.equations, best.before.states
        network, switchings = (
            equations.network,
            tuple(outcome.switching for outcome in finding.verdict.outcomes),
        )
        options = [Told(equations, before, switching) for switching in switchings]
        undone = next((alarm for alarm in self.open if set(alarm.undoing) == set(best.switching)), None)
        if undone:
            # Whichever of that alarm's candidates it was has been switched back.
            after = best.states
            options = [
                Told(equations, states, switching_between(equations, states, after))
                for states in undone.states(network, before)
            ]
            order = sorted(range(len(options)), key=lambda k: -undone.now[k])
            options, probabilities = [options[k] for k in order], tuple(undone.now[k] for k in order)
        event = switching_events.of_jump(
            self.grid, options, probabilities, best.load_w, finding.onset_s, finding.decided_s
        )
        self.open = tuple(alarm for alarm in self.open if alarm.holds(network, best.states))
        if not undone and probabilities[0] < NAMING_PROBABILITY:
            self.open += (OpenAlarm.of(event, switchings, probabilities, network, before),)
        self.newest = event, before
        return event

    def of_refresh(
        self,
        equations: NodalEquations,
        told: SwitchStates,
        found: SwitchStates,
        alarms: tuple[OpenAlarm, ...],
        now_s: float,
    ) -> Iterator[Event]:
        """`found` are the states by the learner, and `alarms` the open ones as it has weighed them."""
        network, self.open = equations.network, tuple(alarm for alarm in alarms if not alarm.is_settled)
        for alarm in (alarm for alarm in alarms if alarm.is_settled):
            before, option = applied(network, told, alarm.undoing), alarm.options[alarm.likeliest]
            yield switching_events.of_identification(alarm.event, Told(equations, before, option), now_s)
            told = applied(network, before, option)
        if found == told:
            return
        change = switching_between(equations, told, found)
        alarm_event, earlier = self.newest or (None, told)
        before = dict(earlier)
        named = {index for index, _ in switching_between(equations, before, told)}
        self.newest = None
        if alarm_event and now_s - alarm_event.time < _OVERTURN_S and named & {index for index, _ in change}:
            truth = switching_between(equations, before, found)
            if alarm_event.names or not truth:
                yield switching_events.of_retraction(
                    alarm_event, "it named the wrong switch" if truth else "nothing was switched", now_s
                )
            if truth:
                yield switching_events.of_identification(alarm_event, Told(equations, before, truth), now_s)
        else:
            yield switching_events.of_state(self.grid, Told(equations, told, change), now_s)
