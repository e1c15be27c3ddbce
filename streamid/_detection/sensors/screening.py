"""Marks readings as missing if they are out of range, or repeats from a frozen device."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Mask
from streamid._core.frames import MISSING

# Volts or amperes. Some sources mark a missing reading with a huge number.
LARGEST_READING = 1e9
_FRAMES_FOR_STUCK = 50


class Screen:
    """Screens frames. A PMU that repeats its V and I to the last digit, while others vary, is frozen."""

    def __init__(self, terminals: int, angles: bool) -> None:
        self._last, self._angles = np.full(2 * terminals, MISSING), angles
        self._frames, self._unchanged = 0, np.arange(terminals)

    @property
    def stuck(self) -> Mask:
        """The terminals whose current has had one value all along, other than zero, while others moved."""
        amperes = self._last[: len(self._last) // 2]
        stuck = np.zeros(len(amperes), bool)
        if self._frames >= _FRAMES_FOR_STUCK and 0 < len(self._unchanged) < len(amperes):
            stuck[self._unchanged] = amperes[self._unchanged] != 0
        return stuck

    def fresh(self, z: Complexes) -> tuple[Mask, Mask] | tuple[None, None]:
        """Marks what is unusable in frames (rows, 2n) as missing.

        Gives, per frame and terminal, whether there is a reading, and whether there was only a repeat; or
        neither, where every reading is there.
        """
        parts, size = z.view(float), z.shape[1] // 2
        volts, last, self._last = parts[:, 2 * size :: 2], self._last, z[-1].copy()
        if len(kept := self._unchanged):
            self._unchanged = kept[(z[:, kept] == (last if self._frames else z[0])[kept]).all(axis=0)]
            self._frames += len(z)
        if self._angles and ((volts[1:] == volts[:-1]).any() or (volts[0] == last[size:].real).any()):
            same = z == np.vstack([last, z[:-1]])
            repeated = same[:, :size] & same[:, size:] & (z[:, size:] != 0)
            repeated &= ~repeated.all(axis=1, keepdims=True)
        elif parts.min() > -LARGEST_READING and parts.max() < LARGEST_READING:
            return None, None
        else:
            repeated = np.zeros((len(z), size), bool)
        usable = (np.abs(parts) < LARGEST_READING).view(np.uint16) == 0x0101
        reported = usable[:, :size] & usable[:, size:]
        repeated &= reported
        reported &= ~repeated
        z[~np.tile(reported, 2)] = MISSING
        return reported, repeated
