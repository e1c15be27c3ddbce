"""The phasor table, a row per instant and some columns per terminal, to frames and back."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamid._core.arrays import Reals
from streamid._core.frames import Frames
from streamid._io.decoding.column_layout import Layout
from streamid._io.decoding.columns import to_numbers, to_seconds
from streamid._io.decoding.header import (
    TimeColumn,
    channels_of,
    column_name,
    find_phasors,
    find_time,
    meter_columns,
)
from streamid._io.decoding.intervals import no_interval, per_hour


class _Plan(NamedTuple):
    time: TimeColumn
    layout: Layout
    positions: list[int]
    factors: Reals | None
    energies: list[int]  # places among the layout's columns


def to_frames(table: pa.Table | pa.RecordBatch, needs_currents: bool = True) -> Frames:
    """The table's rows as they stand, with the terminals in order. Other columns are ignored.

    >>> columns = {"7_v_mag": [230.0], "7_v_ang": [0.0], "7_i_mag": [None], "7_i_ang": [None]}
    >>> frames = to_frames(pa.table({"time": ["2026-01-01T00:00:00.02Z"], **columns}))
    >>> frames.time_s.tolist(), frames.v.tolist(), frames.i.tolist()
    ([1767225600.02], [[(230+0j)]], [[(nan+nanj)]])
    """
    names = tuple(table.schema.names)
    plan = _plan(names, needs_currents)
    batch = one_batch(table)
    time_s = to_seconds(batch.column(plan.time.position), names[plan.time.position], plan.time.ticks_per_s)
    values = to_numbers(batch, plan.positions)
    if plan.energies and len(time_s):
        values = values * _to_powers(plan, names, time_s, values)
    return plan.layout.frames(time_s, values if plan.factors is None else values * plan.factors)


def to_table(frames: Frames) -> pa.Table:
    """Frames as the table. Times come back exactly, and phasors to within rounding."""
    whole_s = np.floor(frames.time_s)
    time_ns = whole_s.astype(np.int64) * 10**9 + np.rint((frames.time_s - whole_s) * 1e9).astype(np.int64)
    columns: dict[str, Any] = {"time": pa.array(time_ns, pa.timestamp("ns", "UTC"))}
    v_mag, v_ang, i_mag, i_ang = (
        np.ascontiguousarray(part.T)
        for phasors in (frames.v, frames.i)
        for part in (np.abs(phasors), np.angle(phasors, deg=True))
    )
    for k, terminal in enumerate(frames.terminals):
        if not terminal.angles:
            volts, amperes = frames.v[:, k].real, frames.i[:, k]
            own = v_mag[k], volts * amperes.real, -volts * amperes.imag
            columns |= zip(meter_columns(terminal), own, strict=True)
            continue
        columns[column_name(terminal, "v", "mag")] = v_mag[k]
        columns[column_name(terminal, "v", "ang")] = v_ang[k]
        columns[column_name(terminal, "i", "mag")] = i_mag[k]
        columns[column_name(terminal, "i", "ang")] = i_ang[k]
    return pa.table(columns)


def one_batch(table: pa.Table | pa.RecordBatch) -> pa.RecordBatch:
    """All the rows in one batch."""
    if isinstance(table, pa.RecordBatch):
        return table
    batches = table.combine_chunks().to_batches()
    return batches[0] if batches else pa.RecordBatch.from_pylist([], table.schema)


def _to_powers(plan: _Plan, names: tuple[str, ...], time_s: Reals, values: Reals) -> Reals:
    """A factor per column. One with a single reading is taken to have the interval of the table's rows."""
    factors = np.ones(len(plan.positions))
    for k in plan.energies:
        name = names[plan.positions[k]]
        factor = per_hour(name, time_s, values[:, k]) or per_hour(name, time_s, np.zeros(len(time_s)))
        if factor is None:
            raise no_interval(name)
        factors[k] = factor
    return factors


@lru_cache(maxsize=1024)
def _plan(names: tuple[str, ...], needs_currents: bool) -> _Plan:
    time = find_time(names)
    columns, terminals = find_phasors(names)
    by_key = {column.key: column for column in columns}
    channels = channels_of(terminals, by_key, needs_currents=needs_currents)
    layout = Layout(channels, needs_currents=needs_currents)
    factors = np.array([by_key[key].factor for key in layout.columns])
    positions = [by_key[key].position for key in layout.columns]
    energies = [k for k, key in enumerate(layout.columns) if by_key[key].is_energy]
    return _Plan(time, layout, positions, factors if (factors != 1).any() else None, energies)
