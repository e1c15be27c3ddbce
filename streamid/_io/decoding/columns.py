"""Arrow columns as arrays of seconds and of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from streamid._core.arrays import Mask, Reals
from streamid._core.errors import InputError

TICKS_PER_S = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1973 to the year 5000, the size of a Unix time tells its unit.
_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
_UNIT_TICKS = np.array([1, 10**3, 10**6, 10**9])
# Windows file times and .NET ticks count 100 ns from the years 1601 and 1, this many seconds before 1970.
_OTHER_EPOCHS_S = (11_644_473_600, 62_135_596_800)
_OTHER_TICKS_PER_S = 10**7
# The years 1991 to 2099. As Unix nanoseconds, such counts would lie in 1973 to 1974, or about 1990.
_BELIEVED_S = (662_774_400, 4_102_444_800)
# From 20260131 to 20260131140207240. The two shortest are also common as counts of seconds.
_SHORT_DIGITS, _LONG_DIGITS = (8, 10), (12, 14, 17)


class CellError(InputError):
    """A value that cannot be used; a reader that knows the row's place in a file restates it."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"row {row + 1}, column {column!r}: {cause}")
        self.row, self.column, self.cause = row, column, cause

    def at(self, place: str) -> InputError:
        """The same fault at `place`, such as `line 12`."""
        return InputError(f"{place}, column {self.column!r}: {self.cause}")


def unix_seconds(ticks: np.ndarray[Any, Any], ticks_per_s: int | None = None) -> Reals:
    """Numeric times as Unix seconds. Each is judged alone, so that a stray one cannot change how the rest
    are read. Unless the unit is given, one may also be a calendar number, .NET ticks or a Windows file time.

    >>> unix_seconds(np.array([1767225600, 1767225600020, 1767225600040000000])).tolist()
    [1767225600.0, 1767225600.02, 1767225600.04]
    >>> unix_seconds(np.array([202601010000, 639028224000000000, 134116992000000000])).tolist()
    [1767225600.0, 1767225600.0, 1767225600.0]
    """
    per_s = ticks_per_s or _UNIT_TICKS[np.searchsorted(_UNIT_STARTS, np.abs(ticks), side="right")]
    # Whole seconds apart, because a count of nanoseconds has more digits than a float.
    with np.errstate(invalid="ignore"):
        whole, rest = np.divmod(ticks, per_s)
    time_s = np.asarray(whole + rest / per_s, float)
    if ticks_per_s or _is_believed(time_s).all():
        return time_s
    with np.errstate(invalid="ignore"):
        whole, rest = np.divmod(ticks, np.int64(_OTHER_TICKS_PER_S))
    for epoch_s in _OTHER_EPOCHS_S:
        other_s = (whole.astype(float) - epoch_s) + rest / _OTHER_TICKS_PER_S
        time_s = np.where(_is_believed(other_s), other_s, time_s)
    dated_s = calendar_seconds(ticks)
    return np.where(np.isnan(dated_s), time_s, dated_s)


def calendar_seconds(numbers: np.ndarray[Any, Any], digits: Sequence[int] = _LONG_DIGITS) -> Reals:
    """Numbers such as 202601311000 as Unix seconds, with NaN for those that are no date of 1990 to 2099."""
    time_s = np.full(len(numbers), np.nan)
    for count in digits:
        rows = np.flatnonzero((numbers >= 1990 * 10 ** (count - 4)) & (numbers < 2100 * 10 ** (count - 4)))
        if count != 14:  # only seconds have decimals
            rows = rows[numbers[rows] % 1 == 0]
        if not rows.size:
            continue
        full = numbers[rows].astype(np.int64) * 10 ** (17 - count)
        month, day, hour, minute, second = (full // 10**place % 100 for place in (11, 9, 7, 5, 3))
        months = ((full // 10**13 - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        of_day_s = 3600 * hour + 60 * minute + second + full % 1000 / 1000 + numbers[rows] % 1
        real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
        real &= (minute < 60) & (second < 60) & (of_day_s <= 86_400)
        time_s[rows[real]] = (86_400 * days.astype(np.int64) + of_day_s)[real]
    return time_s


def are_short_dates(numbers: np.ndarray[Any, Any]) -> bool:
    """Whether these are all days or hours, such as 2026013110. One alone could be a count of seconds.

    >>> [are_short_dates(np.array(pair)) for pair in ([2026013123, 2026020100], [2026013124, 2026013125])]
    [True, False]
    """
    return len(np.unique(numbers)) > 1 and not np.isnan(calendar_seconds(numbers, _SHORT_DIGITS)).any()


def holds_short_dates(column: pa.Array[Any]) -> bool:
    """Whether a column of times, as numbers or as text, passes `are_short_dates`."""
    try:
        numbers = _column_to_numbers(column, "")
    except InputError:
        return False
    return are_short_dates(numbers[~np.isnan(numbers)])


def as_dates(column: pa.Array[Any], name: str) -> pa.Array[Any]:
    """A column that `holds_short_dates`, as timestamps without a zone."""
    numbers = _column_to_numbers(column, name)
    time_s = calendar_seconds(numbers, _SHORT_DIGITS + _LONG_DIGITS)
    if np.isnan(time_s).any():
        row = int(np.isnan(time_s).argmax())
        cause = f"{numbers[row]:.15g} is not a date, as the times before it are"
        raise CellError(row, name, "the time is missing" if np.isnan(numbers[row]) else cause)
    dates: pa.Array[Any] = pa.array(np.rint(1e3 * time_s).astype(np.int64), pa.timestamp("ms"))
    return dates


def _is_believed(time_s: Reals) -> Mask:
    return (time_s >= _BELIEVED_S[0]) & (time_s < _BELIEVED_S[1])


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
        return unix_seconds(column.view(pa.int64()).to_numpy(), TICKS_PER_S[kind.unit])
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
