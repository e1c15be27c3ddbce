"""What happened, as events with a sentence for the operator."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from streamid._core.frames import Terminal
from streamid._core.ids import stable_id
from streamid._core.messages import Candidate, Event, EventKind, Pair
from streamid._core.wording import listed
from streamid._detection.drift.cumulative_drift import Drifted
from streamid._detection.hypotheses.explanation import SENSOR_CAUSES, Cause, Explanation
from streamid._detection.unmetered.impedance_change import Shift
from streamid._detection.unmetered.supply import Supply
from streamid._detection.verdict import Change, Lost
from streamid._engine.reporting.differences import Comparison
from streamid._estimation.likelihood.structure import Conductors, Topology

# An alarm is taken as borne out once a model has been ready on this many blocks that followed it.
_BLOCKS_TO_CONFIRM = 120


def clock_time(time_s: float) -> str:
    """
    >>> clock_time(1767276127.24)
    '14:02:07.24 UTC'
    """
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time_s, 2) % 86400)
    return f"{moment:%H:%M:%S}.{round(moment.microsecond / 1e4):02d} UTC"


def _sentence(text: str) -> str:
    is_name = "." in text.split()[0]  # such as `line.sw4`, which stays as the records spell it
    return f"{text[0] if is_name else text[0].upper()}{text[1:]}."


def new_event(
    grid: str, kind: EventKind, onset_s: float, decided_s: float, text: str, *apart: str, **fields: Any
) -> Event:
    """`apart` tells its id from those of events at the same time and buses."""
    onset_s, decided_s = round(onset_s, 6), round(decided_s, 6)
    identity = stable_id(grid, kind, onset_s, decided_s, fields.get("buses"), *apart)
    summary = _sentence(text)
    return Event(
        grid=grid, id=identity, kind=kind, time=onset_s, detected_at=decided_s, summary=summary, **fields
    )


def _on_phases(phases: list[str]) -> str:
    return f" on phase{'s' * (len(phases) > 1)} {listed(phases)}" if phases else ""


@dataclass(frozen=True)
class _Switching:
    closed: frozenset[Pair]
    opened: frozenset[Pair]
    phases: tuple[str, ...] = ()  # where the lines concerned are switched in part

    @classmethod
    def between(cls, before: Conductors, after: Conductors) -> _Switching:
        closed, opened = (frozenset(ends for ends, _ in some) for some in (after - before, before - after))
        partly = any(ends in closed | opened for ends, _ in before & after)
        return cls(closed, opened, tuple(sorted({phase for _, phase in before ^ after})) if partly else ())

    @property
    def pairs(self) -> list[Pair]:
        return [*sorted(self.closed), *sorted(self.opened)]

    def told(self, records: Comparison) -> str:
        states = [(pair, "closed" if pair in self.closed else "opened") for pair in self.pairs]
        text = " and ".join(f"{records.called(pair, switched=True)} {state}" for pair, state in states)
        return text + _on_phases(list(self.phases))


@dataclass
class OpenAlarm:
    """A topology alarm that later data may yet name, bear out or overturn."""

    event: Event
    before: Conductors | None
    switched: Conductors


class Reporter:
    """Writes one grid's events, and remembers what the operator has been told."""

    def __init__(self, grid: str, records: Comparison) -> None:
        self._grid, self.records = grid, records
        self._told: Conductors | None = None
        self._alarm: OpenAlarm | None = None
        self._faults: dict[str, Event] = {}
        self._cut = False
        self._terminals: tuple[Terminal, ...] = ()

    @property
    def faulty(self) -> list[str]:
        return list(self._faults)

    def _event(self, kind: EventKind, onset_s: float, decided_s: float, text: str, **fields: Any) -> Event:
        return new_event(self._grid, kind, onset_s, decided_s, text, **fields)

    def _names(self, pairs: list[Pair]) -> list[str]:
        names = (
            name for pair in pairs for name in (self.records.switch_name(pair), self.records.line_name(pair))
        )
        return list(filter(None, names))

    def _fields(self, switching: _Switching, others: tuple[Pair, ...] = ()) -> dict[str, Any]:
        return {
            "closed": sorted(switching.closed),
            "opened": sorted(switching.opened),
            "phases": list(switching.phases),
            "buses": list(dict.fromkeys(bus for pair in [*switching.pairs, *others] for bus in pair)),
            "names": self._names(switching.pairs),
        }

    def _raise(self, event: Event, after: Conductors | None, switched: Conductors = frozenset()) -> Event:
        self._alarm, self._told = OpenAlarm(event, self._told, switched), after
        return event

    def _switched(self, change: Change) -> Event:
        finding = change.finding
        before, at = finding.before, clock_time(finding.onset_s)
        afters = [one.posterior.topology for one in finding.explanations if one.posterior]
        options = [_Switching.between(before.conductors, after.conductors) for after in afters]
        unsure = bool(change.doubted.intersection(finding.explanations[0].buses))
        times = EventKind.TOPOLOGY_CHANGE, finding.onset_s, finding.decided_s
        if len(options) == 1 and not unsure:
            fields, text = self._fields(options[0]), f"{options[0].told(self.records)} at {at}"
            had, has = before.supplied, afters[0].supplied
            for terminals, verb in ((had & ~has, "lost"), (has & ~had, "regained")):
                if buses := [before.layout.terminals[k].bus for k in np.flatnonzero(terminals)]:
                    text += f"; bus {listed(buses)} {verb} supply"
                    fields["buses"] = list(dict.fromkeys([*fields["buses"], *buses]))
            event = self._event(*times, text, cause=Cause.SWITCHING.value, **fields)
            after = afters[0].conductors
            return self._raise(event, after if self._told is not None else None, after ^ before.conductors)
        sure = _Switching(frozenset(), frozenset())
        if not unsure:
            closed, opened = (
                frozenset.intersection(*(getattr(one, side) for one in options))
                for side in ("closed", "opened")
            )
            sure = _Switching(closed, opened)
        guesses = "; or ".join(one.told(self.records) for one in options)
        why = "the lines there are not yet settled" if unsure else "the data cannot tell which"
        fields = self._fields(sure, tuple(pair for one in options for pair in one.pairs))
        candidates = [Candidate(closed=sorted(one.closed), opened=sorted(one.opened)) for one in options]
        text = f"the topology changed at {at}, but {why}: perhaps {guesses}"
        return self._raise(
            self._event(*times, text, cause=Cause.SWITCHING.value, candidates=candidates, **fields), None
        )

    def of_change(self, change: Change) -> Iterator[Event]:
        finding = change.finding
        found, layout = finding.explanations[0], finding.before.layout
        if found.cause is Cause.SWITCHING:
            yield self._switched(change)
            return
        buses = [layout.buses[bus] for bus in found.buses]
        phases = [layout.phase_name(phase) for phase in found.phases if layout.width > 1]
        if found.cause in SENSOR_CAUSES:
            yield from self.of_sensor_fault(buses[0], found, finding.onset_s, finding.decided_s, phases)
            return
        pairs = [(buses[0], buses[1])] if len(buses) == 2 else []
        place = self.records.called(pairs[0]) if pairs else f"bus {listed(buses)}"
        where, amount = f"{'on' if pairs else 'at'} {place}{_on_phases(phases)}", found.amount
        bank = f"a capacitor bank of {amount / 1e3:.4g} kvar {where}"
        kind, text = {
            Cause.CAPACITOR_ON: (EventKind.TOPOLOGY_CHANGE, f"{bank} was switched on"),
            Cause.CAPACITOR_OFF: (EventKind.TOPOLOGY_CHANGE, f"{bank} was switched off"),
            Cause.REGULATOR: (EventKind.REGULATOR_STEP, f"the regulator {where} stepped by {amount:+.2%}"),
            Cause.IMPEDANCE: (EventKind.PARAMETER_DRIFT, f"the impedance of {place} jumped by {amount:+.0%}"),
            Cause.SHORT_CIRCUIT: (EventKind.DISTURBANCE, f"a short circuit {where} drew {amount:.4g} A"),
            Cause.STRAY_CURRENT: (
                EventKind.DISTURBANCE,
                f"an unmetered current of {amount:.3g} A began {where}",
            ),
            Cause.UNKNOWN: (EventKind.DISTURBANCE, "the readings briefly did not fit the model"),
        }[found.cause]
        text += f" at {clock_time(finding.onset_s)}"
        fields = {"buses": buses, "phases": phases, "names": self._names(pairs), "cause": found.cause.value}
        yield self._event(kind, finding.onset_s, finding.decided_s, text, **fields)

    def of_sensor_fault(
        self, bus: str, found: Explanation, onset_s: float, decided_s: float, phases: list[str]
    ) -> Iterator[Event]:
        if bus in self._faults:
            return
        what = {
            Cause.CLOCK: f"has had its angles {math.degrees(found.amount):+.3g}° off, as from a clock slip,",
            Cause.VOLTAGE_GAIN: f"has read its voltage{_on_phases(phases)} {found.amount:+.2%} off",
            Cause.CURRENT_GAIN: f"has read its current{_on_phases(phases)} {found.amount:+.2%} off",
            Cause.FROZEN: "has repeated one reading",
            Cause.DEVICE: "has disagreed with the rest of the grid",
            Cause.SILENT: "has been silent",
        }[found.cause]
        text = f"the sensor at bus {bus} {what} since {clock_time(onset_s)}; its readings are left out"
        self._faults[bus] = self._event(
            EventKind.SENSOR_FAULT,
            onset_s,
            decided_s,
            text,
            buses=[bus],
            phases=phases,
            cause=found.cause.value,
        )
        yield self._faults[bus]

    def of_recovery(self, bus: str, onset_s: float, decided_s: float) -> Iterator[Event]:
        if fault := self._faults.pop(bus, None):
            text = f"the sensor at bus {bus} is in use again, with readings from {clock_time(onset_s)} on"
            yield self._event(
                EventKind.SENSOR_RECOVERED,
                onset_s,
                decided_s,
                text,
                buses=[bus],
                cause=fault.cause,
                refers_to=fault.id,
            )

    def _buses(self, terminals: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(self._terminals[k].bus for k in terminals))

    def _unnamed(self, onset_s: float, decided_s: float, text: str, buses: list[str], cause: Cause) -> Event:
        event = self._event(
            EventKind.TOPOLOGY_CHANGE, onset_s, decided_s, text, buses=buses, cause=cause.value
        )
        return self._raise(event, None)

    def of_loss(self, lost: Lost) -> Iterator[Event]:
        if lost.alarm:
            buses = self._buses(lost.terminals)
            text = (
                f"the grid changed at {clock_time(lost.onset_s)} near bus {listed(buses)}, in a way that no "
                "one or two switches between known buses explain; its model is being learned afresh"
            )
            yield self._unnamed(lost.onset_s, lost.decided_s, text, buses, Cause.UNKNOWN)
        else:
            self._cut = True

    def of_shift(self, shift: Shift) -> Event:
        buses = self._buses(shift.terminals)
        text = (
            f"the grid was switched at about {clock_time(shift.onset_s)}: the impedances changed most at bus "
            f"{listed(buses)}; its model is being learned afresh"
        )
        return self._unnamed(shift.onset_s, shift.decided_s, text, buses, Cause.SWITCHING)

    def of_supply(self, supply: Supply) -> Event:
        buses = self._buses(supply.terminals)
        verb = "lost" if supply.lost else "regained"
        text = f"bus {listed(buses)} {verb} supply at {clock_time(supply.onset_s)}"
        fields = {"buses": buses, "cause": Cause.SUPPLY.value}
        return self._event(EventKind.TOPOLOGY_CHANGE, supply.onset_s, supply.decided_s, text, **fields)

    def of_drift(self, drift: Drifted, now_s: float) -> Event:
        was, now = (f"{z.real:.4g} + j{z.imag:.4g}" for z in (drift.was_ohm, drift.now_ohm))
        text = f"the impedance of {self.records.called(drift.ends)} has drifted from {was} to {now} ohm"
        fields = {"buses": list(drift.ends), "names": self._names([drift.ends]), "cause": "drift"}
        return self._event(EventKind.PARAMETER_DRIFT, now_s, now_s, text, **fields)

    def note_cut(self) -> None:
        self._cut = True

    def follow(self, terminals: tuple[Terminal, ...]) -> None:
        """Takes the terminals that the model is of. Other meters see other lines."""
        if terminals != self._terminals:
            self._terminals, self._told, self._alarm = terminals, None, None

    def of_ready_model(self, topology: Topology, blocks: float, now_s: float) -> Iterator[Event]:
        """Squares what the operator was told with a model that is ready on so many blocks."""
        now, told, alarm = topology.conductors, self._told, self._alarm
        cut, self._told, self._cut = self._cut, now, False
        if now == told:
            self._alarm = alarm if blocks < _BLOCKS_TO_CONFIRM else None
            return
        self._alarm = None
        # Junctions are numbered anew in a model that was learned afresh, so their lines cannot be compared.
        metered = {terminal.bus for terminal in self._terminals}
        before = alarm.before if alarm else told
        if before != now and not all(metered.issuperset(ends) for ends, _ in now | (before or now)):
            return
        if alarm and alarm.before is not None:
            if told is not None and alarm.switched and alarm.switched & now == alarm.switched & told:
                return  # the named lines were switched, and more data have sharpened the model elsewhere
            onset_s, at = alarm.event.time, clock_time(alarm.event.time)
            if told is not None or now == alarm.before:
                truth = "no line was switched" if now == alarm.before else "it named the wrong lines"
                text = f"the topology alarm of {at} is retracted: later data show that {truth}"
                yield self._event(
                    EventKind.RETRACTION,
                    onset_s,
                    now_s,
                    text,
                    buses=alarm.event.buses,
                    refers_to=alarm.event.id,
                )
            if now != alarm.before:
                switching = _Switching.between(alarm.before, now)
                text = f"the change of {at} is identified: {switching.told(self.records)}"
                yield self._event(
                    EventKind.TOPOLOGY_IDENTIFIED,
                    onset_s,
                    now_s,
                    text,
                    refers_to=alarm.event.id,
                    **self._fields(switching),
                )
        elif told is not None and cut:
            # Without a cut, more data have only sharpened the model, and nothing was switched.
            switching = _Switching.between(told, now)
            text = f"{switching.told(self.records)} at some time before {clock_time(now_s)}"
            yield self._event(
                EventKind.TOPOLOGY_CHANGE,
                now_s,
                now_s,
                text,
                cause=Cause.SWITCHING.value,
                **self._fields(switching),
            )
