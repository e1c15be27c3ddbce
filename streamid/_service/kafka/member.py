"""One membership of the consumer group: the loop between the input topic and the leases."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Collection, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, ConsumerStoppedError, IllegalStateError, OffsetOutOfRangeError

from streamid._service.kafka.lease import Lease, Surroundings
from streamid._service.kafka.topics import Topic
from streamid._service.logs import log
from streamid._service.scheduling.fleet import Record
from streamid._service.scheduling.refreshes import refresh_some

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

Polled = Mapping[TopicPartition, Sequence[Record]]


class Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """After any error it is closed, and a new one starts from what Kafka holds."""

    def __init__(self, consumer: AIOKafkaConsumer, around: Surroundings) -> None:
        self._consumer, self._around, self._status = consumer, around, around.service_status
        self._input = Topic.PHASORS.named(around.config)
        self._leases: dict[TopicPartition, Lease] = {}
        self._turn = asyncio.Lock()  # between the loop and the start of a rebalance
        self._assigned: set[TopicPartition] | None = None  # None during a rebalance
        self._adopted: set[TopicPartition] | None = None
        self._failure: Exception | None = None
        self._group_offsets: dict[TopicPartition, int] = {}
        self._polled_s = 0.0
        # As the worker last left the grids. The loop must not look for itself while a rebalance saves them.
        self._queued_phasors, self._busy = 0, False

    @property
    def reading(self) -> bool:
        return self._adopted is not None

    async def run(self, stopping: asyncio.Event) -> None:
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
        await asyncio.gather(*(lease.close() for lease in leases.values()))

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
        if self._queued_phasors > MAX_QUEUED_PHASORS * len(self._status.grids):
            return {}
        away_s = time.monotonic() - self._polled_s
        if not self._queued_phasors and away_s < POLL_INTERVAL_S:
            await asyncio.sleep(POLL_INTERVAL_S - away_s)
        timeout_ms = 0 if self._queued_phasors else BUSY_POLL_MS if self._busy else POLL_MS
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

        def watch() -> None:
            for fleet in fleets:
                fleet.take_back()
            for partition, records in polled.items():
                self._leases[partition].take(records)

        if polled or any(fleet.behind for fleet in fleets):
            await self._around.work(watch)
        await self._commit([lease for lease in leases if lease.should_publish])
        if any(fleet.behind for fleet in fleets):
            await self._around.work(refresh_some, fleets)
            await self._commit([lease for lease in leases if lease.should_publish])
        self._queued_phasors = sum(fleet.queued_phasors for fleet in fleets)
        self._busy = any(lease.has_news or lease.fleet.behind for lease in leases)

    async def _commit(
        self, leases: Collection[Lease], *, save_all: bool = False, always: bool = False
    ) -> None:
        """Start the transactions that are called for. Raises the error of any before them."""
        for lease in leases:
            await lease.settle()
        if leases:
            prepared = await self._around.work(lambda: [lease.prepare(save_all, always) for lease in leases])
            for lease, own in zip(leases, prepared, strict=True):
                lease.start(own)

    async def _extent(self, partition: TopicPartition) -> tuple[int, int]:
        first = await self._consumer.beginning_offsets([partition])
        end = await self._consumer.end_offsets([partition])
        return first[partition], end[partition]

    async def _adopt(self, assigned: set[TopicPartition]) -> None:
        if self._adopted is None:
            # What the last connection knew was worth showing until now.
            await self._around.work(self._status.grids.clear)
        await _all(self._leases.pop(lost).hand_over() for lost in self._leases.keys() - assigned)
        # Another process may have had a partition in between, and then this is refused.
        await self._commit(self._leases.values(), always=True)
        await _all(kept.settle() for kept in self._leases.values())
        new = {place: Lease(place.partition, self._around) for place in assigned - self._leases.keys()}
        self._leases |= new
        await _all(lease.fence() for lease in new.values())
        await _all(self._restore(partition, lease) for partition, lease in new.items())
        for partition, lease in self._leases.items():
            self._consumer.seek(partition, lease.position)
        self._consumer.resume(*assigned)
        self._adopted, self._status.unready_reason = assigned, None
        log.info("reading", topic=self._input, partitions=sorted(place.partition for place in assigned))

    async def _restore(self, partition: TopicPartition, lease: Lease) -> None:
        committed = await self._consumer.committed(partition)
        first, end = await self._extent(partition)
        await lease.restore(first if committed is None else committed)
        await lease.fit_into(first, end)

    async def _round(self) -> None:
        """What is due with time and not with input: silences, checkpoints, the lag, the group's offsets."""
        lag_records, caught_up = {}, []
        for partition, lease in self._leases.items():
            if (end := self._consumer.last_stable_offset(partition)) is not None:
                fetched_at_s = self._consumer.last_poll_timestamp(partition) / 1000
                lag_records[partition.partition] = max(0, end - await self._consumer.position(partition))
                if not lag_records[partition.partition]:
                    caught_up.append((lease, end, fetched_at_s))

        def catch_up() -> None:
            for lease, end, fetched_at_s in caught_up:
                lease.catch_up(end, fetched_at_s)

        await self._around.work(catch_up)
        await self._commit([lease for lease in self._leases.values() if not lease.is_committing])
        self._status.lag_records = lag_records
        recovering = sum(lease.recovering for lease in self._leases.values())
        self._status.figures["streamid_recovering_partitions"] = recovering
        await self._commit_group_offsets()

    async def _save_all(self) -> None:
        await self._commit(self._leases.values(), save_all=True)
        await _all(lease.settle() for lease in self._leases.values())
        await self._commit_group_offsets()

    async def _commit_group_offsets(self) -> None:
        """For tools that show the lag, and in case the state is lost. They are never ahead of the outputs."""
        offsets = {p: lease.published for p, lease in self._leases.items() if lease.published is not None}
        if offsets and offsets != self._group_offsets:
            # In a rebalance this fails; they are committed after it, if the partitions are still ours.
            with suppress(CommitFailedError, IllegalStateError):
                await self._consumer.commit(offsets)
                self._group_offsets = offsets


async def _all(jobs: Iterable[Awaitable[None]]) -> None:
    """Run the jobs together. None is left running when one fails."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
