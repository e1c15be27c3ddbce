"""The threads that run the fits, beside the one that watches the grids."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

from streamid._engine.contract import Job

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# So many long fits can run before another has to wait for one. Each may take a gigabyte on a large grid.
MOST_THREADS = 8
# Several times a refresh of a small grid.
LONG_FIT_S = 0.1
# Of a fit's delay, the rest being for the fit itself. The bound leaves a large grid's fit 5.5 of its 8 s.
_PUT_OFF_SHARE, _LONGEST_PUT_OFF_S = 0.5, 2.5
_RUSHED = -math.inf


class Timed(NamedTuple):
    """A job's result, and the wall-clock time that it took."""

    result: Any
    seconds: float


def timed(job: Job) -> Timed:
    started_s = time.perf_counter()
    return Timed(job(), time.perf_counter() - started_s)


class Turn(Future[Any]):
    """Work in the queue. To ask whether it is done makes it due; to ask for its result rushes it."""

    def __init__(self, work: Callable[[], Any], due_s: float, queue_changed: threading.Condition) -> None:
        super().__init__()
        self.work: Callable[[], Any] | None = work
        self.due_s, self._queue_changed = due_s, queue_changed

    def done(self) -> bool:
        self.hurry()
        return super().done()

    def result(self, timeout: float | None = None) -> Any:
        rush(self)
        return super().result(timeout)

    def hurry(self, due_s: float | None = None) -> None:
        if self.work and (due_s := time.monotonic() if due_s is None else due_s) < self.due_s:
            with self._queue_changed:
                self.due_s = due_s
                self._queue_changed.notify()

    def run(self) -> None:
        work, self.work = self.work, None
        if work and self.set_running_or_notify_cancel():
            try:
                self.set_result(work())
            except BaseException as error:
                self.set_exception(error)


def rush(future: Future[Any]) -> None:
    """An alarm may be waiting for this work, so it goes before all other and gives way to nothing."""
    if isinstance(future, Turn):
        future.hurry(_RUSHED)


def next_start_s(last_start_s: float, due_s: Sequence[float]) -> float:
    """The widest even spacing that starts each queued fit before it is due. `due_s` is in rising order.

    >>> next_start_s(10, [12, 12, 12]), next_start_s(10, [10.5, 12, 12]), next_start_s(0, [12])
    (10.5, 10.25, 6.0)
    """
    return last_start_s + min((own_s - last_start_s) / (k + 2) for k, own_s in enumerate(due_s))


class FitThreads(Executor):
    """Runs quick fits one after another, since side by side they only contend for the interpreter.

    All grids ask for their refreshes at the same instant, so the starts are spread over the first part of
    each fit's delay, the most urgent first. A fit that turns out to be long holds up no other: the next one
    starts beside it.
    """

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="streamid-fit")
        self._queue: list[Turn] = []
        self._queue_changed = threading.Condition()
        self._door = threading.Lock()
        self._last_start_s = time.monotonic() - _LONGEST_PUT_OFF_S
        self._last_has_ended = threading.Event()
        self._last_has_ended.set()
        self._giving_way = 0

    def submit(
        self, job: Callable[Arguments, Result], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Future[Result]:
        """Only a fit, given as `submit(timed, fit)`, is put off."""
        work = partial(job, *arguments, **named)
        delay_s = work.args[0].delay_s if work.func is timed else 0.0
        due_s = time.monotonic() + min(_PUT_OFF_SHARE * delay_s, _LONGEST_PUT_OFF_S)
        turn = Turn(work, due_s, self._queue_changed)
        with self._queue_changed:
            self._threads.submit(self._run_next)
            self._queue.append(turn)
            self._queue_changed.notify()
        return turn

    @contextmanager
    def giving_way(self) -> Iterator[None]:
        """Meanwhile only a rushed fit starts: beside a fit, other threads get half of the interpreter."""
        with self._queue_changed:
            self._giving_way += 1
        try:
            yield
        finally:
            with self._queue_changed:
                self._giving_way -= 1
                self._queue_changed.notify()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._queue_changed:
            queued = list(self._queue)
        for turn in queued:
            if cancel_futures:
                turn.cancel()
            rush(turn)
        self._threads.shutdown(wait)

    def _run_next(self) -> None:
        with self._door:
            self._last_has_ended.wait(LONG_FIT_S)
            turn = self._take_when_due()
            has_ended = self._last_has_ended = threading.Event()
        try:
            turn.run()
        finally:
            has_ended.set()

    def _take_when_due(self) -> Turn:
        with self._queue_changed:
            while True:
                self._queue.sort(key=lambda turn: turn.due_s)
                if self._giving_way and self._queue[0].due_s != _RUSHED:
                    self._queue_changed.wait()
                    continue
                now_s = time.monotonic()
                start_s = next_start_s(self._last_start_s, [turn.due_s for turn in self._queue])
                if min(start_s, self._queue[0].due_s) <= now_s:
                    self._last_start_s = now_s
                    return self._queue.pop(0)
                self._queue_changed.wait(start_s - now_s)
