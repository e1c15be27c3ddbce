"""PMUs beside smart meters, brought to the meters' terms and pace."""

from __future__ import annotations

import numpy as np

from streamid._core.frames import MISSING, Frames, Terminal
from streamid._core.serialisers import PLAIN, TERMINAL, Record, mapping, sequence


class Pacer:
    """Gives a row whenever a smart meter reports, with each PMU's mean since the row before.

    A meter's reading is taken as the mean over the interval that ends at its time.
    """

    def __init__(self) -> None:
        self._sums: dict[Terminal, tuple[complex, complex, float]] = {}

    def paced(self, frames: Frames) -> Frames:
        """Without angles: voltages are real, and each current is against its own voltage."""
        pmus = np.flatnonzero([terminal.angles for terminal in frames.terminals])
        if not pmus.size:
            return frames
        due = np.flatnonzero(np.delete(np.isfinite(frames.v), pmus, axis=1).any(axis=1))
        v, i = frames.v[:, pmus], frames.i[:, pmus]
        read = np.isfinite(v) & np.isfinite(i)
        parts = np.stack([np.abs(v), i * np.exp(-1j * np.angle(v)), read], axis=-1)
        parts[~read] = 0
        sums = np.array([self._sums.get(frames.terminals[k], (0, 0, 0)) for k in pmus], complex)
        paced = frames[due]
        for row, (start, stop) in enumerate(zip([0, *(due + 1)], [*(due + 1), len(frames)], strict=True)):
            # One frame after the other, so that the sums are the same however the frames are batched.
            sums = np.cumsum(np.concatenate([sums[None], parts[start:stop]]), axis=0)[-1]
            if row < len(due):
                means = np.where(sums[:, 2:] != 0, sums[:, :2] / np.maximum(sums[:, 2:].real, 1), MISSING)
                paced.v[row, pmus], paced.i[row, pmus], sums = *means.T, np.zeros_like(sums)
        for k, (volts, amperes, count) in zip(pmus, sums.tolist(), strict=True):
            self._sums[frames.terminals[k]] = volts, amperes, count.real
        return Frames(
            paced.time_s, tuple(t._replace(angles=False) for t in frames.terminals), paced.v, paced.i
        )


PACER = Record(Pacer, _sums=mapping(TERMINAL, sequence(PLAIN)))
