"""The radial network, hidden junctions and all, that best explains the impedance regression.

It starts from a fully branched tree, in which every meter hangs from a junction of its own. Then each line
must earn its place by a statistical test, and beat the lines that could stand in its stead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._estimation.likelihood.equations import positive_sequence
from streamid._estimation.likelihood.gauss_newton import class_deviation, inverse_root
from streamid._estimation.likelihood.structure import Edge, Wiring
from streamid._estimation.radial.impedance_evidence import Response, Terms
from streamid._estimation.radial.subtrees import Shape, joined_neighbours, members
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.spanning_trees import between, by_bus

# The chance that noise alone adds a junction to the tree that is shown. A ready one is held to more.
SHOWN_CHANCE = 1e-2
# Unmetered loads answer the voltage, and a smart meter's equations are linearised. Either leaves Z off by
# a factor per row and per column, and by a little more that follows no pattern.
_INEXACT_GAIN, _INEXACT_SLACK = 0.005, 5e-4
_EXACT_SLACK = 1e-5
_PRIOR_FREEDOM = 4
# No tree fits a mesh. A search whose misfit stays above this gives up after patience / buses moves.
HOPELESS, _PATIENCE = 5.0, 400


class Option(NamedTuple):
    """A line that the tree lacks, added or put in the place of `dropped`, with the fall in cost."""

    subtree: int
    dropped: int | None
    improvement: float
    z_ohm: complex
    deviation_ohm: float
    # Of an added line with the same impedance on each phase and no mutual terms. Unlike the positive
    # sequence, that is seen even if the loads beyond draw on one phase, or between two.
    plain_ohm: complex
    plain_deviation_ohm: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is common to all the trees that are held against one regression."""

    regression: ImpedanceRegression
    accuracy_class: float

    @cached_property
    def response(self) -> Response:
        return Response(self.regression, _EXACT_SLACK if self.regression.exact else _INEXACT_SLACK)

    @cached_property
    def gains(self) -> Terms:
        """A factor on each row and on each column, in units of its prior deviation."""
        deviation = max(class_deviation(self.accuracy_class), 0 if self.regression.exact else _INEXACT_GAIN)
        z_ohm, unit = self.regression.z_ohm, deviation * np.eye(self.regression.layout.size)
        return self.response.terms(np.vstack([unit, z_ohm.T]), np.vstack([z_ohm, unit]))

    @cached_property
    def loaded(self) -> int:
        return sum(1 << int(bus) for bus in np.unique(self.regression.layout.bus[self.regression.regressors]))

    @cached_property
    def widest_ohm(self) -> float:
        return self.regression.widest_ohm

    def inside(self, subtrees: Sequence[int]) -> Mask:
        """(subtrees, buses)"""
        count = len(self.regression.layout.buses)
        packed = b"".join(subtree.to_bytes(count // 8 + 1, "little") for subtree in subtrees)
        rows = np.frombuffer(packed, np.uint8).reshape(len(subtrees), count // 8 + 1)
        return np.unpackbits(rows, axis=1, count=count, bitorder="little").astype(bool)

    def wiring(self, subtrees: Sequence[int]) -> Wiring:
        """Stand-ins for the lines, with the phases of the buses beyond each."""
        layout = self.regression.layout
        phases = self.inside(subtrees) @ (layout.slots >= 0)
        lines = tuple(Edge(0, 1, tuple(np.flatnonzero(row).tolist())) for row in phases)
        return Wiring(layout, self.regression.level, lines)

    def terms(self, subtrees: Sequence[int]) -> Terms:
        layout, wiring = self.regression.layout, self.wiring(subtrees)
        beyond = self.inside(subtrees)[:, None, layout.bus] * wiring.has_term[:, :, None]
        pattern = (beyond * wiring.basis[:, layout.phase]).reshape(-1, layout.size) * self.regression.level
        # A line that feeds the reference lowers it too, which only one from a hidden supply can.
        reference = pattern[:, layout.slots[self.regression.source, layout.phase]] * self.regression.level
        return self.response.terms(pattern - reference, pattern.conj())

    def shows(self, subtree: int) -> bool:
        """Whether a line carries a metered load, and moves the voltages against each other."""
        return bool(subtree & self.loaded) and subtree.bit_count() < len(self.regression.layout.buses)

    def penalty(self, subtrees: Sequence[int], chance: float) -> Reals:
        """The fall in cost that noise gives each line with at most this chance, over all that are tried."""
        tried = 2 * len(self.regression.layout.buses)
        return np.asarray(gammainccinv(self.wiring(subtrees).has_term.sum(axis=1), chance / tried))

    def allows(self, node: int, occupants: int) -> bool:
        """No two loads share a node, and a bus has every phase that goes on beyond it."""
        here = occupants & self.loaded
        if not here or not node or here.bit_count() > 1:
            return not here
        has = self.regression.layout.slots >= 0
        return has.shape[1] == 1 or bool((has[here.bit_length() - 1] >= has[members(node)]).all())


def _scalars(wiring: Wiring, amounts: Reals, covariance: Reals) -> tuple[Complexes, Reals]:
    """Each line's positive-sequence impedance and its complex deviation, from its terms' amounts."""
    units = np.einsum("tp,tq->tpq", wiring.basis, wiring.basis).astype(complex)
    weights = positive_sequence(units[None], wiring.phases[:, None]).real * wiring.has_term
    paired = covariance[:, ::2, ::2] + covariance[:, 1::2, 1::2]
    variance = np.einsum("es,est,et->e", weights, paired, weights) / 2
    return (weights * (amounts[:, ::2] + 1j * amounts[:, 1::2])).sum(axis=1), np.sqrt(np.abs(variance))


def _is_passive(z_ohm: Complexes, deviation: Reals, evidence: Reals) -> Mask:
    """On several phases, the evidence for a line may lie elsewhere than in its positive sequence."""
    return np.asarray((z_ohm.real + z_ohm.imag > 0) | (10 * np.abs(z_ohm) ** 2 < evidence * deviation**2))


def _quadratic(matrices: Reals, vectors: Reals) -> Reals:
    return np.asarray((vectors * np.linalg.solve(matrices, vectors[..., None])[..., 0]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Grouping:
    """One tree fitted. Costs are on the scale of a log likelihood, net of any excess scatter."""

    evidence: Evidence
    shape: Shape

    @cached_property
    def wiring(self) -> Wiring:
        return self.evidence.wiring(self.shape.subtrees)

    @cached_property
    def _terms(self) -> Terms:
        lines, gains = self.evidence.terms(self.shape.subtrees), self.evidence.gains
        return np.vstack([lines[0], gains[0]]), np.vstack([lines[1], gains[1]])

    @cached_property
    def _solution(self) -> tuple[Reals, Reals, float]:
        """The amounts, the inverse of their curvature, and the cost."""
        response, count = self.evidence.response, 2 * self.wiring.has_term.size
        curvature, gradient = response.gram(self._terms, self._terms), response.gradient(self._terms)
        curvature += np.diag(np.where(np.arange(len(gradient)) < count, self.evidence.widest_ohm**-2, 1.0))
        root = inverse_root(curvature).real
        amounts = root.T @ (root @ gradient)
        factors = amounts[::2] + 1j * amounts[1::2]
        fitted = (self._terms[0].T * factors) @ self._terms[1]
        miss = response.measured - (fitted if self.evidence.regression.layout.angles else fitted.real)
        return amounts, root.T @ root, float(np.linalg.norm(miss) ** 2 + amounts[count:] @ amounts[count:])

    @cached_property
    def _own(self) -> tuple[Reals, Reals]:
        """Per line: its amounts, and their rows of the inverse curvature."""
        lines, width = len(self.shape.subtrees), 2 * len(self.wiring.basis)
        amounts, inverse, _ = self._solution
        return amounts[: lines * width].reshape(lines, width), inverse[: lines * width].reshape(
            lines, width, -1
        )

    @cached_property
    def _blocks(self) -> Reals:
        amounts, rows = self._own
        lines, width = amounts.shape
        return rows[:, :, : amounts.size].reshape(lines, width, lines, width)[range(lines), :, range(lines)]

    @cached_property
    def freedom(self) -> float:
        return max(self.evidence.response.count - float(self.wiring.has_term.sum()), 0) + _PRIOR_FREEDOM

    @property
    def misfit(self) -> float:
        """The residual over what the errors of the regression account for."""
        return (self._solution[2] + _PRIOR_FREEDOM) / self.freedom

    def _fall(self, improvement: Reals) -> Reals:
        """A fall in the residual as one in the cost, where an excess scatter is estimated afresh."""

        def cost(misfit: Reals) -> Reals:
            return np.where(misfit > 1, 1 + np.log(np.maximum(misfit, 1)), misfit) * self.freedom

        return cost(np.array(self.misfit)) - cost(self.misfit - improvement / self.freedom)

    @property
    def matrices(self) -> Complexes:
        """(lines, width, width), in ohms at the source's level."""
        return self.wiring.matrices(self._own[0][:, ::2] + 1j * self._own[0][:, 1::2])

    @cached_property
    def scalars(self) -> tuple[Complexes, Reals]:
        """Each line's positive-sequence impedance, and its complex standard deviation."""
        return _scalars(self.wiring, self._own[0], 2 * self._blocks * max(self.misfit, 1))

    @cached_property
    def entry_deviations(self) -> Reals:
        """(lines, width, width): of the real or the imaginary part of each entry of `matrices`."""
        basis = self.wiring.basis * self.wiring.has_term[:, :, None]
        paired = (self._blocks[:, ::2, ::2] + self._blocks[:, 1::2, 1::2]) / 4 * max(self.misfit, 1)
        return np.asarray(
            np.sqrt(np.abs(np.einsum("esp,esq,est,etp,etq->epq", basis, basis, paired, basis, basis)))
        )

    @cached_property
    def significance(self) -> Reals:
        """The rise in cost without each line; none for a line that is not passive."""
        rise = -self._fall(-_quadratic(self._blocks, self._own[0]))
        return np.where(_is_passive(*self.scalars, rise), rise, 0)

    def can_drop(self, line: int) -> bool:
        parent = self.shape.parent[line]
        return self.evidence.allows(parent, self.shape.occupants(parent) | self.shape.occupants(line))

    @cached_property
    def options(self) -> list[Option]:
        """Every passive line that could be added or swapped in, the best first."""
        shape, response, width = self.shape, self.evidence.response, len(self.wiring.basis)
        moves = [(subtree, -1) for subtree in shape.additions()]
        moves += [
            (subtree, k) for k, line in enumerate(shape.subtrees) for subtree in shape.replacements(line)
        ]
        if not (moves := [move for move in moves if self.evidence.shows(move[0])]):
            return []
        subtrees, old = [subtree for subtree, _ in moves], np.array([k for _, k in moves])
        terms, (amounts, inverse, _) = self.evidence.terms(subtrees), self._solution
        each = terms[0].reshape(len(moves), width, -1), terms[1].reshape(len(moves), width, -1)
        overlap = response.gram(terms, self._terms)
        slope = (response.gradient(terms) - overlap @ amounts).reshape(len(moves), -1)
        taken = (overlap @ inverse).reshape(len(moves), 2 * width, -1)
        curvature = response.gram(each, each) * (1 + 1e-10 * np.eye(2 * width))
        curvature += np.eye(2 * width) / self.evidence.widest_ohm**2 - taken @ overlap.reshape(taken.shape).mT
        covariance = np.linalg.inv(curvature)
        step = (covariance @ slope[..., None])[..., 0]
        improvement = (step * slope).sum(axis=1)

        wiring = self.evidence.wiring(subtrees)
        plain = np.kron((np.count_nonzero(wiring.basis, axis=1) == 1)[:, None], np.eye(2))
        plain = plain * np.repeat(wiring.has_term, 2, axis=1)[:, :, None]
        plain_covariance = np.linalg.inv(plain.mT @ curvature @ plain)
        plain_ohm = (plain_covariance @ plain.mT @ slope[..., None])[..., 0] @ np.array([1, 1j])
        plain_deviation = np.sqrt(np.abs(np.einsum("epp->e", plain_covariance)) * max(self.misfit, 1))

        swap = np.flatnonzero(old >= 0)
        columns = old[swap, None] * 2 * width + np.arange(2 * width)
        lever = np.take_along_axis(taken[swap], columns[:, None, :], axis=2)
        left = self._own[0][old[swap]] - (step[swap, None] @ lever)[:, 0]
        uncertainty = self._blocks[old[swap]] + lever.mT @ covariance[swap] @ lever
        improvement[swap] -= _quadratic(uncertainty, left)
        step[swap] += (covariance[swap] @ lever @ np.linalg.solve(uncertainty, left[..., None]))[..., 0]

        z_ohm, deviation = _scalars(wiring, step, 2 * covariance * max(self.misfit, 1))
        improvement = np.where(
            _is_passive(z_ohm, deviation, np.maximum(improvement, 0)), self._fall(improvement), -np.inf
        )
        return [
            Option(
                subtrees[k],
                None if old[k] < 0 else shape.subtrees[old[k]],
                improvement[k],
                z_ohm[k],
                deviation[k],
                plain_ohm[k],
                plain_deviation[k],
            )
            for k in np.argsort(-improvement, kind="stable")
        ]

    def with_option(self, option: Option) -> Shape | None:
        shape = self.shape.changed(option.subtree, option.dropped)
        return (
            shape
            if all(
                self.evidence.allows(node, shape.occupants(node))
                for node in (option.subtree, shape.parent[option.subtree])
            )
            else None
        )


def _swapped(grouping: Grouping) -> Iterator[Shape | None]:
    return (grouping.with_option(one) for one in grouping.options if one.dropped and one.improvement > 0.1)


def _pruned(grouping: Grouping) -> Iterator[Shape]:
    """Without the weakest line, and without the other weak ones that are not next to a weaker."""
    shape, touched = grouping.shape, set[int]()
    worth = grouping.significance / grouping.evidence.penalty(shape.subtrees, SHOWN_CHANCE)
    z_ohm, deviation = grouping.scalars
    for k in np.argsort((z_ohm.real + z_ohm.imag) / (deviation + 1e-300), kind="stable"):
        line = grouping.shape.subtrees[k]
        ends = {line, grouping.shape.parent[line]}
        if worth[k] < 1 and grouping.can_drop(line):
            shape = shape if ends & touched else shape.changed(dropped=line)
            touched |= ends
    if shape is not grouping.shape:
        yield shape


def _grown(grouping: Grouping) -> Iterator[Shape | None]:
    added = [one for one in grouping.options if not one.dropped and one.improvement > 1]
    penalties = grouping.evidence.penalty([one.subtree for one in added], SHOWN_CHANCE)
    return (
        grouping.with_option(one)
        for one, penalty in zip(added, penalties, strict=True)
        if one.improvement > penalty + 0.1
    )


def _fully_branched(evidence: Evidence) -> Shape:
    regression = evidence.regression
    layout, on = regression.layout, regression.regressors
    z_ohm = regression.z_ohm / np.outer(regression.level, regression.level.conj())
    length = z_ohm.real + z_ohm.imag
    if regression.supply_is_hidden:
        # The reference's row is its column, by symmetry, up to a constant that makes the least entry zero.
        length = length + length[range(layout.size), layout.slots[regression.source, layout.phase]]
        length -= length[np.ix_(on, on)][layout.phase[on, None] == layout.phase[on]].min()
    # A bus without load has a row and no column, and lies as deep as its row reaches.
    has = np.isin(np.arange(layout.size), on) | (layout.bus == regression.source)
    length = (length * has + length.T * has[:, None]) / np.maximum(has + 0 + has[:, None], 1)
    bare = np.flatnonzero(~has)
    length[np.ix_(bare, bare)] = np.minimum(length[bare, None], length[bare]).max(axis=2, initial=0)
    distance = by_bus(layout, between(length + 0j))
    # Buses without a phase in common are taken to be as far apart as the way through any other.
    apart = ~((layout.slots >= 0) @ (layout.slots >= 0).T)
    for a, b in np.argwhere(apart):
        distance[a, b] = np.where(apart[a] | apart[b], np.inf, distance[a] + distance[b]).min()
    root = regression.source
    if regression.supply_is_hidden:
        root, depth = len(distance), np.bincount(layout.bus, length.diagonal()) / np.bincount(layout.bus)
        distance = np.block([[distance, depth[:, None]], [depth, np.zeros(1)]])
    buses = [bus for bus in range(len(layout.buses)) if bus != root]
    subtrees = filter(evidence.shows, joined_neighbours(distance, buses, root))
    return Shape(tuple(sorted(subtrees)), sum(1 << bus for bus in buses))


def best_grouping(
    regression: ImpedanceRegression, accuracy_class: float, start: Shape | None = None
) -> Grouping:
    """The best tree near `start`, or near the fully branched tree."""
    evidence = Evidence(regression, accuracy_class)
    grouping = Grouping(evidence, start or _fully_branched(evidence))
    seen, misfits, buses = {grouping.shape}, [], len(regression.layout.buses)
    patience = max(_PATIENCE // buses, 3)
    for _ in range(20 + 3 * buses):
        misfits.append(grouping.misfit)
        if len(misfits) > patience and misfits[-1] > max(HOPELESS, 0.7 * misfits[-1 - patience]):
            break
        # A tree that does not fit has its lines in the wrong places, and they would all look weak.
        moves = (_swapped, _pruned, _grown) if grouping.misfit > 1.5 else (_pruned, _swapped, _grown)
        shape = next((one for move in moves for one in move(grouping) if one and one not in seen), None)
        if shape is None:
            break
        seen.add(shape)
        grouping = Grouping(evidence, shape)
    return grouping
