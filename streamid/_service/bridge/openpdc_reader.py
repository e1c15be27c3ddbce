"""Reads every partition of openPDC's topic.

Offsets are committed only when Kafka has acknowledged the frames that were made of them. While it does
not, reading waits: the backlog is safe in the topic, so nothing has to be dropped.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from streamid._service.bridge.openpdc_assembler import Assembler, Record
from streamid._service.bridge.outbox import Outbox
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import (
    CONNECTION_ERRORS,
    REQUEST_TIMEOUT_S,
    admin_client,
    consumer_client,
    describe,
)
from streamid._service.logs import log

POLL_MS = 100
POLL_RECORDS = 20_000
COMMIT_INTERVAL_S = 1.0
LEAST_QUIET_S = 1.0
MAX_RETRY_PAUSE_S = 5.0


class OpenPdcReader:
    """Outside a consumer group's sharing of partitions, because a frame needs them all."""

    def __init__(self, topic: str, assembler: Assembler, outbox: Outbox, config: Config, grid: str) -> None:
        self._topic, self._assembler, self._outbox = topic, assembler, outbox
        self._config = config.model_copy(update={"group": f"{config.consumer_group}.bridge.{grid}"})
        self._retry_pause_s = 0.0
        self._committed: Mapping[int, int] = {}
        self._reported_fault = False

    async def run(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            try:
                async with AsyncExitStack() as stack:
                    admin = await stack.enter_async_context(admin_client(self._config))
                    partitions = await self._partitions(admin)
                    consumer = await stack.enter_async_context(consumer_client(self._config))
                    await self._read(admin, consumer, partitions, stopping)
            except CONNECTION_ERRORS as error:
                self._retry_pause_s = min(MAX_RETRY_PAUSE_S, 2 * self._retry_pause_s + 0.25)
                log.warning(
                    "cannot read the topic",
                    topic=self._topic,
                    cause=describe(error),
                    retry_in_s=self._retry_pause_s,
                )
                await asyncio.wait([asyncio.ensure_future(stopping.wait())], timeout=self._retry_pause_s)

    async def _partitions(self, admin: AIOKafkaAdminClient) -> set[TopicPartition]:
        async with asyncio.timeout(REQUEST_TIMEOUT_S):
            # Asking for a topic by name may create it, and then a misspelt one would only be silent.
            if self._topic not in await admin.list_topics():
                raise errors.UnknownTopicOrPartitionError("there is no such topic yet")
            (described,) = await admin.describe_topics([self._topic])
        if not described["partitions"]:
            raise errors.for_code(described["error_code"])(self._topic)
        return {TopicPartition(self._topic, entry["partition"]) for entry in described["partitions"]}

    async def _read(
        self,
        admin: AIOKafkaAdminClient,
        consumer: AIOKafkaConsumer,
        partitions: set[TopicPartition],
        stopping: asyncio.Event,
    ) -> None:
        """Until stopped, or until the topic has other partitions."""
        consumer.assign(list(partitions))
        for partition, offset in self._assembler.positions.items():
            if TopicPartition(self._topic, partition) in partitions:
                consumer.seek(TopicPartition(self._topic, partition), offset)
        log.info("reading", topic=self._topic, partitions=len(partitions))
        quiet_s = dict.fromkeys(partitions, 0.0)
        commit_at_s = time.monotonic() + COMMIT_INTERVAL_S
        while not stopping.is_set():
            await self._poll(consumer, quiet_s)
            self._outbox.seal()
            await self._outbox.drained.wait()
            if time.monotonic() >= commit_at_s:
                await self._commit(consumer)
                # This also notices a lost broker, which aiokafka retries in silence.
                if await self._partitions(admin) != partitions:
                    return
                commit_at_s, self._retry_pause_s = time.monotonic() + COMMIT_INTERVAL_S, 0.0
        await self._commit(consumer)

    async def _poll(self, consumer: AIOKafkaConsumer, quiet_s: dict[TopicPartition, float]) -> None:
        """`quiet_s` is for how long each partition has been polled with no backlog and nothing of use."""
        assembler = self._assembler

        def speaking() -> list[int]:
            limit_s = max(LEAST_QUIET_S, self._config.wait_s)
            return [partition.partition for partition, seconds in quiet_s.items() if seconds < limit_s]

        ahead = assembler.ahead(speaking())
        wanted = [partition for partition in quiet_s if partition.partition not in ahead]
        most_records = min(POLL_RECORDS, assembler.most_instants // 2)
        started_s = time.monotonic()
        polled = await consumer.getmany(*wanted, timeout_ms=POLL_MS, max_records=most_records)
        if sum(map(len, polled.values())) < most_records:
            await asyncio.sleep(
                started_s + POLL_MS / 1000 - time.monotonic()
            )  # for batches of several frames
        waited_s = time.monotonic() - started_s
        if polled and not speaking():
            # After a silence of all, the first to be heard again must not leave the others behind.
            quiet_s.update(dict.fromkeys(quiet_s, 0.0))
        for partition in wanted:
            records = (Record(r.offset, r.key, r.value) for r in polled.get(partition, ()))
            useful = assembler.add(partition.partition, records, time.time())
            end = consumer.last_stable_offset(partition)
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                behind = end is None or await consumer.position(partition) < end
            quiet_s[partition] = 0.0 if useful or behind else quiet_s[partition] + waited_s
        self._outbox.put(assembler.release(speaking()))
        if assembler.last_fault and not self._reported_fault:
            log.warning("record not read; others like it are only counted", cause=assembler.last_fault)
            self._reported_fault = True

    async def _commit(self, consumer: AIOKafkaConsumer) -> None:
        offsets = self._assembler.safe_offsets()
        if offsets != self._committed:
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                await consumer.commit(
                    {TopicPartition(self._topic, p): offset for p, offset in offsets.items()}
                )
            self._committed = offsets
