"""Names in CSV files that a spreadsheet will open: it runs `=A1`, and turns `007` or `1-2` into numbers."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence

_MONTH = (
    "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
_NOT_TEXT = re.compile(
    r"'*(?:\s*[=+\-@＝＋－＠].*|[\t\r\n].*|true|false|#[a-z/0]+[!?]?"
    r"|(?![1-9][0-9]{0,10}$|0$)[$€£(]?[.,]?[0-9][0-9.,:/ -]*(?:e[+-]?[0-9]+|[%)€]| ?[ap]m)?"
    rf"|{_MONTH}[ ./-]?[0-9]+|[0-9]+[ ./-]?{_MONTH}[0-9 ./-]*)",
    re.IGNORECASE | re.DOTALL,
)


def as_text(name: str) -> str:
    """With the apostrophe that marks text, where a spreadsheet would change the name.

    >>> [as_text(name) for name in ("7", "Mill lane", "007", "1-2", "=A1", "'s-Gravendeel")]
    ['7', 'Mill lane', "'007", "'1-2", "'=A1", "'s-Gravendeel"]
    """
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.fullmatch(cell) else cell


def csv_bytes(rows: Iterable[Sequence[str | float | None]]) -> bytes:
    """UTF-8, with a byte-order mark where Excel would garble the names without one."""
    text = io.StringIO()
    cells = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    # Quoted, since a spreadsheet that splits at semicolons would find a formula in `a;=b`.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(cells)
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
