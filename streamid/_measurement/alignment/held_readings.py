"""Smart meters' readings on their way round the aligner: in any order, and however late."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.frames import Frames, Terminal, in_order
from streamid._core.serialisers import TERMINALS, Record, Serialiser, mapping

# 2.5 MB, and a day of quarter-hours at the most terminals that a grid may have.
MAX_HELD_READINGS = 100_000

Sender = tuple[Terminal, ...]


def of_kind(frames: Frames, *, angles: bool) -> Frames:
    """The PMUs' or the smart meters' columns, in the rows where they have a reading."""
    own = frames.on(tuple(terminal for terminal in frames.terminals if terminal.angles == angles))
    heard = (np.isfinite(own.v.real) | np.isfinite(own.i.real)).any(axis=1)
    return own if heard.all() else own[np.flatnonzero(heard)]


@dataclass
class HeldReadings:
    """Gathers many records into few frames. A sender's rows are its time, and the parts of its v and i."""

    known: tuple[Terminal, ...] = ()
    newest_s: float = -math.inf
    due_s: float = math.inf  # the PMUs' frame that they go ahead of
    unsettled: bool = False  # whether any have come since the last lull
    last: Sender = ()
    rows: dict[Sender, array[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._known = set(self.known)
        self._index()

    def _index(self) -> None:
        self._senders = {terminal: sender for sender in self.rows for terminal in sender}
        self.count = sum(len(own) // (1 + 4 * len(sender)) * len(sender) for sender, own in self.rows.items())

    def overlaps(self, sender: Sender) -> bool:
        """Whether another sender has one of these terminals, so that the order between them would be lost."""
        return sender not in self.rows and any(terminal in self._senders for terminal in sender)

    def begins_round(self, sender: Sender) -> bool:
        """Whether a meter speaks again after others have."""
        return sender in self.rows and sender[0].bus != self.last[0].bus

    def add_reading(self, time_s: float, sender: Sender, v: Sequence[complex], i: Sequence[complex]) -> None:
        own = self._rows_of(sender, 1, time_s)
        own.append(time_s)
        for phasor in (*v, *i):
            own.extend((phasor.real, phasor.imag))

    def add_frames(self, frames: Frames) -> None:
        parts = np.ascontiguousarray(np.hstack([frames.v, frames.i]), complex).view(float)
        own = self._rows_of(frames.terminals, len(frames), float(frames.time_s.max()))
        own.frombytes(np.column_stack([frames.time_s, parts]).tobytes())

    def take(self) -> list[Frames]:
        """All of them, with the meters that have the same stamps side by side."""
        alike: dict[bytes, list[tuple[Sender, Reals]]] = {}
        for sender, own in self.rows.items():
            table = np.frombuffer(own).reshape(-1, 1 + 4 * len(sender))
            table = table[np.argsort(table[:, 0], kind="stable")]
            alike.setdefault(table[:, 0].tobytes(), []).append((sender, table))
        self.rows, self.due_s = {}, math.inf
        self._index()
        return [_side_by_side(tables) for tables in alike.values()]

    def _rows_of(self, sender: Sender, rows: int, newest_s: float) -> array[float]:
        if sender not in self.rows:
            self.rows[sender] = array("d")
            self.known += tuple(terminal for terminal in sender if terminal not in self._known)
            self._known.update(sender)
            self._senders |= dict.fromkeys(sender, sender)
        self.count += rows * len(sender)
        self.newest_s, self.last, self.unsettled = max(self.newest_s, newest_s), sender, True
        return self.rows[sender]


def _side_by_side(tables: Sequence[tuple[Sender, Reals]]) -> Frames:
    terminals = tuple(terminal for sender, _ in tables for terminal in sender)
    halves = [np.hsplit(table[:, 1:].copy().view(complex), 2) for _, table in tables]
    v, i = map(np.hstack, zip(*halves, strict=True))
    return Frames(tables[0][1][:, 0].copy(), terminals, v, i).on(in_order(terminals))


def _packed(numbers: Iterable[float]) -> array[float]:
    return array("d", np.asarray(numbers, float).tobytes())


HELD_READINGS = Record(
    HeldReadings,
    "newest_s due_s unsettled",
    known=TERMINALS,
    last=TERMINALS,
    rows=mapping(TERMINALS, Serialiser(np.array, lambda data, _: _packed(data))),
)
