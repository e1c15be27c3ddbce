"""Numbers as locales write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from streamid._io.text.read_options import DecimalMark

# As spreadsheets, databases and .NET write "no value", in the languages met so far.
MISSING_WORDS = frozenset(
    (
        *("", "-", "--", "–", "—", "nan", "-nan", "na", "n/a", "n.a.", "<na>", "null", "none", "\\n"),
        *("#n/a", "#nv", "#n/d", "#n/b", "n. def.", "neun", "non numérique", "∞", "-∞", "+∞"),
        *("non un numero reale", "nan (niet-een-getal)", "nan (não é um número)", "nie jest liczbą"),
        *("není číslo", "nem szám", "epäluku", "¤¤¤", "не число", "非数字", "非數值", "nan (非数値)"),
    )
)

_SPACES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_PLAIN = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}(?:[ {other}][0-9]{{2,3}})*[ {other}][0-9]{{3}}(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


class NumberStyle:
    """Reads one file's numbers. Its decimal mark is the one that the first telling cell shows."""

    def __init__(self, stated: DecimalMark | None, separator: str) -> None:
        self.mark = {DecimalMark.POINT: ".", DecimalMark.COMMA: ",", None: ""}[stated]
        self.shown = False  # by a cell, which overrules --decimal: that covers all of a command's files
        self._groups = stated is not None
        self._separator = separator

    def learn(self, cells: Iterable[str]) -> None:
        """Looks for cells that can be read in only one way."""
        for cell in cells:
            text = cell.translate(_SPACES)
            if ("." not in text and "," not in text) or _EITHER.fullmatch(text):
                continue
            possible = self.mark if self.shown else ".,"
            marks = [mark for mark in possible if _standard(text, mark) is not None]
            if len(marks) == 1:
                self._groups &= marks[0] == self.mark
                self.mark, self.shown = marks[0], True
                self._groups |= _other(self.mark) in text

    def read(self, cell: str) -> float:
        """The cell's value, NaN if it has none. A `ValueError` says why it cannot be read."""
        return math.nan if cell.casefold() in MISSING_WORDS else float(self.standard(cell))

    def standard(self, cell: str) -> str:
        """The number as Python writes it, with all its digits."""
        text = cell.translate(_SPACES)
        mark = self.mark or "."
        if _EITHER.fullmatch(text):
            is_decimal = mark in text and (self.mark or self._separator == ",")
            if not is_decimal and not (self.mark and self._groups):
                raise ValueError(
                    f"{cell!r} may be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}; "
                    "settle it with --decimal point or --decimal comma"
                )
        if (standard := _standard(text, mark)) is not None:
            return standard
        if _standard(text, _other(mark)) is not None:
            name = "point" if mark == "." else "comma"
            raise ValueError(f"{cell!r} does not have the decimal {name} that the file is read with")
        raise ValueError(f"{cell[:40]!r} is not a number")


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _standard(text: str, mark: str) -> str | None:
    if _other(mark) in text or " " in text:
        if not _GROUPED[mark].fullmatch(text):
            return None
        text = text.replace(_other(mark), "").replace(" ", "")
    text = text.replace(mark, ".")
    return text if _PLAIN.fullmatch(text) else None
