"""The JSON reading: one bus at one instant."""

from __future__ import annotations

import cmath
import math
import reprlib
from typing import Any, NamedTuple

from pydantic_core import from_json

from streamid._core.errors import InputError
from streamid._core.frames import MISSING, PHASES, Terminal

MAX_READING_BYTES = 16 << 10
MAX_BUS_CHARACTERS = 200
MAX_TIME_S = 1e11  # the year 5138: anything later is a time in smaller units
MAX_NUMBER = 1e12  # far beyond any grid, and small enough for sums of squares

_METER_FIELDS = ("v_mag", "p", "q")
_MAX_KNOWN_DEVICES = 50_000

# By the bus, its type (since 1 == 1.0 == True), the phases, and the numbers of voltages and currents.
_known_terminals: dict[tuple[Any, ...], tuple[Terminal, ...]] = {}
_new_tuple = tuple.__new__  # a named tuple's own constructor takes as long as a phasor


class Reading(NamedTuple):
    """The complex volts and amperes of one bus's terminals. NaN is a missing phasor."""

    time_s: float
    terminals: tuple[Terminal, ...]
    v: list[complex]
    i: list[complex]


def decode_reading(text: bytes, needs_currents: bool = True) -> Reading:
    """Check and convert a JSON object. Unknown fields are ignored.

    Unless the caller `needs_currents`, `i`, `q`, or both `p` and `q`, may be absent or null.

    >>> reading = decode_reading(b'{"time": 5.02, "bus": "7", "v": [[230, 0]], "i": [[2, 0]]}')
    >>> reading.time_s, str(reading.terminals[0]), reading.v, reading.i
    (5.02, '7', [(230+0j)], [(2+0j)])
    """
    if len(text) > MAX_READING_BYTES:
        raise InputError(
            f"a JSON reading has at most {MAX_READING_BYTES} bytes, and this one has {len(text)}"
        )
    try:
        fields = from_json(text)  # which refuses more than 200 levels of nesting
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None
    return _usual(fields) or _checked(fields, needs_currents)


def _usual(fields: dict[str, Any]) -> Reading | None:
    """What `_checked` gives for a PMU that is known and has all its phasors, in a quarter of the time."""
    try:
        time_s, v, i = fields["time"], fields["v"], fields["i"]
        terminals = _known_terminals[fields["bus"], type(fields["bus"]), fields.get("phases"), len(v), len(i)]
        phasors = []
        for magnitude, angle_deg in v + i:
            if not (
                0 <= magnitude <= MAX_NUMBER
                and -MAX_NUMBER <= angle_deg <= MAX_NUMBER
                and type(magnitude) is not bool
                and type(angle_deg) is not bool
            ):
                return None
            phasors.append(cmath.rect(magnitude, math.radians(angle_deg)))
        if 0 <= time_s < MAX_TIME_S and type(time_s) is not bool:
            return _new_tuple(Reading, (float(time_s), terminals, phasors[: len(v)], phasors[len(v) :]))
    except (KeyError, TypeError, ValueError):
        pass
    return None


def _checked(fields: dict[str, Any], needs_currents: bool) -> Reading:
    angles = "v" in fields or fields.keys().isdisjoint(_METER_FIELDS)
    if not needs_currents:
        fields = _with_null_currents(fields, angles)
    needed = ("time", "bus", "v", "i") if angles else ("time", "bus", *_METER_FIELDS)
    try:
        time_s, bus, *lists = [fields[name] for name in needed]
    except KeyError:
        absent = [name for name in needed if name not in fields]
        raise InputError(f"the reading has no {' and no '.join(absent)}") from None

    if type(time_s) not in (float, int) or not 0 <= time_s < MAX_TIME_S:
        raise InputError(f"time should be a number of Unix seconds, not {reprlib.repr(time_s)}")
    volts, amperes = (_phasors("v", lists[0]), _phasors("i", lists[1])) if angles else _of_meter(*lists)
    if needs_currents and not angles:
        amperes = [MISSING if cmath.isnan(current) else current for current in amperes]
    if len(volts) != len(amperes):
        raise InputError(f"v has {len(volts)} phasors but i has {len(amperes)}; write null for a missing one")
    name = bus_name(bus)
    terminals = tuple([Terminal(name, phase, angles) for phase in _phases(fields.get("phases"), len(volts))])
    if angles:
        if len(_known_terminals) >= _MAX_KNOWN_DEVICES:
            _known_terminals.clear()
        _known_terminals[bus, type(bus), fields.get("phases"), len(volts), len(amperes)] = terminals
    return Reading(float(time_s), terminals, volts, amperes)


def _with_null_currents(fields: dict[str, Any], angles: bool) -> dict[str, Any]:
    """A reading of voltages alone or without Q, as one that has null for each phase of what it lacks."""
    voltage, *others = ("v", "i") if angles else (*_METER_FIELDS, "i")
    if not angles and fields.get("p") is not None and fields.get("q") is None:
        others = ["q"]
    elif any(fields.get(name) is not None for name in others):
        return fields
    volts = fields.get(voltage)
    return fields | dict.fromkeys(others, [None] * (len(volts) if type(volts) is list else 1))


def bus_name(bus: Any) -> str:
    """A bus's name from JSON, where a numbered bus may have come without quotes."""
    name = str(bus) if type(bus) is int else bus
    if type(name) is not str or not 0 < len(name) <= MAX_BUS_CHARACTERS:
        raise InputError(
            f"bus should be text of 1 to {MAX_BUS_CHARACTERS} characters, not {reprlib.repr(bus)}"
        )
    return name


def _of_meter(v_mag: Any, p: Any, q: Any) -> tuple[list[complex], list[complex]]:
    volts, watts, var = _numbers("v_mag", v_mag), _numbers("p", p), _numbers("q", q)
    if not len(volts) == len(watts) == len(var):
        raise InputError(
            f"v_mag, p and q have {len(volts)}, {len(watts)} and {len(var)} numbers; "
            "write null for a missing one"
        )
    if any(magnitude < 0 for magnitude in volts):
        raise InputError(f"v_mag holds a negative magnitude: {v_mag}")
    return (
        [complex(magnitude) if magnitude >= 0 else MISSING for magnitude in volts],
        [
            complex(active / magnitude, -reactive / magnitude)
            if magnitude > 0 and not math.isnan(active)
            else MISSING
            for magnitude, active, reactive in zip(volts, watts, var, strict=True)
        ],
    )


def _numbers(field: str, numbers: Any) -> list[float]:
    if type(numbers) is not list or not 0 < len(numbers) <= len(PHASES):
        raise InputError(f"{field} should list one to three numbers, not {reprlib.repr(numbers)}")
    for number in numbers:
        if number is not None and (type(number) not in (float, int) or abs(number) > MAX_NUMBER):
            raise InputError(f"{field} holds {reprlib.repr(number)}, which is no reading")
    return [math.nan if number is None else float(number) for number in numbers]


def _phasors(quantity: str, pairs: Any) -> list[complex]:
    if type(pairs) is not list or not 0 < len(pairs) <= len(PHASES):
        raise InputError(f"{quantity} should list one to three [magnitude, angle], not {reprlib.repr(pairs)}")
    return [_phasor(quantity, pair) for pair in pairs]


def _phasor(quantity: str, pair: Any) -> complex:
    if pair is None:
        return MISSING
    if type(pair) is not list or len(pair) != 2:
        raise InputError(f"each phase of {quantity} should be [magnitude, angle], not {reprlib.repr(pair)}")
    for number in pair:
        if number is None or number != number:
            return MISSING
        if type(number) not in (float, int) or abs(number) > MAX_NUMBER:
            raise InputError(f"{quantity} holds {reprlib.repr(number)}, which is no magnitude or angle")
    magnitude, angle_deg = pair
    if magnitude < 0:
        raise InputError(
            f"{quantity} has the negative magnitude {magnitude}; the order is [magnitude, angle]"
        )
    return cmath.rect(magnitude, math.radians(angle_deg))


def _phases(phases: Any, count: int) -> tuple[str, ...]:
    if phases is None:
        if count == 2:
            raise InputError('a reading of two phases must say which, as in "phases": "ac"')
        return PHASES if count == 3 else ("",)
    letters = tuple(phases.lower()) if type(phases) is str else ()
    if len(letters) != count or len(set(letters) & set(PHASES)) != count:
        raise InputError(f"phases should be {count} different letters of abc, not {reprlib.repr(phases)}")
    return letters
