"""How each bus is fed under the recorded states of the switches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from streamid._network.elements import Source
from streamid._network.network import Network
from streamid._network.topology import breadth_first, joined_pairs

_ABOVE_SOURCES = ""


class SupplyTree:
    """`above` has the bus and the element that feed each bus with supply, those nearest a source first."""

    def __init__(self, network: Network) -> None:
        edges = [
            (index, ends)
            for index, one in enumerate(network.elements)
            if one.in_service
            for ends in ([(_ABOVE_SOURCES, one.port.bus)] if isinstance(one, Source) else joined_pairs(one))
        ]
        walk = breadth_first((ends for _, ends in edges), _ABOVE_SOURCES)
        self.above = {far: (near, edges[place][0]) for near, far, place in walk}

    def upwards(self, bus: str) -> Iterator[tuple[str, int]]:
        while bus in self.above:
            bus, index = self.above[bus]
            yield bus, index

    def paths(self, buses: Sequence[str]) -> Iterator[tuple[str, str, list[int]]]:
        """To each bus from the nearest of them above it, or else from the first that has none above it.

        With the elements between the two.
        """
        fed, top = dict.fromkeys(bus for bus in buses if bus in self.above), None
        for bus in fed:
            start = next((near for near, _ in self.upwards(bus) if near in fed), top)
            if start is None:
                top = bus
                continue
            ours, theirs = ({index for _, index in self.upwards(end)} for end in (bus, start))
            yield start, bus, sorted(ours ^ theirs)
