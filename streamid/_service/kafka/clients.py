"""Kafka clients that are all set up alike, and whose stopping cannot hang."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError

from streamid._service.configuration.config import Config
from streamid._service.configuration.security import security_options
from streamid._service.failures import BrokerError
from streamid._service.kafka.diagnosis import RefusedError, refusal

REQUEST_TIMEOUT_S = 15
TRANSACTION_TIMEOUT_S = 30
STOP_TIMEOUT_S = 1.0

# What a broker that is away, or not yet ready, can cause. TimeoutError is an OSError.
CONNECTION_ERRORS = (KafkaError, OSError)


def describe(error: BaseException) -> str:
    """The cause, for an operator."""
    if isinstance(error, KafkaConnectionError | NodeNotReadyError):
        return "no broker takes the connection"
    return str(error) or ("no answer in time" if isinstance(error, TimeoutError) else type(error).__name__)


def cannot_send(config: Config, error: BaseException) -> BrokerError:
    """What ends a command that does not retry."""
    advice = "" if isinstance(error, RefusedError) else " Check that the broker is running, and --bootstrap."
    return BrokerError(f"cannot send to Kafka at {config.bootstrap}: {describe(error)}.{advice}")


@asynccontextmanager
async def admin_client(config: Config) -> AsyncIterator[AIOKafkaAdminClient]:
    admin = AIOKafkaAdminClient(**_connection(config))
    async with _running(config, admin.start, admin.close):
        yield admin


@asynccontextmanager
async def producer_client(
    config: Config, limit_bytes: int, transactional_id: str | None = None
) -> AsyncIterator[AIOKafkaProducer]:
    """Whatever has not been acknowledged when the context ends is given up."""
    producer = AIOKafkaProducer(
        **_connection(config),
        enable_idempotence=True,
        transactional_id=transactional_id,
        transaction_timeout_ms=1000 * TRANSACTION_TIMEOUT_S,
        max_request_size=config.max_message_bytes,
        # The broker's limit applies to a batch of records as a whole.
        max_batch_size=min(limit_bytes, 256 << 10),
    )

    async def abandon() -> None:
        # stop() alone retries unsent records for ever, and they would land after those of the next producer.
        try:
            await producer._sender.close()
        finally:
            await producer.stop()

    async with _running(config, producer.start, abandon):
        yield producer


def consumer_client(config: Config) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    """One that starts from the group's offsets."""
    return _consumer(config, group_id=config.consumer_group)


def relay_client(config: Config) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    """In a group of its own, so that the switching topic has no part in the grids' rebalances."""
    return _consumer(config, group_id=f"{config.consumer_group}.switching", **_session(config))


def _session(config: Config) -> dict[str, int]:
    return {
        "session_timeout_ms": round(1000 * config.session_s),
        "heartbeat_interval_ms": round(100 * config.session_s),
    }


def member_client(config: Config) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    """The service's own, which is told where to read and raises if the broker has no such offset."""
    return _consumer(
        config,
        group_id=config.consumer_group,
        group_instance_id=config.instance,
        **_session(config),
        # Time to save every grid before the partitions are dealt out anew.
        rebalance_timeout_ms=1000 * TRANSACTION_TIMEOUT_S,
        auto_offset_reset="none",
        # A fetch that waits for idle partitions also holds up the next fetch for a busy one.
        fetch_max_wait_ms=50,
    )


def reader_client(config: Config) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    """One in no group, which reads from the beginning."""
    return _consumer(config, fetch_max_wait_ms=10, max_partition_fetch_bytes=4 << 20)


@asynccontextmanager
async def _consumer(config: Config, **own: Any) -> AsyncIterator[AIOKafkaConsumer]:
    usual = {
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
        "isolation_level": "read_committed",
        "fetch_max_bytes": 8 << 20,
    }
    consumer = AIOKafkaConsumer(**_connection(config) | usual | own)
    async with _running(config, consumer.start, consumer.stop):
        yield consumer


def _connection(config: Config) -> dict[str, Any]:
    return {
        "bootstrap_servers": config.bootstrap,
        "client_id": "streamid",
        "request_timeout_ms": 1000 * REQUEST_TIMEOUT_S,
        **security_options(config),
    }


@asynccontextmanager
async def _running(
    config: Config, start: Callable[[], Awaitable[None]], stop: Callable[[], Awaitable[None]]
) -> AsyncIterator[None]:
    try:
        try:
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                await start()
        except KafkaConnectionError as error:
            raise await refusal(config) or error from None
        yield
    finally:
        stopping = asyncio.ensure_future(stop())
        stopping.add_done_callback(lambda done: done.cancelled() or done.exception())
        # Without its broker a client may wait for ever, and it may raise if it never started.
        await asyncio.wait([stopping], timeout=STOP_TIMEOUT_S)
