"""The demo's stand-in for Kafka: simulated records go straight to the service's fleet."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Iterator
from contextlib import suppress

from rich.console import Console

from streamid._cli.demonstration.story import RATE_HZ, Story
from streamid._core.frames import Frames
from streamid._core.messages import Event, Model
from streamid._io.decoding.batches import encode_batch
from streamid._service.configuration.config import Config
from streamid._service.http.web import serving
from streamid._service.logs import configure_logs
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.service import stop_on_signals
from streamid._service.status import ServiceStatus

RECORD_S = 2
SERVED_S = 7 * 86_400.0


async def play(story: Story, console: Console, config: Config, speed: float, serve: bool) -> None:
    """Tell the story at `speed`, and with `serve` go on in real time."""
    configure_logs(config.model_copy(update={"log_level": "warning"}))
    stopping = stop_on_signals()
    service_status = ServiceStatus(unready_reason=None)
    fleet, records = Fleet(config, service_status, lambda _: story.records), _records(story)

    def step() -> None:
        fleet.take([next(records)], time.time())
        for output in fleet.outbox:
            if isinstance(output, Model | Event):
                story.tell(output)
        fleet.outbox.clear()

    async def run_for(seconds: float, speed: float) -> None:
        started_s = time.monotonic()
        for count in range(1, round(seconds / RECORD_S) + 1):
            if stopping.is_set():
                return
            await asyncio.to_thread(step)
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    stopping.wait(), started_s + count * RECORD_S / speed - time.monotonic()
                )

    async with serving(service_status, config) as url:
        story.begin(url, speed)
        await run_for(story.length_s, speed)
        if stopping.is_set():
            return
        story.sum_up()
        if serve:
            console.print(f"\nStill serving {url}/, now in real time. Ctrl-C stops it.", markup=False)
            await run_for(SERVED_S, 1.0)
        else:
            console.print("\nWith --serve the demo goes on, and its page stays up.")


def _records(story: Story) -> Iterator[Record]:
    """A record for each `RECORD_S`."""
    offsets = itertools.count()
    for chunk in story.chunks(RECORD_S * RATE_HZ):
        frames = Frames.of(chunk.time_s, chunk.terminals, chunk.v, chunk.i)
        yield Record(0, next(offsets), None, encode_batch(frames))
