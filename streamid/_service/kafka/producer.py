"""Send frames to the input topic."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack
from itertools import pairwise

import numpy as np

from streamid._core.frames import Frames
from streamid._io.decoding.batches import encode_batch, rows_that_fit
from streamid._io.recordings.interleaving import is_readings
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import (
    CONNECTION_ERRORS,
    REQUEST_TIMEOUT_S,
    admin_client,
    cannot_send,
    producer_client,
)
from streamid._service.kafka.topics import Topic, create_missing, value_limit_bytes

PACED_BATCH_S = 0.1
# A recording of bursts can have months between them: a gap longer than any meter's step is cut short.
MAX_STEP_S = 3600.0
MAX_PAUSE_S = 1.0
RECORDS_IN_FLIGHT = 4


async def send_frames(
    chunks: Iterable[Frames], config: Config, grid: str, speed: float | None, first: Iterable[bytes] = ()
) -> int:
    """Send the frames in order, `speed` times as fast as they were recorded, or else as fast as possible.

    The records `first` go before them. Returns the frames' number, once the broker has acknowledged them all.
    """
    topic = Topic.PHASORS.named(config)
    in_flight: deque[asyncio.Future[object]] = deque()
    sent = 0

    async def settle(keep: int) -> None:
        while len(in_flight) > keep:
            await asyncio.wait_for(in_flight.popleft(), 2 * REQUEST_TIMEOUT_S)

    try:
        async with AsyncExitStack() as stack:
            admin = await stack.enter_async_context(admin_client(config))
            await create_missing(admin, config, [Topic.PHASORS])
            limit_bytes = await value_limit_bytes(admin, config, Topic.PHASORS)
            producer = await stack.enter_async_context(producer_client(config, limit_bytes))
            for value in first:
                in_flight.append(await producer.send(topic, value, grid.encode()))
            due_s, previous_s = time.monotonic(), None
            for batch, is_paced in _batches(chunks, limit_bytes, speed):
                if speed and is_paced:
                    # The median, so that one row with a wrong clock does not set the pace.
                    middle_s = float(np.median(batch.time_s))
                    if previous_s is not None:
                        due_s += _pause_s(middle_s - previous_s, speed)
                    previous_s = middle_s
                    await asyncio.sleep(due_s - time.monotonic())
                in_flight.append(await producer.send(topic, encode_batch(batch), grid.encode()))
                sent += len(batch)
                await settle(keep=RECORDS_IN_FLIGHT)
            await settle(keep=0)
    except CONNECTION_ERRORS as error:
        raise cannot_send(config, error) from error
    return sent


def _pause_s(step_s: float, speed: float) -> float:
    return max(0.0, step_s / speed if step_s <= MAX_STEP_S else min(step_s / speed, MAX_PAUSE_S))


def _batches(
    chunks: Iterable[Frames], limit_bytes: int, speed: float | None
) -> Iterator[tuple[Frames, bool]]:
    """Each with whether it sets the pace, which smart meters' readings among PMUs' frames do not."""
    has_pmus = False
    for frames in filter(len, chunks):
        has_pmus |= not is_readings(frames)
        is_paced = not (has_pmus and is_readings(frames))
        rows = rows_that_fit(frames, limit_bytes)
        stretches = [0, len(frames)]
        if speed and is_paced:
            tick = np.floor(frames.time_s / (PACED_BATCH_S * speed) + 1e-3)
            stretches[1:1] = (np.flatnonzero(np.diff(tick)) + 1).tolist()
        for first, end in pairwise(stretches):
            for start in range(first, end, rows):
                yield frames[start : min(start + rows, end)], is_paced
