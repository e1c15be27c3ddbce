"""Screens all pairs of buses, in closed form, for the one or two lines that could explain a residual.

Any change of a line a–b acts as an unexplained current from a to b, which moves the residual along e_a − e_b.
"""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._detection.residual import Residual
from streamid._estimation.likelihood.sparse import times_sparse
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.search.score_tests import quadratic

_SHORTLIST = 12
# Of two lines, one is known to the model or is among so many best single ones.
_BEST_SINGLES = 4
# The search for two lines starts with so many combinations, which is all of them up to 90 buses.
_MOST_COMBINATIONS = 400_000


def _shortlist(left: Reals) -> Indices:
    """The places of the lowest costs, best first."""
    last = min(_SHORTLIST, len(left)) - 1
    near = np.flatnonzero(left <= min(2 * abs(left.min()) + 50, np.partition(left, last)[last]))
    return near[np.argsort(left[near], kind="stable")[:_SHORTLIST]]


class PairScreen:
    """The cost that remains if an arbitrary current may flow between a pair of buses, for every pair."""

    def __init__(self, residual: Residual) -> None:
        self._topology = topology = residual.posterior.topology
        slots = topology.layout.slots
        self._ends = np.argwhere(np.triu(((slots >= 0)[:, None] & (slots >= 0)).any(axis=2), 1))
        self._near, self._far = slots[self._ends[:, 0]], slots[self._ends[:, 1]]
        self._phases, self._residual = (self._near >= 0) & (self._far >= 0), residual.whitened
        currents = residual.posterior.network.gathered(np.diag(1 / topology.level.conj()))
        self._directions = times_sparse(residual.whitening, currents)
        gram = self._directions.conj().T @ self._directions
        a, b = self._near[:, :, None], self._far[:, :, None]
        own = gram[a, a.mT] + gram[b, b.mT]
        ridge = np.eye(slots.shape[1]) * (1e-12 * own + 1e-300)
        self._curvature = own + ridge - gram[a, b.mT] - gram[b, a.mT]
        self._singly = self._left(self._curvature, self._residual)

    def _across(self, whitened: Complexes) -> Complexes:
        """(pairs, width, ...): the inner products of each pair's directions with vectors (n, ...)."""
        products = (self._directions.T @ whitened.conj()).conj()
        return np.asarray(products[self._near] - products[self._far])

    def _left(self, curvature: Complexes, residual: Complexes) -> Reals:
        gained = quadratic(curvature, self._across(residual), self._phases)[0]
        return np.asarray(np.linalg.norm(residual) ** 2 - gained)

    def _left_besides(self, pair: int) -> Reals:
        """The costs if a current may flow between this pair as well: an update of rank one per phase."""
        near, far = (ends[pair][self._phases[pair]] for ends in (self._near, self._far))
        taken = np.linalg.qr(self._directions[:, near] - self._directions[:, far])[0]
        overlap = self._across(taken)
        curvature = self._curvature - np.einsum("epk,eqk->epq", overlap, overlap.conj())
        left = self._left(curvature, self._residual - taken @ (taken.conj().T @ self._residual))
        left[pair] = np.inf
        return left

    def _line(self, pair: int) -> Edge:
        return Edge.line(self._topology.layout, *self._ends[pair])

    def best_lines(self) -> list[Edge]:
        return [self._line(pair) for pair in _shortlist(self._singly)]

    def best_twos(self) -> list[tuple[Edge, ...]]:
        """Each of the likeliest first lines is combined with every pair, then each line of the best results.

        That is repeated until the shortlist brings no new line.
        """
        topology, buses = self._topology, len(self._topology.layout.buses)
        is_first = np.isin(self._ends @ [buses, 1], topology.ends[~topology.is_shunt] @ [buses, 1])
        is_first[np.argpartition(self._singly, min(_BEST_SINGLES, len(is_first)) - 1)[:_BEST_SINGLES]] = True
        firsts = np.flatnonzero(is_first)[np.argsort(self._singly[is_first], kind="stable")]
        waiting = set(firsts[: max(_MOST_COMBINATIONS // len(is_first), _BEST_SINGLES)].tolist())
        tried, costs, best = set[int](), dict[tuple[int, int], float](), list[tuple[int, int]]()
        while waiting:
            for pair in sorted(waiting):
                left = np.where(is_first | is_first[pair], self._left_besides(pair), np.inf)
                for other in _shortlist(left).tolist():
                    costs.setdefault((min(pair, other), max(pair, other)), left[other])
            twos, tried = list(costs), tried | waiting
            best = [twos[k] for k in _shortlist(np.array(list(costs.values()))) if costs[twos[k]] < np.inf]
            waiting = (
                {pair for two in best for pair in two} - tried
                if not tried.issuperset(firsts.tolist())
                else set()
            )
        return [tuple(map(self._line, two)) for two in sorted(best)]
