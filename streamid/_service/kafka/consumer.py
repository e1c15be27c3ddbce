"""The service's connections to Kafka, one after another.

Nothing that a grid knows outlives a connection: when one fails, it may be unknown whether a transaction
went through, and only Kafka can say. So every failure has the one way out that a crash has.
"""

from __future__ import annotations

import asyncio
from contextlib import AsyncExitStack, suppress

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import ProducerFenced

from streamid._service.archiving import Archiving
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import (
    CONNECTION_ERRORS,
    REQUEST_TIMEOUT_S,
    admin_client,
    describe,
    member_client,
)
from streamid._service.kafka.lease import Surroundings
from streamid._service.kafka.member import Member
from streamid._service.kafka.relay import relay_reports
from streamid._service.kafka.topics import (
    Topic,
    create_missing,
    partition_count,
    topic_setting,
    topics_in_use,
    value_limit_bytes,
)
from streamid._service.logs import log
from streamid._service.metrics.figures import PROCESS_MEANINGS, count
from streamid._service.scheduling.fleet import References
from streamid._service.scheduling.worker import Worker
from streamid._service.status import ServiceStatus

PROBE_INTERVAL_S = 1.0
PROBE_TIMEOUT_S = 5.0
FAILED_PROBES_TO_RECONNECT = 3
MAX_RETRY_PAUSE_S = 5.0


class Consumer:
    """Reads the input topic until `stopping` is set."""

    def __init__(
        self, config: Config, references: References, service_status: ServiceStatus, stopping: asyncio.Event
    ) -> None:
        self._config = config
        self._references = references
        self._status = service_status
        self._stopping = stopping
        self._work = Worker()
        self._archiving = Archiving(config, service_status.figures)
        self._retry_pause_s = 0.0
        for name in PROCESS_MEANINGS:
            service_status.figures.setdefault(name, 0.0)

    async def run(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._connection()
            except ProducerFenced:
                self._status.unready_reason = "fenced, and joining the group again"
                count(self._status.figures, "streamid_fenced_total")
                log.warning("fenced", cause="another process has the partition, or a transaction timed out")
                await self._pause()
            except CONNECTION_ERRORS as error:
                self._status.unready_reason = f"no working connection to Kafka: {describe(error)}"
                count(self._status.figures, "streamid_connection_failures_total")
                log.warning(
                    "no working connection to Kafka", bootstrap=self._config.bootstrap, cause=describe(error)
                )
                await self._pause()
        await self._work(self._archiving.close)
        await self._work(self._work.aside.shutdown, cancel_futures=True)

    async def _pause(self) -> None:
        self._retry_pause_s = min(MAX_RETRY_PAUSE_S, 2 * self._retry_pause_s + 0.25)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), self._retry_pause_s)

    async def _connection(self) -> None:
        async with AsyncExitStack() as stack:
            admin = await stack.enter_async_context(admin_client(self._config))
            async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                around = await self._prepare_topics(admin)
            member = Member(await stack.enter_async_context(member_client(self._config)), around)
            stack.push_async_callback(member.close)
            jobs = [member.run(self._stopping), self._probe(admin, member)]
            if Topic.SWITCHING in around.limit_bytes:
                jobs.append(relay_reports(self._config, around.limit_bytes[Topic.PHASORS]))
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            done.pop().result()

    async def _prepare_topics(self, admin: AIOKafkaAdminClient) -> Surroundings:
        config, topics = self._config, topics_in_use(self._config)
        if created := await create_missing(admin, config, topics):
            log.info("topics created", topics=created)
        for topic in (Topic.MODELS, Topic.STATE):
            name = topic.named(config)
            if await topic_setting(admin, name, "cleanup.policy") not in (None, "compact"):
                log.warning("cleanup.policy is not compact, so a silent grid's records expire", topic=name)
        limit_bytes = {topic: await value_limit_bytes(admin, config, topic) for topic in topics}
        partitions = {t: await partition_count(admin, config, t) for t in (Topic.PHASORS, Topic.STATE)}
        return Surroundings(
            config, self._status, self._references, self._work, self._archiving, limit_bytes, partitions
        )

    async def _probe(self, admin: AIOKafkaAdminClient, member: Member) -> None:
        """aiokafka retries a lost broker in silence and for ever, so somebody has to ask."""
        failures = 0
        while True:
            await asyncio.sleep(PROBE_INTERVAL_S)
            try:
                async with asyncio.timeout(PROBE_TIMEOUT_S):
                    await topic_setting(admin, Topic.PHASORS.named(self._config), "cleanup.policy")
            except CONNECTION_ERRORS as error:
                failures += 1
                self._status.unready_reason = f"Kafka does not answer: {describe(error)}"
                if failures >= FAILED_PROBES_TO_RECONNECT or self._stopping.is_set():
                    raise
            else:
                if member.reading:
                    self._retry_pause_s = 0.0
                    if failures:
                        self._status.unready_reason = None
                failures = 0
