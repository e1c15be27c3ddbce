"""The parameter layout of a candidate: its lines and shunts as index arrays. `fitted_network` names them."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.regression.phase_layout import Layout
from streamid._network.topology import cut_off_by, hop_counts, joined_to

Conductors = frozenset[tuple[tuple[str, str], str]]
GROUND = -1
# Every symmetric 3 by 3 matrix is one sum of θ b bᵀ over these six b.
_BASIS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1], [0, 1, -1]], float)
# A regulator moves the voltage by up to a tenth, and does not turn it.
_MOST_REGULATION, _MOST_REGULATOR_SHIFT_DEG = 0.15, 2.0


def is_transformer(ratio: complex) -> bool:
    """Whether a ratio of voltages is beyond a regulator's reach."""
    shift_deg = math.degrees(cmath.phase(ratio))
    return abs(abs(ratio) - 1) > _MOST_REGULATION or abs(shift_deg) > _MOST_REGULATOR_SHIFT_DEG


class Edge(NamedTuple):
    """A line between buses a < b, or a shunt from bus a to `GROUND`."""

    a: int
    b: int
    phases: tuple[int, ...]

    @classmethod
    def line(cls, layout: Layout, a: int, b: int) -> Edge:
        return cls(int(min(a, b)), int(max(a, b)), layout.shared_phases(a, b))

    @classmethod
    def shunt(cls, layout: Layout, bus: int) -> Edge:
        return cls(int(bus), GROUND, layout.shared_phases(bus))

    @property
    def is_shunt(self) -> bool:
        return self.b == GROUND

    @property
    def buses(self) -> tuple[int, ...]:
        return (self.a,) if self.is_shunt else (self.a, self.b)


@dataclass(frozen=True, eq=False)
class Wiring:
    """Elements as arrays, padded to the layout's width.

    A line's ratio is that of the `level` (n,) at its ends. But `ties` have none: one that closes a loop round
    a regulator joins two levels directly, and so carries a circulating current.
    """

    layout: Layout
    level: Complexes
    elements: tuple[Edge, ...]
    ties: frozenset[Edge] = field(default=frozenset(), kw_only=True)

    @cached_property
    def ends(self) -> Indices:
        return np.array([element[:2] for element in self.elements], int).reshape(-1, 2)

    @cached_property
    def is_shunt(self) -> Mask:
        return np.asarray(self.ends[:, 1] == GROUND)

    @cached_property
    def phases(self) -> Mask:
        """(elements, width)"""
        width = self.layout.width
        rows = {phases: [p in phases for p in range(width)] for phases in {e.phases for e in self.elements}}
        return np.array([rows[e.phases] for e in self.elements], bool).reshape(-1, width)

    @property
    def basis(self) -> Reals:
        """(terms of a full element, width)"""
        return _BASIS if self.layout.width == 3 else np.ones((1, 1))

    @property
    def is_self_term(self) -> Mask:
        """(terms of a full element,): those on one phase."""
        return np.asarray(np.count_nonzero(self.basis, axis=1) == 1)

    @cached_property
    def has_term(self) -> Mask:
        """(elements, terms of a full element). A shunt has no mutual terms."""
        if self.layout.width == 1:
            return self.phases
        touched = self.basis != 0
        inside = ~(touched & ~self.phases[:, None, :]).any(axis=2)
        return np.asarray(inside & ~(self.is_shunt[:, None] & (touched.sum(axis=1) > 1)))

    @cached_property
    def _taps(self) -> tuple[Indices, Complexes]:
        """The sparse incidence, (elements, width, 2): each conductor's two terminals and their weights.

        Ground and padding are terminal -1, with no weight.
        """
        present = self.phases[:, :, None] & (self.ends != GROUND)[:, None, :]
        terminals = np.where(present, self.layout.slots[self.ends].swapaxes(1, 2), -1)
        level, weights = self.level[terminals], present.astype(complex)
        if self.ties:
            level[[element in self.ties for element in self.elements]] = 1
        ratios = level[..., 0] / np.where(present[..., 1], level[..., 1], 1)
        weights[..., 1] *= -np.where(level[..., 0] == level[..., 1], 1, ratios)
        return terminals, weights

    def ratios(self, index: int) -> Complexes:
        """(its phases,): the voltage at a line's first bus over that at its second, without load."""
        return np.asarray(-self._taps[1][index, self.phases[index], 1])

    def across(self, v: Complexes) -> Complexes:
        """(elements, width, m): the drop along each conductor, from the voltages v (terminals, m)."""
        terminals, weights = self._taps
        drops = v.take(terminals[..., 1], axis=0) * weights[..., 1:]
        drops += v.take(terminals[..., 0], axis=0)
        drops[~self.phases] = 0
        return np.asarray(drops)

    def injected(self, currents: Complexes | Reals) -> Complexes:
        """(elements, k, terminals): how k sets of currents (elements, k, width) in each element enter."""
        (terminals, weights), (count, sets, _) = self._taps, currents.shape
        rows = np.zeros((count, sets, len(self.level) + 1), complex)
        first = np.arange(0, rows.size, rows.shape[2]).reshape(count, sets, 1, 1)
        places = first + terminals[:, None] % rows.shape[2]
        rows.reshape(-1)[places] = currents[..., None] * weights.conj()[:, None]
        return rows[:, :, :-1]

    def nodal(self, admittances: Complexes) -> Complexes:
        """(terminals, terminals), from each element's own (elements, width, width)."""
        (terminals, weights), size = self._taps, len(self.level) + 1
        rows, columns = np.s_[:, :, :, None, None], np.s_[:, None, None]
        entries = weights.conj()[rows] * admittances[:, :, None, :, None] * weights[columns]
        y, places = np.zeros(size * size, complex), terminals % size
        np.add.at(y, (places[rows] * size + places[columns]).ravel(), entries.ravel())
        return y.reshape(size, size)[:-1, :-1]

    @property
    def incidence(self) -> Complexes:
        """(elements, width, terminals): `across` as dense rows, for few elements."""
        return self.across(np.eye(len(self.level), dtype=complex))

    def padded(self, terms: Complexes) -> Complexes:
        """Values per term as (elements, terms of a full element)."""
        full = np.zeros(self.has_term.shape, complex)
        full[self.has_term] = terms
        return full

    def matrices(self, padded: Complexes) -> Complexes:
        """The (elements, width, width) matrices that padded terms stand for."""
        if self.layout.width == 1:
            return padded[:, :, None]
        return np.asarray(np.einsum("et,tp,tq->epq", padded, self.basis, self.basis))

    def terms(self, matrices: Complexes) -> Complexes:
        """The inverse of `matrices`."""
        if self.layout.width == 1:
            return matrices[:, 0]
        return np.column_stack([matrices.sum(axis=2), -matrices[:, [0, 0, 1], [1, 2, 2]]]) * self.has_term


@dataclass(frozen=True, eq=False)
class Topology(Wiring):
    """A grid's elements. `closed` (elements, width) says which conductors are in service, so that a line
    that was switched out keeps its parameters. `idle` lines lead to dead ends and never carry current."""

    source: int
    closed: Mask
    idle: frozenset[Edge] = frozenset()
    bare: frozenset[int] = frozenset()  # buses without load
    charging_s: Reals | None = None  # (terminals,): half the susceptance of the lines that end at each

    @classmethod
    def of(cls, layout: Layout, level: Complexes, source: int, elements: Sequence[Edge]) -> Topology:
        return cls(layout, level, tuple(elements), source, Wiring(layout, level, tuple(elements)).phases)

    def is_same(self, other: Topology) -> bool:
        def fields(one: Topology) -> tuple[object, ...]:
            layout = one.layout
            arrays = layout.phase, one.level, one.closed, one.charging_s
            plain = layout.terminals, layout.rotation, layout.hidden, one.elements, one.source
            return *plain, one.ties, one.idle, one.bare, [a if a is None else a.tobytes() for a in arrays]

        return fields(self) == fields(other)

    def with_element(self, element: Edge) -> Topology:
        row = Wiring(self.layout, self.level, (element,)).phases
        return replace(self, elements=(*self.elements, element), closed=np.vstack([self.closed, row]))

    def as_ties(self, lines: Iterable[Edge]) -> Topology:
        """For lines that are about to close a loop: no ratio in those that end either side of a regulator."""
        levels = {line: self.level[self.layout.slots[[*line.buses]][:, line.phases]] for line in lines}
        new = {
            line
            for line, (near, far) in levels.items()
            if line not in self.elements and (near != far).any() and not is_transformer(np.mean(far / near))
        }
        return replace(self, ties=self.ties | new) if new else self

    def without(self, index: int) -> Topology:
        elements = self.elements[:index] + self.elements[index + 1 :]
        closed, ties = np.delete(self.closed, index, axis=0), self.ties - {self.elements[index]}
        return replace(self, elements=elements, closed=closed, ties=ties)

    def switched(self, index: int, phases: Iterable[int], closed: bool) -> Topology:
        state = self.closed.copy()
        state[index, list(phases)] = closed
        if (line := self.elements[index]) in self.ties:
            state[self.fits_ratio & np.isin(self.ends[:, 0], line.buses)] = state[index]
        return replace(self, closed=state)

    @cached_property
    def in_service(self) -> Mask:
        return np.asarray(self.closed.any(axis=1))

    @cached_property
    def lines(self) -> Indices:
        """The lines in service."""
        return np.flatnonzero(self.in_service & ~self.is_shunt)

    @cached_property
    def is_idle(self) -> Mask:
        return np.array([element in self.idle for element in self.elements], bool)

    @cached_property
    def fits_ratio(self) -> Mask:
        """The shunts at the ends of ties. An error of the ratio round a loop acts as two opposite shunts."""
        return np.asarray(self.is_shunt & np.isin(self.ends[:, 0], [tie.buses for tie in self.ties]))

    @cached_property
    def is_held(self) -> Mask:
        """The shunts that are no equipment: those, and one at the source for the error of `charging_s`."""
        at_source = self.is_shunt & (self.ends[:, 0] == self.source)
        return np.asarray(self.fits_ratio | (at_source & (self.charging_s is not None)))

    @cached_property
    def positions(self) -> Indices:
        """Where each padded term stands among the parameters, after the 2n gains; -1 for padding."""
        counted = np.cumsum(self.has_term).reshape(self.has_term.shape) - 1
        return np.where(self.has_term, 2 * self.layout.size + counted, -1)

    @cached_property
    def term_levels(self) -> Reals:
        """(parameters,): ohms per ohm at the source's level for lines in no loop; else infinite."""
        first = np.abs(self.level[self.layout.slots[self.ends[:, 0]].max(axis=1)]) ** 2
        own = np.where(self.beyond.any(axis=1), first, np.inf)[np.nonzero(self.has_term)[0]]
        return np.append(np.full(2 * self.layout.size, np.inf), own)

    def parameters_of(self, index: int) -> Indices:
        return np.asarray(self.positions[index][self.has_term[index]])

    @cached_property
    def hops(self) -> Reals:
        """The lines on the shortest path between any two buses."""
        return hop_counts(len(self.layout.buses), self.ends[self.lines])

    @cached_property
    def beyond(self) -> Mask:
        """(elements, buses): the buses that would be cut off from the rest without each line."""
        cut = np.zeros((len(self.elements), len(self.layout.buses)), bool)
        cut[self.lines] = cut_off_by(self.ends[self.lines], self.hops, self.source)
        return cut

    def regulated_by(self, line: int) -> Mask:
        """(buses,): those whose level a regulator in this line sets. Ties may reach them another way."""
        if self.beyond[line].any() or not self.ties or self.elements[line] in self.ties:
            return np.asarray(self.beyond[line])
        others = [k for k in self.lines if k != line and self.elements[k] not in self.ties]
        fed = joined_to(len(self.layout.buses), self.ends[others], np.array([self.source]))
        ends = self.ends[line]
        return joined_to(len(self.layout.buses), self.ends[others], ends[~fed[ends]])

    def bypasses(self) -> set[tuple[int, int]]:
        """The pairs of buses a < b that are joined through a chain of bare buses.

        No data can tell a line beside such a chain from a lower impedance of the chain, so none is assumed.
        """
        neighbours: dict[int, list[int]] = {bus: [] for bus in self.bare}
        for a, b in self.ends[self.lines[~self.is_idle[self.lines]]].tolist():
            neighbours.get(a, []).append(b)
            neighbours.get(b, []).append(a)
        links = {bus: ends for bus, ends in neighbours.items() if len(ends) == 2}
        # Nor can any data tell a line across a junction of three from other impedances of those three.
        stars = (ends for bus, ends in neighbours.items() if bus >= self.layout.metered and len(ends) == 3)
        pairs = {pair for ends in stars for pair in combinations(sorted(ends), 2)}
        for start, ends in links.items():
            for first, last in (ends, ends[::-1]):
                before = start
                while last != first:
                    pairs.add((min(first, last), max(first, last)))
                    if last not in links:
                        break
                    before, last = last, sum(links[last]) - before
        return pairs

    def oriented(self, line: int) -> tuple[int, int]:
        """A line's ends, the one nearer the source first."""
        a, b, _ = self.elements[line]
        return (a, b) if self.hops[self.source, a] <= self.hops[self.source, b] else (b, a)

    @cached_property
    def supplied(self) -> Mask:
        """The terminals that closed conductors join to the source."""
        conducting = self._taps[0][self.closed & ~self.is_shunt[:, None]]
        return joined_to(len(self.level), conducting, self.layout.at(self.source))

    @cached_property
    def outwards(self) -> list[tuple[int, int, int, complex]]:
        """The lines that carry current, in the order of the buses that they feed: each one's index, near
        and far bus, and the ratio of the far voltage to the near one without load."""
        found = []
        for line in self.lines[~self.is_idle[self.lines]].tolist():
            (near, far), ratios = self.oriented(line), self.ratios(line)[self.closed[line][self.phases[line]]]
            ratio = complex(np.mean(ratios if near > far else 1 / ratios))
            first = (
                int(np.argmax(self.beyond[line])) if self.layout.hidden and self.beyond[line].any() else far
            )
            found.append(((first, self.hops[self.source, far], near), (line, near, far, ratio)))
        return [line for _, line in sorted(found, key=lambda pair: pair[0])]

    @cached_property
    def conductors(self) -> Conductors:
        """Those in service, by name."""
        return frozenset(
            (self.names(line), self.layout.phase_name(phase)) for line in self.state for phase in line.phases
        )

    def names(self, element: Edge) -> tuple[str, str]:
        return self.layout.buses[element.a], self.layout.buses[element.b]

    def label(self, element: Edge) -> str:
        return self.layout.buses[element.a] if element.is_shunt else "–".join(self.names(element))

    @cached_property
    def state(self) -> frozenset[Edge]:
        """The lines in service, each with its conducting phases."""
        return frozenset(
            self.elements[k]._replace(phases=tuple(np.flatnonzero(self.closed[k]).tolist()))
            for k in self.lines
        )
