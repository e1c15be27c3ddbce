"""The records of openPDC's Kafka adapter: one number each, in binary or as text."""

from __future__ import annotations

import math
import re
import struct
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from streamid._core.errors import InputError

_BINARY_KEY, _BINARY_VALUE = struct.Struct("<qI"), struct.Struct("<BBd")
_TEXT_KEY = re.compile(rb"(\d{4}-\d\d-\d\d \d\d[:.]\d\d[:.]\d\d)(\.\d{1,9})?,(\d{1,10})")
# The value is written in the server's locale, so it may have a decimal comma.
_TEXT_VALUE = re.compile(rb"\d{1,3},(\d{1,3}),(.{1,64})")
_TICKS_PER_S = 10**7
_TICKS_BEFORE_1970 = 621_355_968_000_000_000
_BAD_VALUE, _BAD_TIME = 1, 2


class Point(NamedTuple):
    time_s: float
    id: int
    value: float
    bad_value: bool
    bad_time: bool


def decode_point(key: bytes | None, value: bytes | None) -> Point:
    """Either kind; no key in text is as short as a binary one.

    >>> decode_point(b"2026-01-01 00:00:00.0200000,17", b"3,2,7199.5")
    Point(time_s=1767225600.02, id=17, value=7199.5, bad_value=False, bad_time=True)
    """
    key, value = key or b"", value or b""
    if len(key) == _BINARY_KEY.size and len(value) == _BINARY_VALUE.size:
        ticks, point_id = _BINARY_KEY.unpack(key)
        whole_s, rest = divmod(ticks - _TICKS_BEFORE_1970, _TICKS_PER_S)
        time_s = whole_s + rest / _TICKS_PER_S
        _version, quality, number = _BINARY_VALUE.unpack(value)
    elif (named := _TEXT_KEY.fullmatch(key)) and (given := _TEXT_VALUE.fullmatch(value)):
        time_s, point_id = _whole_seconds(named[1]) + float(named[2] or 0), int(named[3])
        quality, number = int(given[1]), _number(given[2])
    else:
        raise InputError(
            f"the key {key[:40]!r} and the value {value[:40]!r} are not openPDC's, in either mode"
        )
    return Point(time_s, point_id, number, bool(quality & _BAD_VALUE), bool(quality & _BAD_TIME))


@lru_cache(maxsize=256)
def _whole_seconds(text: bytes) -> float:
    try:
        return datetime.fromisoformat(text.decode().replace(".", ":")).replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise InputError(f"{text.decode()!r} is not a time") from None


def _number(text: bytes) -> float:
    try:
        return float(text.replace("−".encode(), b"-").replace(b",", b"."))
    except ValueError:
        if re.search(rb"\d", text):
            raise InputError(f"{text!r} is not a number") from None
        return math.nan  # .NET has a word for it in each language
