"""Parquet files, and Arrow files and streams."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamid._core.arrays import Mask
from streamid._core.errors import InputError
from streamid._io.decoding.columns import CellError, as_dates, holds_short_dates, to_numbers, to_seconds
from streamid._io.decoding.header import TimeColumn, is_in_ticks
from streamid._io.decoding.table import one_batch
from streamid._io.meters.vocabulary import with_time_named
from streamid._io.tables.source import Block, Words
from streamid._io.text.zones import WallClock, lacks_zone

PARQUET, ARROW_FILE, ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"

_READ_AHEAD_BYTES = 1 << 16
# These show whether the times are like 2026013110. They are more than a long table may have meters.
_SAMPLE_ROWS = 20_000


class ArrowSource:
    """A file whose first bytes are `magic`."""

    header_place = "header"

    def __init__(self, path: Path, magic: bytes, zone: tzinfo | None) -> None:
        self.path, self._magic, self._zone = path, magic, zone
        self.description = "Parquet" if magic == PARQUET else "Arrow"
        self.descriptions: list[str] = []
        self.warnings: list[str] = []
        with self._opened() as file:
            if magic == PARQUET:
                self._stored_names = pq.read_schema(file).names
            else:
                self._stored_names = (pa.ipc.open_file if magic == ARROW_FILE else pa.ipc.open_stream)(
                    file
                ).schema.names
        self.names = with_time_named(self._stored_names)

    def check_name(self, name: str) -> None:
        """Names are always UTF-8 here."""

    def blocks(
        self, time: TimeColumn, positions: Sequence[int], rows: int, texts: Sequence[int] = ()
    ) -> Generator[Block, None, None]:
        wanted, done, name = [time.position, *positions, *texts], 0, self.names[time.position]
        clock = WallClock(self._zone, name) if self._zone and not time.is_utc else None
        is_dated = not is_in_ticks(name) and self._has_short_dates(time.position)
        with self._opened() as file:
            for batch, bytes_read in self._batches(file, wanted, rows):
                try:
                    times = as_dates(batch.column(0), name) if is_dated else batch.column(0)
                    time_s = to_seconds(times, name, time.ticks_per_s)
                    if clock:
                        time_s = clock.to_utc(time_s, _lack_zone(times))
                    values = to_numbers(batch, range(1, 1 + len(positions)))
                except CellError as error:
                    raise error.at(f"row {done + error.row + 1}") from error
                words = [
                    Words.of(times if position == time.position else column)
                    for position, column in zip(texts, batch.columns[1 + len(positions) :], strict=True)
                ]
                yield Block(time_s, values, f"row {done + 1}", bytes_read, words)
                done += batch.num_rows

    def _has_short_dates(self, position: int) -> bool:
        with self._opened() as file:
            first = next(self._batches(file, [position], _SAMPLE_ROWS), None)
            return first is not None and holds_short_dates(first[0].column(0))

    def _batches(
        self, file: pa.NativeFile, wanted: list[int], rows: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        return (self._parquet if self._magic == PARQUET else self._arrow)(file, wanted, rows)

    @contextmanager
    def _opened(self) -> Iterator[pa.NativeFile]:
        # As bytes, because Arrow cannot encode a name that is not valid text.
        with pa.OSFile(os.fsencode(self.path), "r") as file:  # type: ignore[arg-type]
            try:
                yield file
            except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
                raise InputError(
                    f"the {self.description} data is damaged or cut short ({str(error).strip()})"
                ) from error

    def _parquet(
        self, file: pa.NativeFile, wanted: list[int], rows: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        # Buffered reads keep a page of each column in memory, and not a whole row group.
        parquet = pq.ParquetFile(file, buffer_size=_READ_AHEAD_BYTES, pre_buffer=False)
        names = [self._stored_names[position] for position in wanted]
        done, total = 0, parquet.metadata.num_rows
        for batch in parquet.iter_batches(rows, columns=list(dict.fromkeys(names)), use_threads=False):
            done += batch.num_rows
            yield batch.select(names), file.size() * done // max(total, 1)

    def _arrow(
        self, file: pa.NativeFile, wanted: list[int], rows: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        """A capture of a stream has batches of a few rows, and a saved table has one of them all."""
        gathered: list[pa.RecordBatch] = []
        count = 0
        for batch, bytes_read in self._stored_batches(file):
            if batch.num_rows:
                batch.validate(full=True)
            for start in range(0, batch.num_rows, rows):
                gathered.append(batch.select(wanted).slice(start, rows))
                count += gathered[-1].num_rows
                if count >= rows:
                    yield one_batch(pa.Table.from_batches(gathered)), bytes_read
                    gathered, count = [], 0
        if gathered:
            yield one_batch(pa.Table.from_batches(gathered)), file.size()

    def _stored_batches(self, file: pa.NativeFile) -> Iterator[tuple[pa.RecordBatch, int]]:
        if self._magic == ARROW_FILE:
            reader = pa.ipc.open_file(file)
            for k in range(reader.num_record_batches):
                yield reader.get_batch(k), file.size() * (k + 1) // reader.num_record_batches
        else:
            for batch in pa.ipc.open_stream(file):
                yield batch, file.tell()


def _lack_zone(column: pa.Array[Any]) -> Mask:
    if pa.types.is_timestamp(column.type):
        return np.full(len(column), column.type.tz is None)
    return np.array([lacks_zone(str(cell)) for cell in column.to_pylist()], bool)
