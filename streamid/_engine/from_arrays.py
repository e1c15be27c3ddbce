"""Arrays in, model out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamid._core.frames import Frames
from streamid._core.messages import Model
from streamid._core.settings import Settings
from streamid._engine.batch import identify_frames


def identify(
    time_s: ArrayLike,
    terminals: Sequence[str],
    v: ArrayLike,
    i: ArrayLike,
    *,
    settings: Settings | None = None,
) -> Model:
    """One model from phasors in memory, whatever its status.

    `time_s` is (rows,) in Unix seconds. `v` and `i` are (rows, terminals), complex volts and amperes,
    with NaN for a missing reading. Of rows with one time, the first is used.

    >>> rng = np.random.default_rng(1)
    >>> amperes = 50 + 10 * rng.standard_normal(600)
    >>> v = 7000 - np.outer(amperes, [0, 0.4 + 0.3j]) + 0.05 * rng.standard_normal((600, 2))
    >>> model = identify(np.arange(600), ["sub", "farm"], v, np.outer(amperes, [1, -1]))
    >>> [(line.from_, line.to, round(line.r_ohm, 2), round(line.x_ohm, 2)) for line in model.lines]
    [('sub', 'farm', 0.4, 0.3)]
    """
    frames = Frames.of(time_s, terminals, v, i)
    if not (np.diff(frames.time_s) > 0).all():
        frames = frames[np.unique(frames.time_s, return_index=True)[1]]
    return identify_frames([frames], settings=settings)
