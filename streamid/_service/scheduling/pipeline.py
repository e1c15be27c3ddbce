"""One grid's line: its aligner and engine, and what the shell adds to them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from statistics import median

import numpy as np

from streamid._core.frames import Frames
from streamid._core.ids import stable_id
from streamid._core.messages import Event, EventKind, Message, Model
from streamid._engine.engine import Engine
from streamid._io.decoding.json_readings import Reading
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.moments.blocks import next_tick_s
from streamid._measurement.records import Records
from streamid._service.archiving import Archiving
from streamid._service.checkpoints.checkpoint import GridState
from streamid._service.configuration.config import Config
from streamid._service.metrics.figures import figures_of
from streamid._service.metrics.observer import Observer
from streamid._service.reports import Metrics, Output
from streamid._service.scheduling.pushes import Pushed, push
from streamid._service.scheduling.waiting import Waiting
from streamid._service.status import GridView

STALE_STEPS = 3
JUDGED_FRAMES = 10
# From either of these on, a grid's engine would hold up the others' alarms.
LARGE_TERMINALS = 100
SLOW_REFRESH_S = 0.1


class Pipeline:
    """`accept` aligns input, and its frames wait until `step` or `advance` gives them to the engine.

    The state is whole, and may be saved, only while the pipeline is not `behind`.
    """

    def __init__(
        self,
        grid: str,
        config: Config,
        reference: Records | None = None,
        state: GridState | None = None,
        archiving: Archiving | None = None,
    ) -> None:
        self.grid = grid
        self.waiting = Waiting()
        self.urgent = False  # some of the waiting frames do not fit the model
        self._config, self._archiving = config, archiving or Archiving(config, {})
        self._settings, self._reference = config.settings_for(grid), reference or Records()
        self.state = state or self._new_state()
        self._observer = Observer()
        self._engine_figures = self.state.engine.figures()
        self._aside: tuple[int, Future[Pushed]] | None = None  # another thread has the engine
        self._refresh_cost_s = 0.0

    @property
    def behind(self) -> bool:
        """Whether some aligned frames have not given their outputs yet."""
        return self._aside is not None or bool(self.waiting)

    @property
    def behind_from(self) -> int:
        """An offset before which every record has given its outputs."""
        return self._aside[0] if self._aside else self.waiting.first_offset

    @property
    def is_aside(self) -> bool:
        return self._aside is not None

    @property
    def is_back(self) -> bool:
        """Whether a step that was set aside has ended, so that `step` would not wait for it."""
        return self._aside is not None and self._aside[1].done()

    @property
    def needs_refresh(self) -> bool:
        """Whether the first waiting frame opens an interval, so that the engine will fit a model at it."""
        recent_s, step_s = self.state.recent_s, self.state.settings.refresh_s
        return bool(recent_s) and self.waiting.first_s >= next_tick_s(recent_s[-1], step_s)

    @property
    def is_large(self) -> bool:
        return len(self.state.aligner.terminals) >= LARGE_TERMINALS

    @property
    def is_slow(self) -> bool:
        """Whether the next step may take long."""
        return self.is_large or (self._refresh_cost_s >= SLOW_REFRESH_S and self.needs_refresh)

    @property
    def is_configured(self) -> bool:
        """False while a restored state has other settings than this process."""
        stored = self.state.settings, self.state.reference, self.state.aligner.wait_s
        return stored == (self._settings, self._reference, self._config.wait_s)

    @property
    def patience_s(self) -> float:
        """The silence after which the stream is stale. A slow meter is not stale between its readings."""
        step_s = median(np.diff(self.state.recent_s).tolist()) if len(self.state.recent_s) > 1 else 0.0
        return max(self._config.stale_s, STALE_STEPS * step_s)

    def accept(self, decoded: Reading | Frames, offset: int = 0) -> None:
        """Raises `InputError`, and changes nothing, if the input does not fit the grid."""
        state = self.state
        if isinstance(decoded, Frames):
            self._hold(state.aligner.push(decoded), offset)
        else:
            state.aligner.add_reading(*decoded)
        state.tally.records += 1
        state.stale = False

    def gather(self, offset: int = 0) -> None:
        """Let the frames wait that single readings have completed, from this offset on."""
        self._hold(self.state.aligner.collect(), offset)

    def judge(self) -> None:
        """Find out whether the waiting frames are `urgent`. A switching lasts, so the newest will do."""
        if self.waiting and not (self._aside or self.urgent):
            self.urgent = self.state.engine._looks_changed(self.waiting.newest[-JUDGED_FRAMES:])

    def step(self, aside: Executor | None = None) -> list[Output]:
        """Give the engine one interval's waiting frames, or finish the step that was set `aside`."""
        if self._aside:
            (_, future), self._aside = self._aside, None
            return self._finish(future.result())
        state, offset = self.state, self.waiting.first_offset
        frames = self.waiting.take(next_tick_s(self.waiting.first_s, state.settings.refresh_s))
        self.urgent = False
        self._archiving.add_frames(self.grid, frames)
        last_s = state.recent_s[-1] if state.recent_s else None
        if aside is None:
            return self._finish(push(state.engine, frames, last_s))
        self._aside = offset, aside.submit(push, state.engine, frames, last_s)
        return []

    def advance(self) -> list[Output]:
        """Give the engine all that was aligned."""
        self.gather()
        outputs: list[Output] = []
        while self.behind:
            outputs += self.step()
        return outputs

    def flush(self) -> list[Output]:
        """Stop waiting for late readings, and give a last model."""
        self._hold(self.state.aligner.flush(), 0)
        outputs = self.advance()
        messages, self._engine_figures = self.state.engine.flush(), self.state.engine.figures()
        return outputs + self._outputs(messages)

    def fall_silent(self) -> list[Output]:
        """Flush, and say that the stream is stale."""
        self.state.stale = True
        outputs = self.flush()
        if self.state.stale_event is None and self.state.recent_s:
            last_s = self.state.recent_s[-1]
            summary = f"No readings for over {self.patience_s:g} s; the last frame is of {_clock(last_s)}."
            self.state.stale_event = self._event(EventKind.STREAM_STALE, last_s, summary)
            outputs += self._outputs([self.state.stale_event])
        return outputs

    def configure(self) -> list[Output]:
        """Go on under this process's settings, with all that still applies."""
        state = self.state
        state.settings, state.reference = self._settings, self._reference
        state.aligner.wait_s = state.aligner._roster._wait_s = self._config.wait_s
        state.engine._configure(self._settings, self._reference)
        self._engine_figures = state.engine.figures()
        return []

    def reset(self) -> None:
        """Forget the devices, their clocks and all that was learnt. Only counts go on."""
        old, self.state, self._observer = self.state, self._new_state(), Observer()
        self.state.tally, self.state.aligner.counts = old.tally, old.aligner.counts
        self.state.stale, self.state.stale_event = old.stale, old.stale_event
        self.state.recent_s.extend(list(old.recent_s)[-1:])
        self._engine_figures = self.state.engine.figures()

    def restart(self, error: Exception, now_s: float) -> list[Output]:
        """Begin again with a new engine, since nothing is known of one that has raised."""
        state, fresh = self.state, self._new_state()
        state.tally.failures += 1
        state.aligner.collect()
        self.waiting, self.urgent, self._aside = Waiting(), False, None
        state.settings, state.reference, state.engine = fresh.settings, fresh.reference, fresh.engine
        self._observer, self._engine_figures = Observer(), state.engine.figures()
        summary = f"The engine failed with {type(error).__name__}, so the grid learns afresh."
        return self.announce(EventKind.LEARNING_RESTARTED, "failure", summary, state.tally.failures, now_s)

    def announce(self, kind: EventKind, cause: str, summary: str, serial: int, now_s: float) -> list[Output]:
        """An event at the newest frame, or at `now_s` if there is none. `serial` tells it from its like."""
        event = self._event(kind, self.state.recent_s[-1] if self.state.recent_s else now_s, summary)
        identity = stable_id(event.id, cause, serial)
        return self._outputs([event.model_copy(update={"id": identity, "cause": cause})])

    def view(self) -> GridView:
        return self._observer.view(self.state.model, self._figures())

    def _new_state(self) -> GridState:
        engine = Engine(self.grid, self._settings, self._reference)
        return GridState(self._settings, self._reference, Aligner(self._config.wait_s), engine)

    def _hold(self, aligned: Sequence[Frames], offset: int) -> None:
        for frames in aligned:
            self.waiting.add(frames, offset)

    def _finish(self, pushed: Pushed) -> list[Output]:
        state, messages = self.state, pushed.messages
        if stale := state.stale_event:
            first_s = float(pushed.frames.time_s[0])
            gap_s = first_s - stale.time
            summary = f"Readings resumed with the frame of {_clock(first_s)}, {gap_s:.2f} s after the last."
            messages = [self._event(EventKind.STREAM_RESUMED, first_s, summary, stale.id), *messages]
            state.stale_event = None
        state.recent_s += pushed.frames.time_s[-8:].tolist()
        self._engine_figures = pushed.figures
        self._observer.pushed(pushed.frames, pushed.figures, pushed.seconds)
        if messages and isinstance(messages[-1], Model):
            self._refresh_cost_s = pushed.processor_s
        return self._outputs(messages)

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
                self.state.tally.topology_changes += message.kind is EventKind.TOPOLOGY_CHANGE
        return outputs

    def _figures(self) -> dict[str, float]:
        last_s = self.state.recent_s[-1] if self.state.recent_s else None
        return figures_of(
            self.state.tally,
            self.state.aligner.counts,
            self._engine_figures,
            self.state.model,
            last_s,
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
