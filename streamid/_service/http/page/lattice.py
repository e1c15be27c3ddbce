"""Places buses on a lattice, as a one-line diagram: the trunk along a row, and laterals beside it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

from streamid._core.frames import Terminal, in_order
from streamid._core.messages import Pair

Place = tuple[int, int]  # column, row

_LEAST_COLUMNS = 16


@lru_cache(maxsize=16)
def placed(buses: frozenset[str], tree: frozenset[Pair], source: str | None) -> Mapping[str, Place]:
    """A bus is one column beyond its parent. No two lines cross, if each turns in its parent's column.

    >>> dict(placed(frozenset("1234"), frozenset({("1", "2"), ("2", "3"), ("2", "4")}), "1"))
    {'1': (0, 0), '2': (1, 0), '3': (2, 0), '4': (2, 1)}
    """
    order = [terminal.bus for terminal in in_order(map(Terminal, buses))]
    rank = {bus: k for k, bus in enumerate(order)}
    neighbours = defaultdict(list)
    for a, b in sorted(tree, key=lambda ends: (rank[ends[0]], rank[ends[1]])):
        neighbours[a].append(b)
        neighbours[b].append(a)

    places: dict[str, Place] = {}
    for root in sorted(order, key=lambda bus: bus != source):
        if root not in places and root in neighbours:
            island = _branch(root, _children(root, neighbours), sides=(1, -1))
            shift = _first_free_row(places) - min(row for _, row in island.values())
            places |= {bus: (column, row + shift) for bus, (column, row) in island.items()}

    top, width = _first_free_row(places), max([_LEAST_COLUMNS, *(c + 1 for c, _ in places.values())])
    alone = [bus for bus in order if bus not in places]
    places |= {bus: (k % width, top + k // width) for k, bus in enumerate(alone)}
    return {bus: places[bus] for bus in order}


def _first_free_row(places: Mapping[str, Place]) -> int:
    return max((row + 1 for _, row in places.values()), default=0)


def _children(root: str, neighbours: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Each bus's children, the one that leads furthest first."""
    children: dict[str, list[str]] = {}
    reached = [root]
    for bus in reached:
        children[bus] = [other for other in neighbours[bus] if other not in children]
        reached += children[bus]
    reach: dict[str, int] = {}
    for bus in reversed(reached):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    return children


def _branch(root: str, children: Mapping[str, list[str]], sides: Iterable[int] = (1,)) -> dict[str, Place]:
    """The longest path from `root` along row 0, and each lateral on the side where it stays closest."""
    path = [root]
    while children[path[-1]]:
        path.append(children[path[-1]][0])
    places = {bus: (column, 0) for column, bus in enumerate(path)}
    depths = {side: [0] * len(path) for side in sides}
    # From the far end back, so that a lateral leaves the path in front of all that it has to clear.
    for column in reversed(range(len(path))):
        for child in reversed(children[path[column]][1:]):
            lateral = _branch(child, children)
            span = slice(column + 1, column + 2 + max(along for along, _ in lateral.values()))
            side = min(depths, key=lambda side: max(depths[side][span]))
            depth, offset = depths[side], 1 + max(depths[side][span])
            for bus, (along, out) in lateral.items():
                places[bus] = (column + 1 + along, side * (offset + out))
                for taken in (column + along, column + 1 + along):  # by the line to the bus, and by the bus
                    depth[taken] = max(depth[taken], offset + out)
    return places
