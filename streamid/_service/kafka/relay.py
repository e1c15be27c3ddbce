"""Copies the switching topic's records into their grids' own input partitions.

Two topics have no order between them. After the copy there is one, and a recovery reads it again. A crash
may copy a report twice, which changes nothing: a state that is only said again is no operation.
"""

from __future__ import annotations

import asyncio
import math
import time
from contextlib import suppress

from aiokafka.errors import CommitFailedError, IllegalStateError

from streamid._io.decoding.kafka_records import DEFAULT_GRID
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import REQUEST_TIMEOUT_S, producer_client, relay_client
from streamid._service.kafka.resetter import saved_keys
from streamid._service.kafka.topics import Topic
from streamid._service.scheduling.relayed import Origin, Relayed

# A look-up reads the whole state topic, so reports under a wrong key must not cause one each.
LOOK_UP_INTERVAL_S = 30.0
# Longer than any grid's name, so a key that is cut is still rejected.
_MOST_KEY_BYTES = 804


class _Homes:
    """The input partitions that have each grid's state, since producers differ in where they put a key."""

    def __init__(self, config: Config) -> None:
        self._config, self._looked_s = config, -math.inf
        self._partitions: dict[bytes, set[int]] = {}

    async def of(self, key: bytes) -> list[int | None]:
        """None leaves a grid that is not known yet to Kafka's usual hash."""
        if key not in self._partitions and time.monotonic() - self._looked_s > LOOK_UP_INTERVAL_S:
            self._partitions = {}
            for saved in await saved_keys(self._config):
                self._partitions.setdefault(saved.grid.encode(), set()).add(saved.partition)
            self._looked_s = time.monotonic()
        return [*self._partitions.get(key, ())] or [None]


async def relay_reports(config: Config, limit_bytes: int) -> None:
    """Until it is cancelled, or the connection fails."""
    homes, topic = _Homes(config), Topic.PHASORS.named(config)
    async with relay_client(config) as consumer, producer_client(config, limit_bytes) as producer:
        consumer.subscribe([Topic.SWITCHING.named(config)])
        while True:
            polled = await consumer.getmany(timeout_ms=1000, max_records=1000)
            sent = []
            for record in (record for records in polled.values() for record in records):
                key, report = (record.key or DEFAULT_GRID.encode())[:_MOST_KEY_BYTES], record.value or b""
                value = Relayed(report, Origin(record.partition, record.offset, len(report))).value
                sent += [await producer.send(topic, value, key, home) for home in await homes.of(key)]
            if sent:
                await asyncio.wait_for(asyncio.gather(*sent), 2 * REQUEST_TIMEOUT_S)
                # In a rebalance this fails, and the next owner copies them again.
                with suppress(CommitFailedError, IllegalStateError):
                    await consumer.commit({place: own[-1].offset + 1 for place, own in polled.items()})
