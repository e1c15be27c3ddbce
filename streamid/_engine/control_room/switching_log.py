"""The reports and plans that are in force, and which of them an alarm has accounted for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from streamid._engine.control_room.switchgear import Move

# An alarm may be identified long after its onset, and the entries of that time must still be there.
_KEPT_S = 3600.0
# Far more operations than a feeder sees in that time; a chattering contact cannot fill the checkpoint.
_MOST_ENTRIES = 2000


@dataclass(eq=False)
class Entry:
    """A move that is reported or `planned` to fall within a window, with the `alarm` that showed it."""

    move: Move
    from_s: float
    until_s: float
    planned: bool
    alarm: str | None = None


@dataclass(eq=False)
class LastReport:
    """What SCADA last said of one gear. Models from `checked_from_s` on are held against it.

    It is `superseded` once an alarm has shown the gear to move the other way.
    """

    move: Move
    time_s: float
    checked_from_s: float
    superseded: bool = False
    contradicted: bool = False


@dataclass(eq=False)
class SwitchingLog:
    """`last` is by the gear's label."""

    entries: list[Entry] = field(default_factory=list)
    last: dict[str, LastReport] = field(default_factory=dict)

    def plan(self, move: Move, from_s: float, until_s: float, now_s: float) -> None:
        """It replaces a plan of the same move and start, so a window can be cut short."""
        for entry in self.entries:
            if entry.planned and (entry.move, entry.from_s) == (move, from_s):
                entry.until_s = until_s
                return
        self._add(Entry(move, from_s, until_s, planned=True), now_s)

    def report(self, move: Move, time_s: float, grace_s: float, now_s: float) -> None:
        """A state that is only said again, as at each scan, is no operation."""
        last = self.last.get(move.label)
        if last and (time_s < last.time_s or (time_s, move) == (last.time_s, last.move)):
            return
        if last and move == last.move and not last.superseded:
            last.time_s = time_s
            return
        self.last[move.label] = LastReport(move, time_s, now_s + grace_s)
        self._add(Entry(move, time_s - grace_s, time_s + grace_s, planned=False), now_s)

    def observe(self, moves: Iterable[Move], onset_s: float) -> None:
        for move in moves:
            if (last := self.last.get(move.label)) and not move.fits(last.move):
                # A later report may be of the next operation, as when a recloser is quicker than its alarm.
                last.superseded |= last.time_s <= onset_s or last.checked_from_s <= onset_s
                last.contradicted &= not last.superseded

    def covering(
        self, moves: Iterable[Move], alarm: str, onset_s: float, *, timed: bool, plans: bool
    ) -> list[Entry]:
        """An entry for each of the moves, a report rather than a plan; or none, if one is lacking.

        Where the alarm is not `timed`, it was found from the state, and the report may be of any age.
        """
        found = []
        for move in moves:
            fitting = [
                entry
                for entry in self.entries
                if move.fits(entry.move) and entry.alarm in (None, alarm) and (plans or not entry.planned)
                if entry.from_s <= onset_s <= entry.until_s
            ]
            last = self.last.get(move.label)
            if not (fitting or timed) and last and move.fits(last.move) and not last.superseded:
                fitting = [Entry(last.move, last.time_s, onset_s, planned=False)]
            if not fitting:
                return []
            found.append(min(fitting, key=lambda entry: entry.planned))
        return found

    def claim(self, moves: Iterable[Move], alarm: str, onset_s: float) -> None:
        """One report and one plan account for one operation, so the next needs its own."""
        self.release(alarm)
        for move in moves:
            for planned in (False, True):
                for entry in self.open_at(onset_s):
                    if entry.planned == planned and move.fits(entry.move):
                        entry.alarm = alarm
                        break

    def release(self, alarm: str) -> None:
        for entry in self.entries:
            entry.alarm = None if entry.alarm == alarm else entry.alarm

    def open_at(self, time_s: float) -> list[Entry]:
        return [one for one in self.entries if one.alarm is None and one.from_s <= time_s <= one.until_s]

    def _add(self, entry: Entry, now_s: float) -> None:
        self.entries = [one for one in (*self.entries, entry) if one.until_s >= now_s - _KEPT_S]
        if len(self.entries) > _MOST_ENTRIES:
            self.entries.remove(min(self.entries, key=lambda one: one.until_s))
