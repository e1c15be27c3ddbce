"""Finds the radial network, with its unmetered junctions, that best explains the impedance regression.

The search starts from a fully branched tree, in which every meter has a junction of its own. A line is kept
only if it is statistically significant, and fits better than each line that could replace it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.goodness_of_fit import Allowance
from streamid._estimation.likelihood.gauss_newton import class_deviation
from streamid._estimation.likelihood.passivity import ABOUT_ZERO
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.likelihood.structure import Edge, Wiring
from streamid._estimation.radial.first_trees import fully_branched
from streamid._estimation.radial.impedance_evidence import Response, Terms
from streamid._estimation.radial.subtrees import Shape, members
from streamid._estimation.radial.transposition import (
    ASYMMETRY,
    asymmetry_precision,
    asymmetry_spreads,
    penalty_of_widening,
    sequences_of,
)
from streamid._estimation.readiness import RESOLVED_DEVIATIONS
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.spanning_trees import usual_impedance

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
    def on_one_phase(self) -> list[int]:
        """For each phase, the buses that have no other. A line without impedance on that phase would hold
        them wrongly at little cost, and only all together can they be moved out."""
        has = self.regression.layout.slots >= 0
        alone = has & (has.sum(axis=1, keepdims=True) == 1)
        return [sum(1 << int(bus) for bus in np.flatnonzero(column)) for column in alone.T]

    @cached_property
    def widest_ohm(self) -> float:
        return self.regression.widest_ohm

    @cached_property
    def usual_spread_ohm(self) -> float:
        """How unlike the phases may be on a line of which nothing is known yet."""
        return ASYMMETRY * abs(usual_impedance(self.regression))

    def prior(self, wiring: Wiring, spread_ohm: Reals) -> Reals:
        """(lines, amounts, amounts): the precision of each line's amounts before any data."""
        return asymmetry_precision(wiring, spread_ohm) + np.eye(2 * len(wiring.basis)) / self.widest_ohm**2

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
        lines = tuple(Edge(0, 1, tuple(compress(range(layout.width), row))) for row in phases.tolist())
        return Wiring(layout, self.regression.level, lines)

    def terms(self, subtrees: Sequence[int], wiring: Wiring) -> Terms:
        layout = self.regression.layout
        beyond = self.inside(subtrees)[:, None, layout.bus] * wiring.has_term[:, :, None]
        pattern = (beyond * wiring.basis[:, layout.phase]).reshape(-1, layout.size) * self.regression.level
        # A line that feeds the reference lowers it too, which only one from a hidden supply can.
        reference = pattern[:, layout.slots[self.regression.source, layout.phase]] * self.regression.level
        return self.response.terms(pattern - reference, pattern.conj())

    def shows(self, subtree: int) -> bool:
        """Whether a line carries a metered load, and moves the voltages against each other."""
        return bool(subtree & self.loaded) and subtree.bit_count() < len(self.regression.layout.buses)

    def penalty(self, wiring: Wiring, chance: float) -> Reals:
        """The fall in cost that noise gives each line with at most this chance, over all that are tried."""
        tried = 2 * len(self.regression.layout.buses)
        return np.asarray(gammainccinv(wiring.has_term.sum(axis=1), chance / tried))

    def allows(self, node: int, occupants: int) -> bool:
        """No two loads share a node, and a bus has every phase that goes on beyond it."""
        here = occupants & self.loaded
        if not here or not node or here.bit_count() > 1:
            return not here
        has = self.regression.layout.slots >= 0
        return has.shape[1] == 1 or bool((has[here.bit_length() - 1] >= has[members(node)]).all())


def _sequences(wiring: Wiring, amounts: Reals, inverse_curvature: Reals) -> tuple[Reals, Reals]:
    """(2, 2, lines): resistance and reactance of the positive and the zero sequence, and their variances."""
    weights, parts = sequences_of(wiring), (np.s_[::2], np.s_[1::2])
    values = np.einsum("ket,pet->kpe", weights, np.stack([amounts[:, part] for part in parts]))
    covariances = np.stack([inverse_curvature[:, part, part] for part in parts]) / 2
    return values, np.abs(np.einsum("kes,pest,ket->kpe", weights, covariances, weights))


def _is_passive(ohms: Reals, variances: Reals) -> Mask:
    """One sequence is positive, and the other not shown to be negative.

    Resistance and reactance count as well as each is known.
    """
    scores = (ohms / variances).sum(axis=1) / np.sqrt((1 / variances).sum(axis=1))
    return np.asarray((scores.max(axis=0) > 0) & (scores.min(axis=0) > -RESOLVED_DEVIATIONS))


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
        """Those that the lines have on their phases, and then the gains."""
        lines, gains = self.evidence.terms(self.shape.subtrees, self.wiring), self.evidence.gains
        used = self.wiring.has_term.ravel()
        return np.vstack([lines[0][used], gains[0]]), np.vstack([lines[1][used], gains[1]])

    @cached_property
    def _used(self) -> Mask:
        """(lines, amounts of a full line): which are fitted."""
        return np.repeat(self.wiring.has_term, 2, axis=1)

    @cached_property
    def _places(self) -> Indices:
        """(lines, amounts of a full line): where each stands among those that are fitted; 0 for the rest."""
        return np.asarray((np.cumsum(self._used).reshape(self._used.shape) - 1) * self._used)

    @cached_property
    def _normal_equations(self) -> tuple[Reals, Reals]:
        response = self.evidence.response
        return response.gram(self._terms, self._terms), response.gradient(self._terms)

    def _prior(self, spread_ohm: Reals) -> Reals:
        """A block for each line, and then a unit precision for each gain."""
        prior, blocks = np.eye(2 * len(self._terms[0])), self.evidence.prior(self.wiring, spread_ohm)
        line, row, column = (self._used[:, :, None] & self._used[:, None]).nonzero()
        prior[self._places[line, row], self._places[line, column]] = blocks[line, row, column]
        return prior

    @cached_property
    def _spreads_ohm(self) -> Reals:
        """(2, lines): how unlike each line's phases should be, and may be, by a first fit."""
        usual = np.full(len(self._used), self.evidence.usual_spread_ohm)
        if len(self.wiring.basis) == 1:
            return np.stack([usual, usual])
        curvature, gradient = self._normal_equations
        amounts = np.linalg.solve(curvature + self._prior(usual), gradient)[self._places] * self._used
        spreads = asymmetry_spreads(self.wiring, amounts[:, ::2] + 1j * amounts[:, 1::2])
        return np.asarray(np.hypot(spreads, ABOUT_ZERO * usual))

    @cached_property
    def _solution(self) -> tuple[Reals, Reals, float]:
        """The amounts, the inverse of their curvature, and the cost."""
        (curvature, gradient), prior = self._normal_equations, self._prior(self._spreads_ohm[1])
        root = inverse_root(curvature + prior).real
        amounts = root.T @ (root @ gradient)
        fitted = (self._terms[0].T * (amounts[::2] + 1j * amounts[1::2])) @ self._terms[1]
        miss = self.evidence.response.measured - (fitted if self.wiring.layout.angles else fitted.real)
        return amounts, root.T @ root, float(np.linalg.norm(miss) ** 2 + amounts @ prior @ amounts)

    @cached_property
    def _amounts(self) -> Reals:
        """(lines, amounts of a full line)"""
        return np.asarray(self._solution[0][self._places] * self._used)

    @cached_property
    def _blocks(self) -> Reals:
        """Each line's own part of the inverse curvature, padded so that it can be inverted."""
        own = self._solution[1][self._places[:, :, None], self._places[:, None]]
        return np.where(self._used[:, :, None] & self._used[:, None], own, np.eye(own.shape[1]))

    @property
    def posterior(self) -> tuple[Reals, Reals]:
        """The mean and the covariance of the real and the imaginary part of each term that a line has."""
        (amounts, inverse, _), count = self._solution, self._used.sum()
        return amounts[:count], inverse[:count, :count] * max(self.misfit, 1) / 2

    @cached_property
    def freedom(self) -> float:
        """A line takes one for its self impedance and one for its mutual. The prior holds its other terms."""
        taken = np.minimum(self.wiring.has_term.sum(axis=1), 2).sum()
        return max(self.evidence.response.count - float(taken), 0) + _PRIOR_FREEDOM

    @cached_property
    def misfit(self) -> float:
        """The residual over what the errors of the regression account for."""
        return (self._solution[2] + _PRIOR_FREEDOM) / self.freedom

    def _fall(self, improvement: Reals) -> Reals:
        """A fall in the residual as one in the cost, where an excess scatter is estimated afresh."""

        def cost(misfit: Reals) -> Reals:
            return np.where(misfit > 1, 1 + np.log(np.maximum(misfit, 1)), misfit) * self.freedom

        return cost(np.array(self.misfit)) - cost(self.misfit - improvement / self.freedom)

    @cached_property
    def _in_sequences(self) -> tuple[Reals, Reals]:
        return _sequences(self.wiring, self._amounts, self._blocks * max(self.misfit, 1))

    @cached_property
    def scalars(self) -> tuple[Complexes, Reals]:
        """Each line's positive-sequence impedance, and the complex deviation that its tests allow for."""
        (r_ohm, x_ohm), variances = (each[0] for each in self._in_sequences)
        return r_ohm + 1j * x_ohm, np.sqrt(2 * variances.sum(axis=0))

    @cached_property
    def rise(self) -> Reals:
        """The rise in cost without each line."""
        return -self._fall(-_quadratic(self._blocks, self._amounts))

    @cached_property
    def significance(self) -> Reals:
        """As `rise`, and none for a line that is not passive."""
        return np.where(_is_passive(*self._in_sequences), self.rise, 0)

    def can_drop(self, line: int) -> bool:
        parent = self.shape.parent[line]
        return self.evidence.allows(parent, self.shape.occupants(parent) | self.shape.occupants(line))

    @cached_property
    def options(self) -> list[Option]:
        """Every passive line that could be added or swapped in, the best first."""
        shape, response, width = self.shape, self.evidence.response, len(self.wiring.basis)
        moves = [(subtree, -1) for subtree in shape.additions()]
        moves += [
            (subtree, k)
            for k, line in enumerate(shape.subtrees)
            for subtree in shape.replacements(line, self.evidence.on_one_phase)
        ]
        # A line with very unequal phases may wrongly hold meters of one phase. So its alternatives are tried
        # again with equal phases, and are credited with the penalty for its asymmetry.
        widening = np.append(penalty_of_widening(self.wiring, self._spreads_ohm, self._blocks), 0)
        if not (moves := [move for move in moves if self.evidence.shows(move[0])]):
            return []
        again = [move for move in moves if widening[move[1]] > 1]
        alike, moves = np.repeat([False, True], [len(moves), len(again)]), moves + again
        subtrees, old = [subtree for subtree, _ in moves], np.array([k for _, k in moves])
        wiring = self.evidence.wiring(subtrees)
        terms, (amounts, inverse, _) = self.evidence.terms(subtrees, wiring), self._solution
        each = terms[0].reshape(len(moves), width, -1), terms[1].reshape(len(moves), width, -1)
        overlap = response.gram(terms, self._terms)
        slope = (response.gradient(terms) - overlap @ amounts).reshape(len(moves), -1)
        taken = (overlap @ inverse).reshape(len(moves), 2 * width, -1)
        curvature = response.gram(each, each) * (1 + 1e-10 * np.eye(2 * width))
        curvature -= taken @ overlap.reshape(taken.shape).mT
        spread_ohm = np.where(old < 0, self.evidence.usual_spread_ohm, self._spreads_ohm[1 - alike, old])
        curvature += self.evidence.prior(wiring, spread_ohm)
        covariance = np.linalg.inv(curvature)
        step = (covariance @ slope[..., None])[..., 0]
        improvement = (step * slope).sum(axis=1)

        plain = (wiring.is_self_term[:, None, None] * np.eye(2)).reshape(-1, 2)
        plain = plain * np.repeat(wiring.has_term, 2, axis=1)[:, :, None]
        plain_covariance = np.linalg.inv(plain.mT @ curvature @ plain)
        plain_ohm = (plain_covariance @ plain.mT @ slope[..., None])[..., 0] @ np.array([1, 1j])
        plain_deviation = np.sqrt(np.abs(np.einsum("epp->e", plain_covariance)) * max(self.misfit, 1))

        swap = np.flatnonzero(old >= 0)
        lever = np.take_along_axis(taken[swap], self._places[old[swap], None], axis=2)
        lever *= self._used[old[swap], None]
        left = self._amounts[old[swap]] - (step[swap, None] @ lever)[:, 0]
        uncertainty = self._blocks[old[swap]] + lever.mT @ covariance[swap] @ lever
        improvement[swap] -= _quadratic(uncertainty, left)
        shared = covariance[swap] @ lever
        step[swap] += (shared @ np.linalg.solve(uncertainty, left[..., None]))[..., 0]
        covariance[swap] -= shared @ np.linalg.solve(uncertainty, shared.mT)

        passive = _is_passive(*_sequences(wiring, step, covariance * max(self.misfit, 1)))
        improvement = np.where(passive, self._fall(improvement) + alike * widening[old], -np.inf)
        return [
            Option(
                subtrees[k],
                None if old[k] < 0 else shape.subtrees[old[k]],
                improvement[k],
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


def _mended(grouping: Grouping) -> Iterator[Shape | None]:
    """A negative line that the fit needs stands for a passive one nearby, which may fit a little worse."""
    subtrees = grouping.shape.subtrees
    needed = grouping.rise > grouping.evidence.penalty(grouping.wiring, SHOWN_CHANCE)
    if negative := {
        subtrees[k]: grouping.rise[k] for k in np.flatnonzero(needed & (grouping.significance == 0))
    }:
        for one in grouping.options:
            # The alternative must explain most of what the negative line did.
            if one.dropped in negative and one.improvement > -negative[one.dropped] / 2:
                yield grouping.with_option(one)


def _pruned(grouping: Grouping) -> Iterator[Shape]:
    """Without the weakest line, and without the other weak ones that are not next to a weaker."""
    shape, touched = grouping.shape, set[int]()
    worth = grouping.significance / grouping.evidence.penalty(grouping.wiring, SHOWN_CHANCE)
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
    penalties = grouping.evidence.penalty(
        grouping.evidence.wiring([one.subtree for one in added]), SHOWN_CHANCE
    )
    return (
        grouping.with_option(one)
        for one, penalty in zip(added, penalties, strict=True)
        if one.improvement > penalty + 0.1
    )


def _first_grouping(evidence: Evidence) -> Grouping:
    shapes = (
        Shape(tuple(sorted(filter(evidence.shows, lines))), max(lines))
        for lines in fully_branched(evidence.regression)
    )
    return min((Grouping(evidence, shape) for shape in shapes), key=lambda grouping: grouping.misfit)


def best_grouping(
    regression: ImpedanceRegression, accuracy_class: float, start: Shape | None = None
) -> Grouping:
    """The best tree near `start`, or near the fully branched tree."""
    evidence = Evidence(regression, accuracy_class)
    grouping = Grouping(evidence, start) if start else _first_grouping(evidence)
    seen, misfits, buses = {grouping.shape}, [], len(regression.layout.buses)
    # Where I = Y V holds, the search among the metered buses is still to come, so this one gives up sooner.
    patience = max(_PATIENCE // (regression.layout.size if regression.exact else buses), 3)
    good_enough = 1 + Allowance.REGRESSION.value if regression.exact else HOPELESS
    for _ in range(20 + 3 * buses):
        misfits.append(grouping.misfit)
        if len(misfits) > patience and misfits[-1] > max(good_enough, 0.7 * misfits[-1 - patience]):
            break
        # A tree that does not fit has its lines in the wrong places, and they would all look weak.
        moves = (_swapped, _mended, _pruned) if grouping.misfit > 1.5 else (_mended, _pruned, _swapped)
        shape = next(
            (one for move in (*moves, _grown) for one in move(grouping) if one and one not in seen), None
        )
        if shape is None:
            break
        seen.add(shape)
        grouping = Grouping(evidence, shape)
    return grouping
