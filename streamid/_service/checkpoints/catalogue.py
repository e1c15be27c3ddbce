"""The classes that state may hold, each under a tag that does not depend on its module."""

from __future__ import annotations

import importlib
import pkgutil
from collections import Counter
from collections.abc import Iterable, Iterator

from pydantic import BaseModel

from streamid._service.checkpoints.state_errors import DamagedStateError, UnstorableError

# The methods are functions of their inputs and keep nothing, so of them only the contract is here.
STATEFUL = ("_core", "_measurement", "_estimation", "_detection", "_engine")

# From a class's module and name to its tag: for one that was renamed, or whose name another already has.
TAGS = {"streamid._measurement.alignment.devices.Roster": "DeviceRoster"}


def engine_classes() -> Iterator[type]:
    """Every class of the aligner and the engine."""
    for name in STATEFUL:
        top = importlib.import_module(f"streamid.{name}")
        inner = pkgutil.walk_packages(getattr(top, "__path__", []), f"{top.__name__}.")
        for module in [top, *(importlib.import_module(found.name) for found in inner)]:
            for value in vars(module).values():
                own = isinstance(value, type) and value.__module__ == module.__name__
                if own and not issubclass(value, BaseException):
                    yield value


class Catalogue:
    """An allow-list. Stored data can choose among its classes, and can name nothing else."""

    def __init__(self, classes: Iterable[type]) -> None:
        wanted = {kind: TAGS.get(_path(kind), _usual_tag(kind)) for kind in classes}
        claims = Counter(wanted.values())
        # Namesakes can still be stored, under their paths. A test asks for an entry in TAGS.
        self._tags = {kind: tag if claims[tag] == 1 else _path(kind) for kind, tag in wanted.items()}
        self.classes = {tag: kind for kind, tag in self._tags.items()}

    def tag_of(self, kind: type) -> str:
        if kind not in self._tags:
            raise UnstorableError(f"the state holds a {_path(kind)}, which cannot be stored")
        return self._tags[kind]

    def class_of(self, tag: str) -> type:
        if tag not in self.classes:
            raise DamagedStateError(f"it holds an object of the unknown kind {tag!r}")
        return self.classes[tag]


def _usual_tag(kind: type) -> str:
    # Messages are often named after the objects that they describe.
    return f"Model.{kind.__name__}" if issubclass(kind, BaseModel) else kind.__name__


def _path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
