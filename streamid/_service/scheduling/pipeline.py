"""One grid's line: its aligner and engine, and what the shell adds to them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from statistics import median
from typing import NamedTuple

import numpy as np

from streamid._core.frames import Frames
from streamid._core.ids import stable_id
from streamid._core.messages import Event, EventKind, Message, Model
from streamid._core.settings import Method
from streamid._engine.contract import Job, Snapshot
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._engine.sequencer import Sequencer
from streamid._io.decoding.json_readings import Reading
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.alignment.held_readings import HeldReadings
from streamid._measurement.alignment.instants import DAY_S
from streamid._measurement.records import Records
from streamid._service.archiving import Archiving
from streamid._service.configuration.config import Config
from streamid._service.metrics.figures import figures_of
from streamid._service.metrics.observer import Observer
from streamid._service.reports import Metrics, Output
from streamid._service.scheduling.fit_threads import LONG_FIT_S, Timed, timed
from streamid._service.scheduling.grid_state import RECENT_FRAMES, GridState
from streamid._service.scheduling.meter_bypass import MeterBypass
from streamid._service.scheduling.waiting import Waiting
from streamid._service.status import GridView

STALE_STEPS = 3
# Head ends deliver once a day, so after this a whole delivery is lacking.
STALE_METERS_S = 2 * DAY_S
# From here on, compressing a grid's checkpoint would hold up the others' alarms.
LARGE_TERMINALS = 100


class Started(NamedTuple):
    """A fit that another thread has been given, and when, on a monotonic clock."""

    job: Job
    future: Future[Timed]
    at_s: float

    @property
    def is_long(self) -> bool:
        return self.future.running() and time.monotonic() - self.at_s > LONG_FIT_S


class Pipeline:
    """`accept` aligns input, and its frames wait until `step` or `advance` gives them to the engine.

    A fit runs `aside` from the moment that it is asked for; without that executor, here when it is due.
    The state may be saved between any two calls.
    """

    def __init__(
        self,
        grid: str,
        config: Config,
        reference: Records | None = None,
        snapshot: Snapshot | None = None,
        archiving: Archiving | None = None,
        aside: Executor | None = None,
    ) -> None:
        self.grid = grid
        self._config, self._archiving, self._aside = config, archiving or Archiving(config, {}), aside
        self._settings, self._reference = config.settings_for(grid), reference or Records()
        self.state = GridState.restore(snapshot, grid, self._reference) if snapshot else self._new_state()
        self._bypass, self._observer = MeterBypass(self.state), Observer(self._reference)
        self._engine_figures = self.state.engine.figures()
        self._started: Started | None = None
        self._engine_offset = 0  # of the frames that the engine was last given
        self._start_fit()

    @property
    def behind(self) -> bool:
        """Whether some aligned frames have not given their outputs yet."""
        return self.state.engine.busy or bool(self.state.waiting)

    @property
    def behind_from(self) -> int:
        """An offset before which every record has given its outputs."""
        return self._engine_offset if self.state.engine.busy else self.state.waiting.first_offset

    @property
    def overdue(self) -> Started | None:
        """The fit that the engine has stopped for."""
        return self._started if self.state.engine.stalled else None

    @property
    def can_step(self) -> bool:
        """Whether `step` has something to do, and would not wait for another thread."""
        return overdue.future.done() if (overdue := self.overdue) else self.behind

    @property
    def is_large(self) -> bool:
        return len(self.state.aligner.terminals) + len(self.state.readings.known) >= LARGE_TERMINALS

    @property
    def is_configured(self) -> bool:
        """False while a restored state has other settings, records or timing than this process."""
        state = self.state
        stored = state.settings.model_dump(), state.records_fingerprint, state.aligner.wait_s
        own = self._settings.model_dump(), self._reference.fingerprint, self._config.wait_s
        return stored == own and not state.engine.prompt

    @property
    def patience_s(self) -> float:
        """The silence after which the stream is stale. A slow meter is not stale between its readings."""
        if self._bypass.is_alone:
            return max(self._config.stale_s, STALE_METERS_S)
        step_s = median(np.diff(self.state.recent_s).tolist()) if len(self.state.recent_s) > 1 else 0.0
        return max(self._config.stale_s, STALE_STEPS * step_s)

    @property
    def awaits_lull(self) -> bool:
        """Whether there are readings that no PMU's frame will bring to a model."""
        return self.state.readings.unsettled and self._bypass.is_alone

    def accept(self, decoded: Reading | Frames, offset: int = 0, sent_s: float | None = None) -> bool:
        """Gives whether the input is a sign of life, which smart meters' is not beside PMUs.

        Raises `InputError`, and changes nothing, if it does not fit the grid.
        """
        state = self.state
        rest: Reading | Frames | None = decoded
        if state.settings.method is Method.RECORDS:
            rest = self._bypass.take(decoded, offset, sent_s or time.time())
        if isinstance(rest, Frames):
            self._hold(state.aligner.push(rest), offset)
        elif rest:
            state.aligner.add_reading(*rest)
        state.tally.records += 1
        if alive := bool(rest) or self._bypass.is_alone:
            state.stale = False
        return alive

    def accept_report(self, report: SwitchReport, offset: int = 0) -> None:
        """It takes its place after the frames that have been gathered."""
        self.state.waiting.add_report(report, offset)
        self.state.tally.records += 1

    def gather(self, offset: int = 0) -> None:
        """Let the frames wait that single readings have completed, from this offset on."""
        self._hold(self.state.aligner.collect(), offset)

    def step(self) -> list[Output]:
        """Take the engine up to its next adoption, with the fit that it stopped for or with new frames."""
        engine, frames, fit = self.state.engine, None, Timed(None, 0.0)
        messages: list[Message] = []
        if stalled := engine.stalled and engine.job:
            fit = self._started.future.result() if self._started else timed(stalled)
        started_s = time.perf_counter()
        if stalled:
            messages += engine.adopt(fit.result)
        elif not engine.busy:
            self._engine_offset = self.state.waiting.first_offset
            if report := self.state.waiting.take_report():
                engine.tell(report)
                return []
            if readings := self.state.waiting.take_readings():
                messages += self._add_readings(readings)
            elif (frames := self.state.waiting.take(self.state.settings.refresh_s)) is None:
                engine.close()
            else:
                messages += self._offer(frames)
        messages += [*engine.advance(), *self._silence()]
        self._start_fit()
        self._engine_figures = engine.figures()
        self._observer.pushed(frames, self._engine_figures, fit.seconds + time.perf_counter() - started_s)
        return self._outputs(messages)

    def advance(self) -> list[Output]:
        """Give the engine all that was aligned."""
        self.gather()
        outputs: list[Output] = []
        while self.behind:
            outputs += self.step()
        return outputs

    def flush(self, offset: int = 0) -> None:
        """Stop waiting for late readings, and let a last model follow the frames that wait."""
        self._hold([*self.state.aligner.flush(), None], offset)

    def fall_silent(self, offset: int = 0) -> None:
        """Flush, and say after the last model that the stream is stale."""
        self.state.stale = self.state.falls_silent = True
        self.flush(offset)

    def configure(self) -> list[Output]:
        """Go on under this process's settings, with all that still applies. It must not be `behind`."""
        state = self.state
        messages = state.engine.configure(self._settings, self._reference)
        state.settings, state.records_fingerprint = self._settings, self._reference.fingerprint
        if state.settings.method is not Method.RECORDS:
            state.readings, self._bypass = HeldReadings(), MeterBypass(state)
        state.aligner.wait_s, state.engine.prompt = self._config.wait_s, False
        self._engine_figures = state.engine.figures()
        self._start_fit()
        return self._outputs(messages)

    def abandon_fit(self) -> None:
        """A fit that has begun runs on, and its result is not used."""
        if self._started:
            self._started.future.cancel()
        self._started = None

    def reset(self) -> None:
        """Forget the devices, their clocks and all that was learnt. Only counts go on."""
        old, self.state, self._observer = self.state, self._new_state(), Observer(self._reference)
        self._bypass = MeterBypass(self.state)
        self.state.tally, self.state.aligner.counts = old.tally, old.aligner.counts
        self.state.stale, self.state.stale_event = old.stale, old.stale_event
        self.state.recent_s.extend(list(old.recent_s)[-1:])
        self._engine_figures = self.state.engine.figures()
        self.abandon_fit()

    def restart(self, error: Exception, now_s: float) -> list[Output]:
        """Begin again with a new engine, since nothing is known of one that has raised."""
        state, fresh = self.state, self._new_state()
        state.tally.failures += 1
        state.aligner.collect()
        self.abandon_fit()
        state.waiting, state.engine = Waiting(), fresh.engine
        state.settings, state.records_fingerprint = fresh.settings, fresh.records_fingerprint
        self._observer, self._engine_figures = Observer(self._reference), state.engine.figures()
        summary = f"The engine failed with {type(error).__name__}, so the grid learns afresh."
        return self.announce(EventKind.LEARNING_RESTARTED, "failure", summary, state.tally.failures, now_s)

    def announce(self, kind: EventKind, cause: str, summary: str, serial: int, now_s: float) -> list[Output]:
        """An event at the newest frame, or at `now_s` if there is none. `serial` tells it from its like."""
        event = self._event(kind, now_s if self._last_s is None else self._last_s, summary)
        identity = stable_id(event.id, cause, serial)
        return self._outputs([event.model_copy(update={"id": identity, "cause": cause})])

    def view(self) -> GridView:
        return self._observer.view(self.state.model, self._figures())

    @property
    def _last_s(self) -> float | None:
        """The time of the newest frame, or on a grid of smart meters alone of the newest reading."""
        if self._bypass.is_alone:
            return self.state.readings.newest_s
        return self.state.recent_s[-1] if self.state.recent_s else None

    def _new_state(self) -> GridState:
        engine = Sequencer(self.grid, self._settings, self._reference)
        return GridState(self._settings, self._reference.fingerprint, Aligner(self._config.wait_s), engine)

    def _hold(self, aligned: Sequence[Frames | None], offset: int) -> None:
        for frames in aligned:
            self._bypass.queue(frames, offset)

    def _start_fit(self) -> None:
        job = self.state.engine.job
        if self._started and self._started.job is not job:
            self.abandon_fit()
        if job and self._aside and not self._started:
            self._started = Started(job, self._aside.submit(timed, job), time.monotonic())

    def _offer(self, frames: Frames) -> list[Message]:
        state, first_s = self.state, float(frames.time_s[0])
        self._archiving.add_frames(self.grid, frames)
        if state.recent_s and first_s <= state.recent_s[-1]:
            state.engine.rewind()
        state.engine.offer(frames)
        state.recent_s += frames.time_s[-RECENT_FRAMES:].tolist()
        return self._resumed(first_s)

    def _add_readings(self, readings: Sequence[Frames]) -> list[Message]:
        for own in readings:
            self.state.engine.add_readings(own)
        return [] if self.state.recent_s else self._resumed(max(float(own.time_s[-1]) for own in readings))

    def _resumed(self, first_s: float) -> list[Message]:
        stale, self.state.stale_event = self.state.stale_event, None
        if stale is None:
            return []
        gap_s = first_s - stale.time
        summary = f"Readings resumed with the frame of {_clock(first_s)}, {gap_s:.2f} s after the last."
        return [self._event(EventKind.STREAM_RESUMED, first_s, summary, stale.id)]

    def _silence(self) -> list[Message]:
        """Its event follows the last model, so that a reader who sees it has all that the stream gave."""
        state = self.state
        if not state.falls_silent or state.engine.busy or any(run.is_silence for run in state.waiting):
            return []
        state.falls_silent = False
        if state.stale_event or (last_s := self._last_s) is None:
            return []
        summary = f"No readings for over {self.patience_s:g} s; the last frame is of {_clock(last_s)}."
        state.stale_event = self._event(EventKind.STREAM_STALE, last_s, summary)
        return [state.stale_event]

    def _outputs(self, messages: Sequence[Message]) -> list[Output]:
        self._observer.published(messages)
        self._archiving.add_messages(self.grid, messages)
        outputs: list[Output] = []
        for message in messages:
            outputs.append(message)
            if isinstance(message, Model):
                self.state.model = message
                self.state.tally.models += 1
                outputs.append(
                    Metrics(grid=self.grid, time=message.time, model=message.id, figures=self._figures())
                )
            else:
                self.state.tally.events += 1
                if message.kind is EventKind.TOPOLOGY_CHANGE:
                    self.state.tally.topology_changes += 1
                    self.state.tally.unexpected_changes += message.expected is False
        return outputs

    def _figures(self) -> dict[str, float]:
        return figures_of(
            self.state.tally,
            self.state.aligner.counts,
            self._engine_figures,
            self.state.model,
            self._last_s,
            self.state.stale,
        )

    def _event(self, kind: EventKind, time_s: float, summary: str, refers_to: str | None = None) -> Event:
        return Event(
            grid=self.grid,
            id=stable_id(self.grid, kind, time_s),
            kind=kind,
            time=time_s,
            detected_at=time_s,
            refers_to=refers_to,
            summary=summary,
        )


def _clock(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
