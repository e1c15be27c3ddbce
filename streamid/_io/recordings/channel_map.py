"""The channel map: which of a source's columns are which terminal's voltage and currents."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from streamid._core.errors import InputError
from streamid._core.frames import Terminal
from streamid._io.decoding.column_layout import Channel, Layout, Power, Quantity
from streamid._io.meters.powers import check_power_factors
from streamid._io.text.cells import csv_bytes
from streamid._io.text.delimited import Row
from streamid._io.text.opening import faults_of
from streamid._io.text.phase_names import NO_PHASE, letter_of, phases_of
from streamid._io.text.read_options import ReadOptions
from streamid._io.text.sheet import Sheet
from streamid._io.workbooks.small_tables import read_sheet

_FIELDS = ("bus", "phase", "quantity", "magnitude", "angle", "scale")
_QUANTITIES: dict[str, Quantity] = {"v": "v", "u": "v", "voltage": "v", "i": "i", "current": "i"}
_POWERS: dict[str, Power] = {
    **dict.fromkeys(("p", "w", "kw", "mw", "wh", "kwh", "mwh"), "p"),
    **dict.fromkeys(("q", "var", "kvar", "mvar", "varh", "kvarh", "mvarh", "pf"), "q"),
}
_QUALIFIERS = ("register", "interval", "delivered", "received")


def read_channels(
    path: Path, options: ReadOptions | None = None, *, needs_currents: bool = True, smart_meters: bool = False
) -> dict[Channel, int]:
    """The map's channels, each with its line in the file. With `smart_meters`, a row may have no angle."""
    options = options or ReadOptions()
    with faults_of(path):
        sheet = read_sheet(
            path,
            options,
            {field: (field,) for field in _FIELDS},
            required=("bus", "quantity", "magnitude", "angle"),
            numeric=("scale",),
        )
        # A misspelt `scale` would otherwise leave every scale at 1 without a word.
        for position, name in enumerate(sheet.names):
            if name and position not in sheet.positions.values() and len(sheet.positions) < len(_FIELDS):
                raise InputError(f"{sheet.header_place}: column {name!r} is not one of {', '.join(_FIELDS)}")
        lines: dict[Channel, int] = {}
        phases = phases_of(_bus_and_letter(sheet, row) for row in sheet.rows)
        for row in sheet.rows:
            channel = _channel(sheet, row, phases.get(_bus_and_letter(sheet, row)), smart_meters)
            if channel in lines:
                raise InputError(f"line {row.line} repeats line {lines[channel]}")
            lines[channel] = row.line
        check_power_factors(list(lines))
        Layout(lines, needs_currents=needs_currents)
        return lines


def channels_csv(channels: Iterable[Channel]) -> bytes:
    """The map as a file."""
    return csv_bytes([_FIELDS, *map(_cells, channels)])


def _cells(channel: Channel) -> tuple[str | float, ...]:
    bus, phase, angles = channel.terminal
    quantity = "i" if channel.unit == "a" else channel.unit or channel.power or channel.quantity
    return bus, phase, quantity, channel.magnitude, channel.angle if angles else "", channel.scale


def _bus_and_letter(sheet: Sheet, row: Row) -> tuple[str, str]:
    return sheet.cell(row, "bus"), letter_of(sheet.cell(row, "phase"))


def _channel(sheet: Sheet, row: Row, phase: str | None, smart_meters: bool) -> Channel:
    bus = sheet.name(row, "bus", required=True)
    if phase is None:
        raise sheet.fault(row, "phase", f"{sheet.cell(row, 'phase')!r} {NO_PHASE}")
    words = sheet.cell(row, "quantity").casefold().replace("_", " ").split()
    qualifiers = [word for word in words if word in _QUALIFIERS and smart_meters]
    word = " ".join(word for word in words if word not in qualifiers)
    power = _POWERS.get(word) if smart_meters else None
    if smart_meters and _QUANTITIES.get(word) == "i" and not sheet.cell(row, "angle"):
        word, power = "a", "p"
    quantity = "i" if power else "v" if smart_meters and word == "kv" else _QUANTITIES.get(word)
    if qualifiers and (not power or word == "pf"):
        raise sheet.fault(row, "quantity", f"only a power or an energy can be {qualifiers[0]!r}")
    if quantity is None:
        others = ", nor a smart meter's p, q, kwh, kvarh or pf" * smart_meters
        raise sheet.fault(row, "quantity", f"{sheet.cell(row, 'quantity')!r} is not v or i{others}")
    magnitude = sheet.name(row, "magnitude", required=True)
    angle = sheet.name(row, "angle", required=not (power or (smart_meters and quantity == "v")))
    if power and angle:
        raise sheet.fault(row, "angle", "a power has no angle; leave the cell empty")
    if magnitude == angle:
        raise sheet.fault(row, "angle", f"{angle!r} is also the magnitude")
    scale = sheet.number(row, "scale")
    if scale is None and sheet.cell(row, "scale"):
        raise sheet.fault(
            row, "scale", f"{sheet.cell(row, 'scale')!r} is not a number; an empty cell means 1"
        )
    scale = (1.0 if scale is None else scale) * (-1 if "delivered" in qualifiers else 1)
    units = [word] * (word == "kv" or bool(power and word != power))
    unit = " ".join(units + [each for each in qualifiers if each != "delivered"])
    return Channel(
        Terminal(bus, phase, bool(angle)), quantity, magnitude, angle or magnitude, scale, power, unit
    )
