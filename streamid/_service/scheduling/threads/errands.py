"""What one grid leaves to other threads: its fit and, if it is large, its engine's steps and copies."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import Any, NamedTuple

from streamid._core.frames import Frames
from streamid._core.messages import Message
from streamid._engine.contract import Job
from streamid._engine.sequencer import Sequencer
from streamid._service.scheduling.threads.fit_threads import Result, Timed, timed
from streamid._service.scheduling.threads.precedence import foremost

# Several times a refresh of a small grid.
QUICK_FIT_S = 0.1


class Started(NamedTuple):
    """Work that another thread has been given, and when, on a monotonic clock."""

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


class Errands:
    """A fit runs `aside` from the moment that it is asked for; without that executor, here when it is due.

    The engine may not be used while a step or a copy is `under_way`.
    """

    def __init__(self, aside: Executor | None) -> None:
        self.fit: Started | None = None
        self.under_way: Started | None = None
        self.is_stepping = False
        self._aside = aside
        self._job: Job | None = None

    def start_fit(self, job: Job | None) -> None:
        """Gives up the fit of any other job. One that has begun runs on, and its result is not used."""
        if job is self._job:
            return
        if self.fit:
            self.fit.future.cancel()
        self._job, self.fit = job, None
        if job and self._aside:
            self.fit = Started(self._aside.submit(timed, job), time.monotonic())

    def fitted(self, job: Job) -> Timed:
        return self.fit.future.result() if self.fit else timed(job)

    def start_step(self, thread: Executor, step: Callable[[], Step]) -> None:
        self.under_way, self.is_stepping = Started(thread.submit(foremost()(step)), time.monotonic()), True

    def start_copy(self, thread: Executor, copy: Callable[[], Result]) -> Callable[[], Result]:
        """Gives the way to fetch the copy, once. Nothing here keeps it, since it is as large as the grid."""
        made: list[Result] = []
        future = thread.submit(lambda: made.append(copy()))
        self.under_way = Started(future, time.monotonic())

        def fetch() -> Result:
            future.result()
            return made.pop()

        return fetch

    def end(self) -> Step | None:
        """Waits for what is under way, and gives the outcome if that was a step."""
        assert self.under_way
        future, was_step = self.under_way.future, self.is_stepping
        self.under_way, self.is_stepping = None, False
        wait([future])
        return future.result() if was_step else None
