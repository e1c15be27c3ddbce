"""Least squares with a penalty on the entries' magnitudes, which makes each row of Y sparse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.papers.matrices.least_squares import wiener
from streamid._estimation.papers.matrix_lines import dense_result
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_angles, require_at_most

MOST_TERMINALS = 128
_MOST_STEPS = 5000
_TOLERANCE = 1e-6


def shrunk(plain: Complexes, voltages: Complexes, penalty: Reals) -> tuple[Complexes, bool]:
    """The Y that minimises ½‖I − Y V‖² + Σ penalty_a |Y_ab|, and whether the iteration settled.

    `plain` (m, m) is the solution without a penalty, `voltages` is V Vᴴ, and `penalty` is (m,). The
    alternating direction method is used because one decomposition serves all rows and all steps.

    >>> shrunk(np.array([[3j, 0.5]]), np.eye(2), np.array([1.0]))[0].round(4) + 0
    array([[0.+2.j, 0.+0.j]])
    """
    values, vectors = np.linalg.eigh(voltages)
    correlation = plain @ vectors * values
    stiffness = float(np.sqrt(values[0] * np.median(values)))
    sparse, dual = plain.astype(complex), np.zeros(plain.shape, complex)
    for _ in range(_MOST_STEPS):
        smooth = (
            (correlation + stiffness * (sparse - dual) @ vectors) / (values + stiffness) @ vectors.conj().T
        )
        before, wanted = sparse, smooth + dual
        size = np.abs(wanted)
        sparse = wanted * np.maximum(size - penalty[:, None] / stiffness, 0) / (size + 1e-300)
        dual = wanted - sparse
        if np.linalg.norm(smooth - sparse) + np.linalg.norm(sparse - before) <= _TOLERANCE * np.linalg.norm(
            plain
        ):
            return sparse, True
    return sparse, False


def lasso(inputs: Inputs) -> Result:
    """At a `lasso_strength` of 1 an entry shrinks by about the largest error that chance gives in its row."""
    require_angles(inputs)
    readings = Readings.of(inputs)
    size, scatter = readings.size, readings.scatter_with_mean
    require_at_most(size, MOST_TERMINALS)
    plain, voltages = wiener(scatter), scatter[size:, size:]
    left = (scatter[:size, :size] - plain @ scatter[size:, :size]).diagonal().real
    residual_variance = np.maximum(left, 0) / (readings.blocks - size)
    own_variance = np.median(1 / np.linalg.inv(voltages).diagonal().real)
    penalty = inputs.settings.lasso_strength * np.sqrt(residual_variance * own_variance * np.log(size))
    y, settled = shrunk(plain, voltages, penalty)
    result = dense_result(readings, (y + y.T) / 2, zero_share=float(np.mean(y == 0)))
    if settled:
        return result
    return replace(result, notes=[*result.notes, f"The Lasso had not settled after {_MOST_STEPS} steps."])
