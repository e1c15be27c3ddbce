"""Times that state no zone, as the clocks of `--time-zone` showed them."""

from __future__ import annotations

import math
import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.errors import SettingsError
from streamid._io.decoding.columns import CellError
from streamid._io.text.dates import is_date

_OFFSET = re.compile(r"(?:utc|gmt)?([+-])([01]?[0-9])(?::?([0-5][0-9]))?", re.IGNORECASE)
_ZONED = re.compile(r"(?:z|utc|gmt|(?:[:t][0-9.,]+|m\.?|utc|gmt)\s*[+-][0-9:]+)$")
_QUARTER_HOUR_S = 900  # clocks are changed only at its multiples
_DISORDER_S = 60.0
_YEAR_9000_S = 2.2e11


def parse_zone(name: str) -> tzinfo:
    """
    >>> str(parse_zone("-05:30")), str(parse_zone("UTC"))
    ('UTC-05:30', 'UTC')
    """
    if name.casefold() in ("utc", "gmt", "z"):
        return timezone(timedelta())
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SettingsError(
            f"--time-zone: {name!r} is not known; give a name such as Europe/Berlin, "
            "or an offset such as +01:00"
        ) from None


def lacks_zone(cell: str) -> bool:
    """Whether this is a date and time with no zone, as opposed to a Unix number or a time with one.

    >>> [lacks_zone(cell) for cell in ("2026-01-31", "1/31/2026 2:00 PM", "2026-01-31 14:00-05", "1.7e9")]
    [True, True, False, False]
    """
    cell = cell.strip().casefold()
    return (":" in cell or "t" in cell or is_date(cell)) and not _ZONED.search(cell)


class WallClock:
    """For one pass through one file, because only the rows' order tells the two autumn hours apart."""

    def __init__(self, zone: tzinfo, column: str) -> None:
        self._zone, self._column = zone, column
        self._last_s = -math.inf

    def to_utc(self, time_s: Reals, local: Mask) -> Reals:
        """`time_s` was read as if in UTC, and is corrected where it is `local`."""
        quarters, rows = np.unique(time_s.clip(0, _YEAR_9000_S) // _QUARTER_HOUR_S, return_inverse=True)
        offsets_s = np.array([_offsets_s(self._zone, quarter) for quarter in quarters.tolist()])
        first_s, second_s = time_s - offsets_s.reshape(-1, 2)[rows].T * local
        for row in np.flatnonzero(first_s != second_s).tolist():
            before_s = first_s[row - 1] if row else self._last_s
            if first_s[row] > second_s[row]:
                raise self._fault(row, time_s[row], "was skipped when the clocks went forward")
            if before_s == -math.inf:
                raise self._fault(row, time_s[row], "came twice, and the file starts within that hour")
            if first_s[row] < before_s - _DISORDER_S:
                first_s[row] = second_s[row]
        self._last_s = first_s[-1] if len(first_s) else self._last_s
        return np.asarray(first_s)

    def _fault(self, row: int, wall_s: float, cause: str) -> CellError:
        shown = f"{_wall(wall_s):%Y-%m-%d %H:%M} in {self._zone}"
        return CellError(row, self._column, f"{shown} {cause}; give --time-zone as an offset, such as +01:00")


@lru_cache(maxsize=4096)
def _offsets_s(zone: tzinfo, quarter: float) -> tuple[float, ...]:
    """Before and after any change of the clocks that this quarter of an hour falls in."""
    wall = _wall(quarter * _QUARTER_HOUR_S)
    return tuple((zone.utcoffset(wall.replace(fold=fold)) or timedelta()).total_seconds() for fold in (0, 1))


def _wall(wall_s: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=wall_s)
