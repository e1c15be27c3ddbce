"""The engine's contract, for the method `records`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.frames import Frames, Terminal, in_order
from streamid._core.messages import Event, Message
from streamid._core.settings import Settings
from streamid._detection.limits import Limits
from streamid._detection.records.jump_monitor import Cleared, Finding, JumpMonitor, Unwatched
from streamid._detection.records.jump_verdict import Kind
from streamid._engine.contract import Route, Snapshot, Watched
from streamid._engine.meter_routes import OwnPace
from streamid._engine.records import records_state
from streamid._engine.records.alarms import records_events
from streamid._engine.records.alarms.alarm_book import AlarmBook
from streamid._engine.records.alarms.device_book import DeviceBook
from streamid._engine.records.alarms.drift_book import DriftBook
from streamid._engine.records.description.records_model import Description, Heading
from streamid._engine.records.frame_intake import Intake
from streamid._engine.records.gathering import Gathering
from streamid._engine.records.records_job import Knowledge, RecordsJob, Refreshed
from streamid._engine.records.smart_meter_lane import Due, MeterLane, Surveyed
from streamid._estimation.records.unknowns.preparation import on_three_phases
from streamid._measurement.channels import recorded_hookups
from streamid._measurement.records import Records
from streamid._network.switch_states import SwitchStates

# The stream time that a fit is given at a refresh and after a switching, and the most of a refresh's
# interval that this may take.
_DELAY_S, _CHANGE_DELAY_S, _LONGEST_DELAY_SHARE = 5.0, 2.0, 0.8
_SURVEY_DELAY_S = 60.0  # for a fit that takes in the smart meters
# Smart meters that report more often than this, on a grid without PMUs, are watched as PMUs are.
_SLOW_S = 50.0
_FITS_PER_SURVEY = 12
_MOST_BLOCKS_UNFITTED = 4000
_MOST_NOTES = 8


class RecordsTracker:
    """Frames pass the intake and the monitor, and those that are cleared are gathered for the learner."""

    def __init__(self, grid: str, settings: Settings, records: Records, period_s: float) -> None:
        self._grid, self._settings, self._period_s = grid, settings, period_s
        self._records = on_three_phases(records)
        self._models = self._used_frames = 0
        self._lane = MeterLane()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._seen: tuple[Terminal, ...] = ()
        self._unplaced: list[str] = []
        self._intake: Intake | None = None
        self._monitor, self._gathering = JumpMonitor.of(0, self._period_s), Gathering(self._period_s)
        self._states: SwitchStates = {}
        self._knowledge: Knowledge | None = None
        self._alarms, self._devices = AlarmBook(self._grid), DeviceBook(self._grid)
        self._was_ready = self._watched = self._last = self.wants_fit = False
        self.pending: RecordsJob | None = None
        self._drift, self._lane.last = DriftBook(self._grid), Surveyed()
        self._description: Description | None = None

    @staticmethod
    def route(stored: Snapshot) -> Route:
        return OwnPace(stored)

    def set_period(self, period_s: float) -> None:
        """That of the first PMUs, on a grid that had only smart meters. No fit is pending."""
        surveyed, self._period_s = self._lane.last, period_s
        self._start_afresh()
        self._lane.last = surveyed

    def add_readings(self, frames: Frames, has_pmus: bool) -> None:
        """Of smart meters, from any time. They count once the stream's clock has reached them."""
        self._lane.log.add(frames)
        self.wants_fit |= not has_pmus and self._lane.is_due(math.inf, at_end=False)

    @property
    def gathered_frames(self) -> int:
        """Until the monitor is armed, every refresh counts. Smart meters alone need only the last."""
        return self._used_frames if self._monitor.model else int(self._intake is None)

    def watch(self, frames: Frames) -> Watched:
        if self._period_s > _SLOW_S and not any(terminal.angles for terminal in frames.terminals):
            self._lane.log.add(frames)
            self._used_frames += len(frames)
            return Watched(len(frames), [])
        if frames.terminals != self._seen and not set(frames.terminals) <= set(self._seen):
            self._admit(in_order([*self._seen, *frames.terminals]))
        if self._intake is None:
            return Watched(len(frames), [])
        frames, done, events = frames.on(self._intake.terminals), 0, list[Event]()
        while done < len(frames) and not self.wants_fit:
            intake, was_silent = self._intake.ahead(), self._intake.presence.silent
            rows = intake.take(frames[done:] if done else frames)
            taken, outcomes = self._monitor.watch(rows.time_s, rows.z, self._settings.false_alarms_per_year)
            if outcomes and isinstance(outcomes[-1], Finding):
                intake = self._intake
                rows = intake.take(frames[done : done + int(rows.places[taken - 1]) + 1])
            self._intake, done = intake, done + rows.taken
            events += self._handled(intake, outcomes, was_silent)
            if was_silent.tobytes() != intake.presence.silent.tobytes():
                intake.renew_pattern(self._devices.unwatched(intake))
                events += self._devices.of_presence(
                    intake, was_silent, rows.frozen, self._unsupplied(), float(rows.time_s[-1])
                )
        return Watched(done, events)

    @property
    def notice_s(self) -> float:
        monitor = self._monitor
        return 0.0 if monitor.suspicion or monitor.deferred else monitor.windows.wait * self._period_s

    def glance(self, frames: Frames) -> Reals | None:
        intake, monitor = self._intake, self._monitor
        if intake is None or (view := monitor.view) is None:
            return np.empty(0)
        level = intake.level(frames.on(intake.terminals), monitor.windows.recent, view.threshold**-0.5)
        whitened: Reals = view.trigger.dot(level.view(float)[view.model.at.used])
        return whitened

    def _admit(self, terminals: tuple[Terminal, ...]) -> None:
        hookups = recorded_hookups(self._records, terminals)
        self._seen = terminals
        self._unplaced = list(dict.fromkeys(one for one in hookups.values() if isinstance(one, str)))
        placed = [terminal for terminal, hookup in hookups.items() if not isinstance(hookup, str)]
        own = tuple(terminal for terminal in placed if terminal.angles) or tuple(placed)
        if own != (self._intake.terminals if self._intake else ()):
            intake = Intake.of(own, Limits(self._period_s, len(own), self._settings.false_alarms_per_year))
            self._intake = intake.after(self._intake) if self._intake else intake
            self._monitor, self._watched = JumpMonitor.of(len(own), self._period_s), False

    def _unsupplied(self) -> set[str]:
        if (model := self._monitor.model) is None:
            return set()
        channels, dead = model.at.channels, np.abs(model.at.z) < model.at.magnitudes / 2
        return {channels.terminals[k].bus for k in np.flatnonzero(dead[channels.size :])}

    def _handled(
        self, intake: Intake, outcomes: Iterable[Cleared | Finding | Unwatched], silent: Mask
    ) -> Iterator[Event]:
        for outcome in outcomes:
            if isinstance(outcome, Cleared):
                used, parts = ~(silent | self._devices.unlearned(intake)), outcome.z.view(float)
                time_s, readings = outcome.time_s, parts.compress(used, axis=1)
                if np.count_nonzero(finite := np.isfinite(readings)) < finite.size:
                    whole = finite.all(axis=1)
                    time_s, readings = time_s[whole], readings[whole]
                self._gathering.add(intake.terminals, used, self._states, time_s.copy(), readings)
                self._used_frames += len(time_s)
            elif isinstance(outcome, Unwatched):
                self._watched = False
            else:
                yield from self._of_finding(intake, outcome, silent)

    def _of_finding(self, intake: Intake, finding: Finding, silent: Mask) -> Iterator[Event]:
        verdict = finding.verdict
        if verdict.kind is Kind.SWITCHING:
            yield self._alarms.of_finding(finding)
            self._states, self.wants_fit = verdict.outcomes[0].states, True
            used = ~(silent | self._devices.unlearned(intake)) & np.isfinite(finding.z.view(float))
            self._gathering.begin(intake.terminals, used, self._states, finding.z)
        elif verdict.device:
            yield from self._devices.of_error(intake, *verdict.device, finding.onset_s, finding.decided_s)
            self._monitor.forget_frames()
        else:
            yield records_events.of_finding(
                self._grid, finding, sorted({one.bus for one in intake.terminals})
            )

    def _heading(self, now_s: float) -> Heading:
        smart = in_order(self._lane.log.series(now_s))
        hookups = recorded_hookups(self._records, smart).values() if smart else ()
        unplaced = list(dict.fromkeys([*self._unplaced, *(one for one in hookups if isinstance(one, str))]))
        notes = [f"{text[0].upper()}{text[1:]}, so it is left out." for text in unplaced[:_MOST_NOTES]]
        reasons = [] if self._intake or smart else ["no device that reports has a place in the records"]
        reasons += [] if self._monitor.has_supply else ["no device reads a voltage: the grid has no supply"]
        reasons += self._devices.reasons()
        labels = tuple(self._devices.phase_labels(self._intake)) if self._intake else ()
        notes += self._devices.notes(self._intake) if self._intake else ()
        serial = self._models + 1
        return Heading(
            self._grid,
            serial,
            now_s,
            self._seen or smart,
            self._used_frames,
            self._period_s,
            tuple(reasons),
            tuple(notes),
            labels,
        )

    def ask(self, now_s: float) -> list[Event]:
        after_change, self.wants_fit, last, self._last = self.wants_fit, False, self._last, False
        if self.pending:
            self._gathering.put_back(self.pending.segments)
            self._watched &= self.pending.watched
        delay_s = min(
            _CHANGE_DELAY_S if after_change else _DELAY_S, _LONGEST_DELAY_SHARE * self._settings.refresh_s
        )
        if self._intake:
            self._intake.renew_pattern(self._devices.unwatched(self._intake))
        until_s, due = math.inf if last else now_s, None
        # What the smart meters find starts a new stretch, so PMUs that are still learning get time between.
        is_first = not self._lane.last.readings
        has_time = is_first or self._monitor.model is not None or (self._models + 1) % _FITS_PER_SURVEY == 0
        if self._intake is None or last or (has_time and not after_change):
            due = self._due(until_s, last)
        delay_s = _SURVEY_DELAY_S if due else delay_s
        self.pending = RecordsJob(
            self._settings,
            self._records,
            self._heading(now_s),
            self._knowledge,
            self._gathering.take(whole=last),
            self._alarms.open,
            self._devices.excluded,
            self._monitor.recent,
            self._watched,
            last,
            # Frames that pass before there is a model to hold them against could hide a switching.
            delay_s if delay_s >= self._period_s and self._monitor.model else 0.0,
            self._lane.last if self._lane.log.series(until_s) else None,
            due,
            self._intake is not None,
            self._description,
        )
        self._watched = self._monitor.model is not None
        return []

    def _due(self, until_s: float, last: bool) -> Due | None:
        if not self._lane.is_due(until_s, last):
            return None
        hookups = recorded_hookups(self._records, self._intake.terminals if self._intake else ()).values()
        return self._lane.due(until_s, tuple(one.meter.bus for one in hookups if not isinstance(one, str)))

    def pass_over(self, now_s: float) -> list[Event]:
        self._gathering.compact()
        self.wants_fit = self._gathering.blocks > _MOST_BLOCKS_UNFITTED or bool(
            self._intake and not self._watched
        )
        return []

    def adopt(self, result: Refreshed, now_s: float) -> list[Message]:
        self.pending, self._knowledge, self._models = (
            None,
            result.knowledge,
            self._models + 1,
        )
        assert result.model
        self._lane.last, self._description = result.surveyed or self._lane.last, result.description
        runs = result.description.runs if result.description and result.model.status == "ready" else []
        drifts = list(self._drift.of_runs(runs, now_s))
        knowledge, intake = result.knowledge, self._intake
        if knowledge is None or intake is None or knowledge.installation.terminals != intake.terminals:
            self._monitor.disarm()
            return [*drifts, result.model]
        at, found = knowledge.learned.model.at, knowledge.states != self._states
        events = [
            records_events.of_tap_step(self._grid, at.corrections, step, now_s) for step in result.tap_steps
        ]
        if self._was_ready:
            events += self._alarms.of_refresh(
                at.channels.equations, self._states, knowledge.states, result.alarms, now_s
            )
        self._states, self._was_ready = knowledge.states, self._was_ready or result.model.status == "ready"
        for device, error in result.miswired.items():
            events += self._devices.of_error(intake, device, error, None, now_s)
        if result.odd_device:
            events += self._devices.of_exclusion(*result.odd_device, now_s)
        for device in result.agreeing:
            events += self._devices.of_agreement(device, now_s)
        if result.miswired:
            intake.pattern = np.zeros_like(intake.pattern)
            self._monitor.disarm()
            self._monitor.forget_frames()
        elif result.sound or self._monitor.model:
            model = knowledge.learned.model
            watched = ~(intake.presence.silent | self._devices.unwatched(intake))
            usual = at.as_phasors(knowledge.learned.latest)
            self._monitor.arm(model, self._states, watched, usual, knowledge.signatures)
            self._was_ready |= result.sound
        if result.miswired:
            self._gathering = Gathering(self._period_s)
        elif found:
            self._gathering.relabel(self._states)
        return [*events, *drifts, result.model]

    def release(self) -> list[Event]:
        self._last = True
        intake = self._intake
        return list(self._handled(intake, self._monitor.release(), intake.presence.silent)) if intake else []

    def figures(self) -> dict[str, float]:
        view, monitor = self._monitor.view, self._monitor
        explained = self._knowledge is not None and (
            not self._knowledge.standing.troubled or bool(self._knowledge.standing.unsettled)
        )
        return {
            "used_frames": self._used_frames + len(monitor.z) - monitor.cleared,
            "detector_threshold": view.threshold if view else 0.0,
            "faulty_sensors": len(self._devices.faults),
            "armed": float(view is not None and explained),
        }

    def take_peak(self) -> float:
        peak, self._monitor.peak = self._monitor.peak, 0.0
        return peak

    def configure(self, settings: Settings, records: Records) -> None:
        records, old = on_three_phases(records), self._settings
        if (settings.accuracy_class, settings.source, records.fingerprint) != (
            old.accuracy_class,
            old.source,
            self._records.fingerprint,
        ):
            self._start_afresh()
        self._settings, self._records = settings, records

    def snapshot(self) -> Snapshot:
        self._gathering.compact()  # a refresh's frames would nearly double the checkpoint
        return records_state.write(self)

    @classmethod
    def restore(
        cls, snapshot: Snapshot, grid: str, settings: Settings, records: Records, *, same_records: bool
    ) -> Self:
        """What was learnt is of the unknowns of one set of records, so under others only the counts go on."""
        if same_records:
            return records_state.read(
                cls, snapshot, {"grid": grid, "settings": settings, "records": on_three_phases(records)}
            )
        fresh = cls(grid, settings, records, snapshot["period_s"])
        fresh._lane.log = records_state.read_log(snapshot)
        fresh._models, fresh._used_frames = snapshot["models"], snapshot["used_frames"]
        return fresh
