"""Read the state topic."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator

from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import KafkaError

from streamid._service.checkpoints.store import Key
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import TRANSACTION_TIMEOUT_S, reader_client
from streamid._service.kafka.topics import Topic

# An open transaction holds a reader up until the broker aborts it, which it looks into every 10 s.
PATIENCE_S = TRANSACTION_TIMEOUT_S + 15


async def read_state(config: Config, state_partition: int) -> AsyncIterator[tuple[Key, bytes | None]]:
    """The group's records, oldest first, with all that was committed when the reading began."""
    place = TopicPartition(Topic.STATE.named(config), state_partition)
    async with reader_client(config) as reader:
        reader.assign([place])
        end: int | None = None
        position = -1
        deadline_s = asyncio.get_running_loop().time() + PATIENCE_S
        while end is None or position < end:
            async with asyncio.timeout_at(deadline_s):
                records = (await reader.getmany(timeout_ms=20)).get(place, [])
                before, position = position, await reader.position(place)
            if position != before:
                deadline_s = asyncio.get_running_loop().time() + PATIENCE_S
            # The end of the log, and not the last stable offset: committed records can lie past that.
            end = reader.highwater(place) if end is None else end
            for record in records:
                if (key := Key.parse(record.key)) and key.group == config.consumer_group:
                    yield key, record.value


def _accept_empty_markers() -> None:
    """Compaction can empty a transaction's marker (KAFKA-7467), and aiokafka 0.14 never gets past one."""
    contains_abort_marker = PartitionRecords._contains_abort_marker

    def lenient(records: PartitionRecords, batch: object) -> bool:
        try:
            return bool(contains_abort_marker(records, batch))
        except KafkaError as error:
            if "did not contain any records" in str(error):
                return False
            raise

    PartitionRecords._contains_abort_marker = lenient


_accept_empty_markers()
