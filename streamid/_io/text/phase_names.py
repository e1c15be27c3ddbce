"""Phases in conventions other than A, B and C, in column names and in a `phase` column."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from streamid._core.frames import PHASES
from streamid._io.decoding.header import MAX_NAME_LENGTH, phases_by_letter

# SEL's synchrophasors: the quantity, the phase or sequence, the relay's terminal, PM, and perhaps the part.
_SEL = re.compile(r"(?<![a-z0-9])(([vi])[abc012n][a-z]?pm)([ma])?(?![a-z0-9])", re.IGNORECASE)
_MARK = "red|yellow|white|blue|[abcrywstuv]"
_WORD = "(?:phase|voltage|volts?|current)"
# The first that fits a name decides, so that the phase of `Bus A VR` is R.
_PHASES = [
    re.compile(rf"(?<![a-z0-9]){pattern}(?![a-z0-9])", re.IGNORECASE)
    for pattern in (
        r"[vui]([abcrywstuv])n?",
        rf"phase[ _-]?({_MARK})",
        rf"{_WORD}[ _.:-]({_MARK})",
        rf"({_MARK})[ _.:-]{_WORD}",
    )
]
_LETTERS = {"red": "r", "yellow": "y", "white": "w", "blue": "b"} | {
    spelling: phase for k, phase in enumerate(PHASES, 1) for spelling in (f"l{k}", str(k))
}
NO_PHASE = "is not a, b, c or empty, nor one of a set such as R, Y and B"


def letter_of(cell: str) -> str:
    """The letter that a cell of a `phase` column stands for, or else its text."""
    return _LETTERS.get(cell.casefold(), cell.casefold())


def phases_of(rows: Iterable[tuple[str, str]]) -> dict[tuple[str, str], str]:
    """The phase for each bus and letter of one file, but for the letters that name none.

    >>> phases_of([("Mill", "y"), ("Spur", "b"), ("Farm", "")])
    {('Mill', 'y'): 'b', ('Spur', 'b'): 'c', ('Farm', ''): ''}
    """
    pairs, letters = dict.fromkeys(rows), dict[str, set[str]]()
    for bus, letter in pairs:
        letters.setdefault(bus, set()).update([letter] if re.fullmatch(_MARK, letter) else [])
    phases = {bus: own | {"": ""} for bus, own in phases_by_letter(letters).items()}
    return {(bus, letter): phases[bus][letter] for bus, letter in pairs if letter in phases[bus]}


def respelt(names: Sequence[str]) -> list[str]:
    """
    >>> respelt(["Mill VR Angle", "Mill Blue Phase Voltage Angle", "Mill VY Angle", "Farm I1WPMM"])
    ['Mill VA Angle', 'Mill C Phase Voltage Angle', 'Mill VB Angle', 'Farm Current I1WPM Magnitude']
    """
    names = [_SEL.sub(_in_words, name) if len(name) <= MAX_NAME_LENGTH else name for name in names]
    marks = {k: found for k, name in enumerate(names) if (found := _phase_mark(name))}
    letters: dict[str, set[str]] = {}
    for k, found in marks.items():
        letters.setdefault(names[k][: found.start()], set()).add(found[1][0].lower())
    phases = phases_by_letter(letters)
    for k, found in marks.items():
        name = names[k]
        phase = phases[name[: found.start()]].get(found[1][0].lower())
        if phase and phase != found[1].lower():
            names[k] = name[: found.start(1)] + phase.upper() + name[found.end(1) :]
    return names


def _phase_mark(name: str) -> re.Match[str] | None:
    found = ([*pattern.finditer(name[:MAX_NAME_LENGTH])] for pattern in _PHASES)
    return next((own[-1] for own in found if own), None)


def _in_words(found: re.Match[str]) -> str:
    part = {"": "", "m": " Magnitude", "a": " Angle"}[(found[3] or "").lower()]
    return f"{'Voltage' if found[2] in 'Vv' else 'Current'} {found[1]}{part}"
