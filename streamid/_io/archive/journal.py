"""Messages as rows of Parquet files, each message once.

A file holds the messages from the time in its name up to the next file's. So a message that comes again
finds its first copy in one known file, with nothing remembered, whichever process wrote that.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamid._core.messages import Event, Message
from streamid._io.archive.folders import files_in, stamp
from streamid._io.archive.parquet import read_file, write_file

# Parquet cannot be appended to, so the newest file is written anew until it is this large or a day old.
FULL_BYTES = 1 << 20

_TEXT, _NUMBER, _TIME = pa.string(), pa.float64(), pa.timestamp("us", "UTC")


def _fields(kind: pa.DataType, *names: str) -> list[pa.Field[Any]]:
    return [pa.field(name, kind) for name in names]


_LINE = _fields(_TEXT, "from", "to", "name") + _fields(_NUMBER, "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm")
_MODELS = pa.schema(
    _fields(_TIME, "time")
    + _fields(_TEXT, "grid", "id", "method", "status", "reason", "source", "configuration")
    + _fields(pa.int64(), "frames")
    + _fields(pa.list_(pa.struct(_LINE)), "lines")
    + _fields(_TEXT, "message")
)
_EVENTS = pa.schema(
    _fields(_TIME, "time", "detected_at")
    + _fields(_TEXT, "grid", "id", "kind", "summary")
    + _fields(pa.list_(_TEXT), "buses")
    + _fields(pa.list_(pa.list_(_TEXT)), "closed", "opened")
    + _fields(_TEXT, "message")
)


def add_messages(folder: Path, messages: Sequence[Message]) -> int:
    """Takes models or events, and gives the number of bytes written."""
    files = files_in(folder)
    starts = [path.stem for path in files]
    ordered = sorted({message.id: message for message in messages}.values(), key=lambda m: m.time)
    written_bytes = 0
    for place, group in groupby(ordered, key=lambda message: bisect_right(starts, stamp(message.time))):
        written_bytes += _add_after(files[place - 1] if place else None, folder, list(group))
    return written_bytes


def _add_after(path: Path | None, folder: Path, messages: list[Message]) -> int:
    old = read_file(path) if path else None
    if path is None or old is None:
        return write_file(folder / f"{stamp(messages[0].time)}.parquet", _table(messages))
    known = set(old["id"].to_pylist())
    new = [message for message in messages if message.id not in known]
    if not new:
        return 0
    last = stamp(old["time"].cast(pa.int64()).to_numpy().max() / 1e6)
    first = stamp(new[0].time)
    is_closed = path.stat().st_size >= FULL_BYTES or first[:8] != path.stem[:8]
    if is_closed and first > last:
        return write_file(folder / f"{first}.parquet", _table(new))
    return write_file(path, pa.concat_tables([old, _table(new)]).sort_by("time"))


def _table(messages: list[Message]) -> pa.Table:
    schema = _EVENTS if isinstance(messages[0], Event) else _MODELS
    rows: list[dict[str, Any]] = []
    for message in messages:
        row = message.model_dump(mode="json", include=set(schema.names))
        row |= {name: round(row[name] * 1e6) for name in ("time", "detected_at") if name in row}
        rows.append(row | {"message": message.model_dump_json()})
    return pa.Table.from_pylist(rows, schema)
