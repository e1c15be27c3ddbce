"""A table in a text file: its separator, its header below any title, and its rows with their lines."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from streamid._core.errors import InputError
from streamid._io.decoding.columns import are_short_dates
from streamid._io.decoding.header import find_time, is_in_ticks, is_time, is_unit, split_unit, tidy
from streamid._io.meters.vocabulary import with_time_named
from streamid._io.text.cells import from_text
from streamid._io.text.numbers import MISSING_WORDS
from streamid._io.text.text_file import Lines, TextFile

MAX_TITLE_LINES = 5000  # a trending tool writes a line of summary for each column

_SEPARATORS = ",;\t|"
_SAMPLE_LENGTH = 1 << 20
_ROWS_THAT_END_THE_SEARCH = 30
_STARTS_WITH_TIME = re.compile(r'[ "]*[0-9][-0-9.:/]{5}')
# Text that is taken for CSV only by mistake, each told by its start.
_OTHER_FORMATS = {
    "Green Button XML": r"(?s)<.{0,2000}naesb\.org/espi",
    "a web page": r"(?i)<(?:!doctype html|html)",
    "XML": r"<[?A-Za-z]",
    "JSON": r'\{\s*"|\[\s*[{\[]',
    "NEM12 or NEM13 meter data": r"100,NEM1[23],",
    "an EDIFACT message, such as MSCONS": r"UN[AB][:+]",
}

# How many of a line's cells are names that the reader is looking for.
HeaderScore = Callable[[Sequence[str]], int]


class Row(NamedTuple):
    line: int
    cells: list[str]


class Delimited:
    """A CSV file. Where no line looks like the header, the widest is taken, for the reader to fault."""

    def __init__(self, file: TextFile, score: HeaderScore) -> None:
        self.file = file
        sample = next(file.blocks(_SAMPLE_LENGTH)).text.lstrip("\ufeff")
        best, rows_of_data = (-1, 0), 0
        self.separator, self.header_line, self.names = ",", 1, [""]
        for number, line in enumerate(sample.split("\n", MAX_TITLE_LINES + 1)[: MAX_TITLE_LINES + 1], 1):
            rows_of_data += bool(_STARTS_WITH_TIME.match(line))
            if best[0] > 0 and rows_of_data > _ROWS_THAT_END_THE_SEARCH:
                break
            for separator in (each for each in _SEPARATORS if each in line or each == ","):
                with suppress(csv.Error):
                    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                    names = [tidy(cell) for cell in cells]
                    found = score(names)
                    if (rank := (found, 0 if found else len(names))) > best:
                        best, self.separator, self.header_line, self.names = rank, separator, number, names
        for kind, start in _OTHER_FORMATS.items():
            if best[0] <= 0 and re.match(start, sample.lstrip()):
                raise InputError(f"this is {kind}, not a table; export it as CSV with a row of column names")
        if self.names:
            self.names[0] = self.names[0].removeprefix("# ")
        self._titles = list(self.names)
        self.names = [from_text(name) for name in self.names]
        self._last_header_line = self.header_line
        self._width = max((k + 1 for k, name in enumerate(self.names) if name), default=0)
        self._short_dates = self._find_short_dates(sample)

    @property
    def header_place(self) -> str:
        return f"line {self.header_line}"

    def name_columns(self, names: list[str]) -> None:
        """For a file without a header."""
        self.names, self._titles, self._width = names, list(names), len(names)
        self._last_header_line = self.header_line - 1

    def take_descriptions_row(self) -> list[str]:
        """The row below the names, if it has no time."""
        row = self._first_row()
        time = next((k for k, name in enumerate(self.names) if is_time(name)), 0)
        if not row or any(map(str.isdigit, row.cells[time])):
            return []
        self._last_header_line = row.line
        return row.cells + [""] * len(self.names)

    def take_units_row(self, is_units: Callable[[list[str]], bool] | None = None) -> None:
        """Data loggers write units in a row of their own below the names; they join the names."""
        row = self._first_row()
        units = [cell.strip("[]()") for cell in row.cells] if row else []
        if row and (is_units(row.cells) if is_units else _are_units(units)):
            self._last_header_line = row.line
            for k, (name, unit) in enumerate(zip(self.names, units, strict=False)):
                if unit not in MISSING_WORDS and not split_unit(name)[1]:
                    self.names[k] = f"{name} [{unit}]"

    def blocks(self, size: int) -> Generator[Lines, None, None]:
        """The text below the header."""
        with closing(self.file.blocks(size, skip_lines=self._last_header_line)) as blocks:
            for lines in blocks:
                dates = self._short_dates
                yield lines._replace(text=dates.sub(_spelt_out, lines.text)) if dates else lines

    def rows(self, lines: Lines, *, short_rows: bool = False) -> Iterator[Row]:
        """The rows that hold data. With `short_rows`, cells left off the end of a row are empty."""
        reader = csv.reader(io.StringIO(lines.text), delimiter=self.separator, skipinitialspace=True)
        line = lines.first_line
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                if self._holds_data(cells):
                    self._check_width(cells, line, short_rows)
                    yield Row(line, cells + [""] * (self._width - len(cells)))
                line = lines.first_line + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"line {line}: a quote is not closed, or a cell is too long ({error})"
            ) from error

    def _find_short_dates(self, sample: str) -> re.Pattern[str] | None:
        """What finds the times, if they are like 2026013110. Only many together differ from Unix seconds."""
        names = with_time_named(self.names)
        try:
            time = find_time(names, zone_given=True).position
        except InputError:
            return None
        if is_in_ticks(names[time]):
            return None
        joint = re.escape(self.separator)
        before = rf'(?:(?:"[^"\n]*"|[^"{joint}\n]*){joint}){{{time}}}'
        number = r"([0-9]{8}|[0-9]{10})(?:\.0+)?"
        times = re.compile(rf'^({before} *"?){number}(?=[ "]*(?:{joint}|$))', re.MULTILINE)
        numbers = np.array([int(found[2]) for found in times.finditer(sample)])
        return times if are_short_dates(numbers) else None

    def _first_row(self) -> Row | None:
        with closing(self.blocks(1)) as blocks:
            rows = (row for lines in blocks for row in self.rows(lines, short_rows=True))
            return next(rows, None)

    def _holds_data(self, cells: list[str]) -> bool:
        """Empty rows, comments and the header again, as in files that were joined, are passed over."""
        if not any(cells) or (cells[0].startswith("#") and not any(cells[1:])):
            return False
        return [tidy(cells[0]), *cells[1 : self._width]] != self._titles[: self._width]

    def _check_width(self, cells: list[str], line: int, short_rows: bool) -> None:
        fault = f"line {line} has {len(cells)} cells, but the header has {self._width}"
        if any(cells[len(self.names) :]):
            hint = "; a number with a decimal comma needs quotes" if self.separator == "," else ""
            raise InputError(fault + hint)
        if len(cells) < self._width and not short_rows:
            raise InputError(f"{fault}: it is cut short, or is not a row of data ({cells[0][:40]!r})")


def _spelt_out(found: re.Match[str]) -> str:
    digits = found[2]
    return f"{found[1]}{digits[:4]}-{digits[4:6]}-{digits[6:8]} {digits[8:] or '00'}:00"


def _are_units(cells: list[str]) -> bool:
    # Any row of data has digits in its time.
    return ("-" in cells or any(map(is_unit, cells))) and not any(map(str.isdigit, "".join(cells)))
