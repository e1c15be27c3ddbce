"""Arrow batches of frames: the table of the interface, or the compact layout.

The compact layout has the columns `time` (Unix seconds), `v` and `i` (the real and imaginary part of each
terminal in turn), and lists the terminals in the schema's metadata. It carries every bit of the frames.
Further lists there name the terminals that have no channel for a current, or none for Q, if there are any.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import from_json

from streamid._core.arrays import Complexes, Reals
from streamid._core.errors import InputError
from streamid._core.frames import MISSING, PHASES, Frames, Terminal
from streamid._io.decoding.column_layout import ActiveOnly, VoltageOnly, no_current, no_reactive_power
from streamid._io.decoding.columns import TICKS_PER_S, to_seconds, unix_seconds
from streamid._io.decoding.ipc import open_stream
from streamid._io.decoding.json_readings import MAX_NUMBER, MAX_TIME_S, bus_name
from streamid._io.decoding.stencils import Stencil, Stencils, place_of
from streamid._io.decoding.table import _plan, to_frames

TERMINALS_KEY = b"streamid.terminals"
VOLTAGE_ONLY_KEY = b"streamid.voltage_only"
ACTIVE_ONLY_KEY = b"streamid.active_only"

# A stencil skips the checks, so one made where currents are optional must not serve where they are needed.
_STENCILS, _STENCILS_WITH_OPTIONAL_CURRENTS = Stencils(), Stencils()


def decode_batch(data: bytes, needs_currents: bool = True) -> Frames:
    """The frames of an Arrow IPC stream in either layout. They may be read-only views of `data`."""
    stencils = _STENCILS if needs_currents else _STENCILS_WITH_OPTIONAL_CURRENTS
    if stencil := stencils.find(data):
        return stencil(data)
    frames, table = _opened(data, needs_currents)
    if TERMINALS_KEY in (table.schema.metadata or {}):
        stencils.learn(data, lambda: _compact_stencil(table, data, frames.terminals))
    else:
        stencils.learn(data, lambda: _table_stencil(table, data, needs_currents))
    return frames


def encode_batch(frames: Frames) -> bytes:
    """An Arrow IPC stream in the compact layout."""
    metadata = {TERMINALS_KEY: _listed(frames.terminals)}
    for key, kind in ((VOLTAGE_ONLY_KEY, VoltageOnly), (ACTIVE_ONLY_KEY, ActiveOnly)):
        if marked := [terminal for terminal in frames.terminals if isinstance(terminal, kind)]:
            metadata[key] = _listed(marked)
    width = 2 * len(frames.terminals)
    columns = [
        pa.FixedSizeListArray.from_arrays(
            pa.array(np.ascontiguousarray(z, complex).view(float).ravel()), width
        )
        for z in (frames.v, frames.i)
    ]
    schema = _compact_schema(len(frames.terminals)).with_metadata(metadata)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, schema) as writer:
        writer.write_batch(pa.RecordBatch.from_arrays([pa.array(frames.time_s), *columns], schema=schema))
    return sink.getvalue().to_pybytes()


def rows_that_fit(frames: Frames, limit_bytes: int) -> int:
    """The most rows of these terminals that `encode_batch` turns into no more than `limit_bytes`."""
    row_bytes = 8 + 32 * len(frames.terminals)
    rows = (limit_bytes - len(encode_batch(frames[:1]))) // row_bytes + 1
    if rows < 1:
        raise InputError(
            f"one frame of {len(frames.terminals)} terminals is over the limit of {limit_bytes} bytes"
        )
    return rows


def _listed(terminals: Iterable[Terminal]) -> str:
    return json.dumps([terminal[:2] if terminal.angles else terminal for terminal in terminals])


def _opened(data: bytes, needs_currents: bool) -> tuple[Frames, pa.Table]:
    table = open_stream(data)
    metadata = table.schema.metadata or {}
    if TERMINALS_KEY in metadata:
        if needs_currents and VOLTAGE_ONLY_KEY in metadata:
            raise no_current(_terminals(metadata, VOLTAGE_ONLY_KEY)[0])
        if needs_currents and ACTIVE_ONLY_KEY in metadata:
            raise no_reactive_power(_terminals(metadata, ACTIVE_ONLY_KEY)[0])
        return _from_compact(table, _terminals(metadata, TERMINALS_KEY), needs_currents), table
    frames = to_frames(table, needs_currents)
    for terminal in frames.terminals:
        bus_name(terminal.bus)
    return frames, table


def _table_stencil(table: pa.Table, data: bytes, needs_currents: bool) -> Stencil | None:
    plan, rows = _plan(tuple(table.schema.names), needs_currents), len(table)
    if plan.energies:
        return None
    arrays: list[Any] = [column.chunk(0) for column in table.columns]
    times, *columns = (arrays[k] for k in (plan.time.position, *plan.positions))
    kind, name = times.type, table.schema.names[plan.time.position]
    kinds = {column.type for column in columns}
    if not rows or kinds not in ({pa.float64()}, {pa.float32()}) or not all(map(_is_plain, arrays)):
        return None
    time_place, *places = (place_of(column, data) for column in (times, *columns))
    if time_place is None or None in places:
        return None
    stamp_ticks_per_s = pa.types.is_timestamp(kind) and TICKS_PER_S[kind.unit]
    number = np.dtype(columns[0].type.to_pandas_dtype())
    cells = np.array(places) // number.itemsize + np.arange(rows)[:, None]

    def seconds(data: bytes) -> Reals:
        if stamp_ticks_per_s:  # the usual kind, for which Arrow would be a third of the work
            return unix_seconds(np.frombuffer(data, np.int64, rows, time_place), stamp_ticks_per_s)
        times = pa.Array.from_buffers(kind, rows, [None, pa.py_buffer(data)[time_place:]])
        return to_seconds(times, name, plan.time.ticks_per_s)

    def read(data: bytes) -> Frames:
        values = (
            np.frombuffer(data, number, len(data) // number.itemsize).take(cells).astype(float, copy=False)
        )
        return plan.layout.frames(seconds(data), values if plan.factors is None else values * plan.factors)

    return read


def _is_plain(column: pa.Array[Any]) -> bool:
    """Whether any bytes at all would be valid in its place."""
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp)
    return any(is_kind(column.type) for is_kind in kinds) and column.buffers()[0] is None


def _compact_stencil(table: pa.Table, data: bytes, terminals: tuple[Terminal, ...]) -> Stencil | None:
    arrays: list[Any] = [column.chunk(0) for column in table.columns]
    rows, cells = len(table), 2 * len(table) * len(terminals)
    if not rows or not all(t.angles for t in terminals) or any(a.buffers()[0] is not None for a in arrays):
        return None
    time_place, v_place, i_place = (
        place_of(a, data) for a in (arrays[0], arrays[1].values, arrays[2].values)
    )
    if time_place is None or v_place is None or i_place != v_place + 8 * cells:
        return None

    def read(data: bytes) -> Frames:
        time_s, parts = (
            np.frombuffer(data, float, rows, time_place),
            np.frombuffer(data, float, 2 * cells, v_place),
        )
        times_s = time_s.tolist()
        if not (min(times_s) >= 0 and max(times_s) < MAX_TIME_S and math.isfinite(sum(times_s))):
            return _opened(data, needs_currents=False)[0]  # which names the fault
        if np.vdot(parts, parts) <= MAX_NUMBER**2:  # so none is too large, and none is NaN
            phasors = parts.view(complex).reshape(2, rows, -1)
            return Frames(time_s, terminals, phasors[0], phasors[1])
        v, i = (
            _checked(own.copy(), name, len(terminals))
            for name, own in zip("vi", parts.reshape(2, -1), strict=True)
        )
        return Frames(time_s, terminals, v, i)

    return read


def _compact_schema(terminals: int) -> pa.Schema:
    phasors = pa.list_(pa.float64(), 2 * terminals)
    return pa.schema([pa.field("time", pa.float64()), pa.field("v", phasors), pa.field("i", phasors)])


def _terminals(metadata: dict[bytes, bytes], key: bytes) -> list[Terminal]:
    try:
        pairs = from_json(metadata[key])
    except ValueError:
        pairs = None
    lists = type(pairs) is list and all(type(pair) is list for pair in pairs)
    if not (lists and pairs and all(len(pair) == 2 or _is_meter(pair) for pair in pairs)):
        raise InputError(
            f"the metadata {key.decode()} should be a JSON list of [bus, phase], "
            "or [bus, phase, false] for a smart meter"
        )
    if any(pair[1] not in ("", *PHASES) for pair in pairs):
        raise InputError(f'each phase in {key.decode()} should be "a", "b", "c" or ""')
    return [Terminal(bus_name(pair[0]), pair[1], len(pair) == 2) for pair in pairs]


def _is_meter(entry: list[Any]) -> bool:
    return len(entry) == 3 and entry[2] is False


def _from_compact(table: pa.Table, terminals: list[Terminal], needs_currents: bool) -> Frames:
    expected = _compact_schema(len(terminals))
    if table.schema.names != expected.names or table.schema.types != expected.types:
        raise InputError(
            f"a compact batch of {len(terminals)} terminals has the columns time (float64), "
            f"v and i (fixed-size lists of {2 * len(terminals)} float64)"
        )
    may_lack_q = [k for k, terminal in enumerate(terminals) if not (terminal.angles or needs_currents)]
    v, i = _phasors(table, "v", len(terminals)), _phasors(table, "i", len(terminals), may_lack_q)
    if (np.abs(v.imag[:, [not terminal.angles for terminal in terminals]]) > 0).any():
        raise InputError("a smart meter's voltage has no angle, so its imaginary part should be zero")
    frames = Frames.of(table["time"].to_numpy(), terminals, v, i)
    if ((frames.time_s < 0) | (frames.time_s >= MAX_TIME_S)).any():
        raise InputError("the times of a compact batch should be Unix seconds")
    return frames


def _phasors(table: pa.Table, quantity: str, terminals: int, may_lack_q: Sequence[int] = ()) -> Complexes:
    lists: Any = table[quantity].combine_chunks()
    if lists.null_count:
        raise InputError(f"{quantity} has a null row; write NaN for missing phasors")
    parts = np.array(lists.flatten().to_numpy(zero_copy_only=False), float)
    active = parts.reshape(-1, terminals, 2)[:, list(may_lack_q), 0]
    phasors = _checked(parts, quantity, terminals)
    phasors.real[:, list(may_lack_q)] = active
    return phasors


def _checked(parts: Reals, quantity: str, terminals: int) -> Complexes:
    """Real and imaginary parts in turn as phasors, in place."""
    if (np.abs(parts) > MAX_NUMBER).any():
        raise InputError(f"{quantity} holds a number beyond {MAX_NUMBER:g}, which is no phasor")
    phasors = parts.view(complex).reshape(-1, terminals)
    phasors[np.isnan(phasors)] = MISSING
    return phasors
