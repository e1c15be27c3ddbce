"""One grid's line: its aligner and engine, and what the shell adds to them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

from streamid._core.frames import Frames
from streamid._core.ids import stable_id
from streamid._core.messages import EventKind, Message, Model
from streamid._core.settings import Method
from streamid._engine.contract import Snapshot
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._engine.sequencer import Sequencer
from streamid._io.decoding.json_readings import Reading
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.alignment.held_readings import HeldReadings
from streamid._measurement.records import Records
from streamid._service.archiving import Archiving
from streamid._service.configuration.config import Config
from streamid._service.metrics.observer import Observer
from streamid._service.metrics.progress import Stopwatch
from streamid._service.reports import Metrics, Output
from streamid._service.scheduling import stream_events
from streamid._service.scheduling.grid_state import RECENT_FRAMES, GridState
from streamid._service.scheduling.intake.admission import FalseStartError, admitted, take_in
from streamid._service.scheduling.intake.held_batches import HeldBatches
from streamid._service.scheduling.intake.meter_bypass import MeterBypass
from streamid._service.scheduling.lookout import Lookout
from streamid._service.scheduling.threads.errands import Errands, Started, Step, stepped
from streamid._service.scheduling.threads.fit_threads import Result, rush
from streamid._service.scheduling.vitals import Vitals
from streamid._service.scheduling.waiting import Waiting
from streamid._service.status import GridView

# From these sizes on, one verdict would hold up the other grids' alarms for a tenth of a second or more.
LARGE_TERMINALS, LARGE_ELEMENTS = 100, 1000
# 10 s of a 33-bus feeder. More than that is a backlog, and is watched at once.
MOST_RESTING_PHASORS = 1 << 14


class Pipeline:
    """`accept` aligns input, and its frames wait until `step` or `advance` gives them to the engine.

    Its fits run `aside`. A large grid's engine runs on the executor `for_large`, so each of its steps takes
    two calls. A `snapshot` may be taken between any two calls, unless it `is_stepping`.
    """

    def __init__(
        self,
        grid: str,
        config: Config,
        reference: Records | None = None,
        snapshot: Snapshot | None = None,
        archiving: Archiving | None = None,
        aside: Executor | None = None,
        for_large: Executor | None = None,
    ) -> None:
        self.grid = grid
        self._config, self._archiving = config, archiving or Archiving(config, {})
        self._settings, self._reference = config.settings_for(grid), reference or Records()
        self.state = GridState.restore(snapshot, grid, self._reference) if snapshot else self._new_state()
        self._bypass, self._observer = MeterBypass(self.state), Observer(self._reference)
        self._engine_figures = self.state.engine.figures()
        self._errands, self._for_large = Errands(aside), for_large
        self._lookout, self._held = Lookout(), HeldBatches()
        self._engine_offset = 0  # of the frames that the engine was last given
        self._stopwatch, self._record_age_s, self._has_failed = Stopwatch(self.vitals.stages), 0.0, False
        self._errands.start_fit(self.state.engine.job)

    @property
    def behind(self) -> bool:
        """Whether some aligned frames have not given their outputs yet."""
        return self.is_busy or bool(self.state.waiting)

    @property
    def is_busy(self) -> bool:
        """Whether the engine has frames in hand."""
        return self.is_stepping or self.state.engine.busy

    @property
    def is_stepping(self) -> bool:
        return self._errands.is_stepping

    @property
    def behind_from(self) -> int:
        """An offset before which every record has given its outputs."""
        return self._engine_offset if self.is_busy else self.state.waiting.first_offset

    @property
    def overdue(self) -> Started | None:
        """What the grid waits for: its engine's step, a copy of its state, or a fit."""
        return self._errands.under_way or (self._errands.fit if self.state.engine.stalled else None)

    @property
    def can_step(self) -> bool:
        """Whether `step` has something to do, and would not wait for another thread."""
        return self.behind and (not (overdue := self.overdue) or overdue.future.done())

    @property
    def may_rest(self) -> bool:
        """Whether it has work, but no backlog, and needs nothing but its turn."""
        return self.state.waiting.phasors + self._held.phasors <= MOST_RESTING_PHASORS and self.can_step

    @property
    def stir(self) -> float:
        """0, or how plain a sign of a change `look_out` has seen in the frames that wait."""
        return self._lookout.stir

    @property
    def is_configured(self) -> bool:
        """False while a restored state has other settings, records or timing than this process."""
        state = self.state
        stored = state.settings.model_dump(), state.records_fingerprint, state.aligner.wait_s
        own = self._settings.model_dump(), self._reference.fingerprint, self._config.wait_s
        return stored == own and not state.engine.prompt

    @property
    def vitals(self) -> Vitals:
        return Vitals(self.state, self._engine_figures, self._bypass.is_alone, self._config.stale_s)

    @property
    def awaits_lull(self) -> bool:
        """Whether there are readings that no PMU's frame will bring to a model."""
        return self.state.readings.unsettled and self._bypass.is_alone

    def accept(self, decoded: Reading | Frames, offset: int = 0, sent_s: float | None = None) -> bool:
        """Gives whether the input is a sign of life, which smart meters' is not beside PMUs.

        Raises `InputError` if it does not fit the grid, which then takes none of it.
        """
        self._align_held()
        return self._accept(decoded, offset, sent_s)

    def hold(self, decoded: Reading | Frames, offset: int, sent_s: float) -> bool:
        """Stands for `accept`, and is far quicker, if it gives True. The input is then a sign of life."""
        if not isinstance(decoded, Frames) or self._held.phasors > MOST_RESTING_PHASORS:
            return False
        return self._held.add(self.state, decoded, offset, sent_s or time.time())

    def snapshot(self) -> Snapshot:
        self._align_held()
        return self.state.snapshot()

    def copied(self, copy: Callable[[], Result]) -> Callable[[], Result]:
        """Makes a `copy` of a snapshot before the engine goes on, and gives the way to fetch it."""
        if (thread := self._own_thread) is None:
            made = copy()
            return lambda: made
        return self._errands.start_copy(thread, copy)

    def _align_held(self) -> None:
        for batch in self._held.take(self.state) if self._held.phasors else ():
            self._accept(batch.frames, batch.offset, batch.sent_s)
            self.state.tally.records += batch.records - 1

    def _accept(self, decoded: Reading | Frames, offset: int, sent_s: float | None) -> bool:
        state, now_s = self.state, time.time()
        records: Sequence[Reading | Frames]
        try:
            records = admitted(state, decoded, self._reference)
        except FalseStartError as start:
            records = start.records
            self._forget_first_record(offset)
        aligned = [take_in(state, self._bypass, own, offset, sent_s or now_s) for own in records]
        state.tally.records, self._record_age_s = state.tally.records + 1, now_s - (sent_s or now_s)
        if alive := any(aligned) or (bool(records) and self._bypass.is_alone):
            state.stale = False
        return alive

    def accept_report(self, report: SwitchReport, offset: int = 0) -> None:
        """It takes its place after the frames that have been gathered."""
        self._align_held()
        self.state.waiting.add_report(report, offset)
        self.state.tally.records += 1

    def gather(self, offset: int = 0) -> None:
        """Let the frames wait that single readings have completed, from this offset on."""
        self._queue(self.state.aligner.collect(), offset)

    def look_out(self) -> None:
        """Glance at the newest frames that wait."""
        if self.state.waiting and not self.is_stepping:
            self._lookout.look(self.state.engine, self._held.newest or self.state.waiting.newest)
        self._rush_if_stirred()

    def step(self) -> list[Output]:
        """Take the engine up to its next adoption, with the fit that it stopped for or with new frames."""
        if self._errands.under_way:
            ended = self._errands.end()
            return self._after_step(ended) if ended else []
        self._align_held()
        engine, frames, fit = self.state.engine, None, None
        messages: list[Message] = []
        if stalled := engine.stalled and engine.job:
            fit = self._errands.fitted(stalled)
        elif not engine.busy:
            self._engine_offset = self.state.waiting.first_offset
            if report := self.state.waiting.take_report():
                engine.tell(report)
                return []
            if self.state.waiting.take_restart():
                messages += self._start_again()
            elif readings := self.state.waiting.take_readings():
                messages += self._add_readings(readings)
            elif (frames := self.state.waiting.take(self.state.settings.refresh_s)) is None:
                engine.close()
            else:
                messages += self._offer(frames)
        step = partial(stepped, self.state.engine, fit, frames, messages)
        if thread := self._own_thread:
            self._errands.start_step(thread, step)
            return []
        return self._after_step(step())

    def _after_step(self, step: Step) -> list[Output]:
        messages, self._engine_figures = [*step.messages, *self._silence()], step.figures
        self._errands.start_fit(self.state.engine.job)
        self._lookout.stepped(self.behind)
        self._rush_if_stirred()
        if step.figures["armed"]:
            self.state.was_watched = not self.vitals.is_slow
        self._observer.pushed(step.frames, step.figures, step.seconds)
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
        self._align_held()
        aligner = self.state.aligner
        for frames in self.state.probation.at_silence(aligner):
            self._queue(aligner.push(frames), offset)
        self._queue([*aligner.flush(), None], offset)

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
        self._errands.start_fit(self.state.engine.job)
        return self._outputs(messages)

    def abandon_fit(self) -> None:
        self._errands.start_fit(None)

    def reset(self) -> None:
        """Forget the devices, their clocks and all that was learnt. Only counts go on."""
        old, self.state, self._observer = self.state, self._new_state(), Observer(self._reference)
        self._bypass = MeterBypass(self.state)
        self.state.tally, self.state.aligner.counts = old.tally, old.aligner.counts
        self.state.probation.held, self._has_failed = old.probation.held, False
        self.state.stale, self.state.stale_event = old.stale, old.stale_event
        self.state.recent_s.extend(list(old.recent_s)[-1:])
        self._engine_figures = self.state.engine.figures()
        self.abandon_fit()

    def restart(self, error: Exception, now_s: float) -> list[Output]:
        """Begin again with a new engine, since nothing is known of one that has raised."""
        self._align_held()
        state, fresh = self.state, self._new_state()
        state.tally.failures, self._has_failed = state.tally.failures + 1, True
        state.aligner.collect()
        self.abandon_fit()
        state.waiting, state.engine = Waiting(), fresh.engine
        state.settings, state.records_fingerprint = fresh.settings, fresh.records_fingerprint
        self._observer, self._engine_figures = Observer(self._reference), state.engine.figures()
        summary = f"The engine failed with {type(error).__name__}, so the grid learns afresh."
        state.model = state.model and stream_events.withdrawn(state.model, summary)
        return self.announce(EventKind.LEARNING_RESTARTED, "failure", summary, state.tally.failures, now_s)

    def announce(self, kind: EventKind, cause: str, summary: str, serial: int, now_s: float) -> list[Output]:
        """An event at the newest frame, or at `now_s` if there is none. `serial` tells it from its like."""
        time_s = now_s if (last_s := self.vitals.last_s) is None else last_s
        event = stream_events.event_at(self.grid, kind, time_s, summary)
        identity = stable_id(event.id, cause, serial)
        return self._outputs([event.model_copy(update={"id": identity, "cause": cause})])

    def view(self) -> GridView:
        self._align_held()
        vitals = self.vitals
        timed_stages = self._stopwatch.read(vitals.stages)
        progress = vitals.progress(timed_stages, self._record_age_s, has_failed=self._has_failed)
        return self._observer.view(self.state.model, vitals.figures, progress)

    @property
    def _own_thread(self) -> Executor | None:
        terminals, elements = len(self.state.aligner.terminals), len(self._reference.network.elements)
        return self._for_large if terminals >= LARGE_TERMINALS or elements >= LARGE_ELEMENTS else None

    def _forget_first_record(self, offset: int) -> None:
        state, fresh = self.state, self._new_state()
        # In the queue, so that the messages are the same whether or not the engine has had that record.
        for frames in state.aligner.collect():
            self._bypass.queue(frames, offset)
        state.waiting.add_restart(offset)
        fresh.aligner.counts, fresh.probation.held = state.aligner.counts, state.probation.held
        state.aligner, state.readings, state.probation = fresh.aligner, fresh.readings, fresh.probation
        self._bypass = MeterBypass(state)

    def _new_state(self) -> GridState:
        engine = Sequencer(self.grid, self._settings, self._reference)
        return GridState(self._settings, self._reference.fingerprint, Aligner(self._config.wait_s), engine)

    def _queue(self, aligned: Sequence[Frames | None], offset: int) -> None:
        for frames in aligned:
            self._bypass.queue(frames, offset)

    def _rush_if_stirred(self) -> None:
        if self._lookout.stir and (overdue := self.overdue):
            rush(overdue.future)

    def _offer(self, frames: Frames) -> list[Message]:
        state, first_s = self.state, float(frames.time_s[0])
        self._archiving.add_frames(self.grid, frames)
        if state.recent_s and first_s <= state.recent_s[-1]:
            state.engine.rewind()
        joined = state.engine.unknown(frames.terminals) if state.model else []
        state.engine.offer(frames)
        state.recent_s += frames.time_s[-RECENT_FRAMES:].tolist()
        news = [stream_events.of_new_terminals(self.grid, joined, first_s)] if joined else []
        return [*self._resumed(first_s), *news]

    def _start_again(self) -> list[Message]:
        state = self.state
        state.engine = Sequencer(self.grid, state.settings, self._reference)
        state.recent_s.clear()
        state.was_watched, self._observer = False, Observer(self._reference)
        return [stream_events.of_false_start(self.grid, state.model.time)] if state.model else []

    def _add_readings(self, readings: Sequence[Frames]) -> list[Message]:
        for own in readings:
            self.state.engine.add_readings(own)
        return [] if self.state.recent_s else self._resumed(max(float(own.time_s[-1]) for own in readings))

    def _resumed(self, first_s: float) -> list[Message]:
        stale, self.state.stale_event = self.state.stale_event, None
        return [stream_events.of_resumption(stale, first_s)] if stale else []

    def _silence(self) -> list[Message]:
        """Its event follows the last model, so that a reader who sees it has all that the stream gave."""
        state = self.state
        if not state.falls_silent or state.engine.busy or any(run.is_silence for run in state.waiting):
            return []
        state.falls_silent = False
        if state.stale_event or (last_s := self.vitals.last_s) is None:
            return []
        state.stale_event = stream_events.of_silence(self.grid, last_s, self.vitals.patience_s)
        return [state.stale_event]

    def _outputs(self, messages: Sequence[Message]) -> list[Output]:
        messages = list(stream_events.with_withdrawals(self.state.model, messages))
        self._observer.published(messages)
        self._archiving.add_messages(self.grid, messages)
        outputs: list[Output] = []
        for message in messages:
            outputs.append(message)
            if isinstance(message, Model):
                self.state.model, self._has_failed = message, False
                self.state.tally.models += 1
                outputs.append(
                    Metrics(grid=self.grid, time=message.time, model=message.id, figures=self.vitals.figures)
                )
            else:
                self.state.tally.events += 1
                if message.kind is EventKind.TOPOLOGY_CHANGE:
                    self.state.tally.topology_changes += 1
                    self.state.tally.unexpected_changes += message.expected is False
        return outputs
