"""The topologies one move away from a fitted one, each scored without a fit of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood.equations import Equations, positive_sequence
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.structure import GROUND, Edge, Topology, Wiring

# The chance that noise alone adds an element to a model at one refresh.
SPURIOUS = 1e-6
_MOST_FAR_TERMS = 560
# Candidates are scored so many at a time that each array of them takes about 4 MB.
_MOST_ENTRIES = 250_000
LONGEST_LINE_REACHES = 5


class Move(NamedTuple):
    """An element added, one dropped, or both; `improvement` is the fall in cost, net of the penalties."""

    improvement: float
    added: Edge | None
    value: complex
    dropped: int | None

    def applied(self, network: Equations) -> Equations:
        if self.added is not None:
            topology = network.topology
            if topology.ties and not self.added.is_shunt:
                network = network.on(topology.as_ties([self.added]))
            network = network.with_element(self.added, self.value)
        return network if self.dropped is None else network.without(self.dropped)


def penalty(wiring: Wiring, chance: float = SPURIOUS) -> Reals:
    """The fall in cost that noise gives each element with at most this chance over all the pairs."""
    buses = len(wiring.layout.buses)
    by_terms = gammainccinv(np.arange(1, 7), chance / (buses * (buses + 1) / 2))
    return np.asarray(by_terms[wiring.has_term.sum(axis=1) - 1])


def quadratic(matrices: Complexes, vectors: Complexes, present: Mask) -> tuple[Reals, Complexes]:
    """vᴴ M⁻¹ v and M⁻¹ v over a batch, on the entries that are present."""
    inside = present[..., :, None] & present[..., None, :]
    vectors = vectors * present
    if present.shape[-1] == 1:
        solved: Complexes = vectors / np.where(inside, matrices, 1)[..., 0]
    else:
        solved = np.linalg.solve(np.where(inside, matrices, np.eye(present.shape[-1])), vectors[..., None])[
            ..., 0
        ]
    return (vectors.conj() * solved).sum(axis=-1).real, solved


def _spread(present: Mask, rows: Complexes) -> Complexes:
    """Rows per term as (elements, terms of a full element, ...)."""
    if present.all():
        return np.ascontiguousarray(rows).reshape(present.shape + rows.shape[1:])
    full = np.zeros(present.shape + rows.shape[1:], complex)
    full[present] = rows
    return full


def _grams(rows: Complexes) -> Complexes:
    if rows.shape[-2] == 1:
        return np.asarray(np.vecdot(rows, rows)[..., None])
    return np.asarray(rows.conj() @ rows.swapaxes(-1, -2))


def absent_lines(topology: Topology) -> Indices:
    """The pairs of buses (pairs, 2) that share a phase and no line in service."""
    has = topology.layout.slots >= 0
    free = np.triu((has[:, None] & has[None]).any(axis=2), 1)
    free[tuple(topology.ends[topology.lines].T)] = False
    for pair in topology.bypasses():
        free[pair] = False
    return np.argwhere(free)


def wiring_of(topology: Topology, pairs: Indices) -> Wiring:
    """New elements between pairs of buses, on all the phases that they share."""
    has = np.vstack([topology.layout.slots >= 0, np.ones(topology.layout.width, bool)])
    codes = (has[pairs[:, 0]] & has[pairs[:, 1]]) @ (1 << np.arange(topology.layout.width))
    phases = [tuple(p for p in range(3) if code >> p & 1) for code in range(8)]
    elements = (Edge(a, b, phases[code]) for (a, b), code in zip(pairs.tolist(), codes.tolist(), strict=True))
    return Wiring(topology.layout, topology.level, tuple(elements))


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """Score tests of the elements that a fit lacks, and Wald tests of those that it has."""

    fit: Fit

    @property
    def _topology(self) -> Topology:
        return self.fit.network.topology

    def _promise(self, pairs: Indices) -> Reals:
        """A rough score of each pair that takes O(n³) for all of them together."""
        fit, layout = self.fit, self._topology.layout
        level = self._topology.level
        left, _ = fit.whitened((fit.network.gathered(np.diag(1 / level.conj())), level))
        right = fit.network.true_voltages(fit.denoised) / level[:, None]
        # The mean is left out: the gains would take up what a line does to it.
        right, residual = right[:, :-1], fit.residual[:, :-1]
        a, b = layout.slots[pairs[:, 0]], layout.slots[pairs[:, 1]]

        def across(matrix: Complexes) -> Complexes:
            return matrix[a, a] + matrix[b, b] - matrix[a, b] - matrix[b, a]

        gradient = across(left.conj().T @ residual @ right.conj().T)
        curvature = np.abs(across(left.conj().T @ left) * across(right @ right.conj().T)) + 1e-300
        return np.asarray((np.abs(gradient) ** 2 / curvature * ((a >= 0) & (b >= 0))).sum(axis=1))

    @cached_property
    def candidates(self) -> Wiring:
        """Every line between near neighbours, the most promising others, and a shunt at each bus."""
        topology = self._topology
        pairs = absent_lines(topology)
        dead_ends = np.flatnonzero(topology.beyond[topology.is_idle].any(axis=0))
        pairs = pairs[~np.isin(pairs, dead_ends).any(axis=1)]
        near = topology.hops[pairs[:, 0], pairs[:, 1]] <= 2
        far, room = pairs[~near], _MOST_FAR_TERMS // len(topology.basis)
        if len(far) > room:
            far = far[np.argsort(-self._promise(far), kind="stable")[:room]]
        taken = [*topology.ends[topology.is_shunt & topology.in_service, 0], *dead_ends]
        bare = np.setdiff1d(np.arange(len(topology.layout.buses)), taken)
        return wiring_of(
            topology, np.vstack([pairs[near], far, np.column_stack([bare, np.full_like(bare, GROUND)])])
        )

    @cached_property
    def _additions(self) -> tuple[Complexes, Complexes, Complexes]:
        """Per candidate: its curvature and slope once the fit has adjusted, and its overlap with the fit."""
        fit, new, denoised = self.fit, self.candidates, self.fit.denoised
        own = [np.conj(factor, out=factor) for factor in fit.whitened(fit.network.sensitivity(denoised))]
        (count, terms), whitened_gradient = new.has_term.shape, fit.root @ fit.gradient
        curvature, slope = np.empty((count, terms, terms), complex), np.empty((count, terms), complex)
        shared = np.empty((count, terms, len(fit.root)), complex)
        for part in np.array_split(np.arange(count), shared.size // _MOST_ENTRIES + 1):
            some = new if len(part) == count else replace(new, elements=tuple(new.elements[k] for k in part))
            left, right = fit.whitened(fit.network.sensitivity_to(some, denoised))
            overlap = (left.T @ own[0]) * (right @ own[1].T) @ fit.root.T
            slope[part] = _spread(some.has_term, fit.slope(left, right) - overlap.conj() @ whitened_gradient)
            shared[part] = _spread(some.has_term, overlap)
            alone = _grams(_spread(some.has_term, left.T)) * _grams(_spread(some.has_term, right))
            # Rounding must not make a candidate that the fit can imitate look well determined.
            curvature[part] = alone * (1 + 1e-11 * np.eye(terms)) - _grams(shared[part])
        return np.asarray(curvature + 1e-300 * np.eye(terms), complex), slope, shared

    @cached_property
    def _steps(self) -> tuple[Reals, Complexes]:
        return quadratic(*self._additions[:2], self.candidates.has_term)

    @cached_property
    def _admittances(self) -> Complexes:
        return positive_sequence(self.candidates.matrices(self._steps[1]), self.candidates.phases)

    @cached_property
    def scores(self) -> Reals:
        """The fall in cost from each candidate; none from one too weak or too active to be a line."""
        y = self._admittances
        physical = (np.abs(y) * LONGEST_LINE_REACHES * self.fit.network.reach_ohm > 1) & (y.real > y.imag)
        return np.where(physical | self.candidates.is_shunt, np.maximum(self._steps[0], 0), 0)

    @property
    def hints_at_more(self) -> bool:
        """Whether any candidate, even one too weak to be a line, does more than noise would."""
        return bool((self._steps[0] > penalty(self.candidates, 1e-2)).any())

    @cached_property
    def _removals(self) -> tuple[Complexes, Complexes]:
        """Per element: the step that removes it, and the root of its covariance."""
        topology = self._topology
        values = self.fit.network.values[topology.positions] * topology.has_term
        return np.where(topology.is_shunt[:, None], -values, values), self.fit.root.T[topology.positions]

    @cached_property
    def significance(self) -> Reals:
        """Each element's value over its deviation, squared and summed over its terms."""
        step, root = self._removals
        return quadratic(_grams(root), step, self._topology.has_term)[0]

    @cached_property
    def swaps(self) -> list[Move]:
        """Elements put in the place of others, the best first, down to those far worse than the fit."""
        topology, new = self._topology, self.candidates
        bridge = np.asarray(topology.beyond.any(axis=1))
        (a, b), (c, d) = topology.ends.T[:, :, None], new.ends.T
        touch = (a == c) | (a == d) | (b == c) | (b == d)
        spans = topology.beyond[:, new.ends[:, 0]] != topology.beyond[:, new.ends[:, 1]]
        spans &= (topology.phases[:, None] == new.phases[None]).all(axis=2)
        possible = touch & (topology.is_shunt[:, None] == new.is_shunt) & (spans | ~bridge[:, None])
        old, added = np.nonzero(
            possible & (topology.in_service & ~topology.is_idle & ~topology.is_held)[:, None]
        )
        curvature, _, shared = self._additions
        removal, root = self._removals
        present = new.has_term[added]
        # A few at a time, since each pair gathers two rows as long as all the unknowns.
        parts = np.array_split(np.arange(len(old)), len(old) // 256 + 1)
        lever = np.concatenate([root[old[k]].conj() @ shared[added[k]].swapaxes(1, 2) for k in parts])
        lever *= present[:, None, :]
        inside = present[:, :, None] & present[:, None, :]
        freed = np.linalg.solve(
            np.where(inside, curvature[added], np.eye(present.shape[1])), lever.conj().swapaxes(1, 2)
        )
        step = self._steps[1][added]
        miss = removal[old] + (lever @ step[..., None])[..., 0]
        loss, solved = quadratic(_grams(root)[old] + lever @ freed, miss, topology.has_term[old])
        y = positive_sequence(new.matrices(step - (freed @ solved[..., None])[..., 0]), new.phases[added])
        improvement = self._steps[0][added] - loss + penalty(topology)[old] - penalty(new)[added]
        value = np.where(new.is_shunt[added], y, 1 / np.where(y == 0, 1, y))
        value = np.where(bridge[old], self.fit.network.scalars[old], value)
        return [
            Move(float(improvement[k]), new.elements[added[k]], complex(value[k]), int(old[k]))
            for k in np.argsort(-improvement, kind="stable")
            if improvement[k] > -50
        ]

    def improvements(self) -> list[Move]:
        """The moves that promise a better model, the best first."""
        topology, new = self._topology, self.candidates
        improvements, y = self.scores - penalty(new), self._admittances
        moves = [
            Move(
                float(improvements[k]), new.elements[k], complex(y[k] if new.is_shunt[k] else 1 / y[k]), None
            )
            for k in np.flatnonzero(improvements > 0)
        ]
        savings = penalty(topology) - self.significance
        spare = (savings > 0) & ~topology.beyond.any(axis=1) & ~topology.is_idle & ~topology.is_held
        moves += [Move(float(savings[k]), None, 0j, int(k)) for k in np.flatnonzero(spare)]
        return sorted(
            [*moves, *(move for move in self.swaps if move.improvement > 0.1)],
            key=lambda move: -move.improvement,
        )
