"""One membership of the consumer group: the loop between the input topic and the leases."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Collection, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, ConsumerStoppedError, IllegalStateError, OffsetOutOfRangeError

from streamid._service.kafka.clients import CONNECTION_ERRORS, reader_client
from streamid._service.kafka.input_health.fetches import FetchWatch
from streamid._service.kafka.input_health.idleness import NO_PARTITIONS, watch_idleness
from streamid._service.kafka.input_health.topic_identity import TopicReplacedError, brokers, leaders, topic_id
from streamid._service.kafka.lease import Lease, Surroundings, prepare_some
from streamid._service.kafka.routing.backlog import grids_in_backlog
from streamid._service.kafka.routing.directory import Directory
from streamid._service.kafka.routing.router import Router
from streamid._service.kafka.topics import Topic
from streamid._service.logs import log
from streamid._service.scheduling.fleet import Record
from streamid._service.scheduling.refreshes import TURN_S, refresh_some, wake_some
from streamid._service.scheduling.threads.precedence import pressing

POLL_MS = 200
BUSY_POLL_MS = 5  # while outputs wait for a transaction, or a fit is overdue
# A fetch and a turn of the loop cost as much as many records do, so a trickle is left to gather.
POLL_INTERVAL_S = 0.025
# aiokafka fetches once ahead, so after a longer turn than this the broker is asked again for what is newer.
STALE_FETCH_S = 0.04
# On average over the grids: 1 MB, or 20 s of a 33-bus feeder. Beyond it, no more is read for now.
MAX_QUEUED_PHASORS = 1 << 15
POLL_RECORDS = 5000
ROUND_INTERVAL_S = 0.5
# Nobody deletes a topic, makes it again and fills it past the old one's end in less time than this.
TRUSTED_S = 0.5
IDLE_TRUSTED_S = 2.0
LEADER_PATIENCE_S = 4.0

Polled = Mapping[TopicPartition, Sequence[Record]]


class Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """After any error it is closed, and a new one starts from what Kafka holds."""

    def __init__(self, consumer: AIOKafkaConsumer, around: Surroundings) -> None:
        self._consumer, self._around, self._status = consumer, around, around.service_status
        self._input = Topic.PHASORS.named(around.config)
        self._leases: dict[TopicPartition, Lease] = {}
        self._routers: dict[TopicPartition, Router] = {}
        self._fetches = FetchWatch(consumer, around.config, self._status, self._input)
        self._clients = AsyncExitStack()
        self._reader: AIOKafkaConsumer  # the directory's, whose connections no waiting fetch holds up
        self._directory: Directory
        self._topic_id = ""
        self._identified_s = 0.0
        self._turn = asyncio.Lock()  # between the loop and the start of a rebalance
        self._assigned: set[TopicPartition] | None = None  # None during a rebalance
        self._adopted: set[TopicPartition] | None = None
        self._failure: Exception | None = None
        self._group_offsets: dict[TopicPartition, int] = {}
        self._committing_offsets: asyncio.Task[None] | None = None
        self._polled_s = 0.0
        # As the worker last left the grids. The loop must not look for itself while a rebalance saves them.
        self._queued_phasors, self._busy, self._has_work = 0, False, False

    @property
    def reading(self) -> bool:
        return self._adopted is not None

    @property
    def _is_full(self) -> bool:
        return self._queued_phasors > MAX_QUEUED_PHASORS * len(self._status.grids)

    @property
    def _next_turn_s(self) -> float:
        return min((lease.fleet.next_turn_s for lease in self._leases.values()), default=math.inf)

    async def run(self, stopping: asyncio.Event) -> None:
        config = self._around.config
        self._reader = await self._clients.enter_async_context(reader_client(config))
        self._directory = Directory(self._reader, config)
        jobs = [self._loop(stopping), watch_idleness(config, self._status, lambda: bool(self._assigned))]
        if self._around.partitions[Topic.PHASORS] > 1:
            jobs.append(self._directory.follow())
        await _all(jobs, asyncio.FIRST_COMPLETED)

    async def _loop(self, stopping: asyncio.Event) -> None:
        self._consumer.subscribe([self._input], listener=self)
        next_round_s = 0.0
        try:
            while not stopping.is_set():
                polled = await self._poll()
                async with self._turn_to_work():
                    await self._take(polled)
                    if self._assigned is None:
                        continue
                    if self._assigned is not self._adopted:
                        await self._adopt(self._assigned)
                    elif time.monotonic() >= next_round_s:
                        await self._round()
                        next_round_s = time.monotonic() + ROUND_INTERVAL_S
            async with self._turn_to_work():
                await self._save_all()
        finally:
            # A step that was cut short may have taken outputs with it, so no rebalance may commit after it.
            self._failure = self._failure or ConsumerStoppedError()

    async def close(self) -> None:
        leases, self._leases = self._leases, {}
        if committing := self._committing_offsets:
            committing.cancel()
            await asyncio.gather(committing, return_exceptions=True)
        mergers = [router.merger.close() for router in self._routers.values()]
        await asyncio.gather(*(lease.close() for lease in leases.values()), *mergers, self._clients.aclose())

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Save every grid, so that the next owner has nothing to read again."""
        try:
            async with self._turn_to_work():
                self._assigned = None
                await self._save_all()
        except Exception as error:
            self._failure = error  # aiokafka would only log it

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        # No heartbeat is sent until this returns, so the restoring is left to the loop.
        for partition in assigned:
            self._consumer.seek(partition, 0)
        self._consumer.pause(*assigned)
        self._assigned = set(assigned)

    @asynccontextmanager
    async def _turn_to_work(self) -> AsyncIterator[None]:
        async with self._turn:
            if self._failure:
                raise self._failure
            yield

    async def _poll(self) -> Polled:
        if self._is_full:
            return {}
        away_s = time.monotonic() - self._polled_s
        if not self._has_work and away_s < POLL_INTERVAL_S:
            await asyncio.sleep(POLL_INTERVAL_S - away_s)
        timeout_ms = 0 if self._has_work else BUSY_POLL_MS if self._busy else POLL_MS
        polled: dict[TopicPartition, list[Record]] = {}
        assigned, lost = self._assigned, ()
        try:
            # During a rebalance aiokafka waits, whatever the timeout that it is given.
            async with asyncio.timeout(1):
                polled = await self._consumer.getmany(timeout_ms=timeout_ms, max_records=POLL_RECORDS)
                if (
                    away_s > STALE_FETCH_S
                    and 0 < (room := POLL_RECORDS - sum(map(len, polled.values()))) < POLL_RECORDS
                ):
                    fresh = await self._consumer.getmany(timeout_ms=BUSY_POLL_MS, max_records=room)
                    for partition, records in fresh.items():
                        polled.setdefault(partition, []).extend(records)
        except TimeoutError:
            pass
        except OffsetOutOfRangeError as error:
            lost = error.args[0]
        self._polled_s = time.monotonic()
        is_due = self._polled_s > self._identified_s + (TRUSTED_S if polled else IDLE_TRUSTED_S)
        if self._assigned is assigned and assigned and assigned is self._adopted and (lost or is_due):
            await self._check_identity([*polled, *lost] or assigned, must_know=bool(lost))
        if self._assigned is not assigned:
            return {}  # every partition is read again from its lease's position
        if lost:
            async with self._turn_to_work():
                await self._take(polled)
                for partition in lost:
                    await self._leases[partition].fit_into(*await self._extent(partition))
                    self._consumer.seek(partition, self._leases[partition].position)
            return {}
        return polled

    async def _take(self, polled: Polled) -> None:
        """Watch every grid's new frames and publish the alarms; only then wait for overdue fits."""
        leases = self._leases.values()
        fleets = [lease.fleet for lease in leases]

        is_settled = self._assigned is not None and self._assigned is self._adopted
        if is_settled or polled:
            polled = await self._route(polled)

        def watch() -> None:
            for fleet in fleets:
                fleet.take_back()
            for partition, records in polled.items():
                self._leases[partition].shard.take(records, time.time(), self._routers[partition].foreign)
            wake_some(fleets, 0, 3 * TURN_S)

        if polled or any(fleet.stalled for fleet in fleets):
            with pressing():
                await self._around.work(watch)
        for partition, lease in self._leases.items():
            if is_settled and not (lease.recovering or self._is_full):
                await self._routers[partition].gather()
        await self._commit([lease for lease in leases if lease.should_publish])
        await self._do_spare_work()
        self._queued_phasors = sum(one.state.waiting.phasors for fleet in fleets for one in fleet.queued)
        self._has_work = bool(self._queued_phasors) or self._next_turn_s <= 0
        self._busy = any(lease.has_news or lease.fleet.behind or lease.shard.cursors for lease in leases)

    async def _do_spare_work(self) -> None:
        """Calm grids wait for an alarm's transaction, and for overdue fits, which could keep an alarm back.

        So a process that is short of time gives them fewer and longer turns, which cost less.
        """
        leases, work = self._leases.values(), self._around.work
        fleets = [lease.fleet for lease in leases]
        must_wait = any(lease.has_alarm_under_way or lease.fleet.queued for lease in leases)
        due_s = 0 if must_wait else time.monotonic()
        if self._next_turn_s <= due_s:
            with pressing():
                await work(wake_some, fleets, due_s)
        elif any(fleet.stalled for fleet in fleets):
            await work(refresh_some, fleets)
        else:
            return
        await self._commit([lease for lease in leases if lease.should_publish and lease.fleet.has_event])

    async def _route(self, polled: Polled) -> Polled:
        """Settle where the records' grids are at home. Gives the records that no recovery has used up."""
        leases, new = self._leases, dict(polled)
        for partition, records in polled.items():
            if leases[partition].recovering:
                new[partition] = await self._around.work(
                    leases[partition].shard.recover, records, time.time()
                )
        routers = {place: self._routers[place] for place, lease in leases.items() if not lease.recovering}
        for partition, router in routers.items():
            await router.report(new.get(partition, ()))
        for router in routers.values():
            await router.arrange()
        return new

    async def _check_identity(self, partitions: Collection[TopicPartition], must_know: bool) -> None:
        """A topic that is made anew and soon filled gives no sign of it in a fetch."""
        liveliest = max(partitions, key=lambda place: self._consumer.last_poll_timestamp(place) or 0)
        leader = leaders(self._consumer, self._input, [liveliest.partition])
        current = self._topic_id
        with suppress(*() if must_know else CONNECTION_ERRORS):
            current = await topic_id(self._reader, self._input, leader)
        self._identified_s = time.monotonic()
        if current and self._topic_id and current != self._topic_id:
            async with self._turn_to_work():
                await self._commit(self._leases.values(), save_all=True)
                await _all(lease.settle() for lease in self._leases.values())
            raise TopicReplacedError(self._input)

    async def _commit(
        self, leases: Collection[Lease], *, save_all: bool = False, always: bool = False
    ) -> None:
        """Start the transactions that are called for. Raises the error of any before them."""
        for lease in leases:
            await lease.settle()
        if leases:
            with pressing():
                prepared = await self._around.work(prepare_some, leases, save_all, always)
            for lease, own in prepared:
                lease.start(own)

    async def _extent(self, partition: TopicPartition) -> tuple[int, int]:
        first = await self._consumer.beginning_offsets([partition])
        end = await self._consumer.end_offsets([partition])
        return first[partition], end[partition]

    async def _adopt(self, assigned: set[TopicPartition]) -> None:
        if self._adopted is None:
            # What the last connection knew was worth showing until now.
            await self._around.work(self._status.grids.clear)
        await _all(self._routers.pop(lost).merger.close() for lost in self._leases.keys() - assigned)
        await _all(self._leases.pop(lost).hand_over() for lost in self._leases.keys() - assigned)
        # Another process may have had a partition in between, and then this is refused.
        await self._commit(self._leases.values(), always=True)
        await _all(kept.settle() for kept in self._leases.values())
        if new := assigned - self._leases.keys():
            await self._open(new)
        self._fetches.keep_to({place.partition for place in assigned})
        if assigned:
            self._status.faults.pop(NO_PARTITIONS, None)
        for partition, lease in self._leases.items():
            self._consumer.seek(partition, lease.position)
        self._consumer.resume(*assigned)
        self._adopted, self._status.unready_reason = assigned, None
        log.info("reading", topic=self._input, partitions=sorted(place.partition for place in assigned))

    async def _open(self, partitions: Collection[TopicPartition]) -> None:
        around = self._around
        current = await topic_id(
            self._reader, self._input, leaders(self._consumer, self._input) or brokers(self._consumer)
        )
        if self._leases and current != self._topic_id:
            raise TopicReplacedError(self._input)
        self._topic_id = current
        for place in partitions:
            lease = self._leases[place] = Lease(
                place.partition, around, self._directory.homes, self._topic_id
            )
            self._routers[place] = Router(lease, self._directory, around)
        await _all(self._leases[place].fence() for place in partitions)
        await _all(map(self._restore, partitions))
        found = await grids_in_backlog(self._consumer, around.config, around.partitions[Topic.PHASORS])
        for place in partitions:
            self._routers[place].in_backlog = dict(found)

    async def _restore(self, partition: TopicPartition) -> None:
        committed, extent = await self._consumer.committed(partition), None
        # A partition without a leader is reported later, and must not keep the others from being read.
        with suppress(TimeoutError):
            extent = await asyncio.wait_for(self._extent(partition), LEADER_PATIENCE_S)
        await self._routers[partition].restore(
            committed if committed is not None else extent[0] if extent else 0
        )
        if extent:
            await self._leases[partition].fit_into(*extent)

    async def _round(self) -> None:
        """What is due with time and not with input: silences, checkpoints, the lag, the group's offsets."""
        lag_records, caught_up = {}, []
        for partition, lease in self._leases.items():
            progress, merger = (
                await self._fetches.look(partition, not self._is_full),
                self._routers[partition].merger,
            )
            if progress.lag_records is not None:
                lag_records[partition.partition] = max(progress.lag_records, merger.lag_records)
            if progress.caught_up:
                end, fetched_at_s = progress.caught_up
                caught_up.append((lease, end, min(fetched_at_s, merger.caught_up_s)))

        def catch_up() -> None:
            for lease, end, fetched_at_s in caught_up:
                lease.catch_up(end, fetched_at_s)

        await self._around.work(catch_up)
        await self._commit([lease for lease in self._leases.values() if not lease.is_committing])
        self._status.lag_records = lag_records
        recovering = sum(lease.recovering for lease in self._leases.values())
        self._status.figures["streamid_recovering_partitions"] = recovering
        if self._committing_offsets is None or self._committing_offsets.done():
            await self._settle_group_offsets()
            self._committing_offsets = asyncio.create_task(self._commit_group_offsets())

    async def _save_all(self) -> None:
        await self._commit(self._leases.values(), save_all=True)
        await _all(lease.settle() for lease in self._leases.values())
        await self._settle_group_offsets()
        await self._commit_group_offsets()

    async def _settle_group_offsets(self) -> None:
        """Raises the error of the last round's commit, which ran beside the loop."""
        committing, self._committing_offsets = self._committing_offsets, None
        if committing:
            await committing

    async def _commit_group_offsets(self) -> None:
        """For tools that show the lag, and in case the state is lost. They are never ahead of the outputs."""
        offsets = {p: lease.published for p, lease in self._leases.items() if lease.published is not None}
        if offsets and offsets != self._group_offsets:
            # In a rebalance this fails; they are committed after it, if the partitions are still ours.
            with suppress(CommitFailedError, IllegalStateError):
                await self._consumer.commit(offsets)
                self._group_offsets = offsets


async def _all(jobs: Iterable[Awaitable[None]], until: str = asyncio.FIRST_EXCEPTION) -> None:
    """Run the jobs together. None is left running when one fails."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        for done in (await asyncio.wait(tasks, return_when=until))[0] if tasks else ():
            done.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
