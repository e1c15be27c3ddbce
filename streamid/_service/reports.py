"""What the service publishes beside the engines' models and events."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from pydantic import Field

from streamid._core.messages import Event, Message, Part


class Metrics(Part):
    """A grid's figures at a refresh, under the names that they have on `/metrics`."""

    type: Literal["metrics"] = "metrics"
    schema_: Literal[1] = Field(1, validation_alias="schema", serialization_alias="schema")
    grid: str
    time: float
    model: str = Field(description="The id of the model of this refresh.")
    figures: dict[str, float]


class Rejection(Part):
    """An input record that could not be used."""

    type: Literal["rejected"] = "rejected"
    schema_: Literal[1] = Field(1, validation_alias="schema", serialization_alias="schema")
    grid: str | None = Field(description="None where the key names no grid.")
    reason: str
    topic: str
    partition: int
    offset: int
    size_bytes: int
    excerpt: str = Field(description="The start of the record, with what is not UTF-8 replaced.")


class Keyless(NamedTuple):
    """An input record that is written again with a key, so that its grid is all on one partition."""

    value: bytes


Output = Message | Metrics | Rejection | Keyless


def has_event(outputs: Iterable[Output]) -> bool:
    return any(type(output) is Event for output in outputs)
