"""The hypothesis that several devices' clocks have slipped at once, as when they share a GPS receiver.

A slip shows only in the lines between a device that has slipped and one that has not. So no device of a group
explains much alone, and the group cannot be built up one device at a time. Instead every device's angle is
fitted, and the devices are then divided by their angles.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._detection.hypotheses.explanation import PER_AMOUNT, PER_CLOCK, Cause, Explanation
from streamid._detection.residual import Residual

# The voltages' own angles are a start that is off only by a change of the loads, so two steps are usual.
_MOST_STEPS = 5


def _fitted(parts: Complexes, start: Reals, hopeless: float = np.inf) -> tuple[float, Reals, Reals]:
    """The cost, angles (k,) and curvature (k, k) with each of a residual's `parts` (k, n) turned back.

    Only differences of angles can be seen, so the steps are damped by a prior of one radian.
    """
    angles = start
    for _ in range(_MOST_STEPS):
        turned = parts * np.exp(-1j * angles)[:, None]
        along = (1j * turned).view(float)
        curvature, gradient = along @ along.T, along @ turned.sum(axis=0).view(float)
        step = np.linalg.solve(curvature + np.diag(1 + 1e-14 * curvature.diagonal()), gradient)
        angles = angles + step
        cost = float(np.linalg.norm(np.exp(-1j * angles) @ parts) ** 2)
        # A further step can only make up for this one's missing its forecast.
        forecast = np.linalg.norm(turned.sum(axis=0)) ** 2 - step @ gradient
        if abs(cost - forecast) < max(1, (forecast - hopeless) / 10):
            break
    return cost, angles, curvature


def _penalty(groups: Indices) -> float:
    """For each slip, and for the choice of devices: the log of the ways to make groups of these sizes."""
    sizes = np.bincount(groups)
    ways = gammaln(len(groups) + 1) - gammaln(sizes + 1).sum()
    return float(PER_CLOCK * (len(sizes) - 1) + ways)


def _grouped(angles: Reals, curvature: Reals) -> Indices:
    """Each device's group. The sorted angles are cut where that lowers the cost most, while that pays."""
    order = np.argsort(angles, kind="stable")
    curvature = curvature[np.ix_(order, order)]
    # These are the curvature and gradient by a common turn of all the devices up to each cut.
    between = curvature.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    gradient, own = (curvature @ angles[order]).cumsum()[:-1], between.diagonal().copy()
    groups, taken = np.zeros(len(angles), int), np.empty((0, len(own)))
    ridge = 1 + 1e-14 * curvature.trace()
    while True:
        falls = gradient**2 / (np.abs(own) + ridge)
        cut, finer = int(np.argmax(falls)), groups.copy()
        finer[order[cut + 1 :]] += 1
        if np.bincount(finer).min() == 0 or falls[cut] <= _penalty(finer) - _penalty(groups) + PER_AMOUNT:
            return groups
        scale = np.sqrt(abs(own[cut]) + ridge)
        overlap = (between[cut] - taken[:, cut] @ taken) / scale
        gradient, own = gradient - overlap * gradient[cut] / scale, own - overlap**2
        groups, taken = finer, np.vstack([taken, overlap])


def slipped_clocks(
    residual: Residual, before: Complexes, hopeless: float, among: Indices | None = None
) -> Explanation | None:
    """The slips that explain the residual best; None if there are none, or if they cost more than `hopeless`.

    `before` (2n,) is a frame that fitted. The right time is that of the devices not `among` these buses, or
    else that of the largest group.
    """
    layout, parts = residual.posterior.topology.layout, residual.by_device
    turns = np.zeros(len(parts), complex)
    np.add.at(turns, layout.bus[: layout.size], (residual.z * before.conj())[layout.size :])
    buses = np.arange(len(parts)) if among is None else among
    if has_reference := len(buses) < len(parts):
        parts, turns = (
            np.concatenate([np.delete(each, buses, axis=0).sum(axis=0, keepdims=True), each[buses]])
            for each in (parts, turns)
        )
    least, angles, curvature = _fitted(parts, np.angle(turns), hopeless)
    if least > hopeless:
        return None
    groups = _grouped(angles, curvature)
    members = groups == np.arange(groups.max() + 1)[:, None]
    cost, slips, _ = _fitted(members @ parts, angles[members.argmax(axis=1)])
    # A device without supply, or one that is left out already, has no angle to be told by.
    is_seen = curvature.diagonal() * np.ptp(slips) ** 2 > PER_CLOCK
    right = groups[0] if has_reference else np.argmax(members @ is_seen.astype(int))
    slipped = np.flatnonzero((groups != right) & is_seen)
    if not slipped.size:
        return None
    amounts = np.angle(np.exp(1j * (slips[groups[slipped]] - slips[right])))
    named = tuple(buses[slipped - has_reference].tolist())
    return Explanation(Cause.CLOCK, cost, _penalty(groups), named, amounts=tuple(amounts.tolist()))
