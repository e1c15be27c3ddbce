"""This process's hold on one input partition.

aiokafka does not give the broker the group's generation with a transaction, so losing a partition in the
group fences nobody. Each partition therefore has a producer of its own, under a transactional id that is the
same in every process. Starting it fences the last owner and settles that one's open transaction; only then
is the state read. So whoever can still commit has seen everything that was committed before.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass

from streamid._core.messages import Event
from streamid._service.archiving import Archiving
from streamid._service.checkpoints.homes import Homes
from streamid._service.checkpoints.state_reader import read_partition, refusing_newer
from streamid._service.checkpoints.store import Key, Store, Write
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import producer_client
from streamid._service.kafka.publisher import Encoded, Publisher
from streamid._service.kafka.routing.state_committer import StateCommitter
from streamid._service.kafka.topics import Topic
from streamid._service.kafka.transactions import Committer
from streamid._service.logs import log
from streamid._service.metrics.figures import count
from streamid._service.reports import has_event
from streamid._service.scheduling.fleet import Fleet, References
from streamid._service.scheduling.refreshes import TURN_S
from streamid._service.scheduling.shard import Shard, Transaction
from streamid._service.scheduling.threads.precedence import pressing
from streamid._service.scheduling.threads.worker import Worker
from streamid._service.status import ServiceStatus

# A transaction costs about as much for many models as for one. An event does not wait for this.
COMMIT_INTERVAL_S = 0.5
MAX_OUTBOX = 200

Prepared = tuple[Transaction, list[Encoded]]


@dataclass(frozen=True)
class Surroundings:
    """What the leases of one connection share."""

    config: Config
    service_status: ServiceStatus
    references: References
    work: Worker
    archiving: Archiving
    limit_bytes: Mapping[Topic, int]
    partitions: Mapping[Topic, int]


class Lease:
    """A transaction runs beside the work on further records, but never beside the next transaction.

    `catch_up` and `prepare` are for the worker's thread, where all partitions make one job.
    """

    def __init__(self, partition: int, around: Surroundings, homes: Homes, topic_id: str) -> None:
        config, limit_bytes = around.config, around.limit_bytes
        self.published: int | None = None  # no output of a record before this offset is still to come
        self.partition, self._around, self._work = partition, around, around.work
        self.has_erased = False  # a grid's entries in the directory, which has yet to be read again
        self.is_put_off = False  # it was to be prepared, and the turn's time was up
        self._homes = homes
        forward_bytes = limit_bytes[Topic.PHASORS] if around.partitions[Topic.PHASORS] > 1 else None
        self.fleet = Fleet(
            config,
            around.service_status,
            around.references,
            forward_bytes,
            around.work.aside,
            around.archiving,
            around.work.for_large,
        )
        store = Store(config.consumer_group, partition, limit_bytes[Topic.STATE])
        self.shard = Shard(partition, self.fleet, store, config, around.service_status, topic_id)
        self._publisher = Publisher(limit_bytes)
        self._clients = AsyncExitStack()
        self._committer: Committer
        self._committing: asyncio.Task[None] | None = None
        self._began_s, self._commits_event = -math.inf, False

    @property
    def position(self) -> int:
        """The offset to read on from."""
        return self.shard.position

    @property
    def recovering(self) -> bool:
        return self.shard.recovering

    async def fence(self) -> None:
        config = self._around.config
        name = f"{config.consumer_group}.{Topic.PHASORS.named(config)}.{self.partition}"
        client = producer_client(config, min(self._around.limit_bytes.values()), name)
        producer = await self._clients.enter_async_context(client)
        self._committer = StateCommitter(
            producer, config, self.partition, self._around.partitions[Topic.STATE]
        )

    async def stored(self) -> dict[Key, bytes]:
        return await read_partition(self._around.config, self._around.partitions[Topic.STATE], self.partition)

    async def restore(self, stored: Mapping[Key, bytes], group_offset: int) -> None:
        with refusing_newer(self._around.config, self.partition):
            await self._work(self.shard.open, stored, group_offset, time.time())

    async def write(self, writes: Sequence[Write], with_grids: bool) -> None:
        """Commit these records of the state topic now, alone or with all that the grids have to commit."""
        await self.settle()
        if with_grids:
            prepared = await self._work(self.prepare, False, True)
            assert prepared, "a recovering partition changes no grid"
            prepared[0].state.extend(writes)
            self.start(prepared)
            await self.settle()
        else:
            await self._committer.commit([], writes)

    def catch_up(self, end_offset: int, at_s: float) -> None:
        self.shard.catch_up(end_offset, at_s)

    async def fit_into(self, first_offset: int, end_offset: int) -> None:
        await self._work(self.shard.fit_into, first_offset, end_offset, time.time())

    @property
    def has_news(self) -> bool:
        return bool(self.fleet.outbox or self.fleet.unrepeatable or self.is_put_off) and not self.recovering

    @property
    def is_committing(self) -> bool:
        return self._committing is not None and not self._committing.done()

    @property
    def has_alarm_under_way(self) -> bool:
        """In a transaction, or waiting for the one before it."""
        return self.is_committing and (self._commits_event or self.fleet.has_event)

    @property
    def should_publish(self) -> bool:
        """While a transaction is under way, outputs gather for the next, so that no other partition waits."""
        if not self.has_news:
            return False
        is_time = (
            self.is_put_off or self.fleet.has_event or time.monotonic() - self._began_s >= COMMIT_INTERVAL_S
        )
        return (is_time and not self.is_committing) or len(self.fleet.outbox) > MAX_OUTBOX

    def start(self, prepared: Prepared | None) -> None:
        """Commit what `prepare` gave."""
        if prepared:
            self._commits_event = has_event(prepared[0].outputs)
            self._committing, self._began_s = asyncio.create_task(self._commit(*prepared)), time.monotonic()
        elif not self.recovering:
            self.published = self.shard.settled

    async def settle(self) -> None:
        """Wait for the transaction under way."""
        if self._committing:
            await self._committing
            self._committing = None

    async def hand_over(self) -> None:
        await self._work(self.shard.close)
        await self.close()

    async def close(self) -> None:
        if self._committing:
            self._committing.cancel()
            await asyncio.gather(self._committing, return_exceptions=True)
        await self._clients.aclose()

    def prepare(self, save_all: bool, always: bool) -> Prepared | None:
        """The next transaction, if one is called for. The last must have been settled."""
        if not (transaction := self.shard.transaction(time.monotonic(), save_all=save_all, always=always)):
            return None
        for grid, cursors in transaction.erased.items():
            if (home := self._homes.of(grid)) and home.partition == self.partition:
                transaction.state.extend(self._homes.erase(grid, cursors, self.shard.topic_id))
                self.has_erased = True
        return transaction, self._publisher.encode(transaction.outputs)

    async def _commit(self, transaction: Transaction, outputs: Sequence[Encoded]) -> None:
        started_s, figures = time.monotonic(), self._around.service_status.figures
        with pressing() if self._commits_event else nullcontext():
            await self._committer.commit(outputs, transaction.state)
        self.published = transaction.position
        count(figures, "streamid_transactions_total")
        count(figures, "streamid_transaction_seconds_total", time.monotonic() - started_s)
        count(figures, "streamid_checkpoints_total", transaction.checkpoints)
        count(figures, "streamid_state_bytes_total", sum(len(value or b"") for _, value in transaction.state))
        for event in transaction.outputs:
            if isinstance(event, Event):
                log.info("event", grid=event.grid, kind=event.kind.value, summary=event.summary)


def prepare_some(
    leases: Collection[Lease], save_all: bool, always: bool
) -> list[tuple[Lease, Prepared | None]]:
    """Models and checkpoints take time to encode. So an event's go alone, and others' for one turn."""
    urgent = [lease for lease in leases if save_all or always or lease.fleet.has_event]
    until_s, prepared = time.monotonic() + TURN_S, []
    for lease in sorted(leases, key=lambda lease: not lease.is_put_off):
        lease.is_put_off = lease not in urgent and (bool(urgent) or time.monotonic() > until_s)
        if not lease.is_put_off:
            prepared.append((lease, lease.prepare(save_all, always)))
    return prepared
