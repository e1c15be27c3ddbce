"""The part of a grid's step that needs its engine alone, and so may be left to another thread."""

from __future__ import annotations

import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from streamid._core.frames import Frames
from streamid._core.messages import Message
from streamid._engine.contract import Job
from streamid._engine.sequencer import Sequencer
from streamid._service.scheduling.threads.fit_threads import Timed

# Several times a refresh of a small grid.
QUICK_FIT_S = 0.1


class Started(NamedTuple):
    """Work that another thread has been given, and when, on a monotonic clock. `job` is that of a fit."""

    job: Job | None
    future: Future[Any]
    at_s: float

    @property
    def is_long(self) -> bool:
        return self.future.running() and time.monotonic() - self.at_s > QUICK_FIT_S


class Step(NamedTuple):
    """The `frames` that the engine was offered, and what came of them. `seconds` include a fit's."""

    frames: Frames | None
    messages: list[Message]
    figures: dict[str, float]
    seconds: float


def stepped(engine: Sequencer, fit: Timed | None, frames: Frames | None, earlier: list[Message]) -> Step:
    """Adopts the `fit`, if there is one, and advances. The messages follow the `earlier` ones."""
    started_s = time.perf_counter() - (fit.seconds if fit else 0.0)
    messages = [*earlier, *(engine.adopt(fit.result) if fit else ()), *engine.advance()]
    return Step(frames, messages, engine.figures(), time.perf_counter() - started_s)
