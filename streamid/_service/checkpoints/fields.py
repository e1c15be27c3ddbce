"""An object's fields, read and set without running any code of its class."""

from __future__ import annotations

import dataclasses
from functools import cache, cached_property
from types import MemberDescriptorType
from typing import Any

from pydantic import BaseModel

from streamid._service.checkpoints.state_errors import DamagedStateError


def declared_fields(kind: type) -> tuple[str, ...] | None:
    """None for a plain class, which has whatever its methods give it."""
    if issubclass(kind, BaseModel):
        return tuple(kind.model_fields)
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def fields_of(instance: object) -> dict[str, Any]:
    """All but the values of cached properties, which are worked out again."""
    kind: type = type(instance)
    if isinstance(instance, tuple):
        return dict(zip(declared_fields(kind) or (), instance, strict=True))
    cached = _attributes(kind, cached_property)
    fields = {name: value for name, value in getattr(instance, "__dict__", {}).items() if name not in cached}
    slots = () if isinstance(instance, BaseModel) else _attributes(kind, MemberDescriptorType)
    return fields | {name: getattr(instance, name) for name in slots if hasattr(instance, name)}


def check_fields(kind: type, fields: dict[str, Any]) -> None:
    if missing := set(declared_fields(kind) or ()) - fields.keys():
        raise DamagedStateError(f"its {kind.__name__} lacks {', '.join(sorted(missing))}")


def set_fields(instance: object, fields: dict[str, Any]) -> None:
    kind: type = type(instance)
    slots = _attributes(kind, MemberDescriptorType)
    for name, value in fields.items():
        if name in slots:
            object.__setattr__(instance, name, value)
        else:
            vars(instance)[name] = value


@cache
def _attributes(kind: type, of_type: type) -> tuple[str, ...]:
    found = (name for base in kind.__mro__ for name, value in vars(base).items() if type(value) is of_type)
    return tuple(found)
