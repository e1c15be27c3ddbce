"""The service's connections to Kafka, one after another.

Nothing that a grid knows outlives a connection: when one fails, it may be unknown whether a transaction
went through, and only Kafka can say. So every failure has the one way out that a crash has.
"""

from __future__ import annotations

import asyncio
import gc
from contextlib import AsyncExitStack, suppress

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
from streamid._service.kafka.cluster.aiokafka_internals import Admin
from streamid._service.kafka.cluster.commit_health import (
    COMMIT_FAILING,
    CommitError,
    CommitHealth,
    commit_health,
)
from streamid._service.kafka.cluster.preflight import (
    LEAST_LIMIT_BYTES,
    TOPIC_TOO_SMALL,
    Obstacle,
    Preflight,
    metadata_in_use,
    preflight,
)
from streamid._service.kafka.cluster.static_membership import StaticMembership
from streamid._service.kafka.diagnosis import MISSING_RIGHT, MissingRightError, RefusedError
from streamid._service.kafka.lease import Surroundings
from streamid._service.kafka.member import Member
from streamid._service.kafka.relay import relay_reports
from streamid._service.kafka.topics import Topic, create_missing, topics_in_use
from streamid._service.logs import log
from streamid._service.metrics.figures import PROCESS_MEANINGS, count
from streamid._service.scheduling.fleet import References
from streamid._service.scheduling.threads.worker import Worker
from streamid._service.status import ServiceStatus

PROBE_INTERVAL_S = 1.0
PROBE_TIMEOUT_S = 5.0
FAILED_PROBES_TO_RECONNECT = 3
MAX_RETRY_PAUSE_S = 5.0
# Each try at a commit costs the group a rebalance and this process a recovery, so those are further apart.
COMMIT_PAUSE_FACTOR = 6
SAVING_TIMEOUT_S = 5.0
# A limit that may not be read is guessed at this share of what was refused: four tries from 1 MB to 4 kB.
GUESSED_SHARE = 0.25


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
        self._commits = CommitHealth(service_status.faults)
        self._membership = StaticMembership(config)
        self._guessed_bytes: dict[Topic, int] = {}
        self._limit_bytes: dict[Topic, int] = {}
        self._warned: set[str] = set()
        for name in PROCESS_MEANINGS:
            service_status.figures.setdefault(name, 0.0)

    async def run(self) -> None:
        commit_health.set(self._commits)
        while not self._stopping.is_set():
            gc.collect()  # or the grids of the last connection would stay beside those of the next
            try:
                await self._connection()
            except ProducerFenced:
                self._status.unready_reason = "fenced, and joining the group again"
                count(self._status.figures, "streamid_fenced_total")
                log.warning("fenced", cause="another process has the partition, or a transaction timed out")
            except CONNECTION_ERRORS as error:
                if isinstance(error, CommitError):
                    self._note_failed_commit(error)
                self._status.unready_reason = f"no working connection to Kafka: {describe(error)}"
                count(self._status.figures, "streamid_connection_failures_total")
                log.warning(
                    "no working connection to Kafka", bootstrap=self._config.bootstrap, cause=describe(error)
                )
            await self._pause()
        await self._work(self._archiving.close)
        await self._work(self._work.aside.shutdown, cancel_futures=True)

    def _note_failed_commit(self, error: CommitError) -> None:
        self._commits.failed(error)
        if error.is_too_large:
            refused_bytes = min(error.size_bytes, self._limit_bytes[error.topic])
            least_bytes = LEAST_LIMIT_BYTES[error.topic]
            self._guessed_bytes[error.topic] = max(least_bytes, int(GUESSED_SHARE * refused_bytes))

    async def _pause(self) -> None:
        factor = COMMIT_PAUSE_FACTOR if COMMIT_FAILING in self._status.faults else 1
        self._retry_pause_s = min(factor * MAX_RETRY_PAUSE_S, 2 * self._retry_pause_s + 0.25)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), self._retry_pause_s)

    async def _connection(self) -> None:
        async with AsyncExitStack() as stack:
            admin = await stack.enter_async_context(admin_client(self._config))
            async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                found = await self._prepare_topics(admin)
                around = self._surroundings(found)
                await self._membership.prepare(admin, around.partitions[Topic.PHASORS])
            consumer = await stack.enter_async_context(member_client(self._membership.config))
            self._membership.joins_through(consumer)
            member, ending = Member(consumer, around), asyncio.Event()
            stack.push_async_callback(member.close)
            reading = asyncio.create_task(member.run(ending))
            probing = asyncio.create_task(self._probe(admin, member, found))
            tasks = [reading, probing, asyncio.create_task(self._pass_stop_on(ending))]
            if Topic.SWITCHING in around.limit_bytes:
                relaying = relay_reports(self._config, around.limit_bytes[Topic.PHASORS])
                tasks.append(asyncio.create_task(relaying))
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if done == {probing} and not probing.exception():
                    # Input that has been deleted cannot be read again, so the grids are saved if they can be.
                    ending.set()
                    await asyncio.wait([reading], timeout=SAVING_TIMEOUT_S)
                    self._status.unready_reason = "the topics or the group have changed, and are read again"
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            done.pop().result()

    async def _pass_stop_on(self, ending: asyncio.Event) -> None:
        await self._stopping.wait()
        ending.set()
        await asyncio.Future()  # the connection ends when its member has saved the grids

    async def _prepare_topics(self, admin: Admin) -> Preflight:
        """Raises if no alarm could go out."""
        config, uncreated = self._config, []
        try:
            if created := await create_missing(admin, config, topics_in_use(config)):
                log.info("topics created", topics=created)
        except MissingRightError as error:
            uncreated = [Obstacle(MISSING_RIGHT, str(error))]
        found = await preflight(admin, config, self._guessed_bytes)
        obstacles = uncreated + found.obstacles
        for fault in (MISSING_RIGHT, TOPIC_TOO_SMALL):
            if texts := [obstacle.text for obstacle in obstacles if obstacle.fault == fault]:
                self._status.faults[fault] = "; ".join(texts)
            else:
                self._status.faults.pop(fault, None)
        if blocking := [obstacle.text for obstacle in obstacles if obstacle.blocks]:
            raise RefusedError("; ".join(blocking))
        if missing := [name for name, facts in found.metadata.topics.items() if facts.is_missing]:
            raise RefusedError(f"the topic {missing[0]} has just been deleted")
        warnings = [*found.weaknesses, *(obstacle.text for obstacle in obstacles)]
        for warning in (warning for warning in warnings if warning not in self._warned):
            log.warning("a topic needs attention", cause=warning)
        self._warned, self._limit_bytes = set(warnings), found.limit_bytes
        return found

    def _surroundings(self, found: Preflight) -> Surroundings:
        config, known = self._config, found.metadata.topics
        partitions = {t: len(known[t.named(config)].partitions) for t in (Topic.PHASORS, Topic.STATE)}
        return Surroundings(
            config, self._status, self._references, self._work, self._archiving, found.limit_bytes, partitions
        )

    async def _probe(self, admin: Admin, member: Member, found: Preflight) -> None:
        """Until something has changed that calls for a new connection.

        aiokafka retries a lost broker or topic in silence and for ever, so somebody has to ask.
        """
        failures = 0
        while True:
            await asyncio.sleep(PROBE_INTERVAL_S)
            try:
                async with asyncio.timeout(PROBE_TIMEOUT_S):
                    change = await self._change_since(admin, found)
            except CONNECTION_ERRORS as error:
                failures += 1
                self._status.unready_reason = f"Kafka does not answer: {describe(error)}"
                if failures >= FAILED_PROBES_TO_RECONNECT or self._stopping.is_set():
                    raise
                continue
            if change:
                log.warning("topics changed", change=change)
            if change or await self._membership.has_rival(admin):
                return
            is_behind = self._status.figures["streamid_recovering_partitions"] or any(
                self._status.lag_records.values()
            )
            self._commits.probed(is_caught_up=member.reading and not is_behind)
            if member.reading:
                if COMMIT_FAILING not in self._status.faults:
                    self._retry_pause_s = 0.0
                if failures:
                    self._status.unready_reason = None
            failures = 0

    async def _change_since(self, admin: Admin, found: Preflight) -> str | None:
        config = self._config
        for name, now in (await metadata_in_use(admin, config)).topics.items():
            before = found.metadata.topics[name]
            if now.is_missing:
                return f"{name} has been deleted"
            if now.denied != before.denied:
                return f"the rights on {name} have changed"
            if name == Topic.PHASORS.named(config) and len(now.partitions) != len(before.partitions):
                return f"{name} has {len(now.partitions)} partitions, and had {len(before.partitions)}"
        if TOPIC_TOO_SMALL not in self._status.faults:
            return None
        limit_bytes = (await preflight(admin, config, self._guessed_bytes)).limit_bytes
        return None if limit_bytes == found.limit_bytes else "a topic's max.message.bytes has changed"
