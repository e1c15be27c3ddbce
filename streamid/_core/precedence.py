"""Lets work that an alarm may be waiting for have the interpreter to itself.

Threads take turns at the interpreter's lock, and NumPy hands it over at nearly every call. So beside a fit
or a scrape, watching runs at half its speed or far less, and both spend time on the handing over. Work in
the `background` therefore calls `give_way` every few milliseconds. Elsewhere that call does nothing, and it
never changes a result. Like the lock, this is one for the whole process.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# So that background work goes on, if slowly, in a process that is never at leisure.
LONGEST_PAUSE_S = 0.1

_changed = threading.Condition()
_pressing = 0
_is_awaited: ContextVar[Callable[[], bool] | None] = ContextVar("is_awaited", default=None)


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
def background(is_awaited: Callable[[], bool] = bool) -> Iterator[None]:
    """The work in it gives way, but for when it `is_awaited`. Call `reconsider` when that becomes true."""
    token = _is_awaited.set(is_awaited)
    try:
        yield
    finally:
        _is_awaited.reset(token)


def give_way() -> None:
    if _pressing and (is_awaited := _is_awaited.get()):
        with _changed:
            _changed.wait_for(lambda: not _pressing or is_awaited(), LONGEST_PAUSE_S)


def reconsider() -> None:
    with _changed:
        _changed.notify_all()
