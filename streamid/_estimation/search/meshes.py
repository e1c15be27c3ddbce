"""A start for meshed grids: the passive network that best inverts the impedance regression.

Adding lines to a tree one at a time ends in wrong minima where loops are strong. This problem is convex.
"""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.spanning_trees import (
    Pair,
    by_bus,
    spanning_tree,
    usual_impedance,
    voltage_distances,
)
from streamid._estimation.search.nonnegative_quadratic import least_nonnegative

_NEIGHBOURS = 6
_CORRELATED = 4
_BUSES_PER_ROUND = 150
# More than a feeder has. Those that are not there are cheap to drop, and a missing one is hard to find.
_LOOPS_PER_BUS = 0.06


def _passive_fit(across: Complexes, v: Complexes, i: Complexes) -> Complexes:
    """The admittances, with g ≥ 0 and b ≤ 0, for which i is nearest acrossᵀ diag(y) across v."""
    drops = across @ v
    curvature = (across @ across.T) * (drops.conj() @ drops.T)
    slope = (drops.conj() * (across @ i)).sum(axis=1)
    scale = 1 / np.sqrt(curvature.diagonal().real + 1e-300)
    curvature = curvature * np.outer(scale, scale)
    real = np.block([[curvature.real, curvature.imag], [-curvature.imag, curvature.real]])
    real += 1e-11 * np.eye(len(real))
    g, minus_b = least_nonnegative(real, np.append(slope.real * scale, -slope.imag * scale)).reshape(2, -1)
    return np.asarray((g - 1j * minus_b) * scale)


def _one_phase(
    regression: ImpedanceRegression, phase: int, members: Indices, pairs: Indices, allowed: Mask, rounds: int
) -> tuple[Indices, Complexes]:
    """One phase taken as a grid of its own: the pairs of buses tried, and their admittances.

    Each of the further `rounds` adds the pairs between which current is left unexplained.
    """
    layout = regression.layout
    slot = layout.slots[:, phase]
    on = regression.regressors[layout.phase[regression.regressors] == phase]
    weight = inverse_root(regression.column_covariance[np.ix_(on, on)]).T
    v = regression.z_ohm[:, on] / regression.ratio[:, None] @ weight
    i = np.zeros_like(v)
    i[on] = regression.level[on, None].conj() * weight
    i[slot[regression.source]] = -i.sum(axis=0)
    members = members[slot[members] >= 0]
    pairs = pairs[np.isin(pairs, members).all(axis=1)]
    y = np.zeros(len(pairs), complex)
    for rounds_left in range(rounds, -1, -1):
        pairs = pairs[allowed[pairs[:, 0], pairs[:, 1]]]
        across = np.zeros((len(pairs), layout.size), complex)
        across[np.arange(len(pairs))[:, None], slot[pairs]] = 1, -1
        y = _passive_fit(across, v, i)
        if rounds_left:
            # A long tie joins buses that are not neighbours; the current it carries is left unexplained.
            left = (i - across.T @ (y[:, None] * (across @ v)))[slot[members]]
            score = left @ v[slot[members]].conj().T
            score = np.abs(score.diagonal()[:, None] + score.diagonal() - score - score.T)
            gram = (v @ v.conj().T)[np.ix_(slot[members], slot[members])].real
            score /= np.sqrt(np.abs(gram.diagonal()[:, None] + gram.diagonal() - 2 * gram) + 1e-300)
            more = members[np.argsort(-score, axis=1)[:, :_CORRELATED]]
            more = np.column_stack([np.repeat(members, more.shape[1]), more.ravel()])
            pairs = np.unique(
                np.vstack([pairs[y != 0], np.sort(more[more[:, 0] != more[:, 1]], axis=1)]), axis=0
            )
    return pairs, y


def lines_of_the_inverse(regression: ImpedanceRegression) -> dict[Pair, complex]:
    """The strongest entries of Y = Z⁻¹ as lines: a spanning tree, and the strongest of the rest.

    Y is sparse, so this is right at once where Z is known well. It is empty unless every bus has a load.
    """
    layout, on, feeding = regression.layout, regression.regressors, regression.layout.at(regression.source)
    if len(on) + len(feeding) < layout.size:
        return {}
    z_ohm = (regression.z_ohm / np.outer(regression.level, regression.level.conj()))[np.ix_(on, on)]
    into = np.zeros((layout.size, len(on)))
    columns = np.arange(len(on))
    into[on, columns] = 1
    into[layout.slots[regression.source, layout.phase[on]], columns] = -1
    y = into @ np.linalg.pinv((z_ohm + z_ohm.T) / 2) @ into.T
    own = np.abs(y.diagonal()) + 1e-300
    strength = by_bus(layout, (y.imag - y.real) / np.sqrt(np.outer(own, own)))
    tree = spanning_tree(layout, regression.source, -strength, np.ones(len(strength), bool))
    pairs = [(min(pair), max(pair)) for pair in tree]
    rest = np.triu(strength, 1)
    rest[tuple(np.transpose(pairs))] = 0
    strongest = np.argsort(-rest, axis=None, kind="stable")[: max(int(_LOOPS_PER_BUS * len(rest)), 1)]
    pairs += [divmod(k, len(rest)) for k in strongest.tolist() if rest.flat[k] > 0]
    members, allowed = np.arange(len(strength)), np.ones(strength.shape, bool)
    return _fitted_lines(regression, members, np.array(pairs), allowed, tree, rounds=0)


def passive_lines(regression: ImpedanceRegression, tree: list[Pair]) -> dict[Pair, complex]:
    """Lines among the buses of the tree, with impedances at the source's level; more than there are."""
    members = np.unique(tree)
    distance = voltage_distances(regression)[0][np.ix_(members, members)]
    np.fill_diagonal(distance, np.inf)
    nearest = members[np.argsort(distance, axis=1)[:, : min(_NEIGHBOURS, len(members) - 1)]]
    near = np.column_stack([np.repeat(members, nearest.shape[1]), nearest.ravel()])
    pairs = np.unique(np.sort(np.vstack([near, tree]), axis=1), axis=0)
    # A bus without load fixes no scale for its lines, which would vanish if its neighbours could be joined.
    adjacent = np.zeros((len(regression.layout.buses),) * 2, bool)
    adjacent[tuple(np.transpose(tree))] = True
    adjacent |= adjacent.T
    reached = adjacent
    while not (
        (further := reached | (reached[:, regression.bare] @ adjacent[regression.bare])) == reached
    ).all():
        reached = further
    rounds = 1 + len(members) // _BUSES_PER_ROUND
    return _fitted_lines(regression, members, pairs, adjacent | ~reached, tree, rounds)


def _fitted_lines(
    regression: ImpedanceRegression,
    members: Indices,
    pairs: Indices,
    allowed: Mask,
    tree: list[Pair],
    rounds: int,
) -> dict[Pair, complex]:
    """Those of the pairs that the passive fit keeps, and as much of the tree as joins them up."""
    found: dict[Pair, complex] = {}
    for phase in np.unique(regression.layout.phase[regression.regressors]):
        for (a, b), y in zip(*_one_phase(regression, phase, members, pairs, allowed, rounds), strict=True):
            if abs(y) > abs(found.get((a, b), 0)):
                found[int(a), int(b)] = complex(y)
    strongest = np.zeros(len(regression.layout.buses))
    for pair, y in found.items():
        strongest[list(pair)] = np.maximum(strongest[list(pair)], abs(y))
    lines = {pair: 1 / y for pair, y in found.items() if abs(y) > 0.02 * strongest[list(pair)].min()}
    part = np.arange(len(strongest))
    for a, b in [*lines, *tree]:
        if part[a] != part[b]:
            part[part == part[b]] = part[a]
            lines.setdefault((min(a, b), max(a, b)), usual_impedance(regression))
    return lines
