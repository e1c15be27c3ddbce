"""The commit: one Kafka transaction, step by step."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer
from aiokafka.errors import IllegalOperation, KafkaError
from aiokafka.partitioner import DefaultPartitioner

from streamid._service.checkpoints.store import Write
from streamid._service.configuration.config import Config
from streamid._service.kafka.clients import TRANSACTION_TIMEOUT_S
from streamid._service.kafka.publisher import Encoded
from streamid._service.kafka.topics import Topic


class Committer:
    """Writes for one input partition. After an error it must not be used again.

    Nothing is aborted here: the next producer for the partition does that as it starts, and it also learns
    what became of a commit whose answer was lost.
    """

    def __init__(self, producer: AIOKafkaProducer, config: Config, state_partition: int) -> None:
        self._producer, self._config, self._state_partition = producer, config, state_partition

    async def commit(self, outputs: Sequence[Encoded], state: Sequence[Write]) -> None:
        acknowledgements: list[asyncio.Future[object]] = []
        try:
            async with asyncio.timeout(TRANSACTION_TIMEOUT_S):
                await self._begin()
                await self._send_outputs(outputs, acknowledgements)
                await self._send_state(state, acknowledgements)
                await self._confirm(acknowledgements)
                await self._end()
        except (AssertionError, IllegalOperation, KafkaError) as error:
            # Once its sender has died, aiokafka only says that no transaction is open. The sender knows why.
            sender = self._producer._sender.sender_task
            if sender.done() and not sender.cancelled() and (cause := sender.exception()):
                raise cause from error
            raise
        finally:
            for acknowledgement in acknowledgements:
                acknowledgement.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def _begin(self) -> None:
        await self._producer.begin_transaction()

    async def _send_outputs(self, outputs: Sequence[Encoded], sent: list[asyncio.Future[object]]) -> None:
        for record in outputs:
            topic = record.topic.named(self._config)
            partitions = sorted(await self._producer.partitions_for(topic))
            # By the grid and not by the key, so that a model's parts precede it on its own partition.
            partition = DefaultPartitioner()((record.grid or "").encode(), partitions, partitions)
            key = record.key.encode() if record.key else None
            sent.append(await self._producer.send(topic, record.value, key, partition))

    async def _send_state(self, state: Sequence[Write], sent: list[asyncio.Future[object]]) -> None:
        topic = Topic.STATE.named(self._config)
        for key, value in state:
            sent.append(await self._producer.send(topic, value, key.encode(), self._state_partition))

    async def _confirm(self, sent: Sequence[asyncio.Future[object]]) -> None:
        # aiokafka would commit a transaction of which the broker has refused a record.
        await asyncio.gather(*sent)

    async def _end(self) -> None:
        await self._producer.commit_transaction()
