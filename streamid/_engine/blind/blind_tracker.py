"""The engine's contract, for the methods that need no records."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from copy import copy
from typing import Self

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.frames import Frames, in_order
from streamid._core.messages import Event, Message
from streamid._core.settings import Settings
from streamid._detection.drift.cumulative_drift import Drifted
from streamid._detection.hypotheses.explanation import Cause, Explanation
from streamid._detection.unmetered.impedance_change import Shift
from streamid._detection.unmetered.supply import Supply
from streamid._detection.verdict import Change, Lost, Recovery
from streamid._engine.blind import blind_state
from streamid._engine.blind.blind_job import BlindJob, Devices, Fitted, Subject, adoption_delay_s
from streamid._engine.blind.blind_monitor import Cut, Happening, Monitor, Restart
from streamid._engine.blind.roster import Roster
from streamid._engine.contract import Route, Snapshot, Watched
from streamid._engine.meter_routes import CommonPace
from streamid._engine.reporting.differences import Comparison
from streamid._engine.reporting.events import Reporter
from streamid._estimation.papers.registry import METHODS
from streamid._measurement.records import Records


class BlindTracker:
    """Screens the readings, follows the devices, and puts what the monitor finds into words."""

    def __init__(self, grid: str, settings: Settings, records: Records, period_s: float) -> None:
        self._grid, self._settings, self._records = grid, settings, Comparison(records)
        self._period_s = period_s
        self._reporter = Reporter(grid, self._records)
        self._roster: Roster | None = None
        self._newest_s, self._models = math.inf, 0
        self.wants_fit = False
        self.pending: BlindJob | None = None

    @staticmethod
    def route(stored: Snapshot) -> Route:
        return CommonPace(stored)

    def set_period(self, period_s: float) -> None:
        self._period_s, self._roster = period_s, None

    def add_readings(self, frames: Frames, has_pmus: bool) -> None:
        raise RuntimeError("without records, smart meters' readings are frames like any other")

    @property
    def _samples(self) -> bool:
        """Whether a sample of blocks is kept beside the moments."""
        return self._settings.method in METHODS

    @property
    def _known(self) -> Roster:
        if self._roster is None:
            raise RuntimeError("no frame has been watched")
        return self._roster

    @property
    def gathered_frames(self) -> int:
        return self._known.monitor.gathered.frames

    def watch(self, frames: Frames) -> Watched:
        roster = self._roster_for(frames)
        frames, screen = frames.on(roster.terminals), copy(roster.screen)
        if frames.time_s[0] < self._newest_s:
            roster.presence.since_s = np.minimum(roster.presence.since_s, frames.time_s[0])
        self._newest_s = float(frames.time_s[-1])
        events, rows = list(self._follow(roster, frames.time_s, _readings(frames))), len(frames)
        if self.wants_fit:
            # The frames after the verdict will be offered again, so the screen must not have seen them.
            rows, roster.screen = int(np.searchsorted(frames.time_s, self._newest_s, side="right")), screen
            screen.fresh(_readings(frames[:rows]))
        return Watched(rows, events)

    @property
    def notice_s(self) -> float:
        return (self._known.monitor.detector.limits.verdict_frames - 1) * self._period_s

    def glance(self, frames: Frames) -> Reals | None:
        monitor = self._known.monitor
        if not monitor.watches_frames:
            return np.empty(0)
        return monitor.detector.glance(_readings(frames.on(monitor.terminals)))

    def ask(self, now_s: float) -> list[Event]:
        roster, after_change, self.wants_fit = self._known, self.wants_fit, False
        roster.drop_silent(now_s)
        monitor, successor = roster.monitor, None if after_change else roster.successor
        events = self._reported(monitor.fold(now_s), now_s)
        if successor:
            successor.fold(now_s)
        retired = np.array([terminal in roster.retired for terminal in roster.terminals])
        stuck = roster.buses(roster.screen.stuck)
        delay_s = adoption_delay_s(
            len(roster.terminals), self._settings.refresh_s, self._period_s, after_change=after_change
        )
        self.pending = BlindJob(
            self._grid,
            self._settings,
            self._records,
            self._models + 1,
            # Frames that pass before there is a model to hold them against could hide a switching.
            delay_s if monitor.watches_frames else 0.0,
            Devices(roster.terminals, roster.presence.silent, retired, stuck, self._reporter.faulty),
            _subject(monitor, now_s),
            _subject(successor, now_s) if successor else None,
            monitor.detector.posterior,
        )
        return events

    def pass_over(self, now_s: float) -> list[Event]:
        self._known.drop_silent(now_s)
        events = self._reported(self._known.monitor.fold(now_s), now_s)
        self._known.monitor.rearm()
        return events

    def adopt(self, result: Fitted, now_s: float) -> list[Message]:
        roster, self.pending = self._known, None
        successor = roster.successor if roster.successor and roster.successor.awaits_fit else None
        if successor and result.successor:
            successor.adopt(result.successor, now_s)
        if result.current and roster.monitor.awaits_fit:
            learnt, happenings = result.current, roster.monitor.adopt(result.current, now_s)
        elif successor and result.successor and not result.current and roster.monitor.awaits_fit:
            learnt, happenings = result.successor, []
            roster.switch_to(successor)
        else:
            self.wants_fit = True
            return []
        events, estimate = self._reported(happenings, now_s), learnt.estimate
        self._reporter.follow(roster.monitor.terminals)
        if estimate.ready and estimate.network and result.sound:
            events += self._reporter.of_ready_model(estimate.network.topology, estimate.moments.blocks, now_s)
        self._models += 1
        return [*events, result.model]

    def release(self) -> list[Event]:
        return self._reported(self._known.monitor.release(), self._newest_s)

    def would_clear(self, frames: Frames) -> bool:
        """Whether the model is of just these frames' terminals, and none of them would raise suspicion."""
        monitor = self._known.monitor
        if set(monitor.terminals) != set(frames.terminals):
            return False
        frames = frames.on(monitor.terminals)
        return monitor.detector.would_clear(frames.i, frames.v)

    def figures(self) -> dict[str, float]:
        roster = self._known
        monitor = roster.monitor
        return {
            "used_frames": roster.accepted_earlier + monitor.accepted + monitor.detector.waiting,
            "detector_threshold": monitor.detector.limits.residual,
            "faulty_sensors": len(self._reporter.faulty),
            "armed": float(monitor.armed),
        }

    def take_peak(self) -> float:
        detector = self._known.monitor.detector
        peak, detector.peak = detector.peak, 0.0
        return peak

    def configure(self, settings: Settings, records: Records) -> None:
        self._settings, self._records = settings, Comparison(records)
        self._reporter.records = self._records
        self._known.configure(settings, self._samples)

    def snapshot(self) -> Snapshot:
        return blind_state.tracker(type(self)).write(self)

    @classmethod
    def restore(
        cls, snapshot: Snapshot, grid: str, settings: Settings, records: Records, *, same_records: bool
    ) -> Self:
        """The records only name what is found, so all that was learnt holds whatever they are."""
        given = {"grid": grid, "settings": settings, "records": Comparison(records)}
        return blind_state.tracker(cls).read(snapshot, given)

    def _roster_for(self, frames: Frames) -> Roster:
        roster = self._roster
        if roster is None:
            roster = self._roster = Roster(
                in_order(frames.terminals), self._settings, self._period_s, self._samples
            )
        elif frames.terminals != roster.terminals and not set(frames.terminals) <= set(roster.terminals):
            roster.extend(in_order([*roster.terminals, *frames.terminals]))
        return roster

    def _follow(self, roster: Roster, time_s: Reals, z: Complexes) -> Iterator[Event]:
        reported, repeated = roster.screen.fresh(z)
        if reported is None and roster.presence.take_all_present():
            yield from self._reported(roster.push(time_s, z, whole=True)[1], self._newest_s)
            return
        if reported is None or repeated is None:
            shape = len(z), len(roster.terminals)
            reported, repeated = np.ones(shape, bool), np.zeros(shape, bool)
        if not (some := reported.any(axis=1)).all():
            time_s, z, reported, repeated = time_s[some], z[some], reported[some], repeated[some]
        while len(time_s) and not self.wants_fit:
            was_silent, ahead = roster.presence.silent, copy(roster.presence)
            alike = ahead.follow(time_s, reported)
            count, happenings = roster.push(time_s[:alike], z[:alike])
            if count == alike:
                roster.presence = ahead
            else:
                roster.presence.follow(time_s[:count], reported[:count])
            yield from self._reported(happenings, self._newest_s)
            if roster.presence.silent is not was_silent and (roster.presence.silent != was_silent).any():
                frozen, now_s = repeated[count - 1], float(time_s[count - 1])
                yield from self._on_presence(roster, was_silent, frozen, now_s)
            time_s, z, reported, repeated = time_s[count:], z[count:], reported[count:], repeated[count:]

    def _on_presence(self, roster: Roster, was_silent: Mask, frozen: Mask, now_s: float) -> Iterator[Event]:
        silent, since_s = roster.presence.silent, roster.presence.since_s
        for k in np.flatnonzero(silent != was_silent):
            bus = roster.terminals[k].bus
            if silent[k]:
                found = Explanation(Cause.FROZEN if frozen[k] else Cause.SILENT, 0, 0, ())
                yield from self._reporter.of_sensor_fault(bus, found, float(since_s[k]), now_s, [])
            elif bus not in roster.buses(silent) and bus not in roster.monitor.suspects:
                yield from self._reporter.of_recovery(bus, float(since_s[k]), now_s)
        roster.review_presence()

    def _reported(self, happenings: Iterable[Happening], now_s: float) -> list[Event]:
        reporter, monitor = self._reporter, self._known.monitor
        events: list[Event] = []
        for happening in happenings:
            reporter.follow(monitor.terminals)
            match happening:
                case Change():
                    events += reporter.of_change(happening)
                case Recovery():
                    bus = monitor.buses[happening.bus]
                    events += reporter.of_recovery(bus, happening.onset_s, happening.decided_s)
                case Lost():
                    events += reporter.of_loss(happening)
                case Shift():
                    events.append(reporter.of_shift(happening))
                case Supply():
                    events.append(reporter.of_supply(happening))
                case Drifted():
                    events.append(reporter.of_drift(happening, now_s))
                case Cut():
                    reporter.note_cut()
                case Restart():
                    self.wants_fit, self._newest_s = True, happening.decided_s
        return events


def _readings(frames: Frames) -> Complexes:
    """z = (I, V), (rows, 2n), in memory of its own."""
    return np.ascontiguousarray(np.concatenate([frames.i, frames.v], axis=1, dtype=complex))


def _subject(monitor: Monitor, now_s: float) -> Subject:
    sample = monitor.gathered.sample
    return Subject(
        monitor.learner.detached(),
        monitor.ask(),
        sample.z if sample else None,
        monitor.newest_s or now_s,
        monitor.has_model,
        monitor.detector.posterior is not None,
        monitor.incomplete > 4 * monitor.accepted,
        monitor.unsupplied,
        monitor.suspects,
    )
