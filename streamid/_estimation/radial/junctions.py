"""Turns a fitted tree of meter sets into a network with named junctions, and tests whether it is ready."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from weakref import WeakKeyDictionary

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import Terminal
from streamid._core.order_statistics import median
from streamid._core.wording import listed
from streamid._estimation.goodness_of_fit import Allowance, misfit_is_noise
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.radial.grouping import Grouping
from streamid._estimation.radial.passive_posterior import PassiveLines, passive_lines
from streamid._estimation.radial.subtrees import Shape, members
from streamid._estimation.readiness import (
    MARGIN,
    RESOLVED_DEVIATIONS,
    Doubt,
    cause_of_doubt,
    hides_reactances,
    is_about_zero,
    is_active,
    is_faint,
    links_of,
    strictness_of,
)
from streamid._estimation.search.score_tests import SPURIOUS

# A tree is ready only when one more junction would have been seen at this share of the median line from its
# neighbour, or at this share of the neighbour's impedance to the source.
_OF_MEDIAN_LINE, _OF_DEPTH = 0.1, 0.03
# Beyond this share of the prior's width, an impedance is one that the phases in use cannot show at all.
_UNSEEN = 0.03

# Most trees are the one before with other values, and so can use all that was worked out for its topology.
_TOPOLOGIES: WeakKeyDictionary[Shape, Topology] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Radial:
    """`network` has the grouping's lines first, from the source outwards, and then those to dead ends."""

    grouping: Grouping

    @cached_property
    def _order(self) -> Indices:
        subtrees = self.grouping.shape.subtrees
        return np.array(sorted(range(len(subtrees)), key=lambda k: (-subtrees[k].bit_count(), subtrees[k])))

    @cached_property
    def _bus_at(self) -> dict[int, int]:
        """The bus at each node; the junctions are numbered after the metered buses."""
        evidence, shape = self.grouping.evidence, self.grouping.shape
        has = evidence.regression.layout.slots >= 0
        junctions = count(len(has))
        bus_at = {0: next(junctions) if evidence.regression.supply_is_hidden else evidence.regression.source}
        for k in self._order:
            node, phases = shape.subtrees[k], self.grouping.wiring.phases[k]
            here = sorted(members(shape.occupants(node)), key=lambda bus: not evidence.loaded >> bus & 1)
            able = [bus for bus in here if (has[bus] >= phases).all()]
            bus_at[node] = able[0] if able else next(junctions)
        return bus_at

    @cached_property
    def network(self) -> Equations:
        grouping, bus_at = self.grouping, self._bus_at
        regression, shape = grouping.evidence.regression, grouping.shape
        metered = regression.layout
        names = (name for k in count(1) if (name := f"h{k}") not in metered.buses)
        terminals, phases, level = list(metered.terminals), list(metered.phase), list(regression.level)
        for node, bus in bus_at.items():
            if bus >= len(metered.buses):
                name, beyond = next(names), np.isin(metered.bus, members(node or shape.buses))
                for phase in np.unique(metered.phase[beyond]).tolist():
                    terminals.append(Terminal(name, metered.phase_name(phase)))
                    phases.append(phase)
                    level.append(max(regression.level[beyond & (metered.phase == phase)], key=abs))
        layout = replace(
            metered, terminals=tuple(terminals), phase=np.array(phases), hidden=len(terminals) - metered.size
        )
        lines = [
            Edge.line(layout, bus_at[shape.parent[line]], bus_at[line])
            for line in np.array(shape.subtrees, object)[self._order]
        ]
        idle = [
            Edge.line(layout, bus_at[node], bus)
            for node in bus_at
            for bus in members(shape.occupants(node))
            if bus != bus_at[node]
        ]
        bare = frozenset(
            [*np.flatnonzero(regression.bare).tolist(), *range(len(metered.buses), len(layout.buses))]
        )
        topology = replace(Topology.of(layout, np.array(level), bus_at[0], lines), bare=bare)
        terms = topology.terms(self._passive.matrices[self._order] * self._scales(topology)[:, None, None])
        network = Equations(
            topology, np.concatenate([regression.sign, np.ones(metered.size), terms[topology.has_term]])
        )
        for line in idle:
            network = network.with_element(line, complex(median(np.abs(network.scalars))))
        topology = replace(network.topology, idle=frozenset(idle))
        if not ((earlier := _TOPOLOGIES.get(shape)) and earlier.is_same(topology)):
            _TOPOLOGIES[shape] = earlier = topology
        return network.on(earlier)

    def _scales(self, topology: Topology) -> Reals:
        """From the source's voltage level to that of each line's first bus."""
        first = topology.layout.slots[topology.ends[: len(self._order), 0]].max(axis=1)
        return np.asarray(np.abs(topology.level[first]) ** 2)

    @cached_property
    def _passive(self) -> PassiveLines:
        return passive_lines(self.grouping)

    @property
    def deviations(self) -> tuple[Reals, Reals, tuple[Reals, Reals]]:
        """Of each line's positive-sequence resistance and of its entries, and the same of its reactance."""
        scales = self._scales(self.network.topology)
        scalars = self._passive.deviations[:, self._order] * scales
        entries = self._passive.entry_deviations[:, self._order] * scales[:, None, None]
        return scalars[0], entries[0], (scalars[1], entries[1])

    @property
    def fits(self) -> bool:
        return misfit_is_noise(self.grouping.misfit, self.grouping.freedom, Allowance.REGRESSION)

    @cached_property
    def _unseen(self) -> dict[int, float]:
        """For each line to one more junction, the most impedance that the data would still allow it."""
        return {
            one.subtree: float(
                max(one.plain_ohm.real + one.plain_ohm.imag, 0) / 2**0.5
                + RESOLVED_DEVIATIONS * one.plain_deviation_ohm
            )
            for one in self.grouping.options
            if not one.dropped and one.plain_deviation_ohm < _UNSEEN * self.grouping.evidence.widest_ohm
        }

    @property
    def resolution_ohm(self) -> float:
        return max(self._unseen.values(), default=0.0)

    def _unresolved(self, strictness: float) -> list[int]:
        """The nodes near which one more junction could lie unseen."""
        shape, z_ohm = self.grouping.shape, self.grouping.scalars[0]
        least = _OF_MEDIAN_LINE * median(np.abs(z_ohm))
        return [
            shape.changed(new).parent[new]
            for new, allowed in self._unseen.items()
            if allowed * strictness > least
            and allowed * strictness
            >= _OF_DEPTH * abs(z_ohm[[line & new == new for line in shape.subtrees]].sum())
        ]

    @cached_property
    def only_in_sums(self) -> Mask:
        """The lines at a junction whose phases go separate ways. No data part its trunk from its laterals,
        but the sum along each path is fixed, and so is the admittance among the meters."""
        evidence, shape = self.grouping.evidence, self.grouping.shape
        layout = evidence.regression.layout
        if layout.width == 1 or hides_reactances(evidence.regression):
            return np.zeros(len(shape.subtrees), bool)
        far_ends = [max(self._bus_at[line], self._bus_at[shape.parent[line]]) for line in shape.subtrees]
        unseen = self.grouping.scalars[1] > _UNSEEN * evidence.widest_ohm
        return np.asarray(unseen & (np.array(far_ends) >= layout.metered))

    @property
    def _at_the_supply(self) -> Mask:
        """The lines from a hidden supply to single meters, where known well beside the others.

        One may have no length, as the supply may enter at a metered bus.
        """
        shape, (z_ohm, deviation) = self.grouping.shape, self.grouping.scalars
        leaves = np.array([not shape.parent[line] and line.bit_count() == 1 for line in shape.subtrees])
        known = ~is_faint(np.full_like(z_ohm, median(np.abs(z_ohm))), deviation, 1)
        return np.asarray(leaves & known & self.grouping.evidence.regression.supply_is_hidden)

    def labels(self, lines: Mask) -> str:
        return listed(self._label(self.grouping.shape.subtrees[k]) for k in np.flatnonzero(lines))

    def _label(self, line: int) -> str:
        buses = self.network.topology.layout.buses
        return f"{buses[self._bus_at[self.grouping.shape.parent[line]]]}–{buses[self._bus_at[line]]}"

    def _links(self, strictness: float, fit: Fit | None) -> Mask:
        """The lines of about zero, by the likelihood if it was fitted, since that resolves more."""
        if fit is None:
            return is_about_zero(*self.grouping.scalars, strictness)
        links, lines = links_of(fit, strictness), self.network.topology.elements
        return np.array([lines[place] in links for place in np.argsort(self._order)])

    def _ends(self, lines: Mask) -> frozenset[int]:
        shape = self.grouping.shape
        chosen = (shape.subtrees[k] for k in np.flatnonzero(lines))
        return frozenset(self._bus_at[node] for line in chosen for node in (line, shape.parent[line]))

    def _open_questions(self, strictness: float, fit: Fit | None) -> Iterator[Doubt]:
        grouping, subtrees = self.grouping, self.grouping.shape.subtrees
        (z_ohm, deviation), penalties = grouping.scalars, grouping.evidence.penalty(grouping.wiring, SPURIOUS)
        faint = grouping.significance < strictness * penalties
        # A lateral that is known only in a sum needs no evidence of its own if no tree could do without it.
        faint &= ~(self.only_in_sums & ~np.array([grouping.can_drop(line) for line in subtrees]))
        faint |= is_faint(z_ohm, deviation, strictness**2) & ~self.only_in_sums
        links = self._links(strictness, fit)
        faint &= ~self._at_the_supply & ~links
        rivalled = {
            one.dropped
            for one in grouping.options
            if one.dropped and one.improvement > -MARGIN * strictness and grouping.with_option(one)
        }
        close = np.array([line in rivalled for line in subtrees]) & ~links
        for lines, text in (
            (faint, "the impedance of line {} is still within its error of zero"),
            (is_active(z_ohm, deviation), "line {} has a negative resistance or reactance"),
            (close, "the branches at line {} may join in another order"),
        ):
            if lines.any():
                yield Doubt(text.format(self.labels(lines)), self._ends(lines))
        if nodes := self._unresolved(strictness):
            text = f"a junction without a meter may lie unseen within {self.resolution_ohm:.2g} ohm of a bus"
            yield Doubt(text, frozenset(self._bus_at[node] for node in nodes))

    def doubts(self, settled: bool, fit: Fit | None = None) -> list[Doubt]:
        """Each names the buses that it concerns, so a line at none of them has passed all its tests.

        `fit` is the same tree as the likelihood has refined it.
        """
        regression = self.grouping.evidence.regression
        if not self.fits:
            cause = "the grid is meshed or has changed, or loads without a meter move with the others"
            if hides_reactances(regression):
                cause = f"the reactive power hardly moves, so the angles cannot be allowed for; or {cause}"
            text = f"no radial network explains the impedances (misfit {self.grouping.misfit:.3g}): {cause}"
            return [Doubt(text, fundamental=True)]
        doubts = list(self._open_questions(strictness_of(settled), fit))
        concerned = frozenset().union(*(doubt.buses for doubt in doubts))
        return [Doubt(cause_of_doubt(regression, concerned), concerned), *doubts] if doubts else []
