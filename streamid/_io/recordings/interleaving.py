"""PMUs' frames and smart meters' readings as one stream, in which each keeps its own columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from streamid._core.frames import Frames

# Over the aligner's usual wait, so that a grid is known to have PMUs before its first reading.
_LEAD_S = 2.0
_STEP_S = 1.0


def is_readings(frames: Frames) -> bool:
    return not any(terminal.angles for terminal in frames.terminals)


def interleaved(pmus: Iterable[Frames], meters: Iterable[Frames]) -> Iterator[Frames]:
    """Both in time order. A reading goes ahead of the frames of its second, however they are chunked.

    Readings from before the PMUs' time follow their first frames, and those from after it go ahead of their
    last frame, so that the last model has them all.
    """
    chunks, readings = filter(len, pmus), filter(len, meters)
    frames, waiting = next(chunks, None), next(readings, None)
    earliest_s = float(frames.time_s[0]) + _LEAD_S if frames else 0.0
    while frames:
        following = next(chunks, None)
        while waiting:
            due_s = np.maximum(np.floor(waiting.time_s / _STEP_S) * _STEP_S, earliest_s)
            if following is None:
                due_s = np.minimum(due_s, frames.time_s[-1])
            if (rows := int(np.searchsorted(frames.time_s, due_s[0]))) == len(frames):
                break
            if rows:
                yield frames[:rows]
            frames = frames[rows:]
            due = int(np.searchsorted(due_s, frames.time_s[0], side="right"))
            yield waiting[:due]
            waiting = waiting[due:] or next(readings, None)
        yield frames
        frames = following
    if waiting:
        yield waiting
        yield from readings
