"""What a user can say to settle how a file is read. Only an ambiguous file needs any of it."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import tzinfo
from enum import StrEnum


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class AngleUnit(StrEnum):
    DEG = "deg"
    RAD = "rad"


class Voltage(StrEnum):
    PHASE = "phase"
    LINE = "line"


@dataclass(frozen=True)
class ReadOptions:
    """Each is the command-line option of the same name. Unset: found from the file."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    angle_unit: AngleUnit | None = None
    time_zone: tzinfo | None = None
    voltage: Voltage | None = None
