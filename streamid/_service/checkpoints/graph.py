"""Any graph of the catalogue's objects as a table of nodes, and back.

A value is None, a boolean, an integer, a finite float, text, or `[k]` for node k. A node is `[tag, content]`.
Lower-case tags are Python's and NumPy's types, and the others are the catalogue's, with fields by name.
What was one object is one node, so it is one object again.
"""

from __future__ import annotations

import math
import struct
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from pydantic import BaseModel

from streamid._service.checkpoints.catalogue import Catalogue
from streamid._service.checkpoints.fields import check_fields, fields_of, set_fields
from streamid._service.checkpoints.memory import Bytes, pack_arrays, plain_dtype, unpack_array
from streamid._service.checkpoints.state_errors import UnstorableError

_LITERALS = frozenset({type(None), bool, int, str})
_FROZEN: dict[str, type] = {"tuple": tuple, "frozenset": frozenset}
_MAPPINGS: dict[str, type] = {"dict": dict, "counter": Counter, "ordereddict": OrderedDict}
_SPANS: dict[str, type] = {"range": range, "slice": slice}
_FACTORIES: dict[str, type] = {kind.__name__: kind for kind in (list, set, dict, int, float)}
_TAG_OF = {kind: tag for tag, kind in (_FROZEN | _MAPPINGS | _SPANS | {"list": list, "set": set}).items()}
# The aligner holds thousands of phasors in lists, and a node for each would be slow.
_PACKED = frozenset({float, complex})


@dataclass
class Graph:
    """What a migration works on: `root` and `nodes` are JSON, and arrays lie in `stretches`."""

    root: Any
    nodes: list[list[Any]]
    stretches: list[Bytes]


def flatten(root: object, catalogue: Catalogue) -> Graph:
    return _Writer(catalogue).graph(root)


def rebuild(graph: Graph, catalogue: Catalogue) -> Any:
    return _Reader(graph, catalogue).value(graph.root)


class _Writer:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._nodes: list[list[Any]] = []
        self._seen: dict[int, tuple[int, object]] = {}  # holds each object, so that its id is not reused
        self._arrays: dict[int, Any] = {}

    def graph(self, root: object) -> Graph:
        value = self._value(root)
        described, stretches = pack_arrays(list(self._arrays.values()))
        for index, description in zip(self._arrays, described, strict=True):
            self._nodes[index].append(description)
        return Graph(value, self._nodes, stretches)

    def _value(self, item: Any) -> Any:
        kind = type(item)
        if kind in _LITERALS or (kind is float and math.isfinite(item)):
            return item
        if id(item) not in self._seen:
            index = len(self._nodes)
            self._seen[id(item)] = index, item
            self._nodes.append([])
            if kind is np.ndarray:
                self._nodes[index], self._arrays[index] = ["array"], item
            else:
                self._nodes[index] = self._node(item)
        return [self._seen[id(item)][0]]

    def _values(self, items: Any) -> list[Any]:
        return [item if type(item) in _LITERALS else self._value(item) for item in items]

    def _pairs(self, mapping: Any) -> list[list[Any]]:
        return [self._values(pair) for pair in mapping.items()]

    def _node(self, item: Any) -> list[Any]:
        kind = type(item)
        if kind is list and len(kinds := set(map(type, item))) == 1 and kinds <= _PACKED:
            return ["numbers", self._value(np.array(item))]
        if tag := _TAG_OF.get(kind):
            if tag in _MAPPINGS:
                return [tag, self._pairs(item)]
            return [tag, self._values((item.start, item.stop, item.step) if tag in _SPANS else item)]
        if kind is float:
            return ["float", struct.pack("<d", item).hex()]
        if kind is complex:
            return ["complex", struct.pack("<dd", item.real, item.imag).hex()]
        if kind is bytes:
            return ["bytes", item.hex()]
        if kind is deque:
            return ["deque", [item.maxlen, self._values(item)]]
        if kind is defaultdict:
            if item.default_factory not in _FACTORIES.values():
                raise UnstorableError(f"a defaultdict of {item.default_factory} cannot be stored")
            return ["defaultdict", [item.default_factory.__name__, self._pairs(item)]]
        if isinstance(item, np.generic):
            return ["scalar", [plain_dtype(item.dtype).str, item.tobytes().hex()]]
        tag = self._catalogue.tag_of(kind)
        if isinstance(item, Enum):
            return [tag, item.name]
        return [tag, {name: self._value(value) for name, value in fields_of(item).items()} | _given(item)]


def _given(item: object) -> dict[str, list[str]]:
    """Which of a pydantic model's fields were set, under a name that no field can have."""
    return {"": sorted(item.model_fields_set)} if isinstance(item, BaseModel) else {}


class _Reader:
    """A mutable object is noted before it is filled, so that its parts may refer to it."""

    def __init__(self, graph: Graph, catalogue: Catalogue) -> None:
        self._graph, self._catalogue = graph, catalogue
        self._built: dict[int, Any] = {}

    def value(self, written: Any) -> Any:
        if type(written) is not list:
            return written
        (index,) = written
        if index not in self._built:
            self._built.setdefault(index, self._node(index, *self._graph.nodes[index]))
        return self._built[index]

    def _values(self, written: list[Any]) -> list[Any]:
        return [self.value(item) for item in written]

    def _filled(self, index: int, mapping: dict[Any, Any], pairs: list[list[Any]]) -> dict[Any, Any]:
        self._built[index] = mapping
        for key, value in map(self._values, pairs):
            mapping[key] = value
        return mapping

    def _node(self, index: int, tag: str, content: Any) -> Any:
        match tag:
            case "array":
                return unpack_array(content, self._graph.stretches)
            case "numbers":
                return self.value(content).tolist()
            case "float":
                return struct.unpack("<d", bytes.fromhex(content))[0]
            case "complex":
                return complex(*struct.unpack("<dd", bytes.fromhex(content)))
            case "bytes":
                return bytes.fromhex(content)
            case "scalar":
                return np.frombuffer(bytes.fromhex(content[1]), plain_dtype(content[0]))[0]
            case "list":
                self._built.setdefault(index, []).extend(self._values(content))
            case "set":
                self._built.setdefault(index, set()).update(self._values(content))
            case "deque":
                self._built.setdefault(index, deque(maxlen=content[0])).extend(self._values(content[1]))
            case "defaultdict":
                self._filled(index, defaultdict(_FACTORIES[content[0]]), content[1])
            case _ if tag in _MAPPINGS:
                self._filled(index, _MAPPINGS[tag](), content)
            case _ if tag in _FROZEN:
                return _FROZEN[tag](self._values(content))
            case _ if tag in _SPANS:
                return _SPANS[tag](*self._values(content))
            case _:
                return self._instance(index, self._catalogue.class_of(tag), content)
        return self._built[index]

    def _instance(self, index: int, kind: Any, content: Any) -> Any:
        if issubclass(kind, Enum):
            return kind.__members__[content]
        check_fields(kind, content)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, [self.value(content[name]) for name in kind._fields])
        instance = self._built[index] = object.__new__(kind)
        fields = {name: self.value(value) for name, value in content.items() if name}
        if issubclass(kind, BaseModel):
            fields |= {"__pydantic_fields_set__": set(content[""])}
            fields |= {"__pydantic_extra__": None, "__pydantic_private__": None}
        set_fields(instance, fields)
        return instance
