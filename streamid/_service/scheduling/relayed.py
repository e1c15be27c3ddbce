"""A switch's state on the input topic, where it has its place among the grid's readings.

The record is a line of JSON that says where the report came from, and then the report as it was sent.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from streamid._io.switching.report_records import MAX_REPORT_BYTES

START = b'{"command": "switch_state"'
_HEAD = re.compile(re.escape(START) + rb'(?:, "origin": \[(\d{1,9}), (\d{1,18}), (\d{1,18})\])?\}\n')


class Origin(NamedTuple):
    """A record of the switching topic."""

    partition: int
    offset: int
    size_bytes: int


class Relayed(NamedTuple):
    """
    >>> Relayed.of(Relayed(b"{}", Origin(1, 20, 2)).value)
    Relayed(report=b'{}', origin=Origin(partition=1, offset=20, size_bytes=2))
    """

    report: bytes
    origin: Origin | None = None

    @classmethod
    def of(cls, value: bytes) -> Relayed | None:
        if not (head := _HEAD.match(value)):
            return None
        return cls(value[head.end() :], Origin(*map(int, head.groups())) if head[1] else None)

    @property
    def value(self) -> bytes:
        """A report that is too long is cut to what shows that."""
        origin = f', "origin": {list(self.origin)}'.encode() if self.origin else b""
        return START + origin + b"}\n" + self.report[: MAX_REPORT_BYTES + 1]
