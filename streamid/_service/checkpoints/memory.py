"""Arrays as stretches of memory.

NumPy picks its order of summation by an array's strides, and a write to one view shows in another. So an
array comes back with the strides that it had, and arrays that overlapped overlap again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from streamid._service.checkpoints.state_errors import UnstorableError

ALIGNMENT = 16
_PLAIN_KINDS = "biufcSUMm"

Bytes = NDArray[np.uint8]


def pack_arrays(arrays: Sequence[NDArray[Any]]) -> tuple[list[dict[str, Any]], list[Bytes]]:
    """A description of each array, and the stretches that they lie in. Unused bytes are zero."""
    bounds = [byte_bounds(array) if array.size else (0, 0) for array in arrays]
    extents: list[list[int]] = []
    stretch_of = {}
    for k in sorted(range(len(arrays)), key=bounds.__getitem__):
        low, high = bounds[k]
        if not extents or (low and low >= extents[-1][1]):
            extents.append([low - low % ALIGNMENT, high])
        extents[-1][1] = max(extents[-1][1], high)
        stretch_of[k] = len(extents) - 1
    stretches = [np.zeros(high - low, np.uint8) for low, high in extents]
    described = []
    for k, array in enumerate(arrays):
        described.append(
            {
                "dtype": plain_dtype(array.dtype).str,
                "shape": array.shape,
                "strides": array.strides,
                "stretch": stretch_of[k],
                "offset": array.ctypes.data - extents[stretch_of[k]][0] if array.size else 0,
                "writeable": array.flags.writeable,
            }
        )
        _view(described[-1], stretches)[...] = array
    return described, stretches


def unpack_array(described: dict[str, Any], stretches: Sequence[Bytes]) -> NDArray[Any]:
    array = _view(described, stretches)
    array.flags.writeable = described["writeable"]
    return array


def plain_dtype(given: np.dtype[Any] | str) -> np.dtype[Any]:
    """Refuses a type whose items are pointers."""
    dtype = np.dtype(given)
    if dtype.kind not in _PLAIN_KINDS:
        raise UnstorableError(f"an array of {dtype} cannot be stored")
    return dtype


def _view(described: dict[str, Any], stretches: Sequence[Bytes]) -> NDArray[Any]:
    dtype, shape = plain_dtype(described["dtype"]), described["shape"]
    if 0 in shape:
        return np.empty(shape, dtype)
    stretch = stretches[described["stretch"]]
    if not len(stretch):
        raise ValueError("an array lies in no memory")
    # NumPy checks that every item lies within a stretch that is not empty.
    return np.ndarray(shape, dtype, stretch, described["offset"], described["strides"])
