"""Which of a grid's meters have been reporting."""

from __future__ import annotations

import cmath
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.frames import Frames, Terminal, in_order

# Completeness is over the span under way and the one before. Slow meters need the count to fill one.
SPAN_S = 60.0
SPAN_FRAMES = 50


class Meter(NamedTuple):
    """Of the meter's worst phase."""

    behind_s: float
    completeness: float


class Attendance(NamedTuple):
    """Immutable, so that another thread may read it. The arrays are (terminals,), and times the stream's."""

    terminals: tuple[Terminal, ...] = ()
    newest_s: float = -np.inf
    all_heard_s: float = -np.inf  # spares a batch without gaps any work on `heard_s`
    heard_s: Reals = np.empty(0)
    span_start_s: float = -np.inf
    frames: int = 0
    missing: Reals = np.empty(0)
    frames_before: int = 0
    missing_before: Reals = np.empty(0)

    def after(self, batch: Frames) -> Attendance:
        old = self if batch.terminals == self.terminals else self._joined_by(batch)
        batch, newest_s = batch.on(old.terminals), float(batch.time_s[-1])
        if old.frames >= SPAN_FRAMES and old.newest_s - old.span_start_s >= SPAN_S:
            old = old._replace(
                span_start_s=old.newest_s,
                frames=0,
                missing=np.zeros(len(old.terminals)),
                frames_before=old.frames,
                missing_before=old.missing,
            )
        # One NaN anywhere spoils the product, and no other test for gaps is as quick.
        if cmath.isfinite(np.vdot(batch.v, batch.i)):
            frames = old.frames + len(batch)  # `_replace` would take as long as all the rest
            return Attendance(
                old.terminals,
                newest_s,
                newest_s,
                old.heard_s,
                old.span_start_s,
                frames,
                old.missing,
                old.frames_before,
                old.missing_before,
            )
        present = np.isfinite(batch.v) & np.isfinite(batch.i)
        return old._replace(
            newest_s=newest_s,
            heard_s=np.where(present, batch.time_s[:, None], old.heard_s).max(axis=0),
            frames=old.frames + len(batch),
            missing=old.missing + (len(batch) - present.sum(axis=0)),
        )

    def meters(self) -> dict[str, Meter]:
        """By bus: how far its last reading is behind the newest frame, and its share of recent frames."""
        behind_s = self.newest_s - np.maximum(self.heard_s, self.all_heard_s)
        shares = 1 - (self.missing + self.missing_before) / max(self.frames + self.frames_before, 1)
        meters: dict[str, Meter] = {}
        for terminal, behind, share in zip(self.terminals, behind_s.tolist(), shares.tolist(), strict=True):
            other = meters.get(terminal.bus, Meter(0.0, 1.0))
            meters[terminal.bus] = Meter(max(behind, other.behind_s), min(share, other.completeness))
        return meters

    def _joined_by(self, batch: Frames) -> Attendance:
        if set(batch.terminals) <= set(self.terminals):
            return self
        terminals, first_s = in_order([*self.terminals, *batch.terminals]), float(batch.time_s[0])

        def widened(values: Reals, fill: float) -> Reals:
            known = dict(zip(self.terminals, values.tolist(), strict=True))
            return np.array([known.get(terminal, fill) for terminal in terminals])

        return self._replace(
            terminals=terminals,
            heard_s=widened(self.heard_s, first_s),
            span_start_s=self.span_start_s if self.terminals else first_s,
            missing=widened(self.missing, 0.0),
            missing_before=widened(self.missing_before, 0.0),
        )
