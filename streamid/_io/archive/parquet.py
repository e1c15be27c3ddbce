"""The archive's files on the disk."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamid._core.saving import replacing


def write_file(path: Path, table: pa.Table) -> int:
    """Gives its size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        pq.write_table(table, file, compression="zstd", use_dictionary=False)
        return file.tell()


def read_file(path: Path) -> pa.Table | None:
    """None if it is gone. A damaged one is hidden, so that it stops neither readers nor the archive."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    try:
        return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    except (pa.ArrowException, OSError):
        path.replace(path.with_name(f".{path.name}"))
        return None
