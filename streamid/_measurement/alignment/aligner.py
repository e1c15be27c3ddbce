"""Readings in any order in, frames in time order out, with no clock but the readings' own.

The oldest pending instant goes out when

- it is complete and follows the last frame at the usual step, or
- most of the speaking devices have passed it by the wait, or
- the caller flushes and it is not a long way ahead.

So no single device or row can move the time, while a gap in all of them is followed after the wait.
A frame is complete when it has every expected terminal. A device stops being expected when a frame
times out on its silence, and is expected again as soon as it speaks in time.

Time goes back in one case: most devices return from a leap that they had taken together.
"""

from __future__ import annotations

import cmath
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.errors import InputError, SettingsError
from streamid._core.frames import Frames, Terminal
from streamid._measurement.alignment.devices import Roster, Sender
from streamid._measurement.alignment.instants import (
    DAY_S,
    HOUR_S,
    SAME_INSTANT_S,
    is_doubtful,
    is_wrapped,
    strays,
)
from streamid._measurement.alignment.leaps import Leaps
from streamid._measurement.alignment.pending import Pending, Slot, assemble

_USUAL_STEP = 1.5  # times the step before: more, and an instant between may yet come
_LEAST_REACH_S = 10.0
_REMEMBERED_FRAMES = 256
_FRAMES_FOR_STEP = 8
_FEW_ROWS = 100  # up to which a loop is quicker than arrays


@dataclass(slots=True)
class Counts:
    """Totals since the start. All but `frames` count readings: one bus at one instant."""

    frames: int = 0
    late: int = 0  # dropped: its frame had gone out
    duplicate: int = 0  # dropped: the first one is kept
    out_of_order: int = 0  # used, though it came after a newer one of its device
    missing: int = 0  # absent from a frame that went out
    bad_time: int = 0  # dropped: its time is far from the grid's


class Aligner:
    """Aligns the readings of one grid. Its frames have all known terminals.

    Their times rise strictly, but for the first frame after each of the `returns` from a wrong time.

    >>> aligner = Aligner(wait_s=0.1)
    >>> for bus in "ba":
    ...     _ = aligner.push_reading(1767225600.0, (Terminal(bus),), (230 + 0j,), (1 + 0j,))
    >>> [str(terminal) for terminal in aligner.flush()[0].terminals]
    ['a', 'b']
    """

    def __init__(self, wait_s: float = 1.0) -> None:
        if not 0 <= wait_s < math.inf:
            raise SettingsError(f"wait_s must be zero or more seconds, not {wait_s}")
        self.counts = Counts()
        self.returns = 0
        self._leaps = Leaps()
        self._roster = Roster(wait_s)
        self._pending = Pending()
        self._expected = 0
        self._released_s = -math.inf
        self._step_s = math.nan
        self._reach_s = DAY_S  # how far ahead of the stream a reading may be; wide until the rate is known
        self._flowed_s = 0.0  # stream time that has gone out, without its gaps
        self._next_sweep_s = 0.0
        self._stamps_until_vote = 0
        # Of the last frames, to tell a duplicate from a late reading.
        self._recent_s: list[float] = []
        self._recent_masks: list[int] = []
        self._ready: list[Slot] = []
        self._output: list[Frames] = []

    @property
    def wait_s(self) -> float:
        """It may be changed between readings."""
        return self._roster.wait_s

    @wait_s.setter
    def wait_s(self, wait_s: float) -> None:
        self._roster.wait_s = wait_s

    @property
    def terminals(self) -> tuple[Terminal, ...]:
        """Every terminal heard so far, in order."""
        return self._roster.terminals

    @property
    def released_s(self) -> float:
        """The time of the last frame that became due, or minus infinity."""
        return self._released_s

    @property
    def held(self) -> int:
        """The readings that are waiting. After a flush, those whose time nothing has borne out yet."""
        return sum(slot.buses for slot in self._pending.slots.values())

    @property
    def has_started(self) -> bool:
        """Whether any frame has become due. The count of frames says so only after `collect`."""
        return self._released_s > -math.inf or self.returns > 0

    @property
    def reach_s(self) -> float:
        """How far from the last frame a reading is still taken to be of the stream."""
        return self._reach_s

    @property
    def usual_step_s(self) -> float:
        """The median over the last few frames, or 0 before there are two."""
        recent_s = self._recent_s[-_FRAMES_FOR_STEP:]
        return median_low(b - a for a, b in pairwise(recent_s)) if len(recent_s) > 1 else 0.0

    def knows(self, terminals: tuple[Terminal, ...]) -> bool:
        """True only if all are enrolled. It is quick, and may be false although they are."""
        return terminals in self._roster.senders

    def is_whole(self, terminals: tuple[Terminal, ...]) -> bool:
        """True only if these are known PMUs' terminals, and no others are waited for."""
        sender = self._roster.senders.get(terminals)
        return bool(sender and not self._expected & ~sender.mask and all(one.angles for one in terminals))

    def is_in_stride(self, time_s: Reals) -> bool:
        """Whether whole rows of these times follow on so evenly that, however batched, none would wait."""
        if self._pending.times_s or len(self._recent_s) < _FRAMES_FOR_STEP:
            return False
        time_s = np.concatenate((self._recent_s[-_FRAMES_FOR_STEP:], time_s))
        steps_s = time_s[1:] - time_s[:-1]
        least_s, most_s = float(steps_s.min()), float(steps_s.max())
        is_even = least_s > SAME_INSTANT_S and most_s <= min(_USUAL_STEP * least_s, _LEAST_REACH_S)
        return is_even and len(steps_s) * (most_s - least_s) <= max(self.wait_s, least_s)

    def would_return(self, frames: Frames) -> bool:
        """Whether this batch alone might take the time back."""
        behind_s = self._released_s - self._reach_s
        if not frames.time_s.min() < behind_s:
            return False
        time_s = frames.time_s[frames.time_s < behind_s]
        lasts = bool(np.ptp(time_s) >= self._reach_s)
        return lasts and self._leaps.could_return(time_s, self._released_s, self._reach_s)

    def would_break_step(self, frames: Frames, after_s: float, sent_s: float) -> bool:
        """Whether this batch alone would skip time, change the rate, or take a live stream into the future.

        It is to follow rows up to `after_s`, and `sent_s` is when it was sent.
        """
        if math.isnan(self._step_s):
            return False
        mask = self._roster.mask_of(frames.terminals)
        if self._expected & ~mask:
            return self._runs_ahead(float(frames.time_s[0]), mask & self._expected, after_s)
        device = self._roster.devices.get(frames.terminals[0].bus)
        from_s = max(self._released_s, after_s, device.stamp_s if device else math.nan)
        if not len(time_s := frames.time_s[frames.time_s > from_s]):
            return False
        last_s, step_s = float(time_s.max()), self.usual_step_s
        if abs(sent_s - from_s) <= self._reach_s < last_s - sent_s:
            return True
        return abs(last_s - from_s - len(time_s) * step_s) > max(self.wait_s, step_s) + step_s

    def push_reading(
        self, time_s: float, terminals: tuple[Terminal, ...], v: Sequence[complex], i: Sequence[complex]
    ) -> list[Frames]:
        """Takes one device's phasors at one instant, and gives the frames that are now due."""
        self.add_reading(time_s, terminals, v, i)
        return self.collect()

    def add_reading(
        self, time_s: float, terminals: tuple[Terminal, ...], v: Sequence[complex], i: Sequence[complex]
    ) -> None:
        """As `push_reading`, but the frames wait for `collect`, which assembles many at once."""
        if not len(terminals) == len(v) == len(i) > 0:
            raise InputError(f"{len(v)} voltages and {len(i)} currents do not fit {len(terminals)} terminals")
        sender = self._roster.senders.get(terminals) or self._new_sender(terminals)
        if self._joins_in_order(time_s, sender, v, i):
            return
        if math.isfinite(time_s):
            self._take_row(time_s, sender, v, i)
        else:
            self.counts.bad_time += len(sender.devices)

    def collect(self) -> list[Frames]:
        """The frames that have become due."""
        self._assemble_ready()
        output, self._output = self._output, []
        return output

    def push(self, frames: Frames) -> list[Frames]:
        """Takes any rows of any terminals, and gives the frames that are now due."""
        if not len(frames) or not frames.terminals:
            return []
        sender = self._roster.senders.get(frames.terminals) or self._new_sender(frames.terminals)
        if self._passes_in_step(frames, sender):
            return self.collect()
        frames = self._sorted(frames, len(sender.devices))
        if len(frames):
            alone_at_start = self._released_s == -math.inf and len(sender.devices) == 1
            if self._expected & ~sender.mask or alone_at_start:
                self._take_part(frames, sender)
            else:
                self._take_whole(frames, sender)
        return self.collect()

    def flush(self) -> list[Frames]:
        """Stops waiting, at the end of a recording or in a silence. Readings may follow."""
        agreed_s = self._roster.agreed_time_s(self._released_s)
        pending = self._pending
        while pending.times_s:
            slot = pending.slots[pending.times_s[0]]
            if self._released_s == -math.inf:
                if agreed_s == -math.inf:
                    break
                if self._is_false_start(slot, agreed_s):
                    self._drop(slot)
                    continue
            elif not self._is_borne_out(slot, agreed_s):
                break
            self._release(slot)
        return self.collect()

    def _runs_ahead(self, first_s: float, mask: int, after_s: float) -> bool:
        """Whether some devices' rows start well after their last, where they would displace true ones."""
        step_s, pending = self.usual_step_s, self._pending
        from_s = first_s - max(self.wait_s, step_s) - step_s
        if not mask or not max(self._released_s, after_s) < from_s:
            return False
        before_s = pending.times_s[
            bisect_left(pending.times_s, from_s) : bisect_left(pending.times_s, first_s)
        ]
        return not any(pending.slots[time_s].mask & mask for time_s in before_s)

    def _new_sender(self, terminals: tuple[Terminal, ...]) -> Sender:
        self._assemble_ready()  # frames that are due keep the terminals that they had
        return self._roster.sender(terminals)

    def _joins_in_order(
        self, time_s: float, sender: Sender, v: Sequence[complex], i: Sequence[complex]
    ) -> bool:
        """A short cut for `_take_row`: one device's newest reading, of an instant that is open."""
        pending, device = self._pending, sender.devices[0]
        slot = pending.slots.get(time_s)
        if (
            slot is None
            or device is not sender.devices[-1]
            or slot.mask & sender.mask
            or not SAME_INSTANT_S < time_s - self._released_s <= self._reach_s
            or not device.stamp_s < time_s
            or not pending.join(slot, sender, v, i)
        ):
            return False
        self._expected |= sender.mask
        device.astray = False
        self._roster.hear(sender, time_s, current=True)
        oldest_s = pending.times_s[0]
        if time_s - oldest_s > self._roster.wait_s or not self._expected & ~pending.slots[oldest_s].mask:
            self._release_due(time_s, sender)
        if self._flowed_s >= self._next_sweep_s:
            self._sweep()
        return True

    def _passes_in_step(self, frames: Frames, sender: Sender) -> bool:
        """A short cut for `_take_whole`: a few rows of the whole grid that follow on at the usual step."""
        if len(frames) > _FEW_ROWS or self._pending.times_s or self._expected & ~sender.mask:
            return False
        times_s, last_s, step_s = frames.time_s.tolist(), self._released_s, self._step_s
        for time_s in times_s:
            longest_s, step_s, last_s = _USUAL_STEP * step_s, time_s - last_s, time_s
            if not (SAME_INSTANT_S < step_s <= longest_s and step_s <= _LEAST_REACH_S):
                return False
        self._pass_through(frames, sender, times_s)
        return True

    def _sorted(self, frames: Frames, buses: int) -> Frames:
        time_s = frames.time_s
        if (time_s[1:] >= time_s[:-1]).all() and math.isfinite(time_s[0]) and math.isfinite(time_s[-1]):
            return frames
        rows = np.flatnonzero(np.isfinite(time_s))
        rows = rows[~strays(time_s[rows])]
        self.counts.bad_time += buses * (len(frames) - len(rows))
        steps_s = np.diff(time_s[rows])
        self.counts.out_of_order += buses * int(((steps_s < -SAME_INSTANT_S) & (steps_s > -DAY_S)).sum())
        return frames[rows[np.argsort(time_s[rows], kind="stable")]]

    def _take_part(self, frames: Frames, sender: Sender) -> None:
        """Rows of some devices. Only the first moves the time: the others' batches are yet to come."""
        first_s = float(frames.time_s[0])
        for time_s, v, i in zip(frames.time_s.tolist(), frames.v, frames.i, strict=True):
            self._file(time_s, sender, v.tolist(), i.tolist(), time_s - first_s)
        self._hear(first_s, sender)

    def _take_whole(self, frames: Frames, sender: Sender) -> None:
        """Rows of the whole grid: one by one while anything is in doubt, and otherwise a run at a time."""
        time_s = frames.time_s
        steps_s = time_s[1:] - time_s[:-1]
        run_ends = [
            *(np.flatnonzero((steps_s <= SAME_INSTANT_S) | (steps_s > DAY_S)) + 1).tolist(),
            len(frames),
        ]
        row = 0
        while row < len(frames):
            if due := self._count_due(frames, row, run_ends[bisect_left(run_ends, row + 1)]):
                run = frames[row : row + due]
                edges_s = np.append(self._released_s, run.time_s)
                for k in np.flatnonzero(np.diff(edges_s) > self._reach_s):
                    self._leaps.add(float(edges_s[k]), float(edges_s[k + 1]))
                self._pass_through(run, sender, run.time_s[-_REMEMBERED_FRAMES:].tolist())
            else:
                self._take_row(float(time_s[row]), sender, frames.v[row].tolist(), frames.i[row].tolist())
            row += due or 1

    def _count_due(self, frames: Frames, start: int, stop: int) -> int:
        """How many of these rising, complete rows would have gone out by the last of them, taken singly."""
        time_s = frames.time_s[start:stop]
        first_step_s = time_s[0] - self._released_s
        if not SAME_INSTANT_S < first_step_s <= DAY_S:
            return 0
        if self._pending.times_s and self._pending.times_s[0] <= time_s[-1] + SAME_INSTANT_S:
            return 0
        steps_s = np.concatenate(([self._step_s, first_step_s], time_s[1:] - time_s[:-1]))
        due = (steps_s[1:] <= _USUAL_STEP * steps_s[:-1]) | (time_s[-1] - time_s > self.wait_s)
        return len(due) if due.all() else int(due.argmin())

    def _pass_through(self, frames: Frames, sender: Sender, times_s: list[float]) -> None:
        """`times_s` are those of the last rows."""
        self._assemble_ready()
        self._emit(frames.on(self._roster.terminals))
        self._recent_s += times_s
        self._recent_masks += [sender.mask] * len(times_s)
        # The last three rows leave the step and the reach as all of them would.
        self._flowed_s += times_s[-3:][0] - float(frames.time_s[0])
        for time_s in times_s[-3:]:
            self._advance(time_s)
        self._expected |= sender.mask
        self._roster.hear(sender, times_s[-1], current=True)
        self._sweep()

    def _take_row(self, time_s: float, sender: Sender, v: Sequence[complex], i: Sequence[complex]) -> None:
        self._file(time_s, sender, v, i, 0.0)
        self._hear(time_s, sender)

    def _file(
        self, time_s: float, sender: Sender, v: Sequence[complex], i: Sequence[complex], into_batch_s: float
    ) -> None:
        if self._released_s - time_s > self._reach_s:
            self._hear_from_behind(time_s, sender)
        counts, buses, ahead_s = self.counts, len(sender.devices), time_s - self._released_s
        starting = ahead_s == math.inf
        early = not starting and ahead_s - into_batch_s > self._reach_s
        if starting or -self.wait_s - SAME_INSTANT_S <= ahead_s <= self._reach_s:
            self._expected |= sender.mask
            for device in sender.devices:
                device.astray = False
        if ahead_s < -HOUR_S or (not starting and is_wrapped(time_s, self._released_s)):
            counts.bad_time += buses
        elif ahead_s <= SAME_INSTANT_S:
            if self._went_out(time_s, sender):
                counts.duplicate += buses
            else:
                counts.late += buses
        elif not self._pending.add(time_s, sender, v, i, self._flowed_s + into_batch_s, early):
            counts.duplicate += buses
        else:
            if SAME_INSTANT_S < sender.devices[0].stamp_s - time_s < self._reach_s:
                counts.out_of_order += buses
            while self._pending.overfull:
                self._make_room()

    def _hear_from_behind(self, time_s: float, sender: Sender) -> None:
        self._leaps.hear((d.mask for d in sender.devices), time_s, self._released_s, self._reach_s)
        if self._vote_is_due(sender):
            expected = [device.mask for device in self._roster.holders(self._expected)]
            if self._leaps.have_returned(expected, self._reach_s):
                self._start_again(time_s)

    def _start_again(self, time_s: float) -> None:
        """As at the start, but for the terminals that are known."""
        for slot in list(self._pending.slots.values()):
            self._drop(slot)
        self._assemble_ready()
        self._roster.forget_clocks()
        self._leaps.forget_after(time_s)
        self._recent_s, self._recent_masks, self._expected = [], [], 0
        self._released_s, self._step_s, self._reach_s = -math.inf, math.nan, DAY_S
        self.returns += 1

    def _went_out(self, time_s: float, sender: Sender) -> bool:
        k = bisect_left(self._recent_s, time_s - SAME_INSTANT_S)
        if k == len(self._recent_s):
            return False
        return self._recent_s[k] <= time_s + SAME_INSTANT_S and not sender.mask & ~self._recent_masks[k]

    def _hear(self, time_s: float, sender: Sender) -> None:
        """Lets a stamp count towards the grid's time, and releases what is then due."""
        if self._released_s > -math.inf and is_wrapped(time_s, self._released_s):
            return
        self._roster.hear(sender, time_s, current=time_s > self._released_s - self.wait_s)
        self._release_due(time_s, sender)
        self._sweep()

    def _release_due(self, time_s: float, sender: Sender) -> None:
        roster, pending, agreed_s = self._roster, self._pending, None
        while pending.times_s:
            slot = pending.slots[pending.times_s[0]]
            absent = self._expected & ~slot.mask
            if not absent and slot.time_s - self._released_s <= _USUAL_STEP * self._step_s:
                self._release(slot)
                continue
            if agreed_s is None:
                if time_s - slot.time_s <= self.wait_s or not self._vote_is_due(sender):
                    break
                agreed_s = roster.agreed_time_s(self._released_s)
            if agreed_s - slot.time_s <= self.wait_s:
                break
            if self._released_s == -math.inf and self._is_false_start(slot, agreed_s):
                self._drop(slot)
                continue
            self._release(slot)
            for device in roster.holders(absent) if absent else ():
                if not slot.time_s < device.stamp_s <= agreed_s + self._reach_s:
                    self._expected &= ~device.mask

    def _vote_is_due(self, sender: Sender) -> bool:
        """A vote visits every device, so a large grid holds one only every few readings."""
        self._stamps_until_vote -= len(sender.devices)
        if self._stamps_until_vote > 0:
            return False
        self._stamps_until_vote = len(self._roster.devices) // 16
        return True

    def _is_borne_out(self, slot: Slot, agreed_s: float) -> bool:
        """Whether an instant may go out without its wait: across a long gap, only if a later one agrees."""
        if slot.time_s - self._released_s > self._reach_s:
            return slot.time_s < agreed_s - SAME_INSTANT_S
        return not slot.early or slot.time_s <= agreed_s + SAME_INSTANT_S

    def _is_false_start(self, slot: Slot, agreed_s: float) -> bool:
        """Whether the oldest instant is a stray row, or comes only from clocks that are far behind."""
        times_s = self._pending.times_s
        lone = len(times_s) > 1 and times_s[1] - slot.time_s > DAY_S
        if agreed_s - slot.time_s > DAY_S and (lone or is_doubtful(slot.time_s) != is_doubtful(agreed_s)):
            return True
        behind_s = agreed_s - max(_LEAST_REACH_S, 2 * self.wait_s)
        return all(device.stamp_s < behind_s for device in self._roster.holders(slot.mask))

    def _sweep(self) -> None:
        """Drops what the stream has not caught up with in good time, and marks the clocks that are ahead."""
        if self._flowed_s < self._next_sweep_s or not self._pending.times_s:
            return
        self._next_sweep_s = self._flowed_s + 1.0
        expired = 0
        for slot in list(self._pending.slots.values()):
            if self._flowed_s - slot.opened_s > self._reach_s:
                expired |= slot.mask
                self._drop(slot)
        for device in self._roster.holders(expired) if expired else ():
            device.astray = device.stamp_s - self._released_s > self._reach_s

    def _make_room(self) -> None:
        slot = next(iter(self._pending.slots.values()))
        if self._released_s == -math.inf:
            believable = not is_doubtful(slot.time_s)
        else:
            believable = slot.time_s - self._released_s <= self._reach_s
        if believable and slot.time_s == self._pending.times_s[0]:
            self._release(slot)
        else:
            self._drop(slot)

    def _drop(self, slot: Slot) -> None:
        self._pending.remove(slot)
        self.counts.bad_time += slot.buses

    def _release(self, slot: Slot) -> None:
        self._pending.remove(slot)
        self._ready.append(slot)
        self._recent_s.append(slot.time_s)
        self._recent_masks.append(slot.mask)
        self._expected |= slot.mask
        if self._is_leap(slot.time_s - self._released_s):
            self._leaps.add(self._released_s, slot.time_s)
        self._advance(slot.time_s)

    def _is_leap(self, step_s: float) -> bool:
        # Gaps from before a return are remembered already, and the time before them has gone out.
        return step_s > self._reach_s and (step_s < math.inf or not self.returns)

    def _advance(self, time_s: float) -> None:
        self._leaps.flow()
        if self._released_s > -math.inf:
            before_s, self._step_s = self._step_s, time_s - self._released_s
            usual_s = before_s if before_s < self._step_s else self._step_s
            self._flowed_s += 0.0 if math.isnan(before_s) else min(usual_s, self._reach_s / 10)
            self._reach_s = max(_LEAST_REACH_S, 2 * self.wait_s, min(10 * usual_s, DAY_S))
        self._released_s = time_s
        if len(self._recent_s) > 2 * _REMEMBERED_FRAMES:
            del self._recent_s[:-_REMEMBERED_FRAMES], self._recent_masks[:-_REMEMBERED_FRAMES]

    def _assemble_ready(self) -> None:
        if self._ready:
            self._emit(assemble(self._ready, self._roster))
            self._ready = []

    def _emit(self, frames: Frames) -> None:
        self.counts.frames += len(frames)
        # One NaN anywhere spoils the product, and no other test for gaps is as quick.
        if self._roster.without_current or not cmath.isfinite(np.vecdot(frames.v, frames.i).sum()):
            absent = np.isnan(frames.v) | self._roster.missing_currents(frames.i)
            self.counts.missing += int(np.logical_or.reduceat(absent, self._roster.bus_starts, axis=1).sum())
        self._output.append(frames)
