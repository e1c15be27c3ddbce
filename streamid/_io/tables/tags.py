"""What the column names of historians and PMU tools say of a phasor."""

from __future__ import annotations

import re
from typing import NamedTuple

from streamid._io.decoding.column_layout import Quantity
from streamid._io.decoding.header import MAX_NAME_LENGTH, is_unit, split_unit, tidy

TESTER = re.compile(
    r"(?P<device>.*?) ?(?P<quantity>Voltage|Current)(?P<number>[0-9]+) "
    r"(?P<part>Angle|Magnitude) ?(?P<label>.*)",
    re.IGNORECASE,
)
MICRO_PMU = re.compile(
    r"(?:(?P<device>.*)[/_ .:-])?(?P<quantity>[lc])(?P<phase>[123])[_ -]?(?P<part>mag|ang)", re.IGNORECASE
)

_POINT_ID = re.compile(r"\[(?P<id>(?:\w+:)?[0-9]+)\] *(?P<tag>.*)")
_STATISTIC = re.compile(
    r"(?P<label>.*?)(?:, ver\. [0-9]+)?(?: \((?P<statistic>Min|Mean|Max|Count)\))?", re.IGNORECASE
)
# The default tags of openPDC and openHistorian, such as GPA_SHELBY-PM1:ABBV and GPA_SHELBY-PA1:ABBVH.
_SIGNAL = re.compile(r"(?P<device>.+)-P(?P<part>[MA])(?P<number>[0-9]+)(?::.*?(?P<quantity>[VI])?H?)?")
_PART = re.compile(
    r"(?:(?<![a-z])|(?<=[a-z])(?-i:(?=[A-Z][a-z])))"
    r"(?:mag(?:nitude)?|(?:phase[ _]?)?(?P<angle>ang(?:le)?))(?![a-z])",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"(?<![a-z0-9])(?:(?P<v>volt(?:age|s)?|[vu](?:[abc]{0,2}n?|l?[0-3]))|current|i(?:[abc]?|l?[0-3]))(?![a-z0-9])",
    re.IGNORECASE,
)
_PHASE_AT_END = re.compile(
    r"(?:^|[ _.:/-])(?:(?:phase[ _]?)[abc]|l[123]|[abc+](?:[ _]phase)?)$", re.IGNORECASE
)
_JOINTS = " _.:/-"


class Tag(NamedTuple):
    """A magnitude and its angle have the same `device` and `key`. The `label` may tell the phase."""

    device: str
    key: str
    label: str
    quantity: Quantity | None
    is_angle: bool


def split_id(name: str) -> tuple[str, str]:
    """
    >>> split_id("[17] GPA_MILL-PM1"), split_id("time")
    (('17', 'GPA_MILL-PM1'), ('', 'time'))
    """
    found = _POINT_ID.fullmatch(name)
    return (found["id"], found["tag"]) if found else ("", name)


def stream_name(name: str) -> str:
    """Without what BTrDB adds to a stream's label; empty for a statistic that is no reading."""
    found = _STATISTIC.fullmatch(name)
    return found["label"] if found and (found["statistic"] or "mean").lower() == "mean" else ""


def read_tag(name: str, description: str = "") -> Tag | None:
    """None unless the column is a magnitude or an angle.

    >>> read_tag("Mill VA Magnitude [kV]")
    Tag(device='Mill', key='va', label='VA', quantity='v', is_angle=False)
    """
    if len(name) > MAX_NAME_LENGTH:
        return None
    if found := TESTER.fullmatch(name):
        key, is_angle = found["quantity"].upper() + found["number"], found["part"].lower() == "angle"
        return Tag(found["device"], key, found["label"], _quantity(key[0]), is_angle)
    label, unit = split_unit(stream_name(split_id(tidy(name))[1]))
    if unit and not is_unit(unit):
        label = f"{label} {unit}"
    if found := MICRO_PMU.fullmatch(label):
        device, key = (found["device"] or "").strip(_JOINTS), (found["quantity"] + found["phase"]).upper()
        return Tag(device, key, f"L{found['phase']}", _quantity(key[0]), found["part"].lower() == "ang")
    described = _in_words(tidy(description[:MAX_NAME_LENGTH]), unit)
    if found := _SIGNAL.fullmatch(label):
        quantity = (described and described.quantity) or _quantity(found["quantity"] or "")
        return Tag(
            found["device"],
            found["number"],
            described.label if described else "",
            quantity,
            found["part"] == "A",
        )
    return _in_words(label, unit) or described


def _in_words(text: str, unit: str) -> Tag | None:
    parts = list(_PART.finditer(text))
    if not parts:
        return None
    part = parts[-1]
    rest = f"{text[: part.start()].strip(_JOINTS)} {text[part.end() :].strip(_JOINTS)}".strip()
    words = list(_QUANTITY.finditer(rest))
    quantities: tuple[Quantity, ...] = ("v", "i")
    quantity = next((each for each in quantities if is_unit(unit, each)), None)
    start = len(rest)
    if words:
        quantity = quantity or ("v" if words[-1]["v"] else "i")
        # "Voltage VA" is all label, but in "Bus I Voltage" the numeral belongs to the device.
        spelt_out = [word for word in words if word[0].casefold().startswith(("volt", "current"))]
        start = (spelt_out or words)[-1].start()
    device = rest[:start].rstrip(_JOINTS)
    if (phase := _PHASE_AT_END.search(device)) and _names_no_phase(rest[start:]):
        start = phase.start()
    label = rest[start:].strip(_JOINTS)
    return Tag(rest[:start].strip(_JOINTS), label.casefold(), label, quantity, bool(part["angle"]))


def _names_no_phase(label: str) -> bool:
    return label.casefold() in ("v", "u", "i", "volt", "volts", "voltage", "current")


def _quantity(letter: str) -> Quantity | None:
    return "v" if letter in ("V", "L") else "i" if letter else None
