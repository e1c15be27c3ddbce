"""A radial network as its meters see it: each line is the set of metered buses beyond it.

A set is a whole number with a bit per bus. Any two sets of one tree are disjoint, or one holds the other.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.caching import cached_property

_MOST_PARTS_PAIRED = 12


def members(subtree: int) -> list[int]:
    """
    >>> members(0b1010)
    [1, 3]
    """
    return [bus for bus, bit in enumerate(reversed(bin(subtree))) if bit == "1"]


def joined_neighbours(distance: Reals, buses: list[int], source: int) -> list[int]:
    """The fully branched tree that best has these distances (buses, buses), by neighbour joining.

    >>> path = np.abs(np.subtract.outer([0, 1, 3, 7], [0, 1, 3, 7])).astype(float)
    >>> sorted(map(members, joined_neighbours(path, [1, 2, 3], 0)))
    [[1], [1, 2, 3], [2], [2, 3], [3]]
    """
    nodes = [1 << bus for bus in (source, *buses)]
    distance, subtrees = distance[np.ix_([source, *buses], [source, *buses])], nodes[1:]
    everything = sum(subtrees)
    while len(nodes) > 3:
        total = distance.sum(axis=1)
        closeness = (len(nodes) - 2) * distance - total[:, None] - total
        np.fill_diagonal(closeness, np.inf)
        a, b = sorted(divmod(int(np.argmin(closeness)), len(nodes)))
        distance[a] = distance[:, a] = (distance[a] + distance[b] - distance[a, b]) / 2
        nodes[a] |= nodes.pop(b)
        distance = np.delete(np.delete(distance, b, axis=0), b, axis=1)
        subtrees.append(everything & ~nodes[a] if nodes[a] >> source & 1 else nodes[a])
    return list(dict.fromkeys([*subtrees, everything]))


def _unions(parts: list[int]) -> Iterator[int]:
    """The new lines that could group some of what meets at one node."""
    whole = sum(parts)
    yield from (*parts, whole, *(whole - part for part in parts))
    if len(parts) <= _MOST_PARTS_PAIRED:
        yield from (a + b for a, b in combinations(parts, 2))


@dataclass(frozen=True)
class Shape:
    """The lines of a tree, and `buses`, all but the source. The node at a line's far end goes by the line's
    set, and the source's node by 0."""

    subtrees: tuple[int, ...]
    buses: int

    @cached_property
    def parent(self) -> dict[int, int]:
        innermost: dict[int, int] = {}
        parent = {}
        for subtree in sorted(self.subtrees, key=int.bit_count, reverse=True):
            inside = members(subtree)
            parent[subtree] = innermost.get(inside[0], 0)
            innermost |= dict.fromkeys(inside, subtree)
        return parent

    @cached_property
    def children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {node: [] for node in (0, *self.subtrees)}
        for subtree, parent in self.parent.items():
            children[parent].append(subtree)
        return children

    def occupants(self, node: int) -> int:
        """The metered buses at a node; none at a hidden junction."""
        return (node or self.buses) - sum(self.children[node])

    def _parts(self, node: int) -> list[int]:
        return [*self.children[node], *(1 << bus for bus in members(self.occupants(node)))]

    def _new(self, subtrees: Iterable[int]) -> list[int]:
        return sorted(set(subtrees) - {0, *self.subtrees})

    def additions(self) -> list[int]:
        """The lines that could be added."""
        return self._new(subtree for node in self.children for subtree in _unions(self._parts(node)))

    def replacements(self, line: int, groups: Iterable[int] = ()) -> list[int]:
        """The lines that could be added only if this one were not there, and this one less the branches at
        its end that lie within one of `groups`."""
        around = [part for part in self._parts(self.parent[line]) if part != line]
        unions = _unions(around + self._parts(line))
        crossing = [subtree for subtree in unions if subtree & line not in (0, subtree, line)]
        fewer = [sum(part for part in self._parts(line) if part & ~group) for group in groups]
        return self._new(crossing + fewer)

    def changed(self, added: int | None = None, dropped: int | None = None) -> Shape:
        subtrees = [subtree for subtree in (*self.subtrees, added) if subtree and subtree != dropped]
        return Shape(tuple(sorted(subtrees)), self.buses)
