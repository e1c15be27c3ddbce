"""Outliers among the voltages' steps: isolated ones that the metered currents do not explain."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Indices
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._measurement.moments.blocks import Blocks
from streamid._measurement.moments.scatter import Moments

# The most outliers among the last twenty blocks or so. More than that means that the loads' variance has
# grown, and the steps are kept.
_MOST_JOLTS, _FADING = 3.0, 0.95


class StepOutliers:
    """Finds them in a grid with unmetered load, so that the moments can leave them out.

    A switching moves the voltages in the very direction in which it changes the impedances. Taken for
    noise, that one step would hide the change for as long as it stayed in the moments.
    """

    def __init__(self) -> None:
        self._lately = 0.0

    def among(self, blocks: Blocks, before: Moments, regression: ImpedanceRegression) -> list[int]:
        """The rows of `blocks` whose step from the previous row is an outlier."""
        size, equivalent = regression.layout.size, regression.equivalent
        if before.steps < 4 * size or not len(blocks):
            return []
        fed = regression.layout.bus == regression.source
        answers: Indices = size + (~fed).nonzero()[0]
        currents = (~regression.unloaded).nonzero()[0]
        if equivalent and not equivalent.angles:
            currents = np.concatenate([currents, 2 * size + currents])
        order = np.concatenate([currents, size + fed.nonzero()[0], answers])
        try:
            step, before = equivalent.steps(blocks, before) if equivalent else (blocks.step, before)
            # The last rows of a triangular root whiten each channel given all those before it.
            root = inverse_root(before.step_scatter.take(order, 0).take(order, 1))[-len(answers) :]
        except NUMERICAL_FAILURES:
            return []
        whitened = step.take(order, 1).dot(root.T)
        distance = np.vecdot(whitened, whitened).real * blocks.has_step
        distance *= before.steps * (1 - len(order) / before.steps) ** 2  # few steps understate their spread
        found = []
        for row, far in enumerate((distance > 6 * len(answers) + 40).tolist()):
            self._lately = _FADING * self._lately + float(far)
            if far and self._lately < _MOST_JOLTS:
                found.append(row)
        return found
