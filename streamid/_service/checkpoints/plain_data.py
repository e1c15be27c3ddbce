"""Plain data as JSON and stretches of memory, and back.

What JSON lacks is an object with one key: `$array` (a place in the list of arrays), `$complex`, `$float` for
one that is not finite, and `$dict` for the pairs of a dict that has such a key of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamid._service.checkpoints.memory import Bytes, pack_arrays, unpack_array
from streamid._service.checkpoints.state_errors import UnstorableError

_LITERALS = frozenset({type(None), bool, int, str})


@dataclass(frozen=True)
class Flat:
    """`table` is JSON. It shares nothing with the data that it was made from."""

    table: dict[str, Any]
    stretches: list[Bytes]


def flatten(data: object) -> Flat:
    return outlined(data)()


def outlined(data: object) -> Callable[[], Flat]:
    """As `flatten`, but the arrays are copied only when the result is called, which another thread may do."""
    arrays: dict[int, tuple[int, NDArray[Any]]] = {}

    def written(item: Any) -> Any:
        kind = type(item)
        if kind in _LITERALS:
            return item
        if kind is list or kind is tuple:
            return [each if type(each) in _LITERALS else written(each) for each in item]
        if kind is dict and all(type(name) is str for name in item):
            fields = {name: written(value) for name, value in item.items()}
            return {"$dict": list(map(list, fields.items()))} if any(n[:1] == "$" for n in item) else fields
        if kind is float:
            return item if math.isfinite(item) else {"$float": str(item)}
        if kind is complex:
            return {"$complex": written([item.real, item.imag])}
        if kind is np.ndarray:
            return {"$array": arrays.setdefault(id(item), (len(arrays), item))[0]}
        if isinstance(item, np.generic):
            return written(item.item())
        raise UnstorableError(f"the state holds a {kind.__name__} that is not plain, and so cannot be stored")

    root = written(data)

    def copied() -> Flat:
        described, stretches = pack_arrays([array for _, array in arrays.values()])
        return Flat({"data": root, "arrays": described}, stretches)

    return copied


def rebuild(flat: Flat) -> Any:
    arrays = [unpack_array(described, flat.stretches) for described in flat.table["arrays"]]

    def read(item: Any) -> Any:
        if type(item) is list:
            return [each if type(each) in _LITERALS else read(each) for each in item]
        if type(item) is not dict:
            return item
        if "$array" in item:
            return arrays[item["$array"]]
        if "$float" in item:
            return float(item["$float"])
        if "$complex" in item:
            return complex(*read(item["$complex"]))
        return {name: read(value) for name, value in item.get("$dict") or item.items()}

    return read(flat.table["data"])
