"""The threads that run the fits, beside the one that watches the grids."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, ParamSpec, TypeVar

from streamid._engine.contract import Job
from streamid._service.scheduling.threads.precedence import Background

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# So many long fits can run before another has to wait for one. Each may take a gigabyte on a large grid.
MOST_THREADS = 8
# Of a fit's delay, the rest being for the fit itself. The bound leaves a large grid's fit 5.5 of its 8 s.
_PUT_OFF_SHARE, _LONGEST_PUT_OFF_S = 0.5, 2.5


class Timed(NamedTuple):
    """A job's result, and the wall-clock time that it took."""

    result: Any
    seconds: float


def timed(job: Callable[[], Any]) -> Timed:
    started_s = time.perf_counter()
    return Timed(job(), time.perf_counter() - started_s)


class Turn(Future[Any]):
    """Work in the queue. To ask whether it is done makes it due; to ask for its result rushes it."""

    def __init__(self, work: Callable[[], Any], due_s: float, queue_changed: threading.Condition) -> None:
        super().__init__()
        self.work: Callable[[], Any] | None = work
        self.due_s, self._queue_changed = due_s, queue_changed
        self.background = Background()

    @property
    def is_rushed(self) -> bool:
        return self.background.is_rushed

    def done(self) -> bool:
        self.hurry()
        return super().done()

    def result(self, timeout: float | None = None) -> Any:
        if not super().done():
            rush(self, is_awaited=True)
        return super().result(timeout)

    def hurry(self, due_s: float | None = None) -> None:
        if (due_s := time.monotonic() if due_s is None else due_s) < self.due_s:
            with self._queue_changed:
                self.due_s = due_s
                self._queue_changed.notify_all()

    def run(self) -> None:
        work, self.work = self.work, None
        if work and self.set_running_or_notify_cancel():
            try:
                with self.background.running():
                    self.set_result(work())
            except BaseException as error:
                self.set_exception(error)


def rush(future: Future[Any], *, is_awaited: bool = False) -> None:
    """An alarm may be waiting for this work, so it goes before all other. If a thread is, it never pauses."""
    if isinstance(future, Turn) and (is_awaited or not future.is_rushed):
        future.background.rush(is_awaited=is_awaited)
        future.hurry(-math.inf)


def next_start_s(last_start_s: float, due_s: Sequence[float]) -> float:
    """The widest even spacing that starts each queued fit before it is due. `due_s` is in rising order.

    >>> next_start_s(10, [12, 12, 12]), next_start_s(10, [10.5, 12, 12]), next_start_s(0, [12])
    (10.5, 10.25, 6.0)
    """
    return last_start_s + min((own_s - last_start_s) / (k + 2) for k, own_s in enumerate(due_s))


class FitThreads(Executor):
    """Runs quick fits one after another, since side by side they only contend for the interpreter.

    All grids ask for their refreshes at the same instant, so the starts are spread over the first part of
    each fit's delay, the most urgent first. A fit that turns out to be long holds up no other that is due:
    that one starts beside it. The first idle thread takes each fit, so that few are ever used.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._queue: list[Turn] = []
        self._threads: list[threading.Thread] = []
        self._running: dict[int, Turn] = {}  # by the thread's number
        self._last_start_s = time.monotonic() - _LONGEST_PUT_OFF_S
        self._is_shut = False

    def submit(
        self, job: Callable[Arguments, Result], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Future[Result]:
        """Only a fit, given as `submit(timed, fit)`, is put off."""
        work = partial(job, *arguments, **named)
        delay_s = work.args[0].delay_s if work.args and isinstance(work.args[0], Job) else 0.0
        due_s = time.monotonic() + min(_PUT_OFF_SHARE * delay_s, _LONGEST_PUT_OFF_S)
        turn = Turn(work, due_s, self._changed)
        with self._changed:
            if self._is_shut:
                raise RuntimeError("no fit can start after the shutdown")
            self._queue.append(turn)
            self._keep_one_idle()
        return turn

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._changed:
            for turn in self._queue:
                if cancel_futures:
                    turn.cancel()
                rush(turn, is_awaited=True)
            self._is_shut = True
            self._changed.notify_all()
        for thread in self._threads if wait else ():
            thread.join()

    def _keep_one_idle(self) -> None:
        if self._queue and len(self._running) == (number := len(self._threads)) < MOST_THREADS:
            name = f"streamid-fit_{number}"
            self._threads.append(threading.Thread(target=self._serve, args=(number,), name=name, daemon=True))
            self._threads[-1].start()
        self._changed.notify_all()

    def _serve(self, number: int) -> None:
        while turn := self._take_when_due(number):
            turn.run()
            del turn  # which holds its result

    def _take_when_due(self, number: int) -> Turn | None:
        with self._changed:
            self._running.pop(number, None)
            while self._queue or not self._is_shut:
                is_next = self._queue and all(earlier in self._running for earlier in range(number))
                wait_s = self._next_start_s() - time.monotonic() if is_next else None
                if wait_s is not None and wait_s <= 0:
                    turn, self._last_start_s = self._queue.pop(0), time.monotonic()
                    self._running[number] = turn
                    self._keep_one_idle()
                    return turn
                self._changed.wait(wait_s)
            self._changed.notify_all()
            return None

    def _next_start_s(self) -> float:
        self._queue.sort(key=attrgetter("due_s"))
        first = self._queue[0]
        if not self._running:
            return min(first.due_s, next_start_s(self._last_start_s, [turn.due_s for turn in self._queue]))
        ahead = [turn for turn in self._running.values() if turn.is_rushed or not first.is_rushed]
        return max([first.due_s, *(turn.background.long_from_s for turn in ahead)])
