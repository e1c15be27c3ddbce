"""Constrains fitted lines to be passive: no negative resistance or reactance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._core.order_statistics import median
from streamid._estimation.likelihood.equations import Equations

# Of the median line. A closed switch or a busbar is far below it, and the shortest real spans are above.
ABOUT_ZERO = 0.01


class Lines(NamedTuple):
    """A network with the error bars of its first elements, as `fitted_network` takes them."""

    network: Equations
    deviations: Reals
    entry_deviations: Reals | None = None
    of_reactances: tuple[Reals, Reals] | None = None  # the same two, where they differ from the resistances'


def _shortfall(z_ohm: Complexes) -> Complexes:
    return np.asarray(np.maximum(-z_ohm.real, 0) + 1j * np.maximum(-z_ohm.imag, 0))


def nearest_passive(fitted: Lines) -> Lines:
    """With each negative resistance or reactance raised to zero, and its error bar widened by as much.

    A line of which nothing would be left keeps a resistance of about zero, so that Y stays finite.
    """
    network, deviations, entry_deviations, of_reactances = fitted
    topology, z_ohm = network.topology, network.scalars
    is_line = ~topology.is_shunt
    own = network.matrices.diagonal(axis1=1, axis2=2) * is_line[:, None]
    if np.append(own, z_ohm[is_line]).view(float).min(initial=0) == 0:
        return fitted
    raised, unit = _shortfall(z_ohm) * is_line, np.eye(topology.layout.width)
    gone = is_line & (z_ohm + raised == 0)
    raised += gone * np.minimum(np.abs(z_ohm), ABOUT_ZERO * median(np.abs(z_ohm[is_line])))
    # What the self terms still lack goes into the earth return, which leaves the positive sequence alone.
    lack = _shortfall(own + raised[:, None]) * topology.phases
    earth = lack.real.max(axis=1) + 1j * lack.imag.max(axis=1)
    change = raised[:, None, None] * unit + earth[:, None, None]
    # The excess keeps rounding from leaving a trace below zero.
    change *= (1 + 1e-9) * (topology.phases[:, :, None] & topology.phases[:, None, :])
    values = network.values.copy()
    values[2 * network.size :] += topology.terms(change)[topology.has_term]
    count = len(deviations)
    raised, change = raised[:count], change[:count]
    if of_reactances:
        of_reactances = np.hypot(of_reactances[0], raised.imag), np.hypot(of_reactances[1], change.imag)
        raised, change = raised.real + 0j, change.real + 0j
    return Lines(
        Equations(topology, values),
        np.hypot(deviations, np.abs(raised)),
        None if entry_deviations is None else np.hypot(entry_deviations, np.abs(change)),
        of_reactances,
    )
