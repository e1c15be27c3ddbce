"""What CFG-2 and CFG-3 say about the data frames that follow them."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from enum import Enum
from typing import Any

from streamid._core.errors import InputError
from streamid._io.c37118.framing import MAX_FRAME_BYTES
from streamid._io.decoding.column_layout import Quantity

MAX_CONFIGURATION_BYTES = 4 << 20

_LAST_FRAGMENT = 0xFFFF


class Component(Enum):
    """What a phasor is of. The values of the first four are a terminal's phase."""

    A = "a"
    B = "b"
    C = "c"
    POSITIVE = ""
    OTHER = "other"  # zero or negative sequence, neutral, or phase to phase
    UNKNOWN = "unknown"


_COMPONENTS = {
    0: Component.OTHER,
    1: Component.POSITIVE,
    2: Component.OTHER,
    4: Component.A,
    5: Component.B,
    6: Component.C,
}


@dataclass(frozen=True)
class Phasor:
    """The number in a data frame, times `scale` and turned back by the offset, is in volts or amperes."""

    name: str
    quantity: Quantity
    scale: float
    angle_offset_rad: float = 0.0
    component: Component = Component.UNKNOWN


@dataclass(frozen=True)
class Station:
    """One PMU's block. `trailing_bytes` are its analogue values and digital words."""

    name: str
    id_code: int
    polar: bool
    float_phasors: bool
    float_frequency: bool
    nominal_hz: float
    phasors: tuple[Phasor, ...]
    trailing_bytes: int

    @property
    def phasor_bytes(self) -> int:
        return 8 if self.float_phasors else 4

    @property
    def block_bytes(self) -> int:
        frequency_bytes = 8 if self.float_frequency else 4
        return 2 + len(self.phasors) * self.phasor_bytes + frequency_bytes + self.trailing_bytes


@dataclass(frozen=True)
class Configuration:
    """Of one stream. Two are equal when data frames mean the same under both."""

    id_code: int
    time_base: int
    rate_hz: float
    stations: tuple[Station, ...]

    @property
    def body_bytes(self) -> int:
        """Of each data frame."""
        return sum(station.block_bytes for station in self.stations)


class Fragments:
    """Joins a CFG-3 that is too long for one frame."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._last_index = 0

    def add(self, body: bytes) -> bytes | None:
        """The whole, without the continuation indices, once this fragment completes it."""
        index, last_index, self._last_index = int.from_bytes(body[:2]), self._last_index, 0
        if index <= 1:
            self._joined.clear()
        elif not last_index or index not in (last_index + 1, _LAST_FRAGMENT):
            raise InputError("a fragment of the configuration is missing")
        if len(self._joined) + len(body) > MAX_CONFIGURATION_BYTES:
            raise InputError(f"the configuration is over the limit of {MAX_CONFIGURATION_BYTES:,} bytes")
        self._joined += body[2:]
        if index in (0, _LAST_FRAGMENT):
            return bytes(self._joined)
        self._last_index = index
        return None


def read_configuration(id_code: int, body: bytes, *, extended: bool) -> Configuration:
    """From the body of a CFG-2, or if `extended` from the joined fragments of a CFG-3."""
    fields = _Fields(body, extended)
    time_base, count = fields.take("IH")
    stations = tuple(_station(fields) for _ in range(count))
    (rate,) = fields.take("h")
    configuration = Configuration(id_code, time_base & 0xFFFFFF, -1 / rate if rate < 0 else rate, stations)
    if fields.position < len(body):
        raise InputError(
            f"the configuration has {len(body) - fields.position} bytes more than it accounts for"
        )
    if not configuration.time_base:
        raise InputError("the configuration's TIME_BASE is zero")
    if not stations:
        raise InputError("the configuration lists no PMU")
    if configuration.body_bytes > MAX_FRAME_BYTES:
        raise InputError("the configuration lists more channels than a data frame can hold")
    return configuration


class _Fields:
    def __init__(self, body: bytes, extended: bool) -> None:
        self._body, self.extended, self.position = body, extended, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        start, self.position = self.position, self.position + struct.calcsize(f">{layout}")
        if self.position > len(self._body):
            raise InputError("the configuration ends before the channels that it announces")
        return struct.unpack_from(f">{layout}", self._body, start)

    def name(self) -> str:
        (size,) = self.take("B") if self.extended else (16,)
        # What follows a NUL is whatever the device had in its memory.
        raw: bytes = self.take(f"{size}s")[0].partition(b"\0")[0]
        try:
            return raw.decode().strip()
        except UnicodeDecodeError:
            return raw.decode("latin-1").strip()


def _station(fields: _Fields) -> Station:
    name = fields.name()
    id_code, form, phasor_count, analogues, digitals = fields.take("H16x4H" if fields.extended else "5H")
    polar, float_phasors, float_analogues, float_frequency = (bool(form >> bit & 1) for bit in range(4))
    names = [fields.name() for _ in range(phasor_count + analogues + 16 * digitals)][:phasor_count]
    read_phasor = _extended_phasor if fields.extended else _phasor
    phasors = tuple(read_phasor(fields, channel, float_phasors) for channel in names)
    # Skipped in CFG-3 besides: the position, the class, the window and the group delay.
    skipped = 8 * analogues + 4 * digitals + 21 if fields.extended else 4 * analogues + 4 * digitals
    nominal, _changes = fields.take(f"{skipped}xHH")
    trailing_bytes = analogues * (4 if float_analogues else 2) + 2 * digitals
    nominal_hz = 50.0 if nominal & 1 else 60.0
    return Station(name, id_code, polar, float_phasors, float_frequency, nominal_hz, phasors, trailing_bytes)


def _phasor(fields: _Fields, name: str, is_float: bool) -> Phasor:
    (unit,) = fields.take("I")
    return Phasor(name, "i" if unit >> 24 else "v", 1.0 if is_float else (unit & 0xFFFFFF) * 1e-5)


def _extended_phasor(fields: _Fields, name: str, is_float: bool) -> Phasor:
    kind, scale, offset_rad = fields.take("2xBxff")
    if not (math.isfinite(scale) and math.isfinite(offset_rad)):
        raise InputError(f"the scale of phasor {name!r} is not a number")
    # Floats that are scaled already should have a factor of one, and an unset one can only mean that.
    scale = scale or float(is_float)
    return Phasor(
        name, "i" if kind & 8 else "v", scale, offset_rad, _COMPONENTS.get(kind & 7, Component.UNKNOWN)
    )
