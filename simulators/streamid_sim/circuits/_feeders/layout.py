"""A random tree of streets on a square lattice, so that no two of its lines cross."""

import numpy as np

from streamid_sim._types import Indices, Mask, Reals

_HEADINGS = (1, 1j, -1, -1j)
_TURN_CHANCE = 0.2


class Layout:
    """Bus 0 is the head, and a parent comes before its children. A line has the number of the bus it feeds.

    Attributes:
        places: x + j y, in steps of the lattice.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.parents, self.places = [-1, 0], [0j, 1 + 0j]
        # The substation keeps its other sides free.
        self._taken = {*self.places, -1, 1j, -1j}

    def grow(self, size: int, longest: int, preferred: int = 0) -> None:
        """Add streets until there are `size` buses, mostly from the first `preferred` buses."""
        pools = [list(range(1, preferred)), list(range(max(preferred, 1), len(self.places)))]
        while len(self.places) < size:
            pool = pools[0] if pools[0] and (not pools[1] or self._rng.random() < 0.85) else pools[1]
            drawn = int(self._rng.integers(len(pool)))
            before = len(self.places)
            self._street(pool[drawn], min(int(self._rng.integers(longest // 3, longest)) + 1, size - before))
            pools[1] += range(before, len(self.places))
            if len(self.places) == before:
                pool[drawn] = pool[-1]
                pool.pop()

    def _street(self, bus: int, length: int) -> None:
        heading = 0j
        for _ in range(length):
            free = [x for x in _HEADINGS if self.places[bus] + x not in self._taken]
            if not free:
                return
            if heading not in free or self._rng.random() < _TURN_CHANCE:
                heading = free[self._rng.integers(len(free))]
            self.parents.append(bus)
            self.places.append(self.places[bus] + heading)
            self._taken.add(self.places[-1])
            bus = len(self.places) - 1

    def beyond(self, amounts: Reals, cuts: frozenset[int] = frozenset()) -> Reals:
        """Each bus's amount and those of the buses that it feeds, short of the lines in `cuts`."""
        totals = amounts.tolist()
        for bus in range(len(totals) - 1, 0, -1):
            if bus not in cuts:
                totals[self.parents[bus]] += totals[bus]
        return np.array(totals)

    def along(self, amounts: Reals) -> Reals:
        """The sum of the amounts on the path from the head to each bus."""
        totals = amounts.tolist()
        for bus in range(1, len(totals)):
            totals[bus] += totals[self.parents[bus]]
        return np.array(totals)

    def zones(self, cuts: frozenset[int]) -> Indices:
        """For each bus, the nearest line of `cuts` on its way to the head, or 0."""
        zones = [0] * len(self.parents)
        for bus in range(1, len(zones)):
            zones[bus] = bus if bus in cuts else zones[self.parents[bus]]
        return np.array(zones)

    def dividing_lines(self, amounts: Reals, count: int, allowed: Mask) -> list[int]:
        """Up to `count` of the allowed lines, each of which best halves a part that the earlier ones left."""
        chosen: list[int] = []
        free = allowed.copy()
        while len(chosen) < count and free.any():
            cuts = frozenset(chosen)
            carried = self.beyond(amounts, cuts)
            smaller_part = np.minimum(carried, carried[self.zones(cuts)] - carried)
            chosen.append(int(np.where(free, smaller_part, -1).argmax()))
            free[chosen[-1]] = False
        return chosen
