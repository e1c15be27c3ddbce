"""`streamid schema`: the JSON Schema of a published message."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import WithDefaultSchema

from streamid._cli.rendering.terminal import show
from streamid._core.messages import Event, Model


class MessageType(StrEnum):
    MODEL = "model"
    EVENT = "event"


class _AsPublished(GenerateJsonSchema):
    """Every field is always written, so a reader has no use for the defaults."""

    def field_is_required(self, field: Any, total: bool) -> bool:
        return True

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: WithDefaultSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])


def schema_of(message: MessageType) -> JsonSchemaValue:
    described = Model if message is MessageType.MODEL else Event
    found = described.model_json_schema(by_alias=True, mode="serialization", schema_generator=_AsPublished)
    for part in found["$defs"].values():
        # A reader that puts a large model together again takes this one out.
        if "parts" in part.get("required", ()):
            part["required"].remove("parts")
    return {"$schema": _AsPublished.schema_dialect} | found


def schema(
    message: Annotated[MessageType, typer.Argument(case_sensitive=False, help="The type of message.")],
) -> None:
    """Print the JSON Schema of the published models or events."""
    show(*json.dumps(schema_of(message), indent=2).splitlines())
