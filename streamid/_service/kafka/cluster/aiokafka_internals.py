"""Where aiokafka's public interface does not reach.

pyproject.toml bounds aiokafka's version for the sake of these names, and tests/cluster/test_aiokafka.py
lists every private one that streamid uses.
"""

from __future__ import annotations

import asyncio
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.protocol.metadata import MetadataRequest

from streamid._core.caching import cached_property
from streamid._service.kafka.cluster.racing import first_success
from streamid._service.kafka.diagnosis import RefusedError

# A working broker answers within milliseconds. After this long, the next one is asked as well.
HEAD_START_S = 0.3


class InvalidRecordError(errors.BrokerResponseError):  # type: ignore[misc]
    errno = 87
    description = "The record fails the broker's validation, as one without a key does on a compacted topic."


class FencedInstanceIdError(errors.BrokerResponseError):  # type: ignore[misc]
    errno = 82
    description = "Another process has joined the group under the same `instance`."


class _Client(AIOKafkaClient):  # type: ignore[misc]
    """Creates no topic by asking about it, and waits for no single broker where any other can answer."""

    _answered: int | None = None

    async def bootstrap(self) -> None:
        await super().bootstrap()
        advertised = ", ".join(sorted(f"{broker.host}:{broker.port}" for broker in self.cluster.brokers()))
        try:
            await self.ask(MetadataRequest([]))
        except errors.NodeNotReadyError:
            raise RefusedError(
                f"the brokers give their addresses as {advertised}, where none takes the connection; "
                "check their advertised.listeners"
            ) from None

    def get_random_node(self) -> int | None:
        is_listed = self._answered is not None and self.cluster.broker_metadata(self._answered)
        return self._answered if is_listed else super().get_random_node()

    async def ask(
        self, request: Any, check: Callable[[Any], None] = lambda _: None, *, anew: bool = False
    ) -> Any:
        """The first answer that `check` does not raise at.

        Unless `anew`, the broker that answered last comes first, since another may not know as much yet.
        """

        async def answer_of(node: int) -> Any:
            response = await self.send(node, request)
            check(response)
            self._answered = node
            return response

        nodes = [broker.nodeId for broker in self.cluster.brokers()]
        if not nodes:
            raise RefusedError("the cluster lists no broker yet")
        random.shuffle(nodes)
        nodes.sort(key=lambda node: not anew and node != self._answered)
        try:
            return await first_success([partial(answer_of, node) for node in nodes], HEAD_START_S)
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _metadata_update(self, cluster_metadata: Any, topics: Sequence[str] | None) -> bool:
        request = MetadataRequest(list(topics) if topics else None, allow_auto_topic_creation=False)
        try:
            metadata = await self.ask(request, anew=True)
        except (errors.KafkaError, OSError):
            cluster_metadata.failed_update(None)
            return False
        cluster_metadata.update_metadata(metadata)
        return bool(metadata.brokers)

    @property
    def _get_conn_lock(self) -> AbstractAsyncContextManager[None]:
        """aiokafka has one lock for all brokers, which a frozen one would hold for a whole time-out."""
        return nullcontext()

    @cached_property
    def _connecting(self) -> defaultdict[tuple[int, int], asyncio.Lock]:
        return defaultdict(asyncio.Lock)

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT, **more: Any) -> Any:
        async with self._connecting[node_id, group]:
            return await super()._get_conn(node_id, group=group, **more)


class Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    """An admin client that can also send a request of our own."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _adapt(self._client)

    async def ask(self, request: Any, check: Callable[[Any], None] = lambda _: None) -> Any:
        """From whichever broker first gives an answer that `check` does not raise at."""
        return await self._client.ask(request, check)

    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        return await (self.ask(request) if node_id is None else self._client.send(node_id, request))

    async def _get_cluster_metadata(self, topics: list[str] | None = None) -> Any:
        return await self.ask(MetadataRequest(topics, allow_auto_topic_creation=False))


def new_consumer(**options: Any) -> AIOKafkaConsumer:
    consumer = AIOKafkaConsumer(**options)
    _adapt(consumer._client)
    return consumer


def new_producer(**options: Any) -> AIOKafkaProducer:
    producer = AIOKafkaProducer(**options)
    _adapt(producer.client)
    return producer


async def abandon(producer: AIOKafkaProducer) -> None:
    """stop() alone retries unsent records for ever, and they would land after those of the next producer."""
    try:
        await producer._sender.close()
    finally:
        await producer.stop()


def member_id(consumer: AIOKafkaConsumer) -> str:
    """Empty until it has joined its group."""
    return str(consumer._coordinator.member_id)


def sender_failure(producer: AIOKafkaProducer) -> BaseException | None:
    """Once its sender has died, a producer only says that no transaction is open. The sender knows why."""
    sender = producer._sender.sender_task
    failure: BaseException | None = sender.exception() if sender.done() and not sender.cancelled() else None
    # It wraps what it did not expect in a bare KafkaError.
    return failure.__cause__ or failure if failure and type(failure) is errors.KafkaError else failure


def _adapt(client: AIOKafkaClient) -> None:
    # aiokafka makes its client itself, and hands it to its other parts before the constructor returns.
    client.__class__ = _Client
    for error in (InvalidRecordError, FencedInstanceIdError):  # which it would call UnknownError
        errors.kafka_errors.setdefault(error.errno, error)
