"""A network's linear equations as sparse matrices, by modified nodal analysis.

The unknowns x are the voltages v of the nodes and then the currents j of the series branches:

    shunt v + incidenceᴴ j = the currents injected
    incidence v − z j      = the sources' emf

No impedance is inverted, so ideal switches and regulators do not spoil the conditioning. A switching changes
only which branches are `closed`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._network.elements import GROUND, Capacitor, Element, Load, Source, across_legs
from streamid._network.load_model import LegResponses
from streamid._network.network import Network

Sparse = Any  # a scipy sparse array; its stubs cannot follow the changes of format and type

# A part of the grid with no path to ground, or a loop of ideal switches, would leave the equations singular.
_LEAK_S = 1e-11
_LEAST_OHM = 1e-10


class SparseEntries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Complexes


def entries_of(matrix: Sparse) -> SparseEntries:
    """At these sizes scipy's own conversions cost more than the arithmetic."""
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    major = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    rows, columns = (major, matrix.indices) if matrix.format == "csr" else (matrix.indices, major)
    return SparseEntries(rows, columns, matrix.data)


class Placement(NamedTuple):
    """Where one element stands in the equations.

    `nodes` has one for each of its ports' conductors: −1 for ground, and a node of the element's own behind
    a contact. `contacts` are the branches that switch it, each with the (port's number, conductor) that it
    interrupts. An element that the records have closed is switched by its own series branches.
    """

    nodes: Indices
    branches: Indices
    contacts: dict[int, tuple[int, int]]


class _Entries:
    """Dense blocks on their way into one sparse matrix. Row or column −1 is ground, and is left out."""

    def __init__(self) -> None:
        self._rows, self._columns, self._values = (
            [np.empty(0, int)],
            [np.empty(0, int)],
            [np.empty(0, complex)],
        )

    def add(self, rows: Indices, columns: Indices, block: Complexes) -> None:
        row, column = np.nonzero(block)
        self._rows.append(rows[row])
        self._columns.append(columns[column])
        self._values.append(block[row, column])

    def matrix(self, height: int, width: int) -> Sparse:
        rows, columns, values = map(np.concatenate, (self._rows, self._columns, self._values))
        kept = (rows >= 0) & (columns >= 0)
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(height, width))


@dataclass(frozen=True, eq=False)
class Legs:
    """The legs of all loads: `across` (legs, nodes) gives their voltages, and `element` their loads.

    `stamps` are the entries that a siemens across a leg adds among the nodes, with that leg in `stamped`.
    """

    across: Sparse
    stamps: SparseEntries
    stamped: Indices
    element: Indices
    power_va: Complexes
    responses: LegResponses


@dataclass(frozen=True, eq=False)
class NodalEquations:
    """`nodes` numbers each (bus, conductor); the nodes behind contacts come after those."""

    network: Network
    nodes: dict[tuple[str, int], int]
    placements: tuple[Placement, ...]
    shunt_s: Sparse
    incidence: Sparse
    z_ohm: Sparse
    emf_v: Complexes
    closed: Mask
    legs: Legs

    @classmethod
    def of(cls, network: Network, metered: Iterable[tuple[int, int]] = ()) -> NodalEquations:
        """Each `metered` (element, port's number) gets contacts, whose currents are then unknowns."""
        return _Assembly(network, metered).equations()

    @property
    def node_count(self) -> int:
        return int(self.shunt_s.shape[0])

    @property
    def size(self) -> int:
        return self.node_count + len(self.closed)

    def switched(self, branches: Indices, closed: bool) -> NodalEquations:
        state = self.closed.copy()
        state[branches] = closed
        return replace(self, closed=state)

    @cached_property
    def matrix(self) -> Sparse:
        """(size, size), without the loads. An open branch's equation says that its current is zero."""
        nodes, closed = self.node_count, self.closed
        shunt, incidence, z = (entries_of(each) for each in (self.shunt_s, self.incidence, self.z_ohm))
        touching, every = incidence.values * closed[incidence.rows], np.arange(self.size)
        diagonal = np.append(np.full(nodes, _LEAK_S), -np.where(closed, _LEAST_OHM, 1))
        parts = (
            shunt,
            (incidence.columns, nodes + incidence.rows, touching.conj()),
            (nodes + incidence.rows, incidence.columns, touching),
            (nodes + z.rows, nodes + z.columns, -z.values * closed[z.rows] * closed[z.columns]),
            (every, every, diagonal),
        )
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))

    @cached_property
    def source_branches(self) -> Indices:
        return np.concatenate(
            [np.empty(0, int), *(self.placements[k].branches for k in self.network.all(Source))]
        )

    @cached_property
    def supplied(self) -> Mask:
        """The nodes that closed branches join to a source."""
        touches = abs(self.incidence[np.flatnonzero(self.closed)])
        part = connected_components(touches.T @ touches, directed=False)[1]
        return np.isin(part, part[self.incidence[self.source_branches].indices])

    def voltage_row(self, bus: str, conductor: int) -> Sparse:
        """(1, size)"""
        return sparse.csr_array(([1 + 0j], ([0], [self.nodes[bus, conductor]])), shape=(1, self.size))

    def current_row(self, element: int, bus: str, conductor: int) -> Sparse:
        """(1, size): the current from one conductor of a bus into an element that is no load."""
        one, (nodes, branches, _) = self.network.elements[element], self.placements[element]
        here = np.array([(port.bus, c) == (bus, conductor) for port in one.ports for c in port.conductors])
        entries, row = _Entries(), np.zeros(1, int)
        entries.add(row, nodes, (here @ one.primitive.shunt_s)[None])
        entries.add(row, self.node_count + branches, (one.primitive.incidence.conj() @ here)[None])
        return entries.matrix(1, self.size)

    def admittance_among(self, nodes: Indices) -> Complexes:
        """Y among some nodes, Kron-reduced: no current enters at the others, and the sources are taken off.

        Nodes that an ideal switch joins have a very large admittance between them.
        """
        matrix = self.switched(self.source_branches, False).matrix
        rest = np.setdiff1d(np.arange(self.size), nodes)
        inner = splu(matrix[rest][:, rest].tocsc()).solve(matrix[rest][:, nodes].toarray())
        y = matrix[nodes][:, nodes].toarray() - matrix[nodes][:, rest] @ inner
        return np.asarray(np.where(np.abs(y) > 1e3 * _LEAK_S, y, 0))


def _same(labels: Indices, count: int) -> Sparse:
    """Has an entry for each pair of items with one label."""
    members = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), (len(labels), count))
    return members @ members.T


class _Assembly:
    def __init__(self, network: Network, metered: Iterable[tuple[int, int]]) -> None:
        self._network, self._metered = network, set(metered)
        named = (
            (bus, conductor) for bus, conductors in network.conductors.items() for conductor in conductors
        )
        self._nodes = {node: k for k, node in enumerate(named)}
        self._node_count = len(self._nodes)
        self._shunt, self._incidence, self._z, self._across = _Entries(), _Entries(), _Entries(), _Entries()
        self._closed: list[bool] = []
        self._emf_v: list[complex] = []
        self._loads: list[tuple[int, Load]] = []

    def _new_branches(self, count: int, closed: bool = True) -> Indices:
        self._closed += [closed] * count
        self._emf_v += [0j] * count
        return np.arange(len(self._closed) - count, len(self._closed))

    def _placed(self, index: int, element: Element) -> Placement:
        behind_contacts = {0} if isinstance(element, Capacitor) else {port for port, _ in element.opened}
        behind_contacts |= {port for port in range(len(element.ports)) if (index, port) in self._metered}
        nodes, contacts = [], {}
        for number, port in enumerate(element.ports):
            for conductor in port.conductors:
                node = -1 if conductor == GROUND else self._nodes[port.bus, conductor]
                if number in behind_contacts and conductor != GROUND:
                    branch = self._new_branches(1, (number, conductor) not in element.opened)
                    self._incidence.add(branch, np.array([node, self._node_count]), np.array([[1, -1 + 0j]]))
                    contacts[int(branch[0])] = number, conductor
                    node, self._node_count = self._node_count, self._node_count + 1
                nodes.append(node)
        own, primitive = np.array(nodes, int), element.primitive
        branches = self._new_branches(len(primitive.z_ohm))
        self._shunt.add(own, own, primitive.shunt_s)
        self._incidence.add(branches, own, primitive.incidence)
        self._z.add(branches, branches, primitive.z_ohm)
        if isinstance(element, Source):
            self._emf_v[branches[0] :] = element.emf_v.tolist()
        if isinstance(element, Load):
            legs = len(self._loads) + np.arange(len(element.legs))
            self._across.add(legs, own, across_legs(element.ports[0], element.legs))
            self._loads += [(index, element)] * len(legs)
        if not contacts:
            conductors = element.ports[0].conductors
            contacts = {
                int(branch): (0, conductors[k % len(conductors)]) for k, branch in enumerate(branches)
            }
        return Placement(own, branches, contacts)

    def equations(self) -> NodalEquations:
        placements = tuple(self._placed(*each) for each in enumerate(self._network.elements))
        nodes, branches, loads = self._node_count, len(self._closed), [load for _, load in self._loads]
        rated_v: Reals = np.array([load.rated_v for load in loads], float)
        across = self._across.matrix(len(loads), nodes)
        ends = entries_of(across)
        first, second = entries_of(sparse.csr_array(_same(ends.rows, len(loads))))[:2]
        legs = Legs(
            across,
            SparseEntries(
                ends.columns[first], ends.columns[second], ends.values[first] * ends.values[second]
            ),
            ends.rows[first],
            np.array([index for index, _ in self._loads], int),
            np.array([load.power_va for load in loads], complex),
            LegResponses([load.response for load in loads], rated_v),
        )
        return NodalEquations(
            self._network,
            self._nodes,
            placements,
            self._shunt.matrix(nodes, nodes),
            self._incidence.matrix(branches, nodes),
            self._z.matrix(branches, branches),
            np.array(self._emf_v, complex),
            np.array(self._closed, bool),
            legs,
        )
