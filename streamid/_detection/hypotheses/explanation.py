"""One hypothesis for why frames have stopped fitting the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from streamid._core.arrays import Reals
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.readiness import MARGIN

# The penalty for each complex parameter that a hypothesis fits, so that the simplest adequate one wins.
PER_AMOUNT = 6.0
PER_CLOCK = PER_AMOUNT / 2  # an angle is one real parameter


class Cause(StrEnum):
    SWITCHING = "switching"
    CAPACITOR_ON = "capacitor_on"
    CAPACITOR_OFF = "capacitor_off"
    REGULATOR = "regulator"
    IMPEDANCE = "impedance"
    SHORT_CIRCUIT = "short_circuit"
    STRAY_CURRENT = "stray_current"
    SUPPLY = "supply"
    UNKNOWN = "unknown"
    CLOCK = "clock"
    VOLTAGE_GAIN = "voltage_gain"
    CURRENT_GAIN = "current_gain"
    FROZEN = "frozen"
    DEVICE = "device"
    SILENT = "silent"


SENSOR_CAUSES = frozenset({Cause.CLOCK, Cause.VOLTAGE_GAIN, Cause.CURRENT_GAIN, Cause.DEVICE})
PASSING_CAUSES = frozenset({Cause.SHORT_CIRCUIT, Cause.STRAY_CURRENT})


@dataclass(frozen=True)
class Explanation:
    """A fitted hypothesis: its squared whitened residual `cost`, and the `penalty` for its parameters.

    `posterior` is the network after the change, if the network changed. `amount` is the size to report: a
    relative change for a gain, ratio or impedance, radians for a clock, var for a capacitor, amperes for a
    fault. Where several devices are at fault, `amounts` has each one's.
    """

    cause: Cause
    cost: float
    penalty: float
    buses: tuple[int, ...]
    phases: tuple[int, ...] = ()
    amount: float = 0.0
    posterior: Posterior | None = None
    amounts: tuple[float, ...] = ()

    @property
    def total(self) -> float:
        return self.cost + self.penalty

    def by_device(self) -> Iterator[Explanation]:
        """A fault of sensors, as that of each."""
        for bus, amount in zip(self.buses, self.amounts or (self.amount,), strict=True):
            yield replace(self, buses=(bus,), amount=amount, amounts=())


def margin(cost: float, terminals: int) -> float:
    """By how much the best hypothesis must win.

    A fit that is poorer than noise allows is less able to choose.
    """
    return MARGIN * max(1, cost / terminals)


class Contest:
    """The hypotheses fitted so far. One that is sure to cost more than `hopeless` need not be fitted."""

    def __init__(self, hopeless: float, terminals: int) -> None:
        self.hopeless, self._terminals = hopeless, terminals
        self.found: list[Explanation] = []

    def enter(self, found: Iterable[Explanation]) -> None:
        for one in found:
            self.found.append(one)
            self.hopeless = min(self.hopeless, one.total + margin(one.total, self._terminals))


def contenders(
    least_costs: Reals, penalties: Reals, fitted: Callable[[int], Explanation | None], hopeless: float
) -> Iterator[tuple[int, Explanation]]:
    """Fits hypotheses by their numbers, but only those that could have the lowest cost or the lowest total.

    `least_costs` are lower bounds on their costs, and none is fitted whose bound is above `hopeless`.
    `fitted` gives None for one that the readings contradict.
    """
    cost = total = hopeless
    for k in np.argsort(least_costs, kind="stable").tolist():
        if least_costs[k] > total:
            return
        if (least_costs[k] <= cost or least_costs[k] + penalties[k] <= total) and (found := fitted(k)):
            cost, total = min(cost, found.cost), min(total, found.total)
            yield k, found
