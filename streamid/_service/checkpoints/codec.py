"""State as bytes.

    "streamid" | version, 4 bytes | SHA-256 of the version and the body | body

That much holds for every version, so that any release can tell damage from a newer format. The body is its
unpacked size in 8 bytes, and then, in Zstandard: a line of JSON with the nodes, and the arrays' memory.
"""

from __future__ import annotations

import hashlib
import json
import struct
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from streamid._service.checkpoints import versions
from streamid._service.checkpoints.catalogue import Catalogue
from streamid._service.checkpoints.graph import Graph, flatten, rebuild
from streamid._service.checkpoints.state_errors import DamagedStateError, NewerStateError

MAGIC = b"streamid"
_HEAD = struct.Struct(">8sI32s")
_SIZE = struct.Struct(">Q")


def dump(state: object, catalogue: Catalogue) -> bytes:
    return pack(flatten(state, catalogue))


def pack(graph: Graph) -> bytes:
    """The slower half of `dump`. A graph shares nothing with its state, so another thread may do this."""
    table = {"root": graph.root, "nodes": graph.nodes, "stretches": list(map(len, graph.stretches))}
    plain = b"".join(
        [
            json.dumps(table, separators=(",", ":"), check_circular=False).encode(),
            b"\n",
            *(s.data for s in graph.stretches),
        ]
    )
    return seal(_SIZE.pack(len(plain)) + pa.compress(plain, "zstd", asbytes=True), versions.VERSION)


def load(data: bytes, catalogue: Catalogue) -> Any:
    """Raises `DamagedStateError` or `NewerStateError` for bytes that cannot be used."""
    version, body = unseal(data)
    try:
        graph = _graph(body)
        for earlier in range(version, versions.VERSION):
            versions.MIGRATIONS[earlier](graph)
        return rebuild(graph, catalogue)
    except (DamagedStateError, MemoryError):
        raise
    except Exception as error:
        raise DamagedStateError(f"it does not hold what format {version} should: {error!r}") from error


def seal(body: bytes, version: int) -> bytes:
    return _HEAD.pack(MAGIC, version, _checksum(version, body)) + body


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


def _checksum(version: int, body: bytes) -> bytes:
    return hashlib.sha256(version.to_bytes(4) + body).digest()


def _graph(body: bytes) -> Graph:
    plain = pa.decompress(body[_SIZE.size :], _SIZE.unpack_from(body)[0], "zstd", asbytes=True)
    line, _, memory = plain.partition(b"\n")
    table = json.loads(line)
    edges = pairwise(accumulate(table["stretches"], initial=0))
    # Copied one by one, so that an array which lives long does not keep all the others' memory.
    stretches = [np.frombuffer(memory, np.uint8, end - start, start).copy() for start, end in edges]
    return Graph(table["root"], table["nodes"], stretches)
