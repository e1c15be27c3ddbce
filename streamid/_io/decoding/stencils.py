"""Where the numbers lie in batches that start alike, so that a steady producer's are read without Arrow.

A stream's head, which is its schema and the header of its first batch, fixes the place of every value in
the body. So once one stream has been validated, any other with its head, size and end is valid too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from streamid._core.frames import Frames
from streamid._io.decoding.ipc import plain_body_bytes

# Beside the numbers of a larger batch, opening it costs little.
MAX_BATCH_BYTES = 256 << 10
# Of the batches that stencils were made from; a stencil is at most about as large as its batch.
MAX_REMEMBERED_BYTES = 32 << 20

_END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"

Stencil = Callable[[bytes], Frames]


class Stencils:
    """A bounded cache. Nothing depends on what it holds but speed."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[int, bytes, Stencil | None]] = {}
        self._remembered_bytes = 0

    def find(self, data: bytes) -> Stencil | None:
        if len(data) <= MAX_BATCH_BYTES and (known := self._known.get(_head(data))):
            size, end, stencil = known
            if len(data) == size and data.endswith(end):
                return stencil
        return None

    def learn(self, data: bytes, make: Callable[[], Stencil | None]) -> None:
        """`data` is a valid stream. It gets a stencil if it is one uncompressed batch."""
        if len(data) > MAX_BATCH_BYTES or (head := _head(data)) in self._known:
            return
        body_bytes = plain_body_bytes(data)
        if body_bytes and (end := data[len(head) + body_bytes :]) in (b"", _END_OF_STREAM):
            if self._remembered_bytes > MAX_REMEMBERED_BYTES:
                self._known, self._remembered_bytes = {}, 0
            self._known[head] = len(data), end, make()
            self._remembered_bytes += len(data)


def place_of(array: pa.Array[Any], data: bytes) -> int | None:
    """The byte of `data` at which an array of numbers starts; None if it has nulls or was copied out."""
    validity, values = array.buffers()
    if validity is not None or values is None or array.offset:
        return None
    place = values.address - pa.py_buffer(data).address
    return place if 0 <= place <= len(data) - values.size and place % 8 == 0 else None


def _head(data: bytes) -> bytes:
    """Each message starts with four bytes of 255 and the size of its header."""
    second = 8 + int.from_bytes(data[4:8], "little")
    if data[second : second + 4] != _END_OF_STREAM[:4]:
        return data
    return data[: second + 8 + int.from_bytes(data[second + 4 : second + 8], "little")]
