"""What every file format gives the recording: named columns, read a block at a time."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from streamid._core.arrays import Indices, Reals
from streamid._io.decoding.header import TimeColumn


class Words(NamedTuple):
    """A column of text: each row's place among its different words."""

    codes: Indices
    words: list[str]

    @classmethod
    def of(cls, column: pa.Array[Any]) -> Words:
        encoded = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
        words = [(word or "").strip() for word in encoded.dictionary.to_pylist()]
        return cls(np.asarray(encoded.indices.to_numpy(), np.intp), words)


class Block(NamedTuple):
    """Rows in the file's own order and units. `place` is where they start, such as `line 2`."""

    time_s: Reals
    values: Reals
    place: str
    bytes_read: int
    texts: Sequence[Words] = ()


class Source(Protocol):
    """One file. It is open only while its blocks are being read.

    `description` is of its format. `descriptions` are of its columns, if it has them.
    """

    path: Path
    names: list[str]
    header_place: str
    description: str
    descriptions: list[str]
    warnings: list[str]

    def check_name(self, name: str) -> None:
        """Refuses a name from the header that may have been decoded wrongly."""

    def blocks(
        self, time: TimeColumn, positions: Sequence[int], rows: int, texts: Sequence[int] = ()
    ) -> Generator[Block, None, None]:
        """The numbers at `positions` and the words at `texts`, about `rows` at a time."""
