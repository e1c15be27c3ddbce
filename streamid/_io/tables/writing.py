"""Frames as a file of the phasor table, written a chunk at a time."""

from __future__ import annotations

import gzip
from collections.abc import Iterable
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._core.saving import replacing
from streamid._io.decoding.table import to_table
from streamid._io.text.cells import csv_bytes

EXTENSIONS = (".parquet", ".arrow", ".feather", ".arrows", ".csv", ".csv.gz")


def extension_of(path: Path) -> str | None:
    return next((extension for extension in EXTENSIONS if path.name.lower().endswith(extension)), None)


def write_recording(chunks: Iterable[Frames], path: Path) -> int:
    """Takes at least one chunk, and gives the number of rows."""
    if (extension := extension_of(path)) is None:
        raise InputError(f"{path}: the name should end in {', '.join(EXTENSIONS)}")
    tables = map(_table, chunks)
    first, rows = next(tables), 0
    with (
        replacing(path) as file,
        gzip.GzipFile("", "wb", 3, file, 0) if extension == ".csv.gz" else nullcontext(file) as sink,
        _writer(sink, extension, first.schema) as writer,
    ):
        for table in chain([first], tables):
            writer.write_table(table)
            rows += len(table)
    return rows


def _writer(sink: Any, extension: str, schema: pa.Schema) -> Any:
    if extension == ".parquet":
        return pq.ParquetWriter(sink, schema, use_dictionary=False)
    if extension.startswith(".csv"):
        sink.write(csv_bytes([schema.names]))
        return pa.csv.CSVWriter(sink, schema, write_options=pa.csv.WriteOptions(include_header=False))
    return (pa.ipc.new_stream if extension == ".arrows" else pa.ipc.new_file)(sink, schema)


def _table(frames: Frames) -> pa.Table:
    """With empty cells for what is missing. Below a microsecond, a time in seconds holds only rounding."""
    table = to_table(frames)
    time = pa.array(np.rint(frames.time_s * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))
    readings = (pa.array(column.to_numpy(), from_pandas=True) for column in table.columns[1:])
    return pa.Table.from_arrays([time, *readings], table.column_names)
