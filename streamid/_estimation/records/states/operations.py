"""Lists every possible switching operation, and predicts its effect on the readings to first order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.elements import Capacitor, Element, Line, Source, Switch
from streamid._network.network import Network
from streamid._network.switch_states import SwitchStates, all_poles, open_poles
from streamid._network.topology import breadth_first, joined_pairs

# Log prior odds of an operation, relative to a switch's. A conductor breaks or a jumper is cut far less often
# than a switch operates. Fuses blow one at a time, while a switch's poles nearly always move together.
_FUSED_LINE, PLAIN_LINE, _ONE_POLE = -1.0, -6.0, -3.0
_ROOT = ""  # stands for the grid above, and joins all sources


class Operation(NamedTuple):
    """An element, and the poles that it has open afterwards."""

    element: int
    poles: frozenset[int]


Switching = tuple[Operation, ...]


def poles_now(network: Network, states: SwitchStates, index: int) -> frozenset[int]:
    return states[index] if index in states else open_poles(network.elements[index])


def applied(network: Network, states: SwitchStates, switching: Switching) -> dict[int, frozenset[int]]:
    after = {**states, **dict(switching)}
    return {index: poles for index, poles in after.items() if poles != open_poles(network.elements[index])}


def is_switch(element: Element) -> bool:
    """A line with a fuse or a breaker in it is one too, and so is one that the records have open."""
    return isinstance(element, Switch) or (
        isinstance(element, Line) and bool(element.switch or element.opened)
    )


def _choices(
    element: Line | Capacitor, now: frozenset[int], by_phase: bool
) -> Iterator[tuple[frozenset[int], float]]:
    """Each set of poles that could be open next, with its log prior odds."""
    every, is_fused = all_poles(element), isinstance(element, Line) and bool(element.switch)
    made_for_it = isinstance(element, Switch | Capacitor) or bool(element.opened)
    usual = 0.0 if made_for_it else _FUSED_LINE if is_fused else PLAIN_LINE
    if now:
        yield frozenset(), 0.0
    if now != every:
        yield every, usual
    for pole in sorted(every) if by_phase else ():
        if (poles := now ^ {pole}) and poles != every:
            yield poles, usual + (0 if is_fused else _ONE_POLE)


@dataclass(frozen=True, eq=False)
class Repertoire:
    """The `operations` that are possible from one state. It holds for any loads.

    Those that cut off a part of the grid stop the current in some `branches`, which came from some `nodes`
    and ran in some `directions`; `cutting` says whose each is. `dead` (terminals, operations) has the
    terminals that then lose their supply. The `others` close something, or open a loop or a capacitor.
    """

    states: SwitchStates
    operations: list[Operation]
    log_prior: Reals
    cutting: Indices
    branches: Indices
    nodes: Indices
    directions: Reals
    dead: Mask
    others: list[int]

    @classmethod
    def of(cls, at: Linearisation, states: SwitchStates) -> Repertoire:
        channels, network = at.channels, at.channels.network
        tree = _Tree(network, states)
        # The positive sequence alone does not show which phase was opened.
        by_phase = any(len(hookup.conductors) == 1 for hookup in channels.hookups)
        beyond: dict[int, list[int]] = {}
        for k, hookup in enumerate(channels.hookups):
            for index in tree.path(hookup.meter.bus):
                beyond.setdefault(index, []).append(k)
        operations, log_prior, others = list[Operation](), list[float](), list[int]()
        cuts, dead = list[tuple[int, int, int, int]](), list[tuple[int, int]]()
        for index, element in enumerate(network.elements):
            if not (
                isinstance(element, Line | Capacitor) and any(bus in tree.above for bus in element.buses)
            ):
                continue
            now, (nodes, branches, _) = (
                poles_now(network, states, index),
                channels.equations.placements[index],
            )
            if index in tree.loops and not now and index not in at.corrections.backbone.elements:
                continue  # one of parallel lines, with no meter beyond them
            for poles, usual in _choices(element, now, by_phase):
                number = len(operations)
                operations.append(Operation(index, poles))
                log_prior.append(usual)
                if (
                    isinstance(element, Capacitor)
                    or not poles > now
                    or index in tree.loops
                    or index not in tree.fed_at
                ):
                    others.append(number)
                    continue
                port = int(element.end.bus == tree.fed_at[index])
                cuts += [
                    (number, branches[k], nodes[port * len(branches) + k], 1 - 2 * port) for k in poles - now
                ]
                cut = {element.start.conductors[k] for k in poles}
                whole = poles == all_poles(element)
                dead += [
                    (k, number)
                    for k in beyond.get(index, [])
                    if whole or cut >= set(channels.hookups[k].conductors)
                ]
        loses = np.zeros((channels.size, len(operations)), bool)
        loses[tuple(np.array(dead, int).reshape(-1, 2).T)] = True
        cutting, branches, nodes, directions = np.array(cuts, int).reshape(-1, 4).T
        return cls(
            states, operations, np.array(log_prior), cutting, branches, nodes, directions, loses, others
        )


class _Tree:
    """The buses with supply. `above` has the bus and the element that feed each, `fed_at` the bus that feeds
    each element, and `loops` the elements that lie in a loop or between two sources."""

    def __init__(self, network: Network, states: SwitchStates) -> None:
        edges = [
            (index, ends)
            for index, element in enumerate(network.elements)
            if not (index in states or element.opened)
            or poles_now(network, states, index) != all_poles(element)
            for ends in (
                [(_ROOT, element.port.bus)] if isinstance(element, Source) else joined_pairs(element)
            )
        ]
        self.above: dict[str, tuple[str, int]] = {}
        self.fed_at: dict[int, str] = {}
        taken = set()
        for near, far, place in breadth_first((ends for _, ends in edges), _ROOT):
            self.above[far], self.fed_at[edges[place][0]] = (near, edges[place][0]), near
            taken.add(place)
        self.loops: set[int] = set()
        for place, (index, (a, b)) in enumerate(edges):
            if place not in taken and b in self.above:
                self.loops |= {index} | (set(self.path(a)) ^ set(self.path(b)))

    def path(self, bus: str) -> Iterator[int]:
        while bus in self.above:
            bus, index = self.above[bus]
            yield index


def _by_parts(matrix: Complexes) -> Reals:
    """As `power_flow.as_real`, for a dense matrix."""
    real = np.empty((2 * len(matrix), 2 * matrix.shape[1]))
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real


@dataclass(frozen=True, eq=False)
class Signatures:
    """The first-order jump of the readings for each operation of a `Repertoire`, at one operating point."""

    at: Linearisation
    repertoire: Repertoire

    @cached_property
    def _amperes(self) -> Complexes:
        """The current that stops in each of the repertoire's `branches`."""
        at, own = self.at, self.repertoire
        return np.asarray(own.directions * at.point.x[at.flow.equations.node_count + own.branches])

    @cached_property
    def _dead(self) -> Mask:
        """(m, operations): the readings that lose their supply."""
        return np.repeat(np.tile(self.repertoire.dead, (2, 1)), 2, axis=0)[self.at.used]

    @cached_property
    def _first_order(self) -> tuple[Reals, Reals]:
        at, own, amperes, dead = self.at, self.repertoire, self._amperes, self._dead
        kept = own.nodes >= 0
        stopped = sparse.csr_array(
            (amperes[kept], (own.cutting[kept], own.nodes[kept])), (len(own.operations), len(at.point.x))
        )
        answer = (stopped @ at.response.view(complex).conj().T).T
        jumps = np.where(dead, -at.predicted[:, None], answer.real)
        for number, (jump, _) in self.compensated.items():
            jumps[:, number] = jump
        return np.ascontiguousarray(jumps), np.where(dead, 0, answer.imag)

    @cached_property
    def compensated(self) -> dict[int, tuple[Reals, Reals]]:
        """For each of the `others`: the jump (m,), and the directions (m, k) that any current in it gives.

        By the compensation theorem: the currents that close the gaps, or the emfs that stop the currents.
        """
        found, compensation = {}, cache(self._compensation)
        for number in self.repertoire.others:
            index, poles = self.repertoire.operations[number]
            now = poles_now(self.at.channels.network, self.repertoire.states, index)
            of_poles, matrix, condition, directions = compensation(index, poles < now)
            own = np.isin(of_poles, list(poles ^ now))
            amounts = -np.linalg.lstsq(matrix[np.ix_(own, own)], condition[own], rcond=1e-15)[0]
            found[number] = directions[:, own] @ amounts, directions[:, own]
        return found

    @property
    def jumps(self) -> Reals:
        """(m, operations)"""
        return self._first_order[0]

    def by_pole(self, numbers: Indices) -> Reals:
        """(operations, m, k): how each one's jump changes with the size and the angle of each pole's current.

        Those with fewer poles are filled up with zeros. A compensated one has only its size.
        """
        at, own = self.at, self.repertoire
        starts, stops = own.cutting.searchsorted([numbers, numbers + 1])
        cuts = starts[:, None] + np.arange((stops - starts).max())
        cuts, is_own = np.minimum(cuts, len(own.cutting) - 1), cuts < stops[:, None]
        answers = at.response.view(complex)[:, own.nodes[cuts]].conj() * (self._amperes[cuts] * is_own)
        answers[self._dead[:, numbers]] = 0
        sizes = self.jumps[:, numbers] * [number in self.compensated for number in numbers.tolist()]
        return np.concatenate([answers.real, answers.imag / 2, sizes[..., None]], axis=2).swapaxes(0, 1)

    @property
    def quadratures(self) -> Reals:
        """(m, operations): the jump's change per radian of the angle of a current that is cut off."""
        return self._first_order[1]

    def _compensation(self, index: int, closing: bool) -> tuple[Indices, Reals, Reals, Reals]:
        """For the branches that close or open an element: their poles; the matrix and the present value of
        the condition that they must then meet; and the readings' response to a current or an emf in each.
        """
        at, equations = self.at, self.at.flow.equations
        element, (_, series, contacts) = at.channels.network.elements[index], equations.placements[index]
        poles = {branch: element.ports[port].conductors.index(c) for branch, (port, c) in contacts.items()}
        if len(series) and not closing:
            poles = {branch: pole for pole, branch in enumerate(series.tolist())}
        branches = np.array([branch for branch in poles if equations.closed[branch] != closing], int)
        unit, across = np.zeros((2, len(branches), len(at.point.x)), complex)
        unit[np.arange(len(branches)), equations.node_count + branches] = 1
        condition, driving = unit, unit.T
        if closing:
            across[:, : equations.node_count] = equations.incidence[branches].toarray()
            condition, driving = across.copy(), -across.conj().T
            condition[:, equations.node_count :] = -equations.z_ohm[branches].toarray()
        answers = at.flow.jacobian.solve(_by_parts(driving)) + _by_parts(unit.T) * closing
        conditions = _by_parts(condition)
        own = np.repeat([poles[branch] for branch in branches.tolist()], 2)
        return own, conditions @ answers, conditions @ at.point.x.view(float), at.readout @ answers
