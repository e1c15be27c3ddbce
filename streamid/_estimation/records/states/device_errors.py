"""The ways in which one device can read wrong, as changes of its channels that can be undone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import permutations

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask

# The share of a change that may be left over when it is taken for one kind of error.
_LEFT_OVER = 0.3


class Fault(StrEnum):
    CLOCK = "clock"
    VOLTAGE_GAIN = "voltage_gain"
    CURRENT_GAIN = "current_gain"
    REVERSED_CURRENT = "reversed_current"
    SWAPPED_PHASES = "swapped_phases"
    MISPLACED = "misplaced"
    DEVICE = "device"

    @property
    def is_exact(self) -> bool:
        """Whether undoing it gives back the very readings that the device should have had."""
        return self in (Fault.REVERSED_CURRENT, Fault.SWAPPED_PHASES)


@dataclass(frozen=True, eq=False)
class DeviceError:
    """The right readings of the `channels` are `factors` times those of the channels `sources`."""

    fault: Fault
    channels: Indices
    sources: Indices
    factors: Complexes

    @classmethod
    def scaling(cls, fault: Fault, channels: Indices, factors: Complexes | complex) -> DeviceError:
        return cls(fault, channels, channels, factors * np.ones(len(channels), complex))

    def undone(self, z: Complexes) -> Complexes:
        """Of frames (..., 2n)."""
        mended = z.copy()
        mended[..., self.channels] = z[..., self.sources] * self.factors
        return mended

    @property
    def size(self) -> float:
        return 2.0 if (self.sources != self.channels).any() else float(np.abs(self.factors - 1).max())

    @property
    def moves_voltages(self) -> bool:
        return bool((self.sources != self.channels)[len(self.channels) // 2 :].any())

    def cancels(self, earlier: DeviceError) -> bool:
        return earlier.then(self).size < _LEFT_OVER * earlier.size

    def then(self, later: DeviceError) -> DeviceError:
        """Both together, where the `later` was found in readings that had this one undone."""
        places = np.searchsorted(self.channels, later.sources)
        fault = self.fault if later.fault.is_exact or not self.fault.is_exact else later.fault
        return DeviceError(fault, self.channels, self.sources[places], later.factors * self.factors[places])


def wiring_errors(channels: Indices) -> list[DeviceError]:
    """Of a device whose `channels` are its currents and then its voltages."""
    count, currents = len(channels) // 2, np.arange(len(channels)) < len(channels) // 2
    flips = [currents, *(np.arange(len(channels)) == k for k in range(count) if count > 1)]
    errors = [
        DeviceError.scaling(Fault.REVERSED_CURRENT, channels, np.where(flip, -1 + 0j, 1)) for flip in flips
    ]
    for order in map(np.array, list(permutations(range(count)))[1:]):
        same = np.arange(count)
        for of_currents, of_voltages in ((order, order), (order, same), (same, order)):
            sources = channels[np.append(of_currents, count + of_voltages)]
            errors.append(
                DeviceError(Fault.SWAPPED_PHASES, channels, sources, np.ones(len(channels), complex))
            )
    return errors


def error_between(
    right: Complexes, read: Complexes, channels: Indices, present: Mask, left: Callable[[Complexes], float]
) -> DeviceError:
    """The simplest error that takes what a device should read to what it does. All are (2n,) but `channels`.

    `left` says how far any readings are from the right ones.
    """
    voltages, usable = channels >= len(right) // 2, present[channels]
    ratios: Complexes = np.asarray(
        np.where(usable, right[channels], 1) / np.where(usable, read[channels], 1), complex
    )
    turn = np.exp(1j * np.angle(ratios[voltages].sum()))
    forms = [
        min(wiring_errors(channels), key=lambda error: left(error.undone(read))),
        DeviceError.scaling(Fault.CLOCK, channels, turn),
        DeviceError.scaling(Fault.VOLTAGE_GAIN, channels, np.where(voltages, ratios, 1)),
        DeviceError.scaling(Fault.CURRENT_GAIN, channels, np.where(voltages, 1, ratios)),
    ]
    fitting = (error for error in forms if left(error.undone(read)) < _LEFT_OVER * left(read))
    return next(fitting, DeviceError.scaling(Fault.DEVICE, channels, ratios))
