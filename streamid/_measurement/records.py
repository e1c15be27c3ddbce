"""The utility's records: its model of a grid, and where each device is in it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from streamid._core.caching import cached_property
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

    @cached_property
    def fingerprint(self) -> str:
        """The same in every process for the same equipment and meters, and empty where there are none."""
        network, digest = self.network, hashlib.blake2b(digest_size=16)
        buses = [(bus.name, bus.nominal_v) for bus in network.buses]
        elements = [(element.kind.value, element) for element in network.elements]
        for part in _contents([buses, elements, network.equivalent, network.catalogue, self.meters]):
            digest.update(part)
        return digest.hexdigest() if self or self.meters else ""


def _contents(item: Any) -> Iterator[bytes]:
    """Values alone, so that no name of a class or a field shows in a fingerprint."""
    if item is None or isinstance(item, str | bool):
        yield f"{item!a},".encode()
    elif isinstance(item, int | float | complex | np.number):
        yield f"{complex(item)},".encode()
    elif isinstance(item, np.ndarray):
        yield f"{item.shape}".encode() + item.astype("<c16").tobytes()
    else:
        if is_dataclass(item):
            item = [getattr(item, each.name) for each in fields(item)]
        elif isinstance(item, Mapping | frozenset):
            item = sorted(item.items() if isinstance(item, Mapping) else item)
        yield b"["
        for each in item:
            yield from _contents(each)
        yield b"]"
