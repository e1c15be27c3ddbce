"""From the outbox to the input topic, through any number of connections."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer

from streamid._core.frames import Frames
from streamid._io.decoding.batches import encode_batch, rows_that_fit
from streamid._service.bridge.outbox import Outbox
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import (
    CONNECTION_ERRORS,
    REQUEST_TIMEOUT_S,
    admin_client,
    describe,
    producer_client,
)
from streamid._service.kafka.topics import Topic, create_missing, value_limit_bytes
from streamid._service.logs import log

IN_FLIGHT_BYTES = 1 << 20
MAX_RETRY_PAUSE_S = 5.0


async def write_batches(outbox: Outbox, config: Config, grid: str) -> None:
    """Until cancelled. A batch whose answer was lost is sent again; the service drops repeated frames."""
    topic = Topic.PHASORS.named(config)
    retry_pause_s = 0.0
    while True:
        try:
            async with admin_client(config) as admin:
                await create_missing(admin, config, [Topic.PHASORS])
                limit_bytes = await value_limit_bytes(admin, config, Topic.PHASORS)
            async with producer_client(config, limit_bytes) as producer:
                log.info("writing", topic=topic, grid=grid)
                while await outbox.filled.wait():
                    # aiokafka itself would retry for ever, and in silence.
                    async with asyncio.timeout(REQUEST_TIMEOUT_S):
                        await _send(producer, topic, grid, outbox.take(IN_FLIGHT_BYTES), limit_bytes)
                    outbox.settle()
                    retry_pause_s = 0.0
        except CONNECTION_ERRORS as error:
            outbox.give_back()
            retry_pause_s = min(MAX_RETRY_PAUSE_S, 2 * retry_pause_s + 0.25)
            log.warning(
                "no working connection to Kafka",
                bootstrap=config.bootstrap,
                cause=describe(error),
                retry_in_s=retry_pause_s,
                waiting_frames=outbox.waiting_frames,
                dropped_frames=outbox.dropped_frames,
            )
            await asyncio.sleep(retry_pause_s)


async def _send(
    producer: AIOKafkaProducer, topic: str, grid: str, batches: Sequence[Frames], limit_bytes: int
) -> None:
    acknowledgements = []
    for batch in batches:
        rows = rows_that_fit(batch, limit_bytes)
        for start in range(0, len(batch), rows):
            record = encode_batch(batch[start : start + rows])
            acknowledgements.append(await producer.send(topic, record, grid.encode()))
    await asyncio.gather(*acknowledgements)
