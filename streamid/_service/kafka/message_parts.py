"""A model too large for one record: cut into parts, and put together again.

Any object in a model may list the keys of records in `parts`. Each of those records holds, in `entries`,
the next stretch of that object's lists.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import to_json

from streamid._core.errors import InputError
from streamid._core.messages import Event, Model

# No grid's name holds a control character, so no part's key is a grid's.
SEPARATOR = "\x1f"
MATRIX_LISTS = ("row", "col", "g_s", "b_s")
_BUS_LISTS = ("buses", "lost_supply", "regained_supply")

Json = dict[str, Any]


def split_model(model: Model, limit_bytes: int, slot: int) -> list[tuple[str, bytes]]:
    """Keys and values of at most `limit_bytes`, if that can be done: any parts, and then the model.

    Keys repeat from model to model, so that compaction bounds the topic. Successive models of a grid
    alternate between two values of `slot`, so that a half-written model spoils no part of the one before.
    """
    whole = model.model_dump_json().encode()
    if len(whole) <= limit_bytes:
        return [(model.grid, whole)]
    head: Json = model.model_dump(mode="json")
    envelope = {"type": "model_part", "schema": 1, "grid": model.grid, "model": model.id}
    records: list[tuple[str, bytes]] = []

    def move_out(holder: Json, names: list[str]) -> None:
        keys = []
        for value in _stretches(envelope, {name: holder[name] for name in names}, limit_bytes):
            keys.append(f"{model.grid}{SEPARATOR}{slot}.{len(records)}")
            records.append((keys[-1], value))
        holder.update({name: [] for name in names}, parts=[*(holder.get("parts") or []), *keys])

    matrices = [part for part in _objects(head) if all(type(part.get(name)) is list for name in MATRIX_LISTS)]
    lists = {name: len(to_json(value)) for name, value in head.items() if isinstance(value, list)}
    for matrix in sorted(matrices, key=lambda matrix: -len(matrix["row"])):
        move_out(matrix, list(MATRIX_LISTS))
        if sum(lists.values()) <= limit_bytes and len(to_json(head)) <= limit_bytes:
            break
    else:
        # The longest first, so that a reader who wants only the switches or the notes need not gather parts.
        for name in sorted(lists, key=lambda name: -lists[name]):
            move_out(head, [name])
            del lists[name]
            if sum(lists.values()) <= limit_bytes and len(to_json(head)) <= limit_bytes:
                break
    return [*records, (model.grid, to_json(head))]


def fitted_event(event: Event, limit_bytes: int) -> bytes:
    """An alarm must go out even if it lists every bus of a large grid. The next model has them all."""
    value, kept = event.model_dump_json().encode(), max(len(getattr(event, name)) for name in _BUS_LISTS)
    while len(value) > limit_bytes and kept:
        kept //= 2
        cut = {name: getattr(event, name)[:kept] for name in _BUS_LISTS}
        value = event.model_copy(update=cut | {"truncated": True}).model_dump_json().encode()
    return value


def assemble_model(grid: str, newest: Mapping[str, bytes]) -> Model:
    """A grid's whole model, from the newest value of each key of the models topic."""
    head = json.loads(newest[grid])
    for holder in [part for part in _objects(head) if type(part.get("parts")) is list]:
        for key in holder.pop("parts"):
            part = json.loads(newest.get(key, b"{}"))
            if part.get("model") != head["id"]:
                raise InputError(f"a part of model {head['id']} is missing or replaced; read on to the next")
            for name, stretch in part["entries"].items():
                holder[name] += stretch
    return Model.model_validate(head)


def _objects(holder: Json) -> Iterator[Json]:
    yield holder
    for value in holder.values():
        if isinstance(value, dict):
            yield from _objects(value)


def _stretches(envelope: Json, lists: Mapping[str, list[Any]], limit_bytes: int) -> Iterator[bytes]:
    length = max(map(len, lists.values()))
    start, step = 0, length
    while start < length:
        value = to_json(envelope | {"entries": {name: x[start : start + step] for name, x in lists.items()}})
        if len(value) > limit_bytes and step > 1:
            step = max(1, int(0.95 * step * limit_bytes / len(value)))
        else:
            yield value
            start += step
