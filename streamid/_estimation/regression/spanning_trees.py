"""Spanning trees read from the impedance regression."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.order_statistics import median
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.phase_layout import Layout

Pair = tuple[int, int]


def usual_impedance(regression: ImpedanceRegression) -> complex:
    """A rough impedance for a typical line, at the source's voltage level."""
    on = regression.regressors
    to_source = median(np.abs(regression.z_ohm[on, on] / regression.level[on] ** 2))
    return complex((1 + 1j) * (to_source / len(regression.layout.buses) ** 0.5 + 1e-12))


def spanning_tree(layout: Layout, source: int, distance: Reals, members: Mask) -> list[Pair]:
    """The (parent, child) pairs of the shortest tree in which each bus has every phase of its children."""
    has = layout.slots >= 0
    cost = np.where((has[:, None] >= has[None]).all(axis=2), np.nan_to_num(distance, nan=1e300), np.inf)
    waiting = members.copy()
    waiting[source] = False
    nearest, parent = cost[source].copy(), np.full(len(members), source)
    pairs = []
    while waiting.any():
        child = int(np.flatnonzero(waiting)[np.argmin(nearest[waiting])])
        pairs.append((int(parent[child]), child))
        waiting[child] = False
        parent[cost[child] < nearest] = child
        nearest = np.minimum(nearest, cost[child])
    return pairs


def between(gram: Complexes) -> Reals:
    """Squared distances from inner products."""
    own = gram.diagonal().real
    return np.asarray(own[:, None] + own - 2 * gram.real)


def by_bus(layout: Layout, pairs: Reals) -> Reals:
    """The mean of a figure on pairs of terminals (n, n) over the phases that two buses share."""
    slots = layout.slots
    shared = (slots[:, None] >= 0) & (slots[None] >= 0)
    return np.asarray(
        (pairs[slots[:, None], slots[None]] * shared).sum(axis=2) / np.maximum(shared.sum(axis=2), 1)
    )


def voltage_distances(regression: ImpedanceRegression) -> tuple[Reals, Mask]:
    """The distance between each two buses' rows of Z, and whether it is zero within the noise.

    The distance is the squared difference of the rows, each column weighted by its precision, less what noise
    contributes. It measures how differently the voltages respond to the loads, so it also places a bus
    without load, which has no column. It grows along every path of a radial grid, however the loads are
    correlated.
    """
    on = regression.regressors
    rows = regression.z_ohm[:, on] / regression.ratio[:, None]
    noise = between(regression.row_covariance / np.outer(regression.ratio, regression.ratio.conj()))
    covariance = regression.column_covariance[np.ix_(on, on)]
    weighted = between(rows / covariance.diagonal().real @ rows.conj().T)
    statistic = between(rows @ np.linalg.solve(covariance, rows.conj().T)) / np.maximum(noise, 1e-300)
    alike = by_bus(regression.layout, statistic) < gammainccinv(len(on), 1e-6)
    return by_bus(regression.layout, weighted - len(on) * noise), alike


def first_tree(regression: ImpedanceRegression) -> tuple[list[Pair], list[Pair]]:
    """The tree to start a search from, and apart from it the lines to dead ends.

    A dead end is a bus without load whose voltage is that of another bus.
    """
    layout = regression.layout
    distance, alike = voltage_distances(regression)
    has = layout.slots >= 0
    alike &= (has[:, None] >= has[None]).all(axis=2)
    bare = regression.bare
    members, dead_ends = ~bare, []
    for bus in sorted(np.flatnonzero(bare), key=lambda bus: -has[bus].sum()):
        twins = np.flatnonzero(alike[:, bus] & members)
        if twins.size:
            dead_ends.append((int(twins[np.argmin(distance[twins, bus])]), int(bus)))
        else:
            members[bus] = True
    return spanning_tree(layout, regression.source, distance, members), dead_ends
