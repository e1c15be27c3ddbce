"""The places at which slow work may be paused, by whoever runs it. No result depends on them."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

pause: ContextVar[Callable[[], None] | None] = ContextVar("pause", default=None)


def give_way() -> None:
    """To be called every few milliseconds."""
    if own := pause.get():
        own()
