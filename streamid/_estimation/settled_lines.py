"""Which parts of an estimate are confirmed. A line is *settled* if no failed test involves its ends."""

from __future__ import annotations

import numpy as np

from streamid._estimation.estimator import Estimate
from streamid._network.topology import joined_to


def unsettled_buses(estimate: Estimate) -> frozenset[int]:
    """The buses that a failed test or an alternative topology involves; all, if a failure names none."""
    if estimate.ready or estimate.network is None:
        return frozenset()
    doubts = estimate.doubts
    if estimate.radial and estimate.fit and estimate.predictive:
        # Only the likelihood's failed tests are reported, but a line must pass the tree's tests too.
        doubts = [*doubts, *estimate.radial.doubts(False, estimate.fit)]
    topology = estimate.network.topology
    count = len(topology.layout.buses)
    if any(doubt.fundamental or not doubt.buses for doubt in doubts):
        return frozenset(range(count))
    touched = [bus for doubt in doubts for bus in doubt.buses]
    # A loop is confirmed only as a whole: its lines may together compensate for a misplaced bus.
    in_loops = topology.lines[~topology.beyond[topology.lines].any(axis=1)]
    if len(in_loops):
        touched = np.flatnonzero(joined_to(count, topology.ends[in_loops], np.array(touched))).tolist()
    return frozenset(touched)


def settled_buses(estimate: Estimate) -> set[str]:
    """The names of the buses that are not among `unsettled_buses`."""
    buses, unsettled = (
        estimate.network.topology.layout.buses if estimate.network else [],
        unsettled_buses(estimate),
    )
    return {bus for k, bus in enumerate(buses) if k not in unsettled}
