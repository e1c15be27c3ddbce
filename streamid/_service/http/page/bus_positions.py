"""A place on the map for every bus of the records, whether or not they give it coordinates."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from streamid._network.network import Network
from streamid._network.topology import Ends, Islands, breadth_first

# A bus without coordinates is mostly a service drop, so it stays within this share of a usual line's length.
_DROP = 0.3
# No feeder spans more degrees than this, and none as few metres, feet or pixels.
_MOST_DEGREES = 2.0


def given_positions(network: Network) -> dict[str, complex]:
    """East + j north. Longitudes are shrunk so that shapes are kept. Empty unless two buses are apart."""
    given = {bus.name: complex(*bus.position) for bus in network.buses if bus.position}
    given = {bus: at for bus, at in given.items() if cmath.isfinite(at)}
    if len(set(given.values())) < 2:
        return {}
    at = np.array(list(given.values()))
    if max(np.ptp(at.real), np.ptp(at.imag)) < _MOST_DEGREES and abs(at.imag).max() < 85:
        shrink = math.cos(math.radians(at.imag.mean()))
        return {bus: complex(one.real * shrink, one.imag) for bus, one in given.items()}
    return given


def completed(
    given: Mapping[str, complex], buses: Sequence[str], pairs: Sequence[Ends]
) -> dict[str, complex]:
    """Buses between given ones are spread evenly, and those that lead to none fan out from their neighbour.

    >>> completed({"a": 0j, "c": 4j}, "abc", [("a", "b"), ("b", "c")])["b"]
    2j
    """
    neighbours: dict[str, dict[str, None]] = {bus: {} for bus in buses}
    for a, b in pairs:
        if a != b:
            neighbours[a][b] = neighbours[b][a] = None
    step = _DROP * usual_length(given, pairs)
    at, islands = dict(given), Islands(pairs)
    # An island without any coordinates goes in a row under the rest.
    corner = complex(min(one.real for one in at.values()), min(one.imag for one in at.values()))
    anchored = set(map(islands.of, at))
    for bus in buses:
        if islands.of(bus) not in anchored:
            anchored.add(islands.of(bus))
            at[bus] = corner + 6 * step * (len(at) - len(given) - 1j)
    at |= _interpolated(at, neighbours)

    # The empty name stands for all that is placed, so that one search starts from all of it.
    starts = [("", bus) for bus in at]
    children = defaultdict(list)
    for near, far, _ in breadth_first([*starts, *pairs], ""):
        children[near].append(far)
    queue = [(bus, *_widest_gap(bus, at, neighbours), step) for bus in at if bus in children]
    for bus, heading, width, length in queue:
        own = children.get(bus, [])
        for k, child in enumerate(own):
            angle = heading + width * ((k + 0.5) / len(own) - 0.5)
            at[child] = at[bus] + cmath.rect(length, angle)
            queue.append((child, angle, min(2 * width / len(own), math.pi), max(0.7 * length, step / 3)))
    return at


def usual_length(at: Mapping[str, complex], pairs: Sequence[Ends]) -> float:
    """The median of the lines that have one, or else the spacing of as many buses spread evenly."""
    lengths = [abs(at[a] - at[b]) for a, b in pairs if a in at and b in at and at[a] != at[b]]
    first = next(iter(at.values()))
    return median(lengths or [max(abs(one - first) for one in at.values()) / len(at) ** 0.5]) or 1.0


def _interpolated(
    at: Mapping[str, complex], neighbours: Mapping[str, Mapping[str, None]]
) -> dict[str, complex]:
    """Each bus on a path between placed ones, at the mean of its neighbours on such paths."""
    degree = {bus: len(own) for bus, own in neighbours.items() if bus not in at}
    leaves = [bus for bus, count in degree.items() if count == 1]
    for leaf in leaves:
        del degree[leaf]
        for other in neighbours[leaf].keys() & degree.keys():
            degree[other] -= 1
            if degree[other] == 1:
                leaves.append(other)
    if not degree:
        return {}
    row = {bus: k for k, bus in enumerate(degree)}
    entries = [(k, k, degree[bus]) for bus, k in row.items()]
    entries += [(k, row[other], -1) for bus, k in row.items() for other in neighbours[bus] if other in row]
    rows, columns, values = np.array(entries).T
    laplacian = coo_array((values.astype(complex), (rows, columns))).tocsc()
    pull = np.array([sum(at.get(other, 0j) for other in neighbours[bus]) for bus in row], complex)
    return dict(zip(row, map(complex, np.atleast_1d(spsolve(laplacian, pull))), strict=True))


def _widest_gap(
    bus: str, at: Mapping[str, complex], neighbours: Mapping[str, Mapping[str, None]]
) -> tuple[float, float]:
    """The direction and the usable width, in radians, of the most room between a bus's placed lines."""
    angles = sorted(
        cmath.phase(at[one] - at[bus]) for one in neighbours[bus] if at.get(one, at[bus]) != at[bus]
    )
    if not angles:
        return -math.pi / 2, math.tau
    width, start = max((b - a, a) for a, b in zip(angles, [*angles[1:], angles[0] + math.tau], strict=True))
    return start + width / 2, 0.8 * width
