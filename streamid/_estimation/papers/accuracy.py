"""How well an estimate explains the readings, and how near it is to a known network."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask
from streamid._core.frames import Terminal
from streamid._core.messages import Model, Pair
from streamid._estimation.papers.method_inputs import Result
from streamid._estimation.papers.referred_readings import Readings
from streamid._network.from_model import network_of
from streamid._network.kron import kron_reduced
from streamid._network.network import Network
from streamid._network.topology import pairs_in_service


def unexplained_share(readings: Readings, y: Complexes) -> float:
    """Of the movement of the voltages against the source's, the part that y (n, n) misses; both as rms.

    Voltages are predicted from currents, not the other way round: currents have little noise, so a y
    that is too small or too large cannot gain by it. With smart meters only magnitudes are compared.
    """
    layout = readings.layout
    loads = np.flatnonzero(layout.bus != readings.source)
    z_ohm = np.linalg.pinv(readings.referred(y)[np.ix_(loads, loads)])
    i, v = np.hsplit(readings.sample, 2)
    phasors = layout.angles
    if not phasors:
        turn = np.exp(-2j * np.pi / 3 * layout.rotation * layout.phase)
        i, v, z_ohm = (
            i * v.conj() / np.abs(v),
            np.abs(v) + 0j,
            z_ohm * np.outer(turn.conj(), turn)[np.ix_(loads, loads)],
        )
    drops = (v - v[:, layout.slots[readings.source, layout.phase]])[:, loads]
    missed = drops - i[:, loads] @ z_ohm.T
    return float(
        np.sqrt(np.var(missed if phasors else missed.real, axis=0).sum() / np.var(drops, axis=0).sum())
    )


def _neighbours(lines: Iterable[Pair], metered: Collection[str]) -> dict[str, set[str]]:
    """The graph without the other buses that have fewer than three lines, as no meter can see those."""
    near: dict[str, set[str]] = {}
    for a, b in lines:
        near.setdefault(a, set()).add(b)
        near.setdefault(b, set()).add(a)
    while unseen := [bus for bus in near if bus not in metered and len(near[bus]) < 3]:
        ends = near.pop(unseen[0])
        for end in ends:
            near[end] = (near[end] | ends) - {end, unseen[0]}
    return near


def _signature(junction: str, near: dict[str, set[str]], metered: Collection[str]) -> Hashable:
    """The metered buses beyond each of a junction's lines; in a mesh, also those next to it."""
    sides = set()
    for start in near[junction]:
        reached, edge = {junction}, {start}
        while edge:
            reached |= edge
            edge = {bus for one in edge for bus in near[one]} - reached
        sides.add(frozenset(bus for bus in reached if bus in metered))
    if len(sides) < len(near[junction]):
        return frozenset(sides), frozenset(bus for bus in near[junction] if bus in metered)
    return frozenset(sides)


def visible_lines(lines: Iterable[Pair], metered: Collection[str]) -> set[frozenset[Hashable]]:
    """The lines as the metered buses see them, with each junction named by the way it divides those."""
    near = _neighbours(lines, metered)
    name = {bus: bus if bus in metered else _signature(bus, near, metered) for bus in near}
    return {frozenset((name[a], name[b])) for a in near for b in near[a]}


def jaccard_index(found: Iterable[Pair], true: Iterable[Pair], metered: Collection[str]) -> float:
    """The lines in both over the lines in either, whatever the junctions are called.

    >>> true = [("1", "4"), ("2", "4"), ("4", "5"), ("5", "3")]
    >>> jaccard_index([("1", "h1"), ("2", "h1"), ("3", "h1")], true, {"1", "2", "3"})
    1.0
    """
    one, other = visible_lines(found, metered), visible_lines(true, metered)
    return len(one & other) / len(one | other) if one | other else 1.0


@dataclass(frozen=True, eq=False)
class Truth:
    """A known network: its admittance (n, n) in siemens among the terminals, and all of its elements.

    A method may reduce the `unloaded` (n,) terminals away, and is then held against the network so
    reduced. Any other terminal that it leaves out counts against it.
    """

    terminals: tuple[Terminal, ...]
    admittance: Complexes
    network: Network
    unloaded: Mask

    def _kept(self, result: Result) -> Indices:
        if not result.admittance.any():
            return np.arange(len(self.terminals))
        return np.flatnonzero(result.admittance.any(axis=1) | ~self.unloaded)

    def error(self, result: Result) -> float:
        """Relative, in the Frobenius norm."""
        kept = self._kept(result)
        reduced = kron_reduced(self.admittance, kept)
        return float(
            np.linalg.norm(result.admittance[np.ix_(kept, kept)] - reduced) / np.linalg.norm(reduced)
        )

    def jaccard(self, result: Result) -> float:
        metered = {self.terminals[k].bus for k in self._kept(result)}
        return jaccard_index(
            pairs_in_service(result.estimated.network), pairs_in_service(self.network), metered
        )


def result_of_model(model: Model, terminals: tuple[Terminal, ...]) -> Result:
    """A published model over these of its terminals, to be scored like any method's result."""
    order = [model.terminals.index(str(terminal)) for terminal in terminals]
    y = model.admittance.dense(len(model.terminals))[np.ix_(order, order)]
    return Result(y, network_of(model), model.hidden, model.figures, model.notes)
