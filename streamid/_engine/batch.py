"""One model from a whole recording."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._core.messages import Event, EventKind, Message, Model
from streamid._core.settings import Memory, Settings
from streamid._engine.engine import Engine
from streamid._engine.roster import Roster
from streamid._engine.tracker import Tracker
from streamid._estimation.estimator import Estimate
from streamid._estimation.papers.contract import Inputs
from streamid._measurement.records import Records

_GROWTH_BETWEEN_FITS = 2.0
# A recording of up to so many phasors is first fitted in one go; a longer one is never held whole.
_MOST_PHASORS_HELD = 1 << 20
_MOST_PHASORS_AT_ONCE = 1 << 24
_ROWS_PER_STEP = 100
_FOR_EVER_S = 1e12


class _BatchEngine(Engine):
    """Fits only as often as the detector needs to keep spikes and earlier topologies out of the model."""

    _fitted_frames = 0
    for_every_method = False
    inputs: Inputs | None = None

    @property
    def _samples(self) -> bool:
        return self.for_every_method or super()._samples

    def _inputs(self, tracker: Tracker, estimate: Estimate) -> Inputs | None:
        self.inputs = super()._inputs(tracker, estimate)
        return self.inputs

    def _step_s(self, roster: Roster) -> float:
        return max(self._settings.refresh_s, _ROWS_PER_STEP * roster.period_s)

    def _refresh_on_tick(self, roster: Roster) -> Iterator[Message]:
        frames = roster.tracker.gathered.frames
        if self._fitted_frames <= frames < _GROWTH_BETWEEN_FITS * self._fitted_frames:
            yield from self._reported(roster, roster.tracker.fold(self._now_s))
            roster.tracker.rearm()
        else:
            self._fitted_frames = frames
            yield from self._refresh(roster)


class _OneFitEngine(_BatchEngine):
    """Fits once, at the end. That will do if every frame turns out to fit the model."""

    def _step_s(self, roster: Roster) -> float:
        return _FOR_EVER_S

    def explains(self, frames: Frames) -> bool:
        roster = self._roster
        if roster is None or set(roster.tracker.terminals) != set(frames.terminals) or self._pacer:
            return False
        frames = frames.on(roster.tracker.terminals)
        return roster.tracker.detector.would_clear(frames.i, frames.v)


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
    if whole := _whole(chunks, held):
        once = _OneFitEngine(grid, settings, reference)
        once.for_every_method = samples
        model = _last_model(once, [whole])
        if once.explains(whole):
            return model, once.inputs
    engine = _BatchEngine(grid, settings, reference)
    engine.for_every_method = samples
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
    model, inputs = _identified(chunks, "default", settings, reference, samples=True)
    if inputs is None:
        raise InputError("the recording has no frames")
    return model, inputs


def _last_model(engine: _BatchEngine, chunks: Iterable[Frames]) -> Model:
    def messages() -> Iterator[Message]:
        for chunk in chunks:
            yield from engine.push(chunk)
        yield from engine.flush()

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
