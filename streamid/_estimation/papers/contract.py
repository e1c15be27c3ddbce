"""What every method is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from streamid._core.arrays import Complexes
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.records import Records


@dataclass(frozen=True)
class Inputs:
    """The readings z = (I, V) as they were measured, in amperes and volts.

    `sample` (rows, 2n) is a bounded, evenly spaced sample of the block means behind `moments`.
    `survey` is None where the impedance regression could not be run.
    """

    terminals: tuple[Terminal, ...]
    moments: Moments
    sample: Complexes
    regression: ImpedanceRegression | None
    settings: Settings
    reference: Records | None = None


class Branch(NamedTuple):
    """A line, with the standard deviation of its resistance and of its reactance if the method has one."""

    ends: tuple[str, str]
    z_ohm: complex
    deviation_ohm: float | None = None


@dataclass(frozen=True)
class Result:
    """`admittance` (n, n) is in siemens, over the terminals. A branch may end at one of `hidden`."""

    admittance: Complexes
    branches: list[Branch]
    hidden: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
