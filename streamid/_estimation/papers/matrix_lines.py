"""From an admittance matrix to its lines, and from lines to their matrix."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._estimation.likelihood.equations import Equations, positive_sequence
from streamid._estimation.papers.method_inputs import Result
from streamid._estimation.papers.referred_readings import Readings
from streamid._network.equivalents import equivalent_line
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.kron import kron_reduced
from streamid._network.network import Network

_POOR_FIT = 2.0


def incidence(pairs: Indices, size: int) -> Reals:
    """(lines, size): takes voltages to the drops between the pairs (lines, 2).

    >>> incidence(np.array([[0, 2]]), 3)
    array([[ 1.,  0., -1.]])
    """
    across = np.zeros((len(pairs), size))
    across[np.arange(len(pairs))[:, None], pairs] = 1, -1
    return across


def all_pairs(size: int) -> Indices:
    return np.column_stack(np.triu_indices(size, 1))


def assembled(across: Reals, admittances: Complexes) -> Complexes:
    """The matrix of lines with this incidence (lines, size) and these admittances (lines,)."""
    return np.asarray((across.T * admittances) @ across)


def reduced_matrix(ends: Indices, admittances: Complexes, buses: int) -> Complexes:
    """The matrix among the first `buses` nodes, bus by bus, of lines with these (lines, phases, phases).

    >>> reduced_matrix(np.array([[0, 2], [1, 2]]), np.ones((2, 1, 1), complex), 2).real
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """
    across, width = incidence(ends, max(ends.max() + 1, buses)), admittances.shape[1]
    y = np.einsum("la,lb,lpq->apbq", across, across, admittances, optimize=True)
    return kron_reduced(y.reshape(2 * (len(y) * width,)), np.arange(buses * width))


def junction_names(count: int, taken: Iterable[str]) -> list[str]:
    """
    >>> junction_names(2, ["h1"])
    ['h2', 'h3']
    """
    used = set(taken)
    return [name for k in range(1, count + len(used) + 1) if (name := f"h{k}") not in used][:count]


def _of_lines(
    ends: Iterable[tuple[str, str]], z_ohm: Complexes, deviation_ohm: Reals | None
) -> EstimatedNetwork:
    """These methods give a line's positive sequence, and one deviation for both its r and its x."""
    lines = map(equivalent_line, ends, z_ohm.tolist())
    deviations = [] if deviation_ohm is None else deviation_ohm.tolist()
    return EstimatedNetwork(
        Network.of(lines, equivalent=True), {k: Deviation(each, each) for k, each in enumerate(deviations)}
    )


def named_network(
    readings: Readings, hidden: list[str], ends: Indices, z_ohm: Complexes, deviation_ohm: Reals | None = None
) -> EstimatedNetwork:
    """Lines (count, 2) between the buses and then the junctions, in the ohms of their first bus's level."""
    layout = readings.layout
    names = [*layout.buses, *hidden]
    levels = np.append(readings.level[layout.slots.max(axis=1)], np.ones(len(hidden)))
    scale = np.abs(levels[ends.min(axis=1)]) ** 2
    named = [(names[min(pair)], names[max(pair)]) for pair in ends.tolist()]
    return _of_lines(named, z_ohm * scale, None if deviation_ohm is None else deviation_ohm * scale)


def strong_lines(readings: Readings, y: Complexes, threshold: float) -> EstimatedNetwork:
    """The passive lines of y (m, m) that reach a share `threshold` of the strongest at one of their ends."""
    layout = readings.layout
    pairs = all_pairs(len(layout.buses))
    near, far = layout.slots[pairs[:, 0]], layout.slots[pairs[:, 1]]
    phases = (near >= 0) & (far >= 0)
    blocks = -(y + y.T)[near[:, :, None], far[:, None]] / 2 * (phases[:, :, None] & phases[:, None])
    scalars = positive_sequence(blocks, phases)
    strength = np.abs(scalars) * (scalars.real > scalars.imag)
    strongest = np.zeros(len(layout.buses))
    np.maximum.at(strongest, pairs, strength[:, None])
    lines = strength > threshold * strongest[pairs].min(axis=1)
    z_ohm = positive_sequence(np.asarray(np.linalg.pinv(blocks[lines]), complex), phases[lines])
    return named_network(readings, [], pairs[lines], z_ohm)


def notes_on_misfit(misfit: float) -> list[str]:
    """`misfit` is the residual over what the noise accounts for."""
    if misfit < _POOR_FIT:
        return []
    return [
        f"The estimate leaves {misfit:.3g} times the residual that the noise accounts for, so do not rely on "
        "it: there may be too little data, wrong lines, shunts, loads without a meter or meters that are off."
    ]


def dense_result(readings: Readings, y: Complexes, **figures: float) -> Result:
    """The result of a method that estimates every entry of y (m, m), so that a threshold picks the lines."""
    return Result(
        readings.on_all_terminals(y),
        strong_lines(readings, y, readings.inputs.settings.line_threshold),
        figures=figures,
        notes=readings.notes + notes_on_misfit(figures.get("misfit", 0)),
    )


def fitted_result(equations: Equations, deviation_ohm: Reals) -> Result:
    """The lines that carry current, each with the deviation (elements,) of its r and of its x."""
    topology = equations.topology
    live = ~topology.is_idle
    ends = [topology.names(topology.elements[k]) for k in np.flatnonzero(live)]
    return Result(
        equations.admittance_of(live), _of_lines(ends, equations.scalars[live], deviation_ohm[live])
    )
