"""Holds back a record that would change a grid's meters or move its clock, until later records bear it out.

The aligner outvotes one device, but it enrols every terminal that it hears, and believes a batch of the
whole grid. A stray record of either kind could cost all that was learnt. What is held depends on the records
alone, so a recovery holds the same.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from streamid._core.frames import Frames
from streamid._core.serialisers import FRAMES, TERMINALS, Record, mapping, optional, sequence
from streamid._io.decoding.json_readings import Reading
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.alignment.held_readings import Sender
from streamid._measurement.alignment.instants import DAY_S

# Records, each later than the one before, that make new terminals part of the grid: one more than a mistake
# and a second try.
RECORDS_TO_JOIN = 3
# The longest pause between two of them, in the grid's steps and at least in seconds. A smart meter gets a
# day, as head ends deliver.
_PAUSE_STEPS, _LEAST_PAUSE_S = 12, 60.0
# Of all that is held for new terminals: 32 MB, and a set for each terminal that a grid may have.
_MOST_PHASORS, _MOST_NEWCOMERS = 1 << 20, 1024


@dataclass
class Probation:
    """`newcomers` has the records of each set of new terminals, the longest unheard first."""

    newcomers: dict[Sender, list[Frames]] = field(default_factory=dict)
    ahead: Frames | None = None  # it would skip time, or is at another rate
    ahead_sent_s: float = 0.0
    behind: Frames | None = None  # it would take the grid's time back
    taken: int = 0  # records that the grid has taken in, counted up to two
    held: int = 0  # records that were held back, whatever became of them

    @property
    def is_idle(self) -> bool:
        """Whether a batch that follows on in time, from terminals that are known, would simply pass."""
        return self.taken > 1 and self.ahead is None and self.behind is None

    def has_joined(self, new: Sender, frames: Frames, step_s: float) -> list[Frames]:
        """Notes a record with `new` terminals. Gives all of theirs if they have now lasted, else none."""
        earlier = self.newcomers.pop(new, [])
        longest_s = max(_LEAST_PAUSE_S if all(t.angles for t in new) else DAY_S, _PAUSE_STEPS * step_s)
        if earlier:
            last_s, time_s = float(earlier[-1].time_s[-1]), frames.time_s
            own_step_s = float(time_s[1] - time_s[0]) if len(frames) > 1 else 0.0
            if not (last_s < time_s[-1] and time_s[0] - last_s <= max(longest_s, _PAUSE_STEPS * own_step_s)):
                earlier = []
        if len(own := [*earlier, frames]) >= RECORDS_TO_JOIN:
            return own
        self.newcomers[new], self.held = own, self.held + 1
        phasors = sum(one.v.size for records in self.newcomers.values() for one in records)
        # The newest always stays, or a source of large batches could never join.
        while len(self.newcomers) > (1 if phasors > _MOST_PHASORS else _MOST_NEWCOMERS):
            phasors -= sum(one.v.size for one in self.newcomers.pop(next(iter(self.newcomers))))
        return []

    def in_time(self, record: Reading | Frames, aligner: Aligner, sent_s: float) -> list[Reading | Frames]:
        """What may go to the aligner now: of the batches that were held, and of this record."""
        passed: list[Reading | Frames] = []
        if self.ahead or self.behind:
            time_s = np.atleast_1d(record.time_s)
            goes_back = bool(time_s[-1] < aligner.released_s - aligner.reach_s)
            if self.behind and goes_back and time_s[-1] > self.behind.time_s[-1]:
                passed, self.behind = [self.behind, record], None
                return passed
            if len(later_s := time_s[time_s > aligner.released_s]):
                _drop(self.behind, aligner)
                self.behind = None
                passed += self._settled_by(record.terminals, float(later_s.min()), aligner)
        if isinstance(record, Reading) or len(record) < 2:
            return [*passed, record]
        if aligner.would_return(record):
            back = record.time_s < aligner.released_s - aligner.reach_s
            _drop(self.behind, aligner)
            self.behind, self.held, record = record[back], self.held + 1, record[~back]
        after_s = max((float(np.max(one.time_s)) for one in passed), default=-math.inf)
        if len(record) > 1 and not self.ahead and aligner.would_break_step(record, after_s, sent_s):
            self.ahead, self.ahead_sent_s, self.held = record, sent_s, self.held + 1
            return passed
        return [*passed, record]

    def at_silence(self, aligner: Aligner) -> list[Frames]:
        """No record will bear a held batch out, so its rows are believed up to the time when it was sent."""
        return self._ahead_before(self.ahead_sent_s + aligner.reach_s)

    def _settled_by(self, sender: Sender, first_s: float, aligner: Aligner) -> list[Frames]:
        """A held batch gives way to its own devices' next record. Others bear it out by reaching its time."""
        if self.ahead and set(sender).isdisjoint(self.ahead.terminals):
            return self._ahead_before(math.inf) if first_s >= self.ahead.time_s[0] - aligner.wait_s else []
        passed = self._ahead_before(first_s)
        _drop(self.ahead, aligner)
        self.ahead = None
        return passed

    def _ahead_before(self, time_s: float) -> list[Frames]:
        if (held := self.ahead) is None:
            return []
        before = held.time_s < time_s
        self.ahead = held[~before] or None
        return [held[before]] if before.any() else []


def as_frames(record: Reading | Frames) -> Frames:
    if isinstance(record, Frames):
        return record
    time_s, terminals, v, i = record
    return Frames(np.array([time_s]), terminals, np.array([v], complex), np.array([i], complex))


def _drop(frames: Frames | None, aligner: Aligner) -> None:
    if frames:
        aligner.counts.bad_time += len(frames) * len({terminal.bus for terminal in frames.terminals})


PROBATION = Record(
    Probation,
    "ahead_sent_s taken held",
    newcomers=mapping(TERMINALS, sequence(FRAMES, list)),
    ahead=optional(FRAMES),
    behind=optional(FRAMES),
)
