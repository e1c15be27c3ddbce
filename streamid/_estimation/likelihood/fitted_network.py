"""Fitted parameters as the network that they stand for."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.frames import PHASES
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.regression.phase_layout import Layout
from streamid._network.elements import Element, Line, Port, Shunt
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.network import Bus, Network
from streamid._network.ratio_lines import EquivalentTransformer, RatioLine

PART_OF_COMPLEX = 0.5**0.5  # a real or an imaginary part has half of a complex variance
# A regulator moves the voltage by up to a tenth, and does not turn it.
_MOST_REGULATION, _MOST_REGULATOR_SHIFT_DEG = 0.15, 2.0


def deviations_of(fit: Fit) -> tuple[Reals, Reals]:
    """Of a real or an imaginary part: of each element's positive sequence, and of its entries."""
    topology = fit.network.topology
    scalars = Posterior.of(fit).scalar_deviations * PART_OF_COMPLEX
    if topology.layout.width == 1:
        return scalars, scalars[:, None, None]
    root = fit.root.T[topology.positions] * topology.has_term[:, :, None]
    spread = np.einsum("tp,tq->pqt", topology.basis, topology.basis) @ root[:, None]
    return scalars, np.linalg.norm(spread, axis=3) * PART_OF_COMPLEX


def _is_transformer(ratio: complex) -> bool:
    shift_deg = math.degrees(cmath.phase(ratio))
    return abs(abs(ratio) - 1) > _MOST_REGULATION or abs(shift_deg) > _MOST_REGULATOR_SHIFT_DEG


def _conductors(layout: Layout) -> list[int]:
    """That of each of the layout's phases."""
    return [PHASES.index(layout.phase_name(phase) or "a") + 1 for phase in range(layout.width)]


def fitted_network(
    equations: Equations,
    deviations: Reals,
    entry_deviations: Reals | None = None,
    name_of: Callable[[tuple[str, str]], str | None] = lambda _: None,
) -> EstimatedNetwork:
    """The lines that carry current, from the source outwards, and then the other elements in order.

    The deviations are as `deviations_of` gives them. Without `entry_deviations` only the positive sequence
    was fitted. A line has the name that `name_of` gives its ends.
    """
    topology, layout = equations.topology, equations.topology.layout
    conductor, buses, level = _conductors(layout), layout.buses, topology.level
    ratios = {line: ratio for line, _, _, ratio in topology.outwards}
    order = [*ratios, *(k for k in range(len(topology.elements)) if k not in ratios)]
    one_level, all_closed = (level == level[0]).all(), (topology.closed == topology.phases).all()
    in_phases, scalar_deviations = entry_deviations is not None and layout.width > 1, deviations.tolist()
    elements: list[Element] = []
    known = {}
    for place, index in enumerate(order):
        edge = topology.elements[index]
        phases, conductors = list(edge.phases), tuple([conductor[phase] for phase in edge.phases])
        square = (index,) if len(phases) == layout.width else (index, *np.ix_(phases, phases))
        start, matrix = Port(buses[edge.a], conductors), equations.matrices[square]
        element: Element
        if edge.is_shunt:
            element = Shunt("", start, matrix)
        else:
            end = Port(buses[edge.b], conductors)
            name = name_of((start.bus, end.bus)) or ""
            element = Line(name, start, end, matrix, has_zero_sequence=in_phases)
            if not one_level:
                near, far = level[layout.slots[[edge.a, edge.b]][:, phases]]
                if (near != far).any():
                    # The fit has the impedance on the side of `a`, so the ratio stands at `b`.
                    kind = EquivalentTransformer if _is_transformer(ratios.get(index, 1)) else RatioLine
                    element = kind(name, end, start, matrix, ratio=near / far, has_zero_sequence=in_phases)
        if not all_closed and (opened := [conductor[p] for p in phases if not topology.closed[index, p]]):
            ports = range(len(element.ports))
            element = replace(element, opened=frozenset((port, one) for port in ports for one in opened))
        elements.append(element)
        if index < len(scalar_deviations):
            entries = (entry_deviations[square],) * 2 if in_phases and entry_deviations is not None else None
            known[place] = Deviation(scalar_deviations[index], scalar_deviations[index], entries)
    return EstimatedNetwork(
        Network(tuple(map(Bus, buses)), tuple(elements), equivalent=not layout.phase_name(0)),
        known,
        source=buses[topology.source],
        unmeasured=frozenset(np.flatnonzero(topology.is_idle[order]).tolist()),
        labels={
            (bus, PHASES.index(phase) + 1): f"{bus}.{label}"
            for bus, mapping in layout.relabelled().items()
            for label, phase in mapping.items()
        },
    )
