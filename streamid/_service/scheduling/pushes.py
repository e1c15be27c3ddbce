"""What the service asks of an engine, on whichever thread has it."""

from __future__ import annotations

import time
from typing import NamedTuple

from streamid._core.frames import Frames
from streamid._core.messages import Message
from streamid._engine.engine import Engine


class Pushed(NamedTuple):
    """What came of some frames, and what they cost."""

    frames: Frames
    messages: list[Message]
    figures: dict[str, float]
    seconds: float
    processor_s: float


def push(engine: Engine, frames: Frames, last_s: float | None) -> Pushed:
    """`last_s` is the time of the frame before these."""
    started_s, used_s = time.perf_counter(), time.thread_time()
    if last_s is not None and frames.time_s[0] <= last_s:
        engine._rewind()
    messages = engine.push(frames)
    used_s = time.thread_time() - used_s
    return Pushed(frames, messages, engine.figures(), time.perf_counter() - started_s, used_s)
