"""The ratios of transformers and regulators, as a fit has them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Prior
from streamid._estimation.likelihood.structure import Topology

_LOOSER = 30
REGULATOR_REACH = 0.2
# Gains lie within their class, so their means pass this many deviations less often than a normal would.
_LEAST_DEVIATIONS = 4.5


def gain_prior(topology: Topology, mean: Complexes, deviation: Reals, widest_ohm: float) -> Prior:
    """On the gains (2n,). What those beyond a transformer have in common is its ratio's, and nearly free."""
    level = topology.level[: topology.layout.size]
    together = (level[:, None] == level) & (level != level[topology.layout.at(topology.source)[0]])
    common = np.kron(np.eye(2), together / np.maximum(together.sum(axis=1), 1)) * np.outer(mean, mean)
    return Prior(
        mean, np.asarray((np.eye(len(mean)) - (1 - 1 / _LOOSER) * common) / deviation, complex), widest_ohm
    )


def without_regulators(level: Complexes) -> Complexes:
    """The levels, with those that a regulator could reach from one nearer the source's made the same."""
    if (level == level[0]).all():
        return level
    return _joined(level, np.argsort(np.abs(level - 1), kind="stable"), REGULATOR_REACH)


def _joined(levels: Complexes, order: Indices, within: float) -> Complexes:
    levels = levels.copy()
    for place, k in enumerate(order):
        near = (other for other in levels[order[:place]] if abs(levels[k] / other - 1) < within)
        levels[k] = next(near, levels[k])
    return levels


def _too_low(network: Equations) -> Complexes:
    """(2, n): the factor by which the currents, and the voltages, say that each level is too high."""
    of_i, of_v = network.gains.reshape(2, -1)
    return np.array([np.sign(of_i.real) / of_i.conj(), of_v])


def _at_levels(network: Equations, level: Complexes) -> Equations:
    """The same equations, with the gains making up for other levels."""
    topology, size = network.topology, network.size
    factor, values = level / topology.level, network.values.copy()
    values[: 2 * size] *= np.append(1 / factor[:size].conj(), factor[:size])
    scale = np.abs(factor[topology.layout.slots[topology.ends[:, 0]].max(axis=1)]) ** 2
    values[2 * size :] *= np.where(topology.is_shunt, 1 / scale, scale)[np.nonzero(topology.has_term)[0]]
    charging_s = None if topology.charging_s is None else topology.charging_s / np.abs(factor) ** 2
    return Equations(replace(topology, level=level, charging_s=charging_s), values)


def relevelled(network: Equations, deviation: float) -> Equations | None:
    """The same equations, with what the gains at each voltage level have in common moved into the level.

    The regression's levels also hold the rise that capacitors cause at no load. A level that comes within
    the gains' `deviation` of another is no level of its own. None where there is nothing to move.
    """
    topology = network.topology
    levels, group = np.unique(topology.level, return_inverse=True)
    if len(levels) == 1:
        return None
    too_low, own = _too_low(network).mean(axis=0), group[: network.size]
    common: Complexes = np.array([too_low[own == k].mean() if k in own else 1 for k in range(len(levels))])
    moved = levels / common * common[own[topology.layout.at(topology.source)[0]]]
    moved = _joined(moved, np.argsort(np.abs(levels - 1), kind="stable"), deviation)
    base = without_regulators(moved)
    moved = base * np.abs(moved / base)  # a regulator does not turn the voltage
    return _at_levels(network, moved[group]) if np.abs(moved / levels - 1).max() > deviation / 10 else None


def gain_shifts(network: Equations) -> Reals:
    """(2, n): the share by which the currents' gains, and the voltages', say that each level is too high."""
    return np.log(np.abs(_too_low(network)))


def _clearest_cut(shifts: Reals, region: Mask, sides: Mask, deviation: float) -> Mask | None:
    """Of the `sides` (lines, n), the one that most clearly has a ratio to the rest of a `region` (n,)."""
    inside, outside = sides & region, ~sides & region
    counts = np.array([inside.sum(axis=1), outside.sum(axis=1)])
    steps = shifts @ (inside.T / np.maximum(counts[0], 1) - outside.T / np.maximum(counts[1], 1))
    # A ratio shows in the currents and the voltages alike, where a poor instrument transformer is in one.
    agreed = np.abs(steps[0] - steps[1]) < np.abs(steps.sum(axis=0)) / 2
    deviations = np.abs(steps.mean(axis=0)) * np.sqrt(counts.prod(axis=0) / region.sum()) / (deviation / 2)
    best = int(np.argmax(deviations * agreed))
    return np.asarray(inside[best]) if deviations[best] * agreed[best] > _LEAST_DEVIATIONS else None


def with_regulators(network: Equations, deviation: float) -> Equations | None:
    """The same equations with a ratio in each line beyond which the gains all lean one way, and in no other.

    The regression sees a regulator only where its ratio is far outside the instrument transformers' class,
    `deviation`. Given the tree, all the meters beyond it testify together. None where nothing changes.
    """
    topology, size = network.topology, network.size
    layout, bridges = topology.layout, topology.beyond[topology.beyond.any(axis=1)]
    if topology.ties or not len(bridges):
        return None
    base, sides = without_regulators(topology.level), bridges[:, layout.bus]
    shifts = np.log(np.abs(topology.level / base))[:size] - gain_shifts(network)
    regions = []
    for phase in range(layout.width):
        regions += [(layout.phase == phase) & (base == one) for one in np.unique(base[layout.phase == phase])]
    taps = np.zeros(len(base))
    for whole in regions:
        top = np.flatnonzero(whole)[np.argmin(topology.hops[topology.source][layout.bus[whole]])]
        waiting = [whole]
        while waiting and whole[:size].any():
            region = waiting.pop()
            cut = _clearest_cut(shifts, region[:size], sides[:, :size], deviation)
            if cut is None:
                taps[region] = shifts[:, region[:size]].mean()
            else:
                side = next(one for one in sides if np.array_equal((one & region)[:size], cut))
                waiting += [region & side, region & ~side]
        taps[whole] -= taps[top]
    level = base * np.exp(taps)
    same = (level[:, None] == level) == (topology.level[:, None] == topology.level)
    one_phase = layout.phase[:, None] == layout.phase
    return None if same[one_phase].all() else _at_levels(network, level)
