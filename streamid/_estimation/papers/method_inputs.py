"""What every method is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field

from streamid._core.arrays import Complexes
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.records import Records
from streamid._network.elements import Line
from streamid._network.estimated import EstimatedNetwork


@dataclass(frozen=True)
class Inputs:
    """The readings z = (I, V) as they were measured, in amperes and volts.

    `sample` (rows, 2n) is a bounded, evenly spaced sample of the block means behind `moments`.
    `regression` is None where the impedance regression could not be run.
    """

    terminals: tuple[Terminal, ...]
    moments: Moments
    sample: Complexes
    regression: ImpedanceRegression | None
    settings: Settings
    reference: Records | None = None


@dataclass(frozen=True)
class Result:
    """`admittance` (n, n) is in siemens, over the terminals. A line may end at one of `hidden`."""

    admittance: Complexes
    estimated: EstimatedNetwork
    hidden: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def lines(self) -> list[Line]:
        return list(self.estimated.network.all(Line).values())
