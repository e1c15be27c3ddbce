"""Open an Arrow IPC stream that anyone may have written, in bounded memory."""

from __future__ import annotations

import struct

import pyarrow as pa

from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS

MAX_UNPACKED_BYTES = 64 << 20
MAX_CELLS = MAX_UNPACKED_BYTES // 8
MAX_COLUMNS = 8 * MAX_TERMINALS  # four for each terminal, and as many again that are not phasors

# Field numbers in Arrow's Message.fbs: of Message, then of RecordBatch.
_HEADER = 2
_BUFFERS, _COMPRESSION = 2, 3


def open_stream(data: bytes) -> pa.Table:
    """The stream's table, fully validated, so that no later access can read outside its buffers."""
    try:
        unpacked_bytes = sum(_unpacked_bytes(message) for message in pa.ipc.MessageReader.open_stream(data))
        if unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the batch unpacks to {unpacked_bytes} bytes; the limit is {MAX_UNPACKED_BYTES}"
            )
        reader = pa.ipc.open_stream(data, options=pa.ipc.IpcReadOptions(use_threads=False))
        cells_per_row = _cells_per_row(reader.schema)
        table = reader.read_all()
        if table.num_rows * cells_per_row > MAX_CELLS:
            raise InputError(
                f"the batch has {table.num_rows} rows, and more than the limit of {MAX_CELLS} cells"
            )
        table.validate(full=True)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, struct.error) as error:
        raise InputError(f"not a valid Arrow IPC stream: {error}") from None
    return table


def plain_body_bytes(data: bytes) -> int | None:
    """The size of the body of a valid stream that holds one batch, if that is not compressed."""
    messages = list(pa.ipc.MessageReader.open_stream(data))
    if len(messages) != 2 or messages[1].body is None:
        return None
    header = messages[1].metadata.to_pybytes()
    return None if _follow(header, _batch_in(header), _COMPRESSION) else messages[1].body.size


def _cells_per_row(schema: pa.Schema) -> int:
    """Refuses the types in which a few bytes can stand for any amount of data."""
    if len(schema) > MAX_COLUMNS:
        raise InputError(f"the batch has {len(schema)} columns; the limit is {MAX_COLUMNS}")
    cells = 0
    for name, kind in zip(schema.names, schema.types, strict=True):
        if pa.types.is_primitive(kind) or kind in (pa.null(), pa.string(), pa.large_string()):
            cells += 1
        elif pa.types.is_fixed_size_list(kind) and kind.value_type == pa.float64():
            cells += max(1, kind.list_size)
        else:
            raise InputError(f"column {name!r} is of type {kind}; send plain numbers, times or text")
    return cells


def _unpacked_bytes(message: pa.ipc.Message) -> int:
    """What reading a message will allocate: pyarrow trusts the stated sizes, and does not tell them."""
    if message.type == "schema":
        return 0
    if message.type != "record batch":
        raise InputError(f"the stream holds a {message.type} message; send plain numbers, times or text")
    header = message.metadata.to_pybytes()
    if b"ARROW:experimental_compression" in header:
        raise InputError("the batch is compressed in the manner of Arrow 0.17; use a newer Arrow")
    batch = _batch_in(header)
    buffers = _follow(header, batch, _BUFFERS)
    body = memoryview(message.body or b"")
    if not buffers or not _follow(header, batch, _COMPRESSION):
        return len(body)
    count = struct.unpack_from("<I", header, buffers)[0]
    extents = struct.iter_unpack("<qq", header[buffers + 4 : buffers + 4 + 16 * count])
    # A compressed buffer starts with its unpacked length, or with -1 where it was stored as it is.
    return sum(
        max(length, struct.unpack_from("<q", body, start)[0]) for start, length in extents if length > 0
    )


def _batch_in(header: bytes) -> int:
    return _follow(header, struct.unpack_from("<I", header)[0], _HEADER)


def _follow(flatbuffer: bytes, table: int, field: int) -> int:
    """Where a field of a FlatBuffers table points, or 0 if the field is absent."""
    layout = table - struct.unpack_from("<i", flatbuffer, table)[0]
    slot = 4 + 2 * field
    if slot >= struct.unpack_from("<H", flatbuffer, layout)[0]:
        return 0
    offset = struct.unpack_from("<H", flatbuffer, layout + slot)[0]
    return int(table + offset + struct.unpack_from("<I", flatbuffer, table + offset)[0]) if offset else 0
