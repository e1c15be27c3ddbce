"""Alarms and models held against what the control room has reported or planned.

It sees only the published messages, so it serves any method. Its clock is the stream's: a report counts from
the first frame at or after the time that it became known, and a grace time ends at a frame too.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from streamid._core.errors import InputError
from streamid._core.messages import Event, EventKind, Message, Model
from streamid._core.serialisers import PLAIN, Record, mapping, message, row, sequence
from streamid._core.wording import listed
from streamid._engine.control_room.switch_report import SWITCH_REPORT, SwitchReport
from streamid._engine.control_room.switchgear import Move, Switchgear, switchgear_of
from streamid._engine.control_room.switching_log import Entry, LastReport, SwitchingLog
from streamid._engine.reporting.events import clock_time, new_event

# As many as a file of them may hold. Beyond it, those furthest ahead are dropped.
MOST_REPORTS_AHEAD = 100_000
# Only the newest few alarms are ever identified or retracted.
_ALARMS_KEPT = 32
# A candidate that the readings all but rule out is not made the true one by a report.
_LEAST_CANDIDATE_PROBABILITY = 0.01


@dataclass(eq=False)
class Followed:
    """An alarm, under its `id` and as the `event` that last described it.

    A report is awaited until `deadline_s`. It is `known` once a report or a plan has accounted for it.
    """

    id: str
    event: Event
    timed: bool
    deadline_s: float = math.inf
    known: bool = False
    unreported: bool = False


@dataclass(eq=False)
class Reconciler:
    """`ahead` are the reports that do not count yet, in the order in which they will."""

    grid: str
    gear: Switchgear
    grace_s: float
    ahead: list[SwitchReport] = field(default_factory=list)
    log: SwitchingLog = field(default_factory=SwitchingLog)
    alarms: list[Followed] = field(default_factory=list)

    @property
    def contradicted(self) -> int:
        return sum(last.contradicted for last in self.log.last.values())

    def tell(self, report: SwitchReport) -> None:
        insort(self.ahead, report, key=lambda one: one.known_s)
        del self.ahead[MOST_REPORTS_AHEAD:]

    def next_stop_s(self, next_frame_s: float) -> float:
        """`at_frame` must be called by the first frame from this time on, however the frames are batched."""
        known_s = self.ahead[0].known_s if self.ahead else math.inf
        # An alarm among the next frames sets a deadline that is not known yet.
        return min(known_s, next_frame_s + self.grace_s / 2, *(alarm.deadline_s for alarm in self.alarms))

    def rewind(self) -> None:
        """The clock goes back, so no time that was reckoned from it would come."""
        for alarm in self.alarms:
            alarm.deadline_s = math.inf if alarm.deadline_s == math.inf else -math.inf
        self.log.last.clear()

    def at_frame(self, now_s: float) -> Iterator[Event]:
        while self.ahead and self.ahead[0].known_s <= now_s:
            report = self.ahead.pop(0)
            with suppress(InputError):  # it was checked against records that have been replaced since
                move = self.gear.reported(report)
                if report.until_s is None:
                    self.log.report(move, report.time_s, self.grace_s, now_s)
                else:
                    self.log.plan(move, report.time_s, report.until_s, now_s)
            for alarm in self._awaited():
                if entries := self._covering(alarm, plans=False):
                    yield self._confirmation(alarm, entries, now_s)
        for alarm in self._awaited():
            if alarm.deadline_s <= now_s:
                alarm.deadline_s = math.inf
                if not self._may_be_known(alarm):
                    alarm.unreported = True
                    yield self._unreported(alarm, now_s)

    def reconciled(self, messages: Iterable[Message]) -> Iterator[Message]:
        """The same messages, with alarms marked as expected or not, and the events that they lead to."""
        for one in messages:
            if isinstance(one, Model):
                yield from self._contradictions(one)
                yield one
            elif one.kind in (EventKind.TOPOLOGY_CHANGE, EventKind.TOPOLOGY_IDENTIFIED):
                yield from self._of_alarm(one)
            elif one.kind is EventKind.RETRACTION and (alarm := self._followed(one)):
                self.log.release(alarm.id)
                alarm.deadline_s = math.inf
                yield one.model_copy(update={"expected": alarm.event.expected})
            else:
                yield one

    def _awaited(self) -> list[Followed]:
        return [alarm for alarm in self.alarms if alarm.deadline_s < math.inf]

    def _followed(self, sequel: Event) -> Followed | None:
        return next((alarm for alarm in self.alarms if alarm.id == sequel.refers_to), None)

    def _of_alarm(self, event: Event) -> Iterator[Event]:
        if (alarm := self._followed(event)) is None:
            alarm = Followed(event.id, event, timed=event.time < event.detected_at)
            spare = [one for one in self.alarms[:-_ALARMS_KEPT] if one.deadline_s == math.inf]
            self.alarms = [*(one for one in self.alarms if one not in spare), alarm]
        alarm.event = event
        entries = self._covering(alarm, plans=True)
        alarm.known = bool(entries)
        self.log.claim((entry.move for entry in entries), alarm.id, event.time)
        self.log.observe(self.gear.moves(event, event), event.time)
        planned = any(entry.planned for entry in entries)
        is_unsure = bool(event.candidates) and not event.names
        if entries:
            how = "planned" if planned else "reported"
            which = f": {listed(str(entry.move) for entry in entries)}" * is_unsure
            note = f"Expected, as {how}{which}."
        else:
            note = "Not expected: no report or plan accounts for it."
        alarm.event = event.model_copy(update={"expected": alarm.known, "summary": f"{event.summary} {note}"})
        yield alarm.event
        if entries and not planned:
            alarm.deadline_s = math.inf
            if is_unsure:
                yield self._confirmation(alarm, entries, event.detected_at)
        elif not alarm.unreported:
            alarm.deadline_s = min(alarm.deadline_s, event.detected_at + self.grace_s)

    def _options(self, event: Event) -> list[tuple[Move, ...]]:
        """The likeliest first; none where the alarm has no place."""
        likely = [
            one
            for one in event.candidates
            if one.probability is None or one.probability >= _LEAST_CANDIDATE_PROBABILITY
        ]
        options = [self.gear.moves(event, one) for one in likely]
        return [
            moves for moves in (options if event.candidates else [self.gear.moves(event, event)]) if moves
        ]

    def _covering(self, alarm: Followed, *, plans: bool) -> list[Entry]:
        """Those of the likeliest option that is reported in full, or else of one that is planned."""
        found = (
            self.log.covering(moves, alarm.id, alarm.event.time, timed=alarm.timed, plans=with_plans)
            for with_plans in dict.fromkeys([False, plans])
            for moves in self._options(alarm.event)
        )
        return next(filter(None, found), [])

    def _may_be_known(self, alarm: Followed) -> bool:
        """A plan may have come after the alarm; and one without a place could be any entry of its time."""
        if alarm.known or self._covering(alarm, plans=True):
            return True
        return not self._options(alarm.event) and bool(self.log.open_at(alarm.event.time))

    def _confirmation(self, alarm: Followed, entries: list[Entry], now_s: float) -> Event:
        moves, onset_s = [entry.move for entry in entries], alarm.event.time
        alarm.known, alarm.deadline_s = True, math.inf
        self.log.claim(moves, alarm.id, onset_s)
        text = f"the control room has reported the change of {clock_time(onset_s)}: {listed(map(str, moves))}"
        fields = self._fields(moves) | {"refers_to": alarm.id}
        return new_event(self.grid, EventKind.SWITCHING_CONFIRMED, onset_s, now_s, text, alarm.id, **fields)

    def _unreported(self, alarm: Followed, now_s: float) -> Event:
        event, options = alarm.event, self._options(alarm.event)
        what = ": " + "; or ".join(listed(map(str, moves)) for moves in options) if options else ""
        text = f"nobody has reported the change of {clock_time(event.time)} within {self.grace_s:g} s{what}"
        kept = ("closed", "opened", "buses", "phases", "names", "candidates", "cause")
        fields = {name: getattr(event, name) for name in kept} | {"refers_to": alarm.id}
        return new_event(
            self.grid, EventKind.SWITCHING_UNREPORTED, event.time, now_s, text, alarm.id, **fields
        )

    def _contradictions(self, model: Model) -> Iterator[Event]:
        due = [
            last
            for last in self.log.last.values()
            if last.checked_from_s <= model.time and not (last.superseded or last.move.phases)
        ]
        evident = self.gear.evident(model) if due else {}
        for last in due:
            if (closed := evident.get(last.move.label)) is None:
                continue
            was, last.contradicted = last.contradicted, closed != last.move.closed
            if last.contradicted and not was:
                said, shown = ("open", "closed") if closed else ("closed", "open")
                text = (
                    f"the report of {clock_time(last.time_s)} has {last.move.label} {said}, "
                    f"but the phasors show it {shown}"
                )
                fields: dict[str, Any] = self._fields([last.move]) | {
                    "closed": [],
                    "opened": [],
                    "cause": f"found_{shown}",
                }
                kind, onset_s = EventKind.REPORT_CONTRADICTED, min(last.time_s, model.time)
                yield new_event(self.grid, kind, onset_s, model.time, text, last.move.label, **fields)

    def _fields(self, moves: list[Move]) -> dict[str, Any]:
        gears = [(gear, move) for move in moves if (gear := self.gear.by_label.get(move.label))]
        return {
            "closed": [gear.buses for gear, move in gears if len(gear.buses) == 2 and move.closed],
            "opened": [gear.buses for gear, move in gears if len(gear.buses) == 2 and not move.closed],
            "buses": list(dict.fromkeys(bus for gear, _ in gears for bus in gear.buses)),
            "names": [name for gear, _ in gears for name in gear.names],
            "phases": sorted({phase for move in moves for phase in move.phases}),
        }


_MOVE = row(PLAIN, PLAIN, PLAIN, kind=Move._make)
RECONCILER = Record(
    Reconciler,
    ahead=sequence(SWITCH_REPORT, list),
    log=Record(
        SwitchingLog,
        entries=sequence(Record(Entry, "from_s until_s planned alarm", move=_MOVE), list),
        last=mapping(PLAIN, Record(LastReport, "time_s checked_from_s superseded contradicted", move=_MOVE)),
    ),
    alarms=sequence(Record(Followed, "id timed deadline_s known unreported", event=message(Event)), list),
    stored_as={"ahead": "reports_ahead", "log": "switching_log", "alarms": "followed_alarms"},
    rest=lambda _, given: {
        "grid": given["grid"],
        "gear": switchgear_of(given["records"].network),
        "grace_s": given["settings"].report_grace_s,
    },
)
