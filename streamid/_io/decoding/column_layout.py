"""Which columns hold which phasor, and the arithmetic from those columns to frames."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, MISSING, Frames, Terminal, check_kinds, in_order

# Historians mark a bad value with the largest float, whose square would overflow the moments.
# The engine's own screening cuts at the same size.
LARGEST_READING = 1e9
# What historians and loggers write for "no value": rows of nines, and the ends of 16-bit integers.
_SENTINELS = np.array([9999, 9999.9, 9999.99, 9999.999, 99_999, 99_999.9, 999_999, 9_999_999, 99_999_999])
_SENTINELS = np.concatenate([_SENTINELS, -_SENTINELS, [-32_768, 65_535]])
_ANGLE_SENTINELS = (-999, 999, -999.9, 999.9, -999.99, 999.99)
_CELLS_IN_CACHE = 8192

Quantity = Literal["v", "i"]
Power = Literal["p", "q"]
QUANTITY_NAMES: dict[Quantity, str] = {"v": "voltage", "i": "current"}


class NamesError(InputError):
    """The columns' names do not say enough, which a channel map can mend."""


def sentinels(values: Reals, is_angle: Mask, is_energy: Mask) -> Mask:
    """Which of a file's numbers, (rows, columns) in its own units, stand for a missing reading."""
    found = np.zeros(values.shape, bool)
    sizes = np.fmax(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    for columns, marks in ((sizes >= 9999, _SENTINELS), (is_angle & (sizes >= 999), _ANGLE_SENTINELS)):
        if columns.any():
            found[:, columns] |= np.isin(values[:, columns], marks)
    # A register counts through every positive number.
    found[:, is_energy] &= values[:, is_energy] < 0
    return found


class Channel(NamedTuple):
    """One phasor of a source. The currents of one terminal add up after `scale`.

    A smart meter's channels name their one column twice. Those of its current are each a `power`, P or Q,
    for which a channel map may state the `unit`.
    """

    terminal: Terminal
    quantity: Quantity
    magnitude: str
    angle: str
    scale: float = 1.0
    power: Power | None = None
    unit: str = ""


class VoltageOnly(Terminal):
    """A terminal whose source has no channel for its current. It equals the plain one.

    Its NaN currents alone would look like a gap, so a batch names such terminals to its reader.
    """

    __slots__ = ()


class ActiveOnly(Terminal):
    """As `VoltageOnly`, for a smart meter whose source has P and no Q."""

    __slots__ = ()


def no_reactive_power(terminal: Terminal) -> InputError:
    return InputError(f"smart meter {str(terminal)!r} has no Q, which every method but records needs")


def no_current(terminal: Terminal) -> InputError:
    """The refusal of the methods that need every current."""
    return InputError(
        f"terminal {str(terminal)!r} has no current; where nothing is connected, give a current of zero"
    )


class Layout:
    """A set of channels that gives every terminal a voltage and, if it `needs_currents`, a current.

    Only a layout that `sums_voltages` may have several for a terminal.
    """

    def __init__(
        self, channels: Iterable[Channel], *, needs_currents: bool = True, sums_voltages: bool = False
    ) -> None:
        channels = tuple(channels)
        self.terminals = in_order(channel.terminal for channel in channels)
        if len(self.terminals) > MAX_TERMINALS:
            raise InputError(
                f"{len(self.terminals)} terminals are more than the limit of {MAX_TERMINALS} per grid"
            )
        check_kinds(self.terminals)
        phased = {terminal.bus for terminal in self.terminals if terminal.phase}
        for terminal in self.terminals:
            if not terminal.phase and terminal.bus in phased:
                raise InputError(f"bus {terminal.bus!r} has both phases and a single-phase equivalent")

        sums: dict[tuple[Quantity, Terminal], list[Channel]] = {
            (quantity, terminal): [] for quantity in QUANTITY_NAMES for terminal in self.terminals
        }
        for channel in channels:
            sums[channel.quantity, channel.terminal].append(channel)
        for (quantity, terminal), terms in sums.items():
            if not terms and quantity == "v":
                raise NamesError(f"terminal {str(terminal)!r} has no voltage")
            if not terms and needs_currents:
                raise no_current(terminal)
            if quantity == "v" and len(terms) > 1 and not sums_voltages:
                raise InputError(
                    f"terminal {str(terminal)!r} has {len(terms)} voltages, and can have only one"
                )

        self.terminals = tuple(_marked(t, sums["i", t], needs_currents) for t in self.terminals)
        self._needs_currents = needs_currents
        self.channels = tuple(channel for terms in sums.values() for channel in terms)
        self.columns = tuple(c.magnitude for c in self.channels) + tuple(c.angle for c in self.channels)
        self._scale = np.array([channel.scale for channel in self.channels])
        self._scaled = bool((self._scale != 1).any())
        self.angle_columns = {channel.angle for channel in self.channels if channel.terminal.angles}
        self._given = np.array([bool(terms) for terms in sums.values()])
        self._first_terms = np.cumsum([0, *map(len, sums.values())])[:-1][self._given]
        self._meters = np.flatnonzero([not terminal.angles for terminal in self.terminals])
        self._without_q = np.array([isinstance(self.terminals[k], ActiveOnly) for k in self._meters], bool)
        self._of_meters = np.flatnonzero([not channel.terminal.angles for channel in self.channels])
        self._is_q = np.array([self.channels[k].power == "q" for k in self._of_meters], bool)
        # A power has a sign, and a magnitude has none.
        self._lowest = np.array([-LARGEST_READING if channel.power else 0.0 for channel in self.channels])

    def impossible(self, values: Reals) -> Mask:
        """(rows, channels): where `values`, as for `frames`, has a negative magnitude or a huge number."""
        count, huge = len(self.channels), (values >= LARGEST_READING) | (values <= -LARGEST_READING)
        return np.asarray((values[:, :count] < self._lowest) | huge[:, :count] | huge[:, count:])

    def frames(self, time_s: Reals, values: Reals) -> Frames:
        """Frames from `values`, (rows, columns): the magnitudes in V and A, then the angles in degrees."""
        count, size = len(self.channels), len(self.terminals)
        magnitude = values[:, :count]
        phasors = _rectangular(magnitude, values[:, count:])
        if not -LARGEST_READING < values.min(initial=0) <= values.max(initial=0) < LARGEST_READING:
            usable = np.abs(values) < LARGEST_READING
            phasors[~(usable[:, :count] & usable[:, count:])] = MISSING
        if (negative := magnitude < self._lowest).any():
            phasors[negative] = MISSING
            magnitude = np.where(negative, np.nan, magnitude)
        if self._scaled:
            phasors *= self._scale
        if self._meters.size:
            # Part by part, since complex arithmetic would spread a missing Q to P.
            own = magnitude[:, self._of_meters]
            own = np.where(np.abs(own) < LARGEST_READING, own, np.nan) * self._scale[self._of_meters]
            phasors.real[:, self._of_meters] = np.where(self._is_q, 0, own)
            phasors.imag[:, self._of_meters] = np.where(self._is_q, -own, 0)
        if count > len(self._first_terms):
            phasors = np.add.reduceat(phasors, self._first_terms, axis=1)
        if not self._given.all():
            given, phasors = phasors, np.full((len(phasors), 2 * size), MISSING)
            phasors[:, self._given] = given
        if self._meters.size:
            volts = phasors.real[:, self._meters]
            # A meter without voltage is dead or cut off, and its power says nothing about a current.
            amperes, live = phasors[:, size + self._meters], np.where(volts > 0, volts, np.nan)
            amperes.real /= live
            amperes.imag /= np.where(self._without_q, np.nan, live)
            lacking = np.isnan(amperes if self._needs_currents else amperes.real)
            phasors[:, size + self._meters] = np.where(lacking, MISSING, amperes)
            phasors[:, self._meters] = np.where(np.isnan(volts), MISSING, volts)
        return Frames(time_s, self.terminals, phasors[:, :size], phasors[:, size:])


def _rectangular(magnitude: Reals, degrees: Reals) -> Complexes:
    """By the tangent of half the angle, which NumPy vectorises as it does not the sine and the cosine."""
    phasors = np.empty(magnitude.shape, complex)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(phasors), step := _CELLS_IN_CACHE // len(phasors.T) + 1):
            rows = slice(start, start + step)
            tangent = np.tan(degrees[rows] * (np.pi / 360))
            size_plus_real = 2 * magnitude[rows] / (1 + tangent * tangent)
            phasors.real[rows], phasors.imag[rows] = (
                size_plus_real - magnitude[rows],
                size_plus_real * tangent,
            )
    return phasors


def _marked(terminal: Terminal, currents: list[Channel], needs_currents: bool) -> Terminal:
    powers = {channel.power for channel in currents}
    if powers == {"q"}:
        raise InputError(f"smart meter {str(terminal)!r} has Q but no P")
    if powers == {"p"}:
        if needs_currents:
            raise no_reactive_power(terminal)
        return ActiveOnly(*terminal)
    return terminal if currents else VoltageOnly(*terminal)
