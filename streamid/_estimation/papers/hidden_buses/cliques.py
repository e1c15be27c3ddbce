"""A radial network with its hidden junctions, from the cliques that Kron reduction leaves in their place.

Every matrix here is a stack (1 + k, m, m): the estimate, and then the estimate moved by a small share of
each of its k independent errors. Whatever is computed from a stack thus brings its own variance, and
the tests for zeros and for proportional rows, which are exact in theory, become statistical.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.errors import UnsupportedError
from streamid._estimation.papers.matrices.eiv_map import Posterior, most_probable
from streamid._estimation.papers.matrix_lines import (
    all_pairs,
    junction_names,
    named_network,
    notes_on_misfit,
    reduced_matrix,
)
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import (
    Readings,
    require_angles,
    require_at_most,
    require_one_phase,
)

MOST_TERMINALS = 40
# Small enough for every formula to be linear in an error, and large enough to outlast rounding.
NUDGE = 1e-2
_FALSE_ALARM = 1e-6


def _variance(stack: Complexes) -> Reals:
    return np.asarray((np.abs(stack[1:] - stack[0]) ** 2).sum(axis=0) / NUDGE**2)


def cliques_of(joined: Mask) -> list[Indices]:
    """The nodes of each set of edges that hang together by triangles; all other edges form the forest.

    In the reduction of a tree these are the maximal cliques. Unlike a search for complete subgraphs, this
    keeps a clique whole when one of its weak edges is lost in the noise.

    >>> joined = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]], bool)
    >>> cliques_of(joined)
    [array([0, 1, 2])]
    """
    edges = np.argwhere(np.triu(joined, 1))
    closing = joined[edges[:, 0]] & joined[edges[:, 1]]
    touching = (edges[:, None, :, None] == edges[None, :, None, :]).any(axis=(2, 3))
    part = connected_components(touching & closing[:, edges].any(axis=2), directed=False)[1]
    return [np.unique(edges[part == k]) for k in np.unique(part[closing.any(axis=1)])]


def _disproportion(clique: Complexes, a: int, b: int) -> float:
    """How far rows a and b are from proportional outside their own columns; above 1 is beyond chance."""
    rest = np.setdiff1d(np.arange(clique.shape[1]), [a, b])
    if len(rest) < 2:
        return 0.0
    one, other = clique[:, a, rest], clique[:, b, rest]
    off = one * other.sum(axis=1, keepdims=True) - other * one.sum(axis=1, keepdims=True)
    off = off[:, 1:]  # they sum to zero
    errors = (off[1:] - off[0]) / NUDGE
    statistic = np.linalg.norm(np.linalg.lstsq(errors.T, off[0], rcond=1e-9)[0]) ** 2
    return float(statistic / gammainccinv(len(rest) - 1, _FALSE_ALARM))


def _star(clique: Complexes, a: int, b: int) -> tuple[Complexes, Complexes]:
    """The admittances (1 + k, 2) from a and b to their junction, and that junction's own entry of Y."""
    between = clique[:, a, b]
    outward = between[:, None] - clique[:, [a, b]].sum(axis=2) + clique[:, [a, b], [a, b]]
    arms = (outward.prod(axis=1) - between * outward.sum(axis=1))[:, None] / outward[:, ::-1]
    return arms, -arms.prod(axis=1) / between


@dataclass(frozen=True)
class Recovered:
    """Lines (count, 2) between nodes, of which the last `junctions` were inferred, and their stack of
    admittances (1 + k, count)."""

    ends: Indices
    admittances: Complexes
    junctions: int


def _significant(stack: Complexes) -> Mask:
    joined = np.abs(stack[0]) ** 2 > -np.log(_FALSE_ALARM) * _variance(stack)
    return np.asarray(joined & joined.T & ~np.eye(len(joined), dtype=bool))


def _siblings(clique: Complexes) -> tuple[int, int] | None:
    """Two nodes that hang on one junction by passive lines, if there are any."""
    joined, candidates = _significant(clique), []
    for a, b in combinations(range(clique.shape[1]), 2):
        if joined[a, b] and (joined[a] & joined[b]).any() and (score := _disproportion(clique, a, b)) < 1:
            arms = _star(clique[:1], a, b)[0]
            if (arms.real > arms.imag).all():
                sharpness = (np.abs(clique[0, a, b]) ** 2 / _variance(clique[:, a, b])).item()
                candidates.append((score > 0.6, -sharpness, a, b))
    return min(candidates)[2:] if candidates else None


def _with_junction(clique: Complexes, a: int, b: int) -> tuple[Complexes, Complexes]:
    """The arms of a and b, and the reduction to the other nodes and, last, their junction."""
    arms, own = _star(clique, a, b)
    rest = np.setdiff1d(np.arange(clique.shape[1]), [a, b])
    onward = (clique[:, a, rest] + clique[:, b, rest]) * (own / arms.sum(axis=1))[:, None]
    inner = np.zeros((len(clique), len(rest) + 1, len(rest) + 1), complex)
    inner[:, :-1, :-1] = (
        clique[:, rest[:, None], rest] + onward[:, :, None] * (onward / own[:, None])[:, None]
    )
    inner[:, -1, :-1] = inner[:, :-1, -1] = onward
    return arms, inner


def recover(stack: Complexes) -> Recovered:
    """Splits off the forest, takes a pair of siblings off each clique, and goes on with what is left.

    Only entries off the diagonal are read. A clique without siblings is no star, and stays as lines.
    """
    ends: list[tuple[int, int]] = []
    admittances: list[Complexes] = []
    size = count = stack.shape[1]
    waiting = [(stack, np.arange(size))]
    while waiting:
        stack, nodes = waiting.pop()
        joined = _significant(stack)
        for members in cliques_of(joined):
            clique = stack[:, members[:, None], members]
            if pair := _siblings(clique):
                joined[np.ix_(members, members)] = False
                arms, inner = _with_junction(clique, *pair)
                ends += [(nodes[members[end]], count) for end in pair]
                admittances += list(arms.T)
                waiting.append((inner, np.append(np.delete(nodes[members], pair), count)))
                count += 1
        for a, b in np.argwhere(np.triu(joined)):
            ends.append((nodes[a], nodes[b]))
            admittances.append(-stack[:, a, b])
    return Recovered(np.array(ends, int).reshape(-1, 2), np.array(admittances, complex).T, count - size)


def _stack(found: Posterior, misfit: float) -> Complexes:
    """What the noise does not account for, such as the current transformers' errors, widens the errors."""
    size = len(found.admittance)
    errors = solve_triangular(found.precision_root, np.eye(len(found.values))).T * max(misfit, 1) ** 0.5
    stack = np.zeros((1 + len(errors), size, size), complex)
    a, b = all_pairs(size).T
    stack[:, a, b] = stack[:, b, a] = -np.vstack([found.values, found.values + NUDGE * errors])
    return stack


def cliques(inputs: Inputs) -> Result:
    """Finds the junctions of three or more lines that have neither a meter nor a load."""
    require_angles(inputs)
    require_one_phase(inputs)
    readings = Readings.of(inputs)
    require_at_most(readings.size, MOST_TERMINALS)
    if inputs.regression and inputs.regression.unmetered_share:
        raise UnsupportedError("the currents do not add up, and it allows no load at buses without a meter")
    # Errors in variables is constrained least squares without the bias, and it has a covariance.
    reduced = most_probable(readings)
    misfit = reduced.misfit(readings.blocks)
    found = recover(_stack(reduced, misfit))
    if not len(found.ends):
        raise UnsupportedError("no entry of the admittance matrix stands out from the noise yet")
    hidden = junction_names(found.junctions, (terminal.bus for terminal in inputs.terminals))
    z_ohm = 1 / found.admittances
    estimated = named_network(readings, hidden, found.ends, z_ohm[0], np.sqrt(_variance(z_ohm) / 2))
    y = reduced_matrix(found.ends, found.admittances[0, :, None, None], readings.size)
    notes = readings.notes + notes_on_misfit(misfit)
    if len(found.ends) != readings.size + len(hidden) - 1:
        notes.append(
            "The lines do not form one tree: the grid is meshed, or the noise still hides some entries."
        )
    return Result(readings.on_all_terminals(y), estimated, hidden, {"misfit": misfit}, notes)
