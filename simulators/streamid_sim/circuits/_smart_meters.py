"""From true phasors to what smart meters report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamid_sim._randomness import generator
from streamid_sim._types import Complexes, Reals, SimulationError
from streamid_sim.circuits._conditions import Conditions


@dataclass(frozen=True, kw_only=True)
class SmartMeters:
    """How smart meters report; docs/simulators.md explains each field."""

    interval_s: float = 900.0
    voltage_error: float = 0.002
    power_error: float = 0.005
    resolution_v: float = 0.1
    resolution_w: float = 4.0
    gap_share: float = 0.0
    clock_error_s: float = 0.0
    reactive: bool = True

    def table(
        self,
        terminals: Sequence[tuple[str, str]],
        blocks: Iterable[Complexes],
        conditions: Conditions,
        seed: int,
    ) -> pa.Table:
        """A row per whole interval, at its start, from blocks of (frames, 2, terminals) true phasors."""
        frames = round(self.interval_s * conditions.rate_hz)
        if frames < 1 or abs(frames - self.interval_s * conditions.rate_hz) > 1e-6:
            raise SimulationError(f"an interval of {self.interval_s:g} s is no whole number of frames")
        devices = [device for device, _ in terminals]
        late, voltage, power = np.transpose(
            [generator(seed, f"meter {x}").uniform(-1, 1, 3) for x in devices]
        )
        means = _interval_means(blocks, frames, np.rint(late * self.clock_error_s * conditions.rate_hz))
        means[0] *= 1 + self.voltage_error * voltage
        means[1:] *= 1 + self.power_error * power
        for part, step in ((means[:1], self.resolution_v), (means[1:], self.resolution_w)):
            if step:
                part[:] = np.round(np.rint(part / step) * step, 9)
        time_s = conditions.start_s + self.interval_s * np.arange(means.shape[1])
        columns: dict[str, Any] = {
            "time": pa.array(np.rint(time_s * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))
        }
        for k, (device, phase) in enumerate(terminals):
            missing = generator(seed, f"gaps {device}").random(len(time_s)) < self.gap_share
            label = phase if devices.count(device) > 1 else ""
            names = [f"v{label}_mag", f"p{label}", f"q{label}"][: 3 if self.reactive else 2]
            columns |= {f"{device}_{x}": pa.array(means[j, :, k], mask=missing) for j, x in enumerate(names)}
        return pa.table(columns)


def _interval_means(blocks: Iterable[Complexes], frames: int, late: Reals) -> Reals:
    """(3, intervals, terminals) of |V|, P and Q, where each terminal's intervals start `late` frames late."""
    if np.abs(late).max() >= frames:
        raise SimulationError("a smart meter's clock must be off by less than an interval")
    size, first = len(late), 0
    sums = np.zeros((4, 0))
    for block in blocks:
        power = block[:, 0] * block[:, 1].conj()
        # Row 0 takes the frames before a late meter's first interval.
        row = (np.arange(first, first + len(block))[:, None] - late.astype(int)) // frames + 1
        cell, first = (row * size + np.arange(size)).ravel(), first + len(block)
        if sums.shape[1] <= cell.max():
            sums = np.pad(sums, ((0, 0), (0, 2 * size * (row.max() + 1) - sums.shape[1])))
        for total, values in zip(sums, (np.abs(block[:, 0]), power.real, power.imag, None), strict=True):
            added = np.bincount(cell - cell.min(), None if values is None else values.ravel())
            total[cell.min() : cell.max() + 1] += added
    whole = sums.reshape(4, -1, size)[:, 1 : 1 + first // frames]
    return np.asarray(whole[:3] / whole[3])
