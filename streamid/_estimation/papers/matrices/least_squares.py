"""Ordinary least squares of currents on voltages: the plain Wiener filter."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import UnsupportedError
from streamid._estimation.papers.matrix_lines import dense_result
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_angles
from streamid._estimation.wiener_filter import laplacian

_LARGEST_CONDITION = 1e15


def condition_number(matrix: Complexes) -> float:
    """Of a Hermitian matrix, and no larger than the arithmetic can tell."""
    values = np.abs(np.linalg.eigvalsh(matrix))
    return float(values.max() / max(values.min(), np.finfo(float).eps * values.max()))


def require_independent(voltages: Complexes) -> None:
    """Refuses a scatter of voltages that cannot be inverted."""
    if condition_number(voltages) > _LARGEST_CONDITION:
        raise UnsupportedError("the voltages do not vary independently: loads that move together, or copies")


def wiener(scatter: Complexes) -> Complexes:
    """Σ_IV Σ_V⁻¹ (m, m), from the scatter (2m, 2m) of z = (I, V).

    >>> v = np.array([[1.0, 0.0, 2.0], [0.0, 1.0, 1.0]])
    >>> z = np.vstack([np.array([[2, -1], [-1, 3]]) @ v, v])
    >>> wiener(z @ z.T).round(9)
    array([[ 2., -1.],
           [-1.,  3.]])
    """
    size = len(scatter) // 2
    require_independent(scatter[size:, size:])
    return np.asarray(np.linalg.solve(scatter[size:, size:], scatter[size:, :size]).conj().T)


def least_squares(inputs: Inputs) -> Result:
    """The filter, projected on the symmetric matrices whose rows sum to zero.

    Noise in the voltages pulls it towards zero, however long the recording.
    """
    require_angles(inputs)
    readings = Readings.of(inputs)
    size = readings.size
    return dense_result(
        readings,
        laplacian(wiener(readings.scatter_with_mean), readings.layout.phase),
        voltage_condition_number=condition_number(readings.scatter[size:, size:]),
        current_condition_number=condition_number(readings.scatter[:size, :size]),
    )
