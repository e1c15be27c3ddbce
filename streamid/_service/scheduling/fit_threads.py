"""The threads that run the fits, beside the one that watches the grids."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

from streamid._engine.contract import Job

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# So many long fits can run before another has to wait for one. Each may take a gigabyte on a large grid.
MOST_THREADS = 8
# Several times a refresh of a small grid.
LONG_FIT_S = 0.1


class Timed(NamedTuple):
    """A job's result, and the wall-clock time that it took."""

    result: Any
    seconds: float


def timed(job: Job) -> Timed:
    started_s = time.perf_counter()
    return Timed(job(), time.perf_counter() - started_s)


class FitThreads(ThreadPoolExecutor):
    """Runs quick fits one after another, since side by side they only contend for the interpreter.

    A fit that turns out to be long holds up no other: the next one starts beside it.
    """

    def __init__(self) -> None:
        super().__init__(MOST_THREADS, thread_name_prefix="streamid-fit")
        self._door = threading.Lock()
        self._last_has_ended = threading.Event()
        self._last_has_ended.set()

    def submit(
        self, job: Callable[Arguments, Result], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Future[Result]:
        return super().submit(self._in_turn, partial(job, *arguments, **named))

    def _in_turn(self, job: Callable[[], Result]) -> Result:
        with self._door:
            self._last_has_ended.wait(LONG_FIT_S)
            has_ended = self._last_has_ended = threading.Event()
        try:
            return job()
        finally:
            has_ended.set()
