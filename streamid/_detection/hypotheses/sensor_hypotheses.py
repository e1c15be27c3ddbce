"""Hypotheses in which the network is unchanged and a device reads wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes
from streamid._detection.hypotheses.explanation import PER_AMOUNT, PER_CLOCK, Cause, Explanation, contenders
from streamid._detection.residual import Residual


class _Way(NamedTuple):
    """A possible fault of the device at a bus. Its `errors` are channels, or 2n + the bus for its clock."""

    cause: Cause
    bus: int
    errors: list[int]

    @property
    def penalty(self) -> float:
        return PER_CLOCK if self.cause is Cause.CLOCK else PER_AMOUNT * len(self.errors)


def _directions(residual: Residual, errors: list[int]) -> Complexes:
    """(2n, errors): how each of these errors changes the readings."""
    layout, channels = residual.posterior.topology.layout, np.arange(len(residual.z))[:, None]
    clocks = len(channels) + layout.bus[channels % layout.size]
    return np.where(clocks == errors, residual.z[:, None], channels == errors)


def _ways(residual: Residual) -> Iterator[_Way]:
    layout = residual.posterior.topology.layout
    for bus, slots in enumerate(layout.slots[: layout.metered].tolist()):
        currents = [k for k in slots if k >= 0]
        voltages = [k + layout.size for k in currents]
        yield _Way(Cause.CLOCK, bus, [2 * layout.size + bus])
        for cause, channels in ((Cause.VOLTAGE_GAIN, voltages), (Cause.CURRENT_GAIN, currents)):
            yield _Way(cause, bus, channels)
            if len(channels) > 1:
                yield from (_Way(cause, bus, [channel]) for channel in channels)
        yield _Way(Cause.DEVICE, bus, currents + voltages)


def _tried(residual: Residual, before: Complexes, way: _Way, known: list[int]) -> Explanation | None:
    """Fits one fault, beside the errors that are `known`. None if the readings `before` contradict it."""
    cause, bus, errors = way.cause, way.bus, _directions(residual, way.errors)
    layout = residual.posterior.topology.layout
    cost, amounts = residual.less(
        residual.posterior.network.equations @ _directions(residual, way.errors + known)
    )
    error = errors @ amounts[: errors.shape[1]]
    channels = np.flatnonzero(errors.any(axis=1))
    # Current that leaves the grid unmetered looks the same, except that the reading does not jump with it.
    if (
        cause is Cause.CURRENT_GAIN
        and (error.conj() @ (residual.z - before)).real < 0.4 * np.linalg.norm(error) ** 2
    ):
        return None
    # Reject a general device fault if the true current would need a large jump that was not read.
    own = channels[channels < layout.size]
    seen, unseen = (np.linalg.norm((z - before)[own]) for z in (residual.z, residual.z - error))
    if cause is Cause.DEVICE and unseen > 2 * seen + 0.3 * np.linalg.norm(before[own]):
        return None
    # A voltage that is gone, when the load would have to have changed too, is a loss of supply.
    volts = channels[channels >= layout.size]
    gone = np.linalg.norm(residual.z[volts]) < np.linalg.norm(before[volts]) / 2
    loads = volts - layout.size
    if gone and np.linalg.norm((residual.z - error - before)[loads]) > 0.5 * np.linalg.norm(before[loads]):
        return None
    worst = channels[np.argmax(np.abs(error[channels]))]
    true = residual.z[worst] - error[worst]
    factor = residual.z[worst] / true if true else 1
    if cause is Cause.CLOCK and abs(abs(factor) - 1) > 0.3 * abs(np.angle(factor)):
        return None
    phases = tuple(layout.phase[channels % layout.size].tolist()) if len(channels) == 1 else ()
    amount = np.angle(factor) if cause is Cause.CLOCK else abs(factor) - 1
    return Explanation(cause, cost, way.penalty, (bus,), phases, float(amount))


def _best(
    residual: Residual, before: Complexes, ways: list[_Way], known: list[int], hopeless: float
) -> tuple[Explanation, _Way] | None:
    """The best of some faults, each fitted together with the errors that are `known`."""
    along = np.vstack([residual.per_channel, residual.by_device]).T
    found = contenders(
        residual.least_costs(along, [known + way.errors for way in ways]),
        np.array([way.penalty for way in ways]),
        lambda k: _tried(residual, before, ways[k], known),
        hopeless,
    )
    best = min(found, key=lambda pair: (pair[1].total, pair[0]), default=None)
    return best and (best[1], ways[best[0]])


def sensor_explanations(
    residual: Residual, before: Complexes, enough: float, hopeless: float
) -> Iterator[Explanation]:
    """The best hypothesis with one faulty device, then with more wrong voltages, until the cost is below
    `enough`.

    It ends early if no device brings the cost below `hopeless`.
    """
    layout = residual.posterior.topology.layout
    ways, known, so_far = list(_ways(residual)), list[int](), None
    while (
        ways
        and len(known) <= min(layout.size // 4, 6)
        and (found := _best(residual, before, ways, known, hopeless))
    ):
        best, way = found
        if so_far is not None:
            if best.cost > 0.9 * so_far.cost:
                return
            best = replace(
                so_far,
                cost=best.cost,
                penalty=so_far.penalty + best.penalty + 2 * PER_AMOUNT,
                buses=(*so_far.buses, *best.buses),
                amounts=(*(so_far.amounts or [so_far.amount]), best.amount),
            )
        yield best
        if best.cost < enough or way.cause is not Cause.VOLTAGE_GAIN:
            return
        known, so_far = known + way.errors, best
        # Two wrong currents, or two wrong voltages side by side, look just like a change of the line between
        # them.
        far = residual.posterior.topology.hops[way.bus] > 2
        ways = [one for one in ways if one.cause is way.cause and far[one.bus]]
