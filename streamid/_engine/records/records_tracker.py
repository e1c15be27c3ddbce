"""The engine's contract, for the method `records`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from streamid._core.arrays import Mask
from streamid._core.frames import Frames, Terminal, in_order
from streamid._core.messages import Event, Message
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
from streamid._detection.limits import Limits
from streamid._engine.contract import Snapshot, Watched
from streamid._engine.records import records_events, records_state
from streamid._engine.records.gathering import Gathering
from streamid._engine.records.intake import Intake
from streamid._engine.records.records_job import Knowledge, RecordsJob, Refreshed
from streamid._engine.records.records_model import Heading
from streamid._estimation.records.unknowns.preparation import on_three_phases
from streamid._measurement.channels import recorded_hookups
from streamid._measurement.records import Records

# The stream time that a fit is given, and the most of a refresh's interval that this may take.
_DELAY_S, _LONGEST_DELAY_SHARE = 5.0, 0.8
_MOST_BLOCKS_UNFITTED = 4000


class RecordsTracker:
    def __init__(self, grid: str, settings: Settings, records: Records, period_s: float) -> None:
        self._grid, self._settings, self._records, self._period_s = (
            grid,
            settings,
            on_three_phases(records),
            period_s,
        )
        self._seen: tuple[Terminal, ...] = ()
        self._unplaced: list[str] = []
        self._intake: Intake | None = None
        self._gathering = Gathering(period_s)
        self._knowledge: Knowledge | None = None
        self._faults: dict[str, Event] = {}
        self._newest_s, self._models, self._used_frames, self._last = 0.0, 0, 0, False
        self.wants_fit = False
        self.pending: RecordsJob | None = None

    @property
    def gathered_frames(self) -> int:
        return self._used_frames

    def watch(self, frames: Frames) -> Watched:
        if frames.terminals != self._seen and not set(frames.terminals) <= set(self._seen):
            self._admit(in_order([*self._seen, *frames.terminals]))
        events: list[Event] = []
        for rows in self._intake.take(frames) if self._intake else ():
            assert self._intake
            self._gathering.add(self._intake.terminals, rows.used, {}, rows.time_s, rows.readings)
            self._used_frames += len(rows.time_s)
            if (rows.used == self._intake.presence.silent).any():
                events += self._on_presence(self._intake, rows.used, rows.frozen, rows.until_s)
        self._newest_s = float(frames.time_s[-1])
        return Watched(len(frames), events)

    def _admit(self, terminals: tuple[Terminal, ...]) -> None:
        hookups = recorded_hookups(self._records, terminals)
        self._seen, self._unplaced = (
            terminals,
            list(dict.fromkeys(x for x in hookups.values() if isinstance(x, str))),
        )
        placed = [terminal for terminal, hookup in hookups.items() if not isinstance(hookup, str)]
        own = tuple(terminal for terminal in placed if terminal.angles) or tuple(placed)
        if own != (self._intake.terminals if self._intake else ()):
            self._intake = Intake.of(
                own, Limits(self._period_s, len(own), self._settings.false_alarms_per_year)
            )

    def _on_presence(self, intake: Intake, was_used: Mask, frozen: Mask, now_s: float) -> Iterator[Event]:
        size, since_s = len(intake.terminals), intake.presence.since_s
        had, has = (used[2 * size :: 2] for used in (was_used, ~intake.presence.silent))
        lacking = {intake.terminals[k].bus for k in np.flatnonzero(~has)}
        for k in np.flatnonzero(had != has).tolist():
            device, onset_s = intake.terminals[k].bus, float(since_s[2 * (size + k)])
            if device in lacking and device not in self._faults:
                cause, what = (
                    (Cause.FROZEN, "has repeated one reading")
                    if frozen[k]
                    else (Cause.SILENT, "has been silent")
                )
                self._faults[device] = records_events.of_sensor_fault(
                    self._grid, device, cause.value, what, onset_s, now_s
                )
                yield self._faults[device]
            elif device not in lacking and device in self._faults:
                yield records_events.of_recovery(self._faults.pop(device), onset_s, now_s)

    def ask(self, now_s: float) -> list[Event]:
        self.wants_fit, last, self._last = False, self._last, False
        notes = [f"{text[0].upper()}{text[1:]}, so it is left out." for text in self._unplaced[:8]]
        notes += [f"The readings of {listed(self._faults)} are left out."] * bool(self._faults)
        reasons = () if self._intake else ("no device that reports has a place in the records",)
        heading = Heading(
            self._grid,
            self._models + 1,
            now_s,
            self._seen,
            self._used_frames,
            self._period_s,
            reasons,
            tuple(notes),
        )
        delay_s = min(_DELAY_S, _LONGEST_DELAY_SHARE * self._settings.refresh_s)
        segments = self._gathering.take(whole=last)
        self.pending = RecordsJob(
            self._settings,
            self._records,
            heading,
            self._knowledge,
            segments,
            last,
            delay_s * (delay_s >= self._period_s),
        )
        return []

    def pass_over(self, now_s: float) -> list[Event]:
        self._gathering.compact()
        self.wants_fit = self._gathering.blocks > _MOST_BLOCKS_UNFITTED
        return []

    def adopt(self, result: Refreshed, now_s: float) -> list[Message]:
        self.pending, self._knowledge, self._models = None, result.knowledge, self._models + 1
        events = [
            records_events.of_tap_step(self._grid, result.knowledge.learned.model.at.corrections, step, now_s)
            for step in result.tap_steps
            if result.knowledge
        ]
        return [*events, result.model]

    def release(self) -> list[Event]:
        self._last = True
        return []

    def figures(self) -> dict[str, float]:
        return {
            "used_frames": self._used_frames,
            "detector_threshold": 0.0,
            "faulty_sensors": len(self._faults),
            "armed": 0.0,
        }

    def take_peak(self) -> float:
        return 0.0

    def configure(self, settings: Settings, records: Records) -> None:
        changed = (settings.accuracy_class, settings.source) != (
            self._settings.accuracy_class,
            self._settings.source,
        )
        records = on_three_phases(records)
        if changed or records.fingerprint != self._records.fingerprint:
            self._knowledge = self._intake = None
            self._seen, self._gathering = (), Gathering(self._period_s)
        self._settings, self._records = settings, records

    def snapshot(self) -> Snapshot:
        return records_state.tracker(type(self)).write(self)

    @classmethod
    def restore(
        cls, snapshot: Snapshot, grid: str, settings: Settings, records: Records, *, same_records: bool
    ) -> Self:
        """What was learnt is of the unknowns of one set of records, so under others only the counts go on."""
        if same_records:
            given = {"grid": grid, "settings": settings, "records": on_three_phases(records)}
            return records_state.tracker(cls).read(snapshot, given)
        fresh = cls(grid, settings, records, snapshot["period_s"])
        fresh._models, fresh._used_frames = snapshot["models"], snapshot["used_frames"]
        return fresh
