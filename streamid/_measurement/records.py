"""The utility's records: its model of a grid, and where each device is in it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from streamid._network.network import Network


class Meter(NamedTuple):
    """A device reads the voltage at `bus`, and the current from there into an element, or else the injection.

    `bus` is spelt as the network has it, and `element` is a place in its `elements`.
    """

    device: str
    bus: str
    element: int | None = None


@dataclass(frozen=True, eq=False)
class Records:
    """A device that is not among the `meters` reads the injection at the bus of its own name."""

    network: Network = field(default_factory=Network)
    meters: tuple[Meter, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.network)
