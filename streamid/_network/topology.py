"""Questions about a grid's graph: on a network's buses by name, and on arrays of ends for a search."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, shortest_path
from scipy.sparse.linalg import spsolve

from streamid._core.arrays import Indices, Mask, Reals
from streamid._network.elements import Element, Line, Source
from streamid._network.network import Network

Ends = tuple[str, str]
_NO_VOLTAGE = 1e-10  # rounding leaves less across a dead end


def source_bus(network: Network) -> str | None:
    return next((source.port.bus for source in network.all(Source).values()), None)


def joined_pairs(element: Element) -> list[Ends]:
    """The element's first bus with each of its others."""
    if isinstance(element, Line):
        return [(element.start.bus, element.end.bus)]
    first, *others = dict.fromkeys(element.buses)
    return [(first, other) for other in others]


def pairs_in_service(network: Network) -> list[Ends]:
    return [ends for element in network.elements if element.in_service for ends in joined_pairs(element)]


def breadth_first(lines: Iterable[Ends], start: str) -> Iterator[tuple[str, str, int]]:
    """Each bus that the lines join to `start`, nearest first: (the bus before, it, the line's place).

    >>> list(breadth_first([("b", "c"), ("b", "a"), ("x", "y")], "a"))
    [('a', 'b', 1), ('b', 'c', 0)]
    """
    touching = defaultdict(list)
    for index, (a, b) in enumerate(lines):
        touching[a].append((b, index))
        touching[b].append((a, index))
    queue, reached = [start], {start}
    for near in queue:
        for far, index in touching[near]:
            if far not in reached:
                reached.add(far)
                queue.append(far)
                yield near, far, index


def hops_from(network: Network, start: str) -> dict[str, int]:
    """The fewest elements in service between `start` and each bus that it reaches."""
    hops = {start: 0}
    for near, far, _ in breadth_first(pairs_in_service(network), start):
        hops[far] = hops[near] + 1
    return hops


class Islands:
    """The sets of buses that lines connect."""

    def __init__(self, lines: Iterable[Ends] = ()) -> None:
        self._leader: dict[str, str] = {}
        for ends in lines:
            self.join(ends)

    def of(self, bus: str) -> str:
        """A bus that stands for the island."""
        while (above := self._leader.get(bus, bus)) != bus:
            self._leader[bus] = self._leader.get(above, above)
            bus = above
        return bus

    def join(self, ends: Ends) -> bool:
        """False if the ends were connected already."""
        a, b = map(self.of, ends)
        self._leader[a] = b
        return a != b


def spanning_forest(lines: Iterable[Ends]) -> frozenset[Ends]:
    """The lines that close no loop with those before them."""
    return frozenset(filter(Islands().join, lines))


def _graph(count: int, ends: Indices, lengths: Reals | None = None) -> csr_array[np.float64]:
    weights = np.ones(len(ends)) if lengths is None else lengths.astype(np.float64)
    return csr_array((weights, (ends[:, 0], ends[:, 1])), shape=(count, count))


def hop_counts(count: int, ends: Indices) -> Reals:
    """(count, count): the fewest of the lines `ends` (lines, 2) between two nodes, or infinity."""
    return np.asarray(shortest_path(_graph(count, ends), directed=False, unweighted=True))


def joined_to(count: int, ends: Indices, starts: Indices) -> Mask:
    """(count,): the nodes that the lines join to any of `starts`."""
    island = connected_components(_graph(count, ends), directed=False)[1]
    return np.isin(island, island[starts])


def on_paths_between(count: int, ends: Indices, kept: Indices) -> Mask:
    """The lines that lie on some path from one `kept` bus to another, which passes no bus twice.

    They are those that carry current when the kept buses are held at different voltages, and no other draws
    any.

    >>> ends = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 3), (6, 7)])
    >>> on_paths_between(8, ends, np.array([0, 2])).tolist()
    [True, True, True, False, False, False, False, False]
    """
    rows = np.repeat(np.arange(len(ends)), 2)
    across = csr_array((np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), (len(ends), count))
    # Uneven figures, so that no bridge is balanced by chance.
    nodal = across.T @ diags_array(2 + np.cos(np.arange(len(ends)))) @ across
    is_held = np.isin(np.arange(count), kept)
    free = np.flatnonzero(~is_held & joined_to(count, ends, kept))
    volts = np.cos(np.arange(count)) * is_held
    volts[free] = spsolve(nodal[free][:, free].tocsc(), -(nodal @ volts)[free])
    return np.asarray(np.abs(across @ volts) > _NO_VOLTAGE)


def chords(count: int, ends: Indices, lengths: Reals) -> Mask:
    """(lines,): those that the shortest spanning tree leaves over. No two lines may have the same ends."""
    kept = minimum_spanning_tree(_graph(count, ends, lengths)).toarray()
    return np.asarray(kept[ends[:, 0], ends[:, 1]] + kept[ends[:, 1], ends[:, 0]] == 0)


def cut_off_by(ends: Indices, hops: Reals, source: int) -> Mask:
    """(lines, nodes): what each line alone joins to the side of `source`; `hops` is from `hop_counts`.

    >>> ends = np.array([[0, 1], [1, 2], [0, 2], [2, 3]])
    >>> np.argwhere(cut_off_by(ends, hop_counts(4, ends), 0)).tolist()
    [[3, 3]]
    """
    a, b = ends.T
    laplacian = np.zeros(hops.shape)
    np.add.at(laplacian, (np.append(a, b), np.append(b, a)), -1)
    laplacian -= np.diag(laplacian.sum(axis=1))
    # With each line as one ohm, a unit current through a bridge meets no other path: it puts all of
    # one side a whole volt above the other.
    together = np.isfinite(hops)
    volts = np.linalg.inv(laplacian + together)
    far, near = np.where(hops[source, a] <= hops[source, b], [b, a], [a, b])
    across, rows = volts[far] - volts[near], np.arange(len(a))
    above = across - across[rows, near][:, None] > 1 - 1e-7
    return np.asarray(above & together[far] & above[rows, far][:, None])
