"""Puts one grid's frames, refreshes and fits in an order that depends on the frames' time alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Frames, Terminal, in_order
from streamid._core.ids import stable_id
from streamid._core.messages import Event, EventKind, Message
from streamid._core.serialisers import FRAMES, PLAIN, Kind, Record, Serialiser, optional, sequence, set_of
from streamid._core.settings import Method, Settings
from streamid._engine.blind.blind_tracker import BlindTracker
from streamid._engine.contract import Job, Snapshot, Tracker
from streamid._engine.control_room.reconciler import RECONCILER, Reconciler
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._engine.control_room.switchgear import switchgear_of
from streamid._measurement.moments.blocks import STAMP_SLACK_S, next_tick_s
from streamid._measurement.records import Records

_FRAMES_FOR_RATE = 6


def _tracker_class(settings: Settings) -> type[Tracker]:
    if settings.method is not Method.RECORDS:
        return BlindTracker
    # Its modules are a tenth of a command's start-up.
    from streamid._engine.records.records_tracker import RecordsTracker

    return RecordsTracker


class Sequencer:
    """Runs no fit itself, except in `run` and `configure`.

    After `offer` or `close`, call `advance` for as long as the sequencer is `busy`. That stops at the frame
    where a fit is to be adopted; the sequencer is then `stalled`, and goes on once `adopt` is given the
    result of its `job`. The job is there from the moment that it is asked for, so it can be started early.
    """

    def __init__(self, grid: str, settings: Settings, records: Records) -> None:
        self._grid, self._settings, self._records = grid, settings, records
        self.prompt = False  # whether every fit is adopted at the frame where it is asked for
        self._tracker: Tracker | None = None
        self._route = _tracker_class(settings).route({})
        self._notices: list[Message] = []  # from `offer` to the `advance` that follows it
        self._first: Frames | None = None  # too few to tell the rate
        self._backlog: Frames | None = None
        self._known = frozenset[tuple[str, str]]()
        self._checked: tuple[Terminal, ...] | None = None
        self._offered_s = self._now_s = self._asked_s = self._adoption_s = -math.inf
        self._refresh_due = self._closing = self._has_rate = False
        self._frames, self._period_s, self._peak = 0, 1.0, 0.0
        self._reconciler = self._new_reconciler()

    @property
    def job(self) -> Job | None:
        return self._tracker.pending if self._tracker else None

    @property
    def stalled(self) -> bool:
        is_due = self._now_s >= self._adoption_s or self._closing
        return is_due and self.job is not None and not self._wants_fit

    @property
    def busy(self) -> bool:
        """Whether work is left. Until it is done, neither `offer` nor `close` may be called."""
        return self._backlog is not None or self._closing or self._wants_fit or self.stalled

    @property
    def at_meters_pace(self) -> bool:
        return self._route.at_meters_pace

    @property
    def period_s(self) -> float | None:
        """Of the frames that are watched, once it is known."""
        return self._period_s if self._has_rate else None

    def unknown(self, terminals: tuple[Terminal, ...]) -> list[Terminal]:
        """Those that no frame or reading has had so far."""
        if terminals == self._checked:
            return []
        return [terminal for terminal in terminals if (terminal.bus, terminal.phase) not in self._known]

    @property
    def notice_s(self) -> float:
        return self._tracker.notice_s if self._tracker and self._frames else 0.0

    def glance(self, frames: Frames) -> Reals | None:
        """At frames that are yet to be offered: see `Tracker.glance`."""
        return self._tracker.glance(frames) if self._tracker and self._frames else None

    def offer(self, frames: Frames) -> None:
        """Raises `InputError`, and changes nothing, unless the frames go on in time order."""
        if not len(frames):
            return
        if self._route.are_readings(frames, self._offered_s):
            self.add_readings(frames)
            return
        if self._route.starts_clock(frames):
            self._offered_s = -math.inf
        if not (frames.time_s[0] > self._offered_s and (frames.time_s[1:] > frames.time_s[:-1]).all()):
            later = frames.time_s > np.append(self._offered_s, frames.time_s[:-1])
            raise InputError(
                f"frames must be in time order, but row {np.argmin(later)} is no later than the one before it"
            )
        if frames.terminals != self._checked:
            self._admit(frames.terminals, float(frames.time_s[0]))
        self._offered_s, self._peak = float(frames.time_s[-1]), 0.0
        frames, readings, new_pace = self._route.route(frames)
        if new_pace:
            self._has_rate, self._first = False, None
        if readings:
            self.add_readings(readings)
        if not len(frames):
            return
        if not self._has_rate and len(frames := self._after_first(frames)) < _FRAMES_FOR_RATE:
            self._first = frames
        else:
            self._queue(frames)

    def add_readings(self, frames: Frames) -> None:
        """Of smart meters, in any order and however late. Only the method `records` takes them so."""
        if not self._route.takes_readings or not len(frames):
            return
        self._count(frames.terminals)
        self._tracker = self._tracker or self._new_tracker()
        self._tracker.add_readings(frames, not self.at_meters_pace)
        self._asked_s = -math.inf
        if self.at_meters_pace and (newest_s := float(frames.time_s.max())) > self._now_s:
            self._refresh_due |= self._now_s > -math.inf and newest_s >= next_tick_s(
                self._now_s, self._step_s
            )
            self._now_s = newest_s

    def tell(self, report: SwitchReport) -> None:
        """It counts after the frames so far, and not before its own time. Needs `switch_reports`."""
        if self._reconciler:
            self._reconciler.tell(report)

    def close(self) -> None:
        """Asks for a last model, if frames have come since the one before. More may be offered afterwards."""
        if self._first:
            self._queue(self._first)
        self._closing = self._tracker is not None

    def rewind(self) -> None:
        """Lets the next frames be older than the last, as when all clocks come back from a jump ahead."""
        self._offered_s = self._asked_s = self._adoption_s = -math.inf
        self._first = None
        if self._reconciler:
            self._reconciler.rewind()

    def advance(self) -> list[Message]:
        """The messages up to the next adoption or change of the grid, or to the end of what was offered."""
        messages, self._notices = self._notices, []
        while tracker := self._tracker:
            if tracker.wants_fit:
                messages += self._ask(tracker)
            elif self.stalled:
                break
            elif self._refresh_due and tracker.pending is None:
                self._refresh_due = False
                messages += self._refresh(tracker)
            elif self._backlog is not None:
                messages += self._watch(tracker, self._backlog)
                if tracker.wants_fit:
                    break  # so that an alarm need not wait for the work that follows from it
            elif self._closing and self._now_s > self._asked_s:
                messages += [*self._reconciled(tracker.release()), *self._ask(tracker)]
            else:
                self._closing = False
                break
        return messages

    def adopt(self, result: Any) -> list[Message]:
        """The messages that the job's result brings. `advance` comes next."""
        return self._reconciled(self._tracker.adopt(result, self._now_s)) if self._tracker else []

    def run(self) -> list[Message]:
        """As `advance`, but to the end, with each fit made here when it is due."""
        messages = self.advance()
        while self.busy:
            messages += self.adopt(job()) if self.stalled and (job := self.job) else []
            messages += self.advance()
        return messages

    def configure(self, settings: Settings, records: Records) -> list[Message]:
        """Ends a pending fit, and goes on under other settings and records, keeping what still applies."""
        self._adoption_s, prompt, self.prompt = -math.inf, self.prompt, True
        messages, self.prompt = self.run(), prompt
        if _tracker_class(settings) is not _tracker_class(self._settings):
            self._route = _tracker_class(settings).route({})
            self._start_again()
        self._settings, self._records = settings, records
        old, self._reconciler = self._reconciler, self._new_reconciler()
        if old and (new := self._reconciler):
            self._reconciler = replace(old, gear=new.gear, grace_s=new.grace_s)
        if self._tracker:
            self._tracker.configure(settings, records)
        return messages

    def figures(self) -> dict[str, float]:
        """The detector's statistic is its highest since the last `offer`."""
        idle = {"used_frames": 0.0, "detector_threshold": 0.0, "faulty_sensors": 0.0, "armed": 0.0}
        own = self._tracker.figures() if self._tracker and self._frames else idle
        skipped = max(self._frames - own["used_frames"], 0)
        counts = {"frames": self._frames, "skipped_frames": skipped, "detector_statistic": self._peak}
        if self._reconciler:
            counts["contradicted_reports"] = self._reconciler.contradicted
        return counts | {name: value for name, value in own.items() if name != "used_frames"}

    def snapshot(self) -> Snapshot:
        """Without the settings and the records, which `restore` must be given."""
        of_any_route = {"pacer": None, "has_pmus": False}
        return _stored(type(self)).write(self) | of_any_route | self._route.snapshot()

    @classmethod
    def restore(
        cls, snapshot: Snapshot, grid: str, settings: Settings, records: Records, *, same_records: bool
    ) -> Self:
        given = {"grid": grid, "settings": settings, "records": records, "same_records": same_records}
        of_format_1 = {"reconciler": None, "has_rate": snapshot["tracker"] is not None}
        restored = _stored(cls).read(of_format_1 | snapshot, given)
        restored._route = _tracker_class(settings).route(snapshot)
        return restored

    @property
    def _wants_fit(self) -> bool:
        return self._tracker is not None and self._tracker.wants_fit

    @property
    def _step_s(self) -> float:
        return self._settings.refresh_s

    def _new_tracker(self) -> Tracker:
        return _tracker_class(self._settings)(self._grid, self._settings, self._records, self._period_s)

    def _new_reconciler(self) -> Reconciler | None:
        if not self._settings.switch_reports:
            return None
        return Reconciler(self._grid, switchgear_of(self._records.network), self._settings.report_grace_s)

    def _reconciled(self, messages: Sequence[Message]) -> list[Message]:
        return list(self._reconciler.reconciled(messages) if self._reconciler else messages)

    def _refresh(self, tracker: Tracker) -> list[Message]:
        return self._ask(tracker)

    def _ask(self, tracker: Tracker) -> list[Message]:
        events = tracker.ask(self._now_s)
        delay_s = tracker.pending.delay_s if tracker.pending and not self.prompt else 0.0
        self._asked_s, self._adoption_s = self._now_s, self._now_s + delay_s - STAMP_SLACK_S
        return self._reconciled(events)

    def _watch(self, tracker: Tracker, frames: Frames) -> list[Message]:
        """Up to the first frame of the next refresh interval, of the next adoption, or of a due report."""
        refresh_s = next_tick_s(self._now_s, self._step_s)
        until_s = refresh_s if tracker.pending is None else min(refresh_s, self._adoption_s)
        if self._reconciler:
            until_s = min(until_s, self._reconciler.next_stop_s(float(frames.time_s[0])))
        whole = frames.time_s[-1] < until_s
        rows, events = tracker.watch(
            frames if whole else frames[: int(np.searchsorted(frames.time_s, until_s)) + 1]
        )
        self._backlog = frames[rows:] if rows < len(frames) else None
        self._frames, self._now_s = self._frames + rows, float(frames.time_s[rows - 1])
        self._refresh_due |= self._now_s >= refresh_s
        self._peak = max(self._peak, tracker.take_peak())
        messages = self._reconciled(events)
        return [*messages, *self._reconciler.at_frame(self._now_s)] if self._reconciler else messages

    def _count(self, terminals: tuple[Terminal, ...]) -> set[tuple[str, str]]:
        own = {(terminal.bus, terminal.phase) for terminal in terminals}
        if not 0 < (count := len(own | self._known)) <= MAX_TERMINALS:
            raise InputError(f"a grid has 1 to {MAX_TERMINALS} terminals, and this one would have {count}")
        self._known |= own
        return own

    def _admit(self, terminals: tuple[Terminal, ...], time_s: float) -> None:
        """Refuses too many terminals, and starts again where the route calls for that."""
        own = self._count(terminals)
        if self._route.admit(terminals):
            if self._tracker:
                self._notices.append(_restarted(self._grid, terminals, time_s))
            self._start_again()
        self._known, self._checked = self._known | own, terminals

    def _start_again(self) -> None:
        self._tracker = self._first = self._checked = None
        self._known, self._frames = frozenset(), 0
        self._refresh_due = self._has_rate = False

    def _after_first(self, frames: Frames) -> Frames:
        if self._first is None:
            return frames
        terminals = in_order([*self._first.terminals, *frames.terminals])
        a, b = self._first.on(terminals), frames.on(terminals)
        return Frames(np.append(a.time_s, b.time_s), terminals, np.vstack([a.v, b.v]), np.vstack([a.i, b.i]))

    def _queue(self, frames: Frames) -> None:
        if not self._has_rate:
            steps = np.sort(np.diff(frames.time_s[:_FRAMES_FOR_RATE]))
            self._period_s = max(float(steps[(len(steps) - 1) // 2]), 1e-3) if len(steps) else 1.0
            self._has_rate, self._frames = True, 0
            if self._tracker:
                self._tracker.set_period(self._period_s)
            else:
                self._tracker = self._new_tracker()
        if not self._frames or frames.time_s[0] < self._now_s:
            self._now_s = float(frames.time_s[0])
        self._first, self._backlog = None, frames


def _restarted(grid: str, terminals: tuple[Terminal, ...], time_s: float) -> Event:
    return Event(
        grid=grid,
        id=stable_id(grid, EventKind.LEARNING_RESTARTED, time_s),
        kind=EventKind.LEARNING_RESTARTED,
        cause="meters",
        time=time_s,
        detected_at=time_s,
        buses=list(dict.fromkeys(terminal.bus for terminal in terminals if not terminal.angles)),
        summary="Smart meters have joined the PMUs, so the grid learns afresh at the meters' pace.",
    )


_TRACKER = Serialiser(
    lambda tracker: tracker.snapshot(),
    lambda snapshot, given: _tracker_class(given["settings"]).restore(snapshot, **given),
)


def _stored(kind: type[Kind]) -> Record[Kind]:
    return Record(
        kind,
        "prompt _offered_s _now_s _asked_s _adoption_s _refresh_due _closing _frames _period_s _peak",
        _has_rate=PLAIN,
        _tracker=optional(_TRACKER),
        _reconciler=optional(RECONCILER),
        _first=optional(FRAMES),
        _backlog=optional(FRAMES),
        _known=set_of(sequence(PLAIN)),
        stored_as={"_first": "first_frames", "_known": "known_terminals"},
        rest=lambda _, given: (
            {f"_{name}": given[name] for name in ("grid", "settings", "records")}
            | {"_checked": None, "_notices": []}
        ),
    )
