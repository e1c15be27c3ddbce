"""The topics: their names, their creation and their limits."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from enum import StrEnum

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamid._service.configuration.config import Config
from streamid._service.failures import BrokerError
from streamid._service.kafka.clients import REQUEST_TIMEOUT_S

# Of the broker's limit, this is left for the key (a grid's name and a part's number) and Kafka's framing.
RECORD_OVERHEAD_BYTES = 1024


class Topic(StrEnum):
    """A topic's name after the prefix."""

    PHASORS = "phasors"
    MODELS = "models"
    EVENTS = "events"
    METRICS = "metrics"
    REJECTED = "rejected"
    STATE = "state"
    SWITCHING = "switching"

    def named(self, config: Config) -> str:
        return f"{config.topic_prefix}.{self}"


def topics_in_use(config: Config) -> list[Topic]:
    reports = any(config.settings_for(grid).switch_reports for grid in (None, *config.grids))
    return [topic for topic in Topic if reports or topic is not Topic.SWITCHING]


TOPIC_SETTINGS = {
    Topic.MODELS: {
        "cleanup.policy": "compact",
        # Only closed segments are compacted, and by default one stays open for a week.
        "segment.ms": "3600000",
        # A reader that is a little behind still finds the parts of the model that it is reading.
        "min.compaction.lag.ms": "600000",
    },
    Topic.STATE: {
        "cleanup.policy": "compact",
        # Recovery reads all that has not been compacted yet.
        "segment.bytes": str(32 << 20),
        "segment.ms": "3600000",
        "min.cleanable.dirty.ratio": "0.3",
    },
}


async def create_missing(admin: AIOKafkaAdminClient, config: Config, topics: Iterable[Topic]) -> list[str]:
    """Create those of the topics that do not exist, and return their names. Others are left as they are."""
    existing = set(await admin.list_topics())
    missing = [_new_topic(topic, config) for topic in topics if topic.named(config) not in existing]
    if not missing:
        return []
    for name, code, message in (await admin.create_topics(missing)).topic_errors:
        error = errors.for_code(code)
        if error.retriable:
            raise error(name)
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            raise BrokerError(f"Kafka refuses to create the topic {name}: {message or error.__name__}")
    # The controller answers before the brokers have heard of the new topics.
    created = [topic.name for topic in missing]
    async with asyncio.timeout(REQUEST_TIMEOUT_S):
        while not set(created) <= set(await admin.list_topics()):
            await asyncio.sleep(0.05)
    return created


async def value_limit_bytes(admin: AIOKafkaAdminClient, config: Config, topic: Topic) -> int:
    """The largest value that may be written to a topic."""
    own = await topic_setting(admin, topic.named(config), "max.message.bytes")
    return min(config.max_message_bytes, int(own or config.max_message_bytes)) - RECORD_OVERHEAD_BYTES


async def partition_count(admin: AIOKafkaAdminClient, config: Config, topic: Topic) -> int:
    (described,) = await admin.describe_topics([topic.named(config)])
    if not described["partitions"]:
        raise errors.for_code(described["error_code"])(topic.named(config))
    return len(described["partitions"])


async def topic_setting(admin: AIOKafkaAdminClient, name: str, setting: str) -> str | None:
    """A setting of a topic, or None where this account may not read it."""
    (response,) = await admin.describe_configs(
        [ConfigResource(ConfigResourceType.TOPIC, name, {setting: None})]
    )
    code, _, _, _, entries = response.resources[0]
    if (error := errors.for_code(code)).retriable:
        raise error(name)
    return str(entries[0][1]) if entries else None


def _new_topic(topic: Topic, config: Config) -> NewTopic:
    new = NewTopic(topic.named(config), config.partitions, 1, topic_configs=TOPIC_SETTINGS.get(topic))
    # Kafka takes -1 for its own default, which aiokafka's constructor does not let through.
    new.replication_factor = config.replication_factor or -1
    return new
