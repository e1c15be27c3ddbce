"""One model from a whole recording."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._core.messages import Event, EventKind, Message, Model
from streamid._core.settings import Memory, Method, Settings
from streamid._engine.blind.blind_job import Fitted
from streamid._engine.blind.blind_tracker import BlindTracker
from streamid._engine.contract import Tracker
from streamid._engine.sequencer import Sequencer
from streamid._estimation.papers.method_inputs import Inputs
from streamid._measurement.records import Records

_GROWTH_BETWEEN_FITS = 2.0
# A recording of up to so many phasors is first fitted in one go; a longer one is never held whole.
_MOST_PHASORS_HELD = 1 << 20
_MOST_PHASORS_AT_ONCE = 1 << 24
_ROWS_PER_STEP = 100
_FOR_EVER_S = 1e12


class _SamplingTracker(BlindTracker):
    """Keeps what any other method needs to estimate the same grid."""

    inputs: Inputs | None = None

    @property
    def _samples(self) -> bool:
        return True

    def adopt(self, result: Fitted, now_s: float) -> list[Message]:
        self.inputs = result.inputs
        return super().adopt(result, now_s)


class _RareFits(Sequencer):
    """Fits only as often as the detector needs to keep spikes and earlier topologies out of the model."""

    def __init__(self, grid: str, settings: Settings, records: Records, samples: bool) -> None:
        super().__init__(grid, settings, records)
        self.prompt, self._samples, self._fitted_frames = True, samples, 0

    @property
    def inputs(self) -> Inputs | None:
        return self._tracker.inputs if isinstance(self._tracker, _SamplingTracker) else None

    @property
    def _step_s(self) -> float:
        return max(self._settings.refresh_s, _ROWS_PER_STEP * self._period_s)

    def _new_tracker(self) -> Tracker:
        if self._samples:
            return _SamplingTracker(self._grid, self._settings, self._records, self._period_s)
        return super()._new_tracker()

    def _refresh(self, tracker: Tracker) -> list[Message]:
        frames = tracker.gathered_frames
        if self._fitted_frames <= frames < _GROWTH_BETWEEN_FITS * self._fitted_frames:
            return [*tracker.pass_over(self._now_s)]
        self._fitted_frames = frames
        return super()._refresh(tracker)


class _OneFit(_RareFits):
    """Fits once, at the end. That will do if no frame turns out to raise suspicion."""

    @property
    def _step_s(self) -> float:
        return _FOR_EVER_S

    def explains(self, frames: Frames) -> bool:
        return isinstance(self._tracker, BlindTracker) and self._tracker.would_clear(frames)


def _whole(chunks: Iterator[Frames], held: list[Frames]) -> Frames | None:
    """The recording in one piece, if it is short and has one set of PMUs. What is read goes into `held`."""
    phasors = 0
    for chunk in chunks:
        held.append(chunk)
        phasors += chunk.v.size
        if phasors > (_MOST_PHASORS_HELD if len(held) > 1 else _MOST_PHASORS_AT_ONCE):
            return None
    terminals = held[0].terminals if phasors else ()
    if not (terminals and all(t.angles for t in terminals) and all(c.terminals == terminals for c in held)):
        return None
    if len(held) > 1:
        time_s, v, i = map(np.concatenate, zip(*((c.time_s, c.v, c.i) for c in held), strict=True))
        held[:] = [Frames(time_s, terminals, v, i)]
    return held[0]


def _identified(
    chunks: Iterable[Frames],
    grid: str,
    settings: Settings | None,
    reference: Records | None,
    samples: bool,
) -> tuple[Model, Inputs | None]:
    settings = (settings or Settings()).model_copy(update={"window_s": _FOR_EVER_S, "memory": Memory.WINDOW})
    chunks = iter(chunks)
    held: list[Frames] = []
    records = reference or Records()
    if settings.method is not Method.RECORDS and (whole := _whole(chunks, held)):
        once = _OneFit(grid, settings, records, samples)
        model = _last_model(once, [whole])
        if once.explains(whole):
            return model, once.inputs
    engine = _RareFits(grid, settings, records, samples)
    return _last_model(engine, chain(held, chunks)), engine.inputs


def identify_frames(
    chunks: Iterable[Frames],
    grid: str = "default",
    settings: Settings | None = None,
    reference: Records | None = None,
) -> Model:
    """The model of the grid as it is at the end of the frames, which must be in time order."""
    return _identified(chunks, grid, settings, reference, samples=False)[0]


def inputs_of(
    chunks: Iterable[Frames], settings: Settings | None = None, reference: Records | None = None
) -> tuple[Model, Inputs]:
    """As `identify_frames`, with what any other method needs to estimate the same grid."""
    if settings and settings.method is Method.RECORDS:
        settings = settings.model_copy(update={"method": Method.LIKELIHOOD})
    model, inputs = _identified(chunks, "default", settings, reference, samples=True)
    if inputs is None:
        raise InputError("the recording has no frames")
    return model, inputs


def _last_model(engine: Sequencer, chunks: Iterable[Frames]) -> Model:
    def messages() -> Iterator[Message]:
        for chunk in chunks:
            engine.offer(chunk)
            yield from engine.run()
        engine.close()
        yield from engine.run()

    model: Model | None = None
    changes: list[Event] = []
    for message in messages():
        if isinstance(message, Model):
            model = message
        elif message.kind is EventKind.TOPOLOGY_CHANGE:
            changes.append(message)
    if model is None:
        raise InputError("the recording has no frames")
    if changes:
        note = f"The topology changed {len(changes)} time(s); the model is of the end. {changes[-1].summary}"
        model = model.model_copy(update={"notes": [note, *model.notes]})
    return model
