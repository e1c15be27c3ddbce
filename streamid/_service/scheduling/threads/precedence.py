"""Lets work that an alarm may be waiting for have the interpreter to itself.

Threads take turns at the interpreter's lock, and NumPy hands it over at nearly every call. So beside a fit
or a scrape, watching runs at half its speed or far less, and both spend time on the handing over. Like the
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

_changed = threading.Condition()
_pressing = 0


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


class Background:
    """A piece of work that pauses for pressing work at each `give_way`, until it is `awaited` itself,
    or has paused for `patience_s` in all.
    """

    def __init__(self, patience_s: float = math.inf) -> None:
        self.paused_s, self._patience_s, self._is_awaited = 0.0, patience_s, False

    @contextmanager
    def running(self) -> Iterator[None]:
        token = giving_way.pause.set(self._pause)
        try:
            self._pause()
            yield
        finally:
            giving_way.pause.reset(token)

    def awaited(self) -> None:
        with _changed:
            self._is_awaited = True
            _changed.notify_all()

    def _pause(self) -> None:
        if _pressing and not self._is_awaited and self.paused_s < self._patience_s:
            started_s = time.monotonic()
            with _changed:
                _changed.wait_for(lambda: not _pressing or self._is_awaited, LONGEST_PAUSE_S)
            self.paused_s += time.monotonic() - started_s
