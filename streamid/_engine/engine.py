"""One grid's engine: aligned frames in, models and events out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Frames, Terminal, in_order
from streamid._core.messages import Message
from streamid._core.settings import Settings
from streamid._detection.drift.cumulative_drift import Drifted
from streamid._detection.hypotheses.explanation import Cause, Explanation
from streamid._detection.unmetered.impedance_change import Shift
from streamid._detection.unmetered.supply import Supply
from streamid._detection.verdict import Lost, Recovery
from streamid._engine.reporting.differences import Comparison
from streamid._engine.reporting.events import Reporter
from streamid._engine.reporting.models import Publisher
from streamid._engine.roster import Roster
from streamid._engine.tracker import Change, Cut, Happening, Restart, Tracker
from streamid._estimation.estimator import Estimate
from streamid._estimation.papers.contract import Inputs
from streamid._estimation.papers.registry import METHODS
from streamid._estimation.regression.phase_layout import listed
from streamid._measurement.moments.blocks import next_tick_s
from streamid._measurement.moments.pace import Pacer
from streamid._measurement.records import Records

_FRAMES_FOR_RATE = 6


class Engine:
    """Learns and watches one grid.

    It does no I/O and has no clock but the frames' time, so the same frames give the same messages
    however they are batched.
    """

    def __init__(
        self, grid: str = "default", settings: Settings | None = None, reference: Records | None = None
    ):
        self._grid, self._settings, self._records = grid, settings or Settings(), Comparison(reference)
        self._reporter = Reporter(grid, self._records)
        self._roster: Roster | None = None
        self._pacer: Pacer | None = None
        self._first: Frames | None = None
        self._pushed_s = self._now_s = self._refreshed_s = -np.inf
        self._frames = self._models = 0

    def push(self, frames: Frames) -> list[Message]:
        """Takes frames in time order, and gives the models and events that they lead to."""
        if not len(frames):
            return []
        if not (frames.time_s[0] > self._pushed_s and (frames.time_s[1:] > frames.time_s[:-1]).all()):
            later = frames.time_s > np.append(self._pushed_s, frames.time_s[:-1])
            raise InputError(
                f"frames must be in time order, but row {np.argmin(later)} is no later than the one before it"
            )
        if not (self._roster and frames.terminals == self._roster.terminals):
            self._check(frames.terminals)
        self._pushed_s = float(frames.time_s[-1])
        if self._roster:
            self._roster.tracker.detector.peak = 0.0
        if self._pacer and not len(frames := self._pacer.paced(frames)):
            return []
        if self._roster is None:
            frames = self._joined(frames)
            if len(frames) < _FRAMES_FOR_RATE:
                self._first = frames
                return []
        return list(self._run(frames))

    def flush(self) -> list[Message]:
        """A last model, if frames have come since the one before. The engine can go on afterwards."""
        messages = list(self._run(self._first)) if self._first else []
        if self._roster and self._now_s > self._refreshed_s:
            messages += self._reported(self._roster, self._roster.tracker.release())
            messages += self._refresh(self._roster)
        return messages

    def figures(self) -> dict[str, float]:
        """Counts and levels for monitoring. The detector's statistic is its highest in the last push."""
        roster = self._roster
        detector = roster.tracker.detector if roster else None
        used = (
            roster.accepted_earlier + roster.tracker.accepted + roster.tracker.detector.waiting
            if roster
            else 0
        )
        return {
            "frames": self._frames,
            "skipped_frames": max(self._frames - used, 0),
            "detector_statistic": detector.peak if detector else 0.0,
            "detector_threshold": detector.limits.residual if detector else 0.0,
            "faulty_sensors": len(self._reporter.faulty),
            "armed": float(bool(roster and roster.tracker.armed)),
        }

    def _configure(self, settings: Settings, reference: Records) -> None:
        """Goes on under other settings and records, keeping what still applies."""
        self._settings, self._records = settings, Comparison(reference)
        self._reporter.records = self._records
        if self._roster:
            self._roster.configure(settings, self._samples)

    def _rewind(self) -> None:
        """Lets the next frames be older than the last, as when all clocks come back from a jump ahead."""
        self._pushed_s, self._refreshed_s, self._first = -np.inf, -np.inf, None

    def _looks_changed(self, frames: Frames) -> bool:
        """Whether frames that are yet to be pushed are at odds with the model. It changes no state."""
        tracker = self._roster.tracker if self._roster else None
        if tracker is None or tracker.detector.posterior is None:
            return False
        frames = frames.on(tracker.terminals)
        return not tracker.detector.would_clear(frames.i, frames.v)

    @property
    def _samples(self) -> bool:
        """Whether a sample of blocks is kept beside the moments."""
        return self._settings.method in METHODS

    def _check(self, terminals: tuple[Terminal, ...]) -> None:
        """Refuses too many terminals. At the first smart meter, starts again at the meters' pace."""
        known = self._roster or self._first
        count = len({terminal[:2] for terminal in (*terminals, *(known.terminals if known else ()))})
        if not 0 < count <= MAX_TERMINALS:
            raise InputError(f"a grid has 1 to {MAX_TERMINALS} terminals, and this one would have {count}")
        if self._pacer is None and not all(terminal.angles for terminal in terminals):
            self._pacer, self._roster, self._first, self._frames = Pacer(), None, None, 0

    def _joined(self, frames: Frames) -> Frames:
        if self._first is None:
            return frames
        terminals = in_order([*self._first.terminals, *frames.terminals])
        a, b = self._first.on(terminals), frames.on(terminals)
        return Frames(np.append(a.time_s, b.time_s), terminals, np.vstack([a.v, b.v]), np.vstack([a.i, b.i]))

    def _roster_for(self, frames: Frames) -> Roster:
        roster = self._roster
        if roster is None:
            steps = np.sort(np.diff(frames.time_s[:_FRAMES_FOR_RATE]))
            period_s = max(float(steps[(len(steps) - 1) // 2]), 1e-3) if len(steps) else 1.0
            return Roster(in_order(frames.terminals), self._settings, period_s, self._samples)
        if frames.terminals != roster.terminals and not set(frames.terminals) <= set(roster.terminals):
            roster.extend(in_order([*roster.terminals, *frames.terminals]))
        return roster

    def _step_s(self, roster: Roster) -> float:
        return self._settings.refresh_s

    def _run(self, frames: Frames) -> Iterator[Message]:
        roster = self._roster = self._roster_for(frames)
        self._first, frames = None, frames.on(roster.terminals)
        time_s, step_s, start = frames.time_s, self._step_s(roster), 0
        if not self._frames or time_s[0] < self._now_s:
            self._now_s = float(time_s[0])
            roster.presence.since_s = np.minimum(roster.presence.since_s, self._now_s)
        while start < len(time_s):
            # A refresh follows the first frame of each new interval.
            due_s = next_tick_s(self._now_s, step_s)
            due = bool(time_s[-1] >= due_s)
            stop = int(np.searchsorted(time_s, due_s)) + 1 if due else len(time_s)
            z = np.concatenate([frames.i[start:stop], frames.v[start:stop]], axis=1, dtype=complex)
            self._frames += len(z)
            yield from self._follow(roster, time_s[start:stop], np.ascontiguousarray(z))
            self._now_s, start = float(time_s[stop - 1]), stop
            if due:
                roster.drop_silent(self._now_s)
                yield from self._refresh_on_tick(roster)

    def _follow(self, roster: Roster, time_s: Reals, z: Complexes) -> Iterator[Message]:
        reported, repeated = roster.screen.fresh(z)
        if reported is None and roster.presence.take_all_present():
            yield from self._reported(roster, roster.push(time_s, z, whole=True))
            return
        if reported is None or repeated is None:
            reported, repeated = (
                np.ones((len(z), len(roster.terminals)), bool),
                np.zeros((len(z), len(roster.terminals)), bool),
            )
        if not (some := reported.any(axis=1)).all():
            time_s, z, reported, repeated = time_s[some], z[some], reported[some], repeated[some]
        while len(time_s):
            was_silent = roster.presence.silent
            count = roster.presence.follow(time_s, reported)
            yield from self._reported(roster, roster.push(time_s[:count], z[:count]))
            if roster.presence.silent is not was_silent and (roster.presence.silent != was_silent).any():
                yield from self._on_presence(
                    roster, was_silent, repeated[count - 1], float(time_s[count - 1])
                )
            time_s, z, reported, repeated = time_s[count:], z[count:], reported[count:], repeated[count:]

    def _on_presence(self, roster: Roster, was_silent: Mask, frozen: Mask, now_s: float) -> Iterator[Message]:
        silent, since_s = roster.presence.silent, roster.presence.since_s
        for k in np.flatnonzero(silent != was_silent):
            bus = roster.terminals[k].bus
            if silent[k]:
                found = Explanation(Cause.FROZEN if frozen[k] else Cause.SILENT, 0, 0, ())
                yield from self._reporter.of_sensor_fault(bus, found, float(since_s[k]), now_s, [])
            elif bus not in roster.buses(silent) and bus not in roster.tracker.suspects:
                yield from self._reporter.of_recovery(bus, float(since_s[k]), now_s)
        roster.review_presence()

    def _reported(self, roster: Roster, happenings: Iterable[Happening]) -> Iterator[Message]:
        reporter = self._reporter
        for happening in happenings:
            reporter.follow(roster.tracker.terminals)
            match happening:
                case Change():
                    yield from reporter.of_change(happening)
                case Recovery():
                    bus = roster.tracker.buses[happening.bus]
                    yield from reporter.of_recovery(bus, happening.onset_s, happening.decided_s)
                case Lost():
                    yield from reporter.of_loss(happening)
                case Shift():
                    yield reporter.of_shift(happening)
                case Supply():
                    yield reporter.of_supply(happening)
                case Drifted():
                    yield reporter.of_drift(happening, self._now_s)
                case Cut():
                    reporter.note_cut()
                case Restart():
                    self._now_s = happening.decided_s
                    yield from self._publish(roster, *roster.tracker.refresh(self._now_s))

    def _refresh_on_tick(self, roster: Roster) -> Iterator[Message]:
        return self._refresh(roster)

    def _refresh(self, roster: Roster) -> Iterator[Message]:
        return self._publish(roster, *roster.refresh(self._now_s))

    def _inputs(self, tracker: Tracker, estimate: Estimate) -> Inputs | None:
        if tracker.gathered.sample is None:
            return None
        return Inputs(
            tracker.terminals,
            estimate.moments,
            tracker.gathered.sample.z,
            estimate.regression,
            self._settings,
            self._records.records,
        )

    def _on_devices(self, roster: Roster, estimate: Estimate) -> tuple[list[str], list[str]]:
        """The reasons for `learning`, and the notes, that lie with the devices."""
        tracker, silent, used = roster.tracker, roster.presence.silent, roster.used
        reasons, notes = [], []
        retired = np.array([terminal in roster.retired for terminal in roster.terminals])
        dead = silent & np.where(used, tracker.detector.posterior is None, ~retired)
        if dead.any():
            reasons.append(
                f"no new readings come from bus {listed(roster.buses(dead))}: a dead or frozen channel"
            )
        elif faulty := self._reporter.faulty:
            notes.append(f"The sensor at bus {listed(faulty)} is faulty, and its readings are left out.")
        if roster.successor:
            notes.append(
                f"Bus {listed(roster.buses(~silent & ~used))} is being learned, and is not yet in the model."
            )
        if not estimate.ready and not dead.any() and (stuck := roster.buses(roster.screen.stuck)):
            reasons.append(f"the current never varies at bus {listed(stuck)}: a dead or frozen channel")
        if unsupplied := tracker.unsupplied:
            reasons.append(f"there is no supply at {listed(unsupplied)}, and the model is of the grid before")
        if not estimate.ready and tracker.incomplete > 4 * tracker.accepted and not dead.any():
            reasons.append("most frames lack some device's reading, and only whole frames are used")
        return reasons, notes

    def _publish(self, roster: Roster, estimate: Estimate, happenings: list[Happening]) -> Iterator[Message]:
        tracker = roster.tracker
        yield from self._reported(roster, happenings)
        self._reporter.follow(tracker.terminals)
        reasons, notes = self._on_devices(roster, estimate)
        if estimate.ready and estimate.network and not reasons:
            yield from self._reporter.of_ready_model(
                estimate.network.topology, estimate.moments.blocks, self._now_s
            )
        self._models, self._refreshed_s = self._models + 1, self._now_s
        shown = roster.terminals if reasons else tracker.terminals
        places = roster.places(tracker.terminals) if reasons else np.arange(len(shown))
        yield Publisher(self._grid, self._settings, self._records, shown, places).model(
            estimate,
            self._inputs(tracker, estimate),
            tracker.newest_s or self._now_s,
            self._models,
            reasons,
            notes,
        )
