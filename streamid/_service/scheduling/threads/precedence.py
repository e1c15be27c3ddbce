"""Lets one piece of work at a time have the interpreter, and first that which an alarm may be waiting for.

Threads take turns at the interpreter's lock, and NumPy hands it over at nearly every call. So two threads
that both compute each run at far less than half their speed, and spend the rest on the handing over. Like the
lock, this is one for the whole process.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from streamid._core import giving_way

# So that background work goes on, if slowly, in a process that is never at leisure.
LONGEST_PAUSE_S = 0.1
# Of its own running, without its pauses: longer than any fit of a feeder that has been learnt.
LONG_FIT_S = 0.5

_changed = threading.Condition()
_pressing = 0
_running: list[Background] = []


@contextmanager
def pressing() -> Iterator[None]:
    """Meanwhile all background work pauses. Any thread may say so, for work on any other."""
    global _pressing
    with _changed:
        _pressing += 1
    try:
        yield
    finally:
        with _changed:
            _pressing -= 1
            if not _pressing:
                _changed.notify_all()


@contextmanager
def foremost() -> Iterator[None]:
    """For work that never pauses, and that holds up neither a later rushed fit nor, for long, any other."""
    work = Background()
    work.rush(is_awaited=True)
    with work.running():
        yield


class Background:
    """A piece of work that pauses at each `give_way`: for pressing work, and for other background work that
    is rushed or began later, unless that has turned out to be long.

    It pauses no more once it is `awaited`, or has paused for `patience_s` in all.
    """

    def __init__(self, patience_s: float = math.inf) -> None:
        self.is_rushed = self._is_awaited = False
        self._patience_s, self._paused_s = patience_s, 0.0
        self._started_s = self._paused_from_s = math.inf

    @property
    def long_from_s(self) -> float:
        """When it counts as long, on a monotonic clock, if it pauses no more."""
        pause_s = max(time.monotonic() - self._paused_from_s, 0.0)
        return min(self._started_s, time.monotonic()) + self._paused_s + pause_s + LONG_FIT_S

    @contextmanager
    def running(self) -> Iterator[None]:
        token = giving_way.pause.set(self._pause)
        with _changed:
            self._started_s = time.monotonic()
            _running.append(self)
        try:
            self._pause()
            yield
        finally:
            giving_way.pause.reset(token)
            with _changed:
                _running.remove(self)
                _changed.notify_all()

    def rush(self, *, is_awaited: bool) -> None:
        with _changed:
            self.is_rushed, self._is_awaited = True, self._is_awaited or is_awaited
            _changed.notify_all()

    @property
    def _rank(self) -> tuple[bool, float]:
        return self.is_rushed, self._started_s

    def _may_go_on(self) -> bool:
        if self._is_awaited or self._paused_s >= self._patience_s:
            return True
        return not _pressing and not any(
            other._rank > self._rank and time.monotonic() < other.long_from_s for other in _running
        )

    def _pause(self) -> None:
        if not _pressing and len(_running) == 1:
            return  # as nearly always, and then without the lock
        with _changed:
            if self._may_go_on():
                return
            self._paused_from_s = time.monotonic()
            _changed.wait_for(self._may_go_on, LONGEST_PAUSE_S)
            self._paused_s, self._paused_from_s = (
                self._paused_s + time.monotonic() - self._paused_from_s,
                math.inf,
            )
