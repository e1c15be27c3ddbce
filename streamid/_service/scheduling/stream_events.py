"""The messages that come from the service and not from a grid's engine: of its stream and its meters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from streamid._core.frames import Terminal
from streamid._core.ids import stable_id
from streamid._core.messages import Event, EventKind, Message, Model


def event_at(grid: str, kind: EventKind, time_s: float, summary: str, refers_to: str | None = None) -> Event:
    return Event(
        grid=grid,
        id=stable_id(grid, kind, time_s),
        kind=kind,
        time=time_s,
        detected_at=time_s,
        refers_to=refers_to,
        summary=summary,
    )


def of_new_terminals(grid: str, terminals: Sequence[Terminal], time_s: float) -> Event:
    more = f" and {len(terminals) - 1} more have" if len(terminals) > 1 else " has"
    summary = f"Terminal {terminals[0]}{more} joined the grid."
    event = event_at(grid, EventKind.METERS_CHANGED, time_s, summary)
    return event.model_copy(update={"buses": list(dict.fromkeys(one.bus for one in terminals))})


def of_false_start(grid: str, time_s: float) -> Event:
    summary = "The grid's first record does not fit those that followed, so the grid learns afresh."
    event = event_at(grid, EventKind.LEARNING_RESTARTED, time_s, summary)
    return event.model_copy(update={"cause": "meters"})


def of_silence(grid: str, last_s: float, patience_s: float) -> Event:
    summary = f"No readings for over {patience_s:g} s; the last frame is of {_clock(last_s)}."
    return event_at(grid, EventKind.STREAM_STALE, last_s, summary)


def of_resumption(stale: Event, first_s: float) -> Event:
    gap_s = first_s - stale.time
    summary = f"Readings resumed with the frame of {_clock(first_s)}, {gap_s:.2f} s after the last."
    return event_at(stale.grid, EventKind.STREAM_RESUMED, first_s, summary, stale.id)


def withdrawn(model: Model, reason: str) -> Model:
    return model.model_copy(update={"status": "learning", "reason": reason})


def with_withdrawals(model: Model | None, messages: Sequence[Message]) -> Iterator[Message]:
    """At the meters' pace the next model is hours off, and the last must not stay `ready` until then."""
    for message in messages:
        yield message
        if isinstance(message, Model):
            model = message
        elif model and (message.kind, message.cause) == (EventKind.LEARNING_RESTARTED, "meters"):
            identity = stable_id(model.id, message.id)
            yield withdrawn(model, message.summary).model_copy(update={"id": identity})


def _clock(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
