"""Frames as they come, to rows with known errors undone, turned back by their common angle."""

from __future__ import annotations

import cmath
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.copying import shallow_copy
from streamid._core.frames import MISSING, Frames, Terminal
from streamid._detection.limits import Limits
from streamid._detection.sensors.presence import Presence
from streamid._detection.sensors.screening import LARGEST_READING
from streamid._estimation.records.states.device_errors import DeviceError
from streamid._measurement.moments.blocks import turns


class Rows(NamedTuple):
    """`z` (rows, 2n), with NaN for what is missing, from the frames at `places` among the first that were
    `taken`.

    `frozen` (n,) terminals repeated themselves in the last.
    """

    time_s: Reals
    z: Complexes
    places: Indices
    taken: int
    frozen: Mask


@dataclass(eq=False)
class Intake:
    """`presence` follows each of the 4n parts.

    The frames are turned to the angle of the voltages `pattern`.
    """

    terminals: tuple[Terminal, ...]
    presence: Presence
    pattern: Complexes
    last: Complexes  # as it came
    newest: Complexes  # as it was handed on
    errors: dict[str, DeviceError] = field(default_factory=dict)

    @classmethod
    def of(cls, terminals: tuple[Terminal, ...], limits: Limits) -> Intake:
        size = len(terminals)
        presence = Presence(4 * size, 2 * limits.check_frames, limits.recovery_checks * limits.check_frames)
        return cls(terminals, presence, np.zeros(size, complex), *np.full((2, 2 * size), MISSING))

    def after(self, old: Intake) -> Intake:
        """With the errors that were known of fewer terminals."""
        own = np.array([self.terminals.index(one) if one in self.terminals else -1 for one in old.terminals])
        places = np.append(own, own + len(self.terminals))
        kept = {
            name: error for name, error in old.errors.items() if (np.tile(own, 2)[error.channels] >= 0).all()
        }
        counts = Counter(terminal.bus for terminal in self.terminals)
        errors = {
            name: replace(error, channels=places[error.channels], sources=places[error.sources])
            for name, error in kept.items()
            if 2 * counts[name] == len(error.channels)
        }
        return replace(self, errors=errors)

    def ahead(self) -> Intake:
        """A copy, to take frames that may have to be given back. Taking replaces arrays and alters none."""
        return Intake(
            self.terminals, shallow_copy(self.presence), self.pattern, self.last, self.newest, self.errors
        )

    def parts_of(self, devices: set[str]) -> Mask:
        return np.tile(np.repeat([terminal.bus in devices for terminal in self.terminals], 2), 2)

    def take(self, frames: Frames) -> Rows:
        """Up to the first frame at which a part falls silent or is back."""
        z = np.ascontiguousarray(np.concatenate([frames.i, frames.v], axis=1, dtype=complex))
        if self._is_plain(z) and self.presence.take_all_present():
            self.last, z = z[-1].copy(), z * turns(z, self.pattern)
            self.newest = z[-1].copy()
            return Rows(frames.time_s, z, np.arange(len(z)), len(z), np.zeros(len(self.terminals), bool))
        frozen, parts = self._repeats(z), z.view(float)
        reported = np.abs(parts) < LARGEST_READING
        reported[:, 1::2] &= reported[:, ::2]
        if frozen.any():
            reported &= ~np.repeat(np.tile(frozen, 2), 2, axis=1)
        # An outage of the whole stream blames no device.
        places = np.flatnonzero(reported.any(axis=1))
        alike = self.presence.follow(frames.time_s[places], reported[places]) if len(places) else 0
        count, places = len(z) if alike == len(places) else int(places[alike - 1]) + 1, places[:alike]
        self.last, z = z[count - 1].copy(), np.where(reported, parts, np.nan)[places].view(complex)
        for error in self.errors.values():
            z = error.undone(z)
        if len(z):
            z = self._turned(z) if self.terminals[0].angles else z
            self.newest = z[-1].copy()
        return Rows(frames.time_s[places], z, places, count, frozen[count - 1])

    def level(self, frames: Frames, count: int, scale: float) -> Complexes:
        """(2n,): about the mean of the last `count` rows that `take` would give, times `scale`."""
        rows = np.concatenate((frames.i[-count:], frames.v[-count:]), axis=1)
        for error in self.errors.values():
            rows = error.undone(rows)
        z: Complexes = np.add.reduce(rows)
        volts = z[len(self.terminals) :]
        if cmath.isnan(along := complex(np.vdot(volts, self.pattern))):
            along = complex(np.vdot(np.nan_to_num(volts), self.pattern))
        z *= cmath.rect(scale / len(rows), cmath.phase(along))
        return z

    def _is_plain(self, z: Complexes) -> bool:
        """Whether these frames only need turning: none of their readings is missing, dead, frozen or wrong.

        Nearly all batches are so, and are so small that the number of calls decides their cost.
        """
        size = len(self.terminals)
        volts = z[:, size:]
        return (
            self.terminals[0].angles
            and not self.errors
            and np.count_nonzero(np.abs(z.view(float)) < LARGEST_READING) == 2 * z.size
            and np.count_nonzero(volts * self.pattern) == volts.size
            and not np.count_nonzero(volts[1:] == volts[:-1])
            and not np.count_nonzero(volts[0] == self.last[size:])
        )

    def _repeats(self, z: Complexes) -> Mask:
        """(rows, n): a PMU that repeats itself to the last digit, while others move, has nothing new."""
        size, same = len(self.terminals), z == np.vstack([self.last, z[:-1]])
        repeated = same[:, size:] & (z[:, size:] != 0) & (same[:, :size] | np.isnan(z[:, :size]))
        return np.asarray(repeated & ~repeated.all(axis=1, keepdims=True) & self.terminals[0].angles)

    def _turned(self, z: Complexes) -> Complexes:
        known = np.where(np.isfinite(z), z, 0)
        if not self.pattern.any():
            volts = known[:, len(self.terminals) :]
            self.pattern = volts[np.argmax(volts.any(axis=1))].copy()
        # A frame without any voltage of the pattern cannot be turned.
        turnable = (known[:, len(self.terminals) :] * self.pattern).any(axis=1, keepdims=True)
        return np.asarray(
            z
            * np.where(
                turnable | (z[:, len(self.terminals) :] == 0).all(axis=1, keepdims=True),
                turns(known, self.pattern),
                MISSING,
            )
        )

    def renew_pattern(self, ignored: Mask) -> None:
        """Takes in the voltages that have come alive, and drops the silent and `ignored` (4n,) ones."""
        size = len(self.terminals)
        volts = np.where(np.isfinite(self.newest[size:]), self.newest[size:], 0)
        pattern = np.where(np.abs(volts) > 2 * np.abs(self.pattern), volts, self.pattern)
        self.pattern = np.where((self.presence.silent | ignored)[2 * size :: 2], 0, pattern)
