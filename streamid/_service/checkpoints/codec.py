"""State as bytes.

    "streamid" | version, 4 bytes | SHA-256 of the version and the body | body

That much holds for every version, so that any release can tell damage from a newer format. The body is its
unpacked size in 8 bytes, and then, in Zstandard: a line of JSON with the data, and the arrays' memory.
"""

from __future__ import annotations

import hashlib
import json
import struct
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from streamid._service.checkpoints import format_one, versions
from streamid._service.checkpoints.plain_data import Flat, flatten, rebuild
from streamid._service.checkpoints.state_errors import DamagedStateError, NewerStateError

MAGIC = b"streamid"
_HEAD = struct.Struct(">8sI32s")
_SIZE = struct.Struct(">Q")
# Above what a grid of the most terminals holds: its window is 2.3 GB, or five times that from smart meters.
_MOST_UNPACKED_BYTES = 1 << 34


def dump(data: object) -> bytes:
    return pack(flatten(data))


def pack(flat: Flat) -> bytes:
    """The slower half of `dump`, which another thread may do."""
    table = flat.table | {"stretches": list(map(len, flat.stretches))}
    line = json.dumps(table, separators=(",", ":"), check_circular=False).encode() + b"\n"
    size = len(line) + sum(table["stretches"])
    # A few copies of a checkpoint would set the process's peak memory, so none is kept longer than needed.
    # NumPy joins them without the interpreter's lock.
    packed = pa.compress(
        np.concatenate([np.frombuffer(line, np.uint8), *flat.stretches]).data, "zstd", asbytes=True
    )
    return seal(versions.VERSION, _SIZE.pack(size), packed)


def load(data: bytes) -> Any:
    """Plain data of the newest format. Raises `DamagedStateError` or `NewerStateError` for unusable bytes."""
    version, body = unseal(data)
    try:
        flat = _flat(body)
        plain = format_one.expanded(flat) if version == 1 else rebuild(flat)
        for earlier in range(version, versions.VERSION):
            plain = versions.MIGRATIONS[earlier](plain)
        return plain
    except (DamagedStateError, MemoryError):
        raise
    except Exception as error:
        raise DamagedStateError(f"it does not hold what format {version} should: {error!r}") from error


def seal(version: int, *body: bytes) -> bytes:
    return b"".join([_HEAD.pack(MAGIC, version, _checksum(version, *body)), *body])


def unseal(data: bytes) -> tuple[int, bytes]:
    """The version and the body, if they are intact and not too new."""
    if len(data) < _HEAD.size or not data.startswith(MAGIC):
        raise DamagedStateError("its start is missing")
    (_, version, checksum), body = _HEAD.unpack_from(data), data[_HEAD.size :]
    if checksum != _checksum(version, body):
        raise DamagedStateError("its checksum is wrong")
    if version > versions.VERSION:
        raise NewerStateError(f"it has format {version}, and this streamid reads up to {versions.VERSION}")
    return version, body


def _checksum(version: int, *body: bytes) -> bytes:
    digest = hashlib.sha256(version.to_bytes(4))
    for part in body:
        digest.update(part)
    return digest.digest()


def _flat(body: bytes) -> Flat:
    if (size := _SIZE.unpack_from(body)[0]) > _MOST_UNPACKED_BYTES:
        raise DamagedStateError(f"it claims to hold {size} bytes")
    plain = pa.decompress(body[_SIZE.size :], size, "zstd", asbytes=True)
    line, _, memory = plain.partition(b"\n")
    table = json.loads(line)
    edges = pairwise(accumulate(table["stretches"], initial=0))
    # Copied one by one, so that an array which lives long does not keep all the others' memory.
    stretches = [np.frombuffer(memory, np.uint8, end - start, start).copy() for start, end in edges]
    return Flat(table, stretches)
