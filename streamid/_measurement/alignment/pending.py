"""The instants whose readings are still being gathered."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from streamid._core.frames import MISSING, Frames
from streamid._measurement.alignment.devices import Roster, Sender
from streamid._measurement.alignment.instants import SAME_INSTANT_S

# Together about 50 MB at worst.
MAX_INSTANTS = 20_000
MAX_READINGS = 400_000


@dataclass(slots=True)
class Slot:
    """The readings of one instant.

    `opened_s` is for how long the stream had flowed when the first of them came, and `early` is
    whether that one was far ahead of the stream.
    """

    time_s: float
    opened_s: float
    early: bool
    mask: int = 0
    buses: int = 0
    columns: list[int] = field(default_factory=list)
    v: list[complex] = field(default_factory=list)
    i: list[complex] = field(default_factory=list)


class Pending:
    """Slots in the order of their times, and in the order in which they were opened."""

    def __init__(self, slots: Sequence[Slot] = ()) -> None:
        self.slots = {slot.time_s: slot for slot in slots}
        self.times_s = sorted(self.slots)
        self._readings = sum(len(slot.columns) for slot in slots)

    @property
    def overfull(self) -> bool:
        return len(self.times_s) > MAX_INSTANTS or self._readings > MAX_READINGS

    def add(
        self,
        time_s: float,
        sender: Sender,
        v: Sequence[complex],
        i: Sequence[complex],
        opened_s: float,
        early: bool,
    ) -> bool:
        """Files a row under its instant; false if all of it was there already. The first value stays."""
        slot = self.slots.get(time_s) or self._slot_near(time_s, opened_s, early)
        columns = sender.columns
        if slot.mask & sender.mask:
            new = [k for k, column in enumerate(columns) if not slot.mask >> column & 1]
            if not new:
                return False
            columns, v, i = [columns[k] for k in new], [v[k] for k in new], [i[k] for k in new]
        slot.buses += min(len(sender.devices), len(columns))
        slot.mask |= sender.mask
        slot.columns += columns
        slot.v += v
        slot.i += i
        self._readings += len(columns)
        return True

    def join(self, slot: Slot, sender: Sender, v: Sequence[complex], i: Sequence[complex]) -> bool:
        """Adds one device's reading to a slot that has none of it; false if there is no room."""
        if (readings := self._readings + len(v)) > MAX_READINGS:
            return False
        self._readings = readings
        slot.buses += 1
        slot.mask |= sender.mask
        slot.columns += sender.columns
        slot.v += v
        slot.i += i
        return True

    def remove(self, slot: Slot) -> None:
        del self.slots[slot.time_s], self.times_s[bisect_left(self.times_s, slot.time_s)]
        self._readings -= len(slot.columns)

    def _slot_near(self, time_s: float, opened_s: float, early: bool) -> Slot:
        k = bisect_left(self.times_s, time_s - SAME_INSTANT_S)
        if k < len(self.times_s) and self.times_s[k] <= time_s + SAME_INSTANT_S:
            return self.slots[self.times_s[k]]
        insort(self.times_s, time_s)
        slot = self.slots[time_s] = Slot(time_s, opened_s, early)
        return slot


def assemble(slots: Sequence[Slot], roster: Roster) -> Frames:
    """The slots as frames of all the roster's terminals."""
    v, i = np.full((2, len(slots), len(roster.terminals)), MISSING)
    rows = np.repeat(np.arange(len(slots)), [len(slot.columns) for slot in slots])
    places = roster.places[np.fromiter(chain.from_iterable(s.columns for s in slots), np.intp, len(rows))]
    v[rows, places] = np.fromiter(chain.from_iterable(slot.v for slot in slots), complex, len(rows))
    i[rows, places] = np.fromiter(chain.from_iterable(slot.i for slot in slots), complex, len(rows))
    return Frames(np.array([slot.time_s for slot in slots]), roster.terminals, v, i)
