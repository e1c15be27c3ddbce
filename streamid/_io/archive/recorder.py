"""One grid's newest frames, and the stretches of them that lie round events."""

from __future__ import annotations

from collections import deque
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamid._core.frames import Frames, in_order
from streamid._core.messages import Event
from streamid._io.archive.folders import safe_name, stamp
from streamid._io.archive.parquet import read_file, write_file
from streamid._io.decoding.table import to_table

MAX_HELD_BYTES = 64 << 20
# An event is decided some time after its onset.
DECISION_S = 30.0

_FEWEST_STEPS = 10


class _Window(NamedTuple):
    path: Path
    from_s: float
    to_s: float


class Recorder:
    """A window is written when its event comes, so that a crash does not lose it, and again when it ends."""

    def __init__(self, folder: Path, window_s: float) -> None:
        self._folder, self._window_s = folder, window_s
        self._chunks: deque[Frames] = deque()
        self._held_bytes = 0
        self._step_s = 0.0
        self._open: list[_Window] = []

    def add(self, frames: Frames) -> int:
        """Like the other methods, it gives the number of bytes written."""
        written_bytes = 0
        if self._chunks and frames.time_s[0] <= self._chunks[-1].time_s[-1]:
            written_bytes = self.close()
        if self._chunks or len(frames) > 1:
            newest_s = np.append(self._chunks[-1].time_s[-1:] if self._chunks else [], frames.time_s[-9:])
            step_s = float(np.diff(newest_s).min())
            # An outage is no sign of a slow meter.
            self._step_s = min(self._step_s or step_s, step_s)
        self._chunks.append(frames)
        self._held_bytes += 2 * frames.v.nbytes
        while self._held_bytes > MAX_HELD_BYTES and len(self._chunks) > 1:
            written_bytes += sum(map(self._write, self._starting_before(self._chunks[0].time_s[-1])))
            self._drop_oldest()
        return written_bytes

    def note(self, events: list[Event]) -> int:
        """Takes the events of all the frames so far, after which older frames are no longer needed."""
        if not self._chunks:
            return 0
        span_s, now_s = max(self._window_s, _FEWEST_STEPS * self._step_s), self._chunks[-1].time_s[-1]
        new = [
            _Window(
                self._folder / f"{stamp(event.time)}-{safe_name(event.id)}.parquet",
                event.time - span_s,
                min(event.detected_at, event.time + DECISION_S) + span_s,
            )
            for event in events
        ]
        written_bytes = sum(map(self._write, [*(w for w in self._open if w.to_s <= now_s), *new]))
        self._open = [window for window in (*self._open, *new) if window.to_s > now_s]
        needed_s = min([now_s - span_s - max(DECISION_S, span_s), *(window.from_s for window in self._open)])
        while self._chunks[0].time_s[-1] < needed_s:
            self._drop_oldest()
        return written_bytes

    def close(self) -> int:
        windows, self._open = self._open, []
        written_bytes = sum(map(self._write, windows))
        self._chunks.clear()
        self._held_bytes = 0
        return written_bytes

    def _starting_before(self, time_s: float) -> list[_Window]:
        """The open windows that need frames as old as this; they are noted as written up to now."""
        due = [window for window in self._open if window.from_s <= time_s]
        now_s = float(self._chunks[-1].time_s[-1])
        self._open = [w._replace(from_s=now_s) if w in due else w for w in self._open]
        return due

    def _drop_oldest(self) -> None:
        self._held_bytes -= 2 * self._chunks.popleft().v.nbytes

    def _write(self, window: _Window) -> int:
        """Adds to the file the rows that it lacks."""
        parts = [c[(window.from_s <= c.time_s) & (c.time_s <= window.to_s)] for c in self._chunks]
        if not (parts := [part for part in parts if len(part)]):
            return 0
        terminals = in_order(t for own, _ in groupby(part.terminals for part in parts) for t in own)
        parts = [part.on(terminals) for part in parts]
        time_s, v, i = map(np.concatenate, zip(*((p.time_s, p.v, p.i) for p in parts), strict=True))
        table = to_table(Frames(time_s, terminals, v, i))
        if (old := read_file(window.path)) is not None:
            lacking = ~np.isin(table["time"].to_numpy(), old["time"].to_numpy())
            if not lacking.any():
                return 0
            table = pa.concat_tables([old, table.filter(pa.array(lacking))], promote_options="default")
        return write_file(window.path, table.sort_by("time"))
