"""How wrong a utility's records usually are. Each figure is a standard deviation, as a share of the value."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes
from streamid._network.elements import Line
from streamid._network.sequences import self_less_mutual

# Of one line: its length, its conductor, its spacing, its return path, and each entry of its matrix alone.
_LENGTH, _RESISTANCE, _REACTANCE, _EARTH_RETURN, _ENTRY = 0.18, 0.08, 0.04, 0.12, 0.02
# Of all lines together: how lengths were taken from the map, the conductors' temperature, and the soil.
_COMMON_LENGTH, _COMMON_RESISTANCE, _COMMON_EARTH_RETURN = 0.15, 0.06, 0.1
COMMON_FACTORS = ("length", "resistance", "earth resistance", "earth reactance")
CHARGING = 0.3
CAPACITOR = 0.06  # banks are built to between 0 and 10 % over their rating
TRANSFORMER_RESISTANCE, TRANSFORMER_REACTANCE = 0.15, 0.08  # nameplates are often copied from a like unit
FIXED_TAP = 0.015
REGULATOR_TAP = 0.05  # the records' position is that of another day's load
# Models often give the grid above as infinitely strong. Its impedance is taken to be uncertain by half, and
# by enough to drop the voltage this much under the recorded load.
SOURCE, SOURCE_DROP = 0.5, 0.04
LOAD_EXPONENT = 0.7  # of the voltage, in all loads' P and in their Q; not a share
# Of a load's power at any time: in proportion, in Q alone against its size, and of all loads together.
LOAD, LOAD_REACTIVE, COMMON_LOAD, COMMON_LOAD_REACTIVE = 0.35, 0.2, 0.6, 0.2
# Beyond so many deviations a correction's cost grows only as its logarithm: a wrong conductor is possible.
HEAVY_TAIL = 3.0


def _earth_return(line: Line, share: float) -> list[Complexes]:
    """The part that all conductors share, which leaves the positive sequence as it is."""
    size, positive = len(line.z_ohm), self_less_mutual(line.z_ohm)
    mutual_ohm = share * max(abs(np.trace(line.z_ohm) / size - positive), 0.3 * abs(positive))
    # The zero sequence is commonly three times the positive, so the mutual impedance two thirds of it.
    spread = np.full((size, size), mutual_ohm if line.has_zero_sequence else abs(positive) / 2, complex)
    return [spread, 1j * spread] if size > 1 else [0 * spread, 0 * spread]


def common_errors(line: Line) -> Complexes:
    """(4, conductors, conductors): what one deviation of each of `COMMON_FACTORS` adds to its impedance."""
    scaled = [_COMMON_LENGTH * line.z_ohm, _COMMON_RESISTANCE * line.z_ohm.real]
    return np.array([*scaled, *_earth_return(line, _COMMON_EARTH_RETURN)], complex)


def own_errors(line: Line) -> Complexes:
    """(errors, conductors, conductors): one deviation of each independent error of this line alone."""
    z, size = line.z_ohm, len(line.z_ohm)
    rows, columns = np.triu_indices(size)
    entries = np.zeros((len(rows), size, size), complex)
    entries[np.arange(len(rows)), rows, columns] = entries[np.arange(len(rows)), columns, rows] = 1
    entries *= _ENTRY * abs(self_less_mutual(z))
    scaled = [_LENGTH * z, _RESISTANCE * z.real, 1j * _REACTANCE * z.imag]
    return np.array([*scaled, *_earth_return(line, _EARTH_RETURN), *entries, *(1j * entries)], complex)
