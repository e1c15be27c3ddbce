"""One Kafka record in, a reading or frames out. Whatever cannot be used raises `InputError`."""

from __future__ import annotations

import codecs
from functools import lru_cache

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.decoding.batches import decode_batch
from streamid._io.decoding.json_readings import Reading, decode_reading

DEFAULT_GRID = "default"
MAX_GRID_CHARACTERS = 200
MAX_RECORD_BYTES = 8 << 20
ARROW_STREAM_START = b"\xff\xff\xff\xff"
_BRACE = ord("{")


@lru_cache(maxsize=1 << 14)
def decode_grid(key: bytes | None) -> str:
    """The grid that a record's key names.

    >>> decode_grid("Süd/2".encode()), decode_grid(None)
    ('Süd/2', 'default')
    """
    if not key:
        return DEFAULT_GRID
    try:
        grid = key.decode()
    except UnicodeDecodeError:
        raise InputError("the key should be a grid's name in UTF-8") from None
    if len(grid) > MAX_GRID_CHARACTERS or not grid.isprintable():
        raise InputError(f"a grid's name has at most {MAX_GRID_CHARACTERS} characters, all of them printable")
    return grid


def decode_record(
    value: bytes | None, max_bytes: int = MAX_RECORD_BYTES, needs_currents: bool = True
) -> Reading | Frames:
    """A JSON reading or an Arrow IPC batch, told apart by how the record starts."""
    if not value:
        raise InputError("the record is empty")
    if len(value) > max_bytes:
        raise InputError(f"the record has {len(value)} bytes, more than max_record_bytes ({max_bytes})")
    if value[0] == _BRACE:
        return decode_reading(value, needs_currents)
    if value.startswith(ARROW_STREAM_START):
        return decode_batch(value, needs_currents)
    if value.startswith((b"ARROW1", b"PAR1")):
        raise InputError("the record is an Arrow or Parquet file; send an Arrow IPC stream")
    text = value.removeprefix(codecs.BOM_UTF8).lstrip()
    if not text.startswith(b"{"):
        raise InputError("the record is neither a JSON object in UTF-8 nor an Arrow IPC stream")
    return decode_reading(text, needs_currents)
