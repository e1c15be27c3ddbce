"""A fitted tree of sets as a network with named junctions, and what is still open about it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals
from streamid._core.frames import Terminal
from streamid._core.wording import listed
from streamid._estimation.goodness_of_fit import Allowance, misfit_is_noise
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.radial.grouping import Grouping
from streamid._estimation.radial.subtrees import members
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
        terms = topology.terms(grouping.matrices[self._order] * self._scales(topology)[:, None, None])
        network = Equations(
            topology, np.concatenate([regression.sign, np.ones(metered.size), terms[topology.has_term]])
        )
        for line in idle:
            network = network.with_element(line, complex(np.median(np.abs(network.scalars))))
        return network.on(replace(network.topology, idle=frozenset(idle)))

    def _scales(self, topology: Topology) -> Reals:
        """From the source's voltage level to that of each line's first bus."""
        first = topology.layout.slots[topology.ends[: len(self._order), 0]].max(axis=1)
        return np.asarray(np.abs(topology.level[first]) ** 2)

    @property
    def deviations(self) -> tuple[Reals, Reals]:
        """Of a real or an imaginary part: of each line's positive sequence, and of its entries."""
        scales = self._scales(self.network.topology)
        return (
            self.grouping.scalars[1][self._order] * scales * 0.5**0.5,
            self.grouping.entry_deviations[self._order] * scales[:, None, None],
        )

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

    def _is_resolved(self, strictness: float) -> bool:
        subtrees, z_ohm = self.grouping.shape.subtrees, self.grouping.scalars[0]
        least = _OF_MEDIAN_LINE * np.median(np.abs(z_ohm))
        return all(
            allowed * strictness < _OF_DEPTH * abs(z_ohm[[line & new == new for line in subtrees]].sum())
            for new, allowed in self._unseen.items()
            if allowed * strictness > least
        )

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
        known = ~is_faint(np.full_like(z_ohm, np.median(np.abs(z_ohm))), deviation, 1)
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

    def _open_questions(self, strictness: float, fit: Fit | None) -> Iterator[str]:
        grouping, subtrees = self.grouping, self.grouping.shape.subtrees
        (z_ohm, deviation), penalties = grouping.scalars, grouping.evidence.penalty(subtrees, SPURIOUS)
        faint = grouping.significance < strictness * penalties
        # A lateral that is known only in a sum needs no evidence of its own if no tree could do without it.
        faint &= ~(self.only_in_sums & ~np.array([grouping.can_drop(line) for line in subtrees]))
        faint |= is_faint(z_ohm, deviation, strictness**2) & ~self.only_in_sums
        links = self._links(strictness, fit)
        faint &= ~self._at_the_supply & ~links
        if faint.any():
            yield f"the impedance of line {self.labels(faint)} is still within its error of zero"
        if (active := is_active(z_ohm, deviation)).any():
            yield f"line {self.labels(active)} has a negative resistance or reactance"
        close = [
            one.dropped
            for one in grouping.options
            if one.dropped
            and one.improvement > -MARGIN * strictness
            and grouping.with_option(one)
            and not links[subtrees.index(one.dropped)]
        ]
        if close:
            yield f"the branches at line {listed(map(self._label, close), most=4)} may join in another order"
        if not self._is_resolved(strictness):
            yield f"a junction without a meter may lie unseen within {self.resolution_ohm:.2g} ohm of a bus"

    def doubts(self, settled: bool, fit: Fit | None = None) -> list[Doubt]:
        """`fit` is the same tree as the likelihood has refined it."""
        if not self.fits:
            text = (
                f"no radial network explains the impedances (misfit {self.grouping.misfit:.3g}): the grid is "
                "meshed or has changed, or loads without a meter move with the others"
            )
            return [Doubt(text, fundamental=True)]
        everywhere = frozenset(range(len(self.network.topology.layout.buses)))
        doubts = [Doubt(text, everywhere) for text in self._open_questions(strictness_of(settled), fit)]
        return (
            [Doubt(cause_of_doubt(self.grouping.evidence.regression, everywhere)), *doubts] if doubts else []
        )
