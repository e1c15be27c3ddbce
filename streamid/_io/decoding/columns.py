"""Arrow columns as arrays of seconds and of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from streamid._core.arrays import Reals
from streamid._core.errors import InputError

_TICKS_PER_S = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1973 to the year 5000, the size of a Unix time tells its unit.
_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
_UNIT_TICKS = np.array([1, 10**3, 10**6, 10**9])


class CellError(InputError):
    """A value that cannot be used; a reader that knows the row's place in a file restates it."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"row {row + 1}, column {column!r}: {cause}")
        self.row, self.column, self.cause = row, column, cause

    def at(self, place: str) -> InputError:
        """The same fault at `place`, such as `line 12`."""
        return InputError(f"{place}, column {self.column!r}: {self.cause}")


def unix_seconds(ticks: np.ndarray[Any, Any], ticks_per_s: int | None = None) -> Reals:
    """Unix times as seconds. Each is judged alone, so that a stray one cannot change how the rest are read.

    >>> unix_seconds(np.array([1767225600, 1767225600020, 1767225600040000000])).tolist()
    [1767225600.0, 1767225600.02, 1767225600.04]
    """
    per_s = ticks_per_s or _UNIT_TICKS[np.searchsorted(_UNIT_STARTS, np.abs(ticks), side="right")]
    # Whole seconds apart, because a count of nanoseconds has more digits than a float.
    with np.errstate(invalid="ignore"):
        whole, rest = np.divmod(ticks, per_s)
    return np.asarray(whole + rest / per_s, float)


def to_seconds(column: pa.Array[Any], name: str, ticks_per_s: int | None = None) -> Reals:
    """Timestamps, ISO 8601 text or Unix numbers as Unix seconds. A time without a zone is UTC."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.null_count:
        raise CellError(column.to_pylist().index(None), name, "the time is missing")
    kind = column.type
    if not len(column):
        return np.empty(0)
    if pa.types.is_timestamp(kind):
        return unix_seconds(column.view(pa.int64()).to_numpy(), _TICKS_PER_S[kind.unit])
    if pa.types.is_integer(kind):
        time_s = unix_seconds(column.to_numpy(), ticks_per_s)
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        ticks = column.cast(pa.float64()).to_numpy()
        if pa.types.is_floating(kind) and kind != pa.float64() and np.abs(ticks).max() > 1e5:
            raise InputError(f"column {name!r} is {kind}, which is too coarse for a time; use a double")
        time_s = unix_seconds(ticks, ticks_per_s)
    elif _is_text(kind):
        time_s = _text_to_seconds(column.cast(pa.string()), name, ticks_per_s)
    else:
        raise InputError(f"column {name!r} is {kind}, not a timestamp, ISO 8601 text or a Unix number")
    finite = np.isfinite(time_s)
    if not finite.all():
        raise CellError(int(finite.argmin()), name, "the time is missing")
    return time_s


def to_numbers(batch: pa.RecordBatch, positions: Sequence[int]) -> Reals:
    """Some columns as a (rows, columns) array, with NaN for what is empty."""
    if not batch.num_rows:
        return np.empty((0, len(positions)))
    chosen = batch.select(list(positions))
    try:
        tensor = chosen.to_tensor(null_to_nan=True)
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        pairs = zip(chosen.columns, chosen.schema.names, strict=True)
        return np.column_stack([_column_to_numbers(column, name) for column, name in pairs])
    return np.asarray(tensor.to_numpy(), float)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _text_to_seconds(column: pa.Array[Any], name: str, ticks_per_s: int | None) -> Reals:
    for kind in (pa.timestamp("ns", "UTC"), pa.timestamp("ns"), pa.int64(), pa.float64()):
        try:
            # A cast that fails is slow over many rows, so the first row is tried alone.
            column[:1].cast(kind)
            typed = column.cast(kind)
        except pa.ArrowInvalid:
            continue
        return to_seconds(typed, name, ticks_per_s)
    time_s = np.empty(len(column))
    for row, text in enumerate(column.to_pylist()):
        try:
            moment = datetime.fromisoformat(str(text).strip())
            time_s[row] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            raise CellError(row, name, f"{str(text)[:40]!r} is not an ISO 8601 time") from None
    return time_s


def _column_to_numbers(column: pa.Array[Any], name: str) -> Reals:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    if not _is_text(kind) and not any(is_kind(kind) for is_kind in numeric):
        raise InputError(f"column {name!r} holds {kind}, not numbers")
    with suppress(pa.ArrowInvalid):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), float)
    numbers = np.empty(len(column))
    for row, text in enumerate(column.to_pylist()):
        try:
            numbers[row] = float((text or "").strip() or "nan")
        except ValueError:
            raise CellError(row, name, f"{str(text)[:40]!r} is not a number") from None
    return numbers
