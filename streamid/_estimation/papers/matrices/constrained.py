"""Least squares over the symmetric matrices whose rows sum to zero: the inverse power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.papers.matrices.least_squares import require_independent
from streamid._estimation.papers.matrix_lines import dense_result
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_angles, require_one_phase


@dataclass(frozen=True)
class Modes:
    """‖I − Y V‖² as a constant and Σ weight ∘ |X − best|², where Y = vectors* X vectorsᴴ.

    `vectors` (m, k) are the principal directions of the voltages. In them the problem separates, so
    the Kronecker product of m² rows is never formed. `weight` and `best` are symmetric, (k, k).
    """

    vectors: Complexes
    weight: Reals
    best: Complexes

    @classmethod
    def of(cls, scatter: Complexes, basis: Reals) -> Modes:
        """For the scatter (2m, 2m) of z = (I, V), and Y = basis X basisᵀ with an orthonormal basis (m, k).

        >>> y, v = np.array([[2, -1j], [-1j, 3]]), np.array([[1, 0, 2j], [0, 1, 1]])
        >>> z = np.vstack([y @ v, v])
        >>> np.allclose(Modes.of(z @ z.conj().T, np.eye(2)).admittance, y)
        True
        """
        size = len(basis)
        voltages = basis.T @ scatter[size:, size:] @ basis
        require_independent(voltages)
        values, turn = np.linalg.eigh(voltages)
        vectors = basis @ turn
        cross = vectors.T @ scatter[:size, size:] @ vectors
        weight = (values[:, None] + values) / 2
        return cls(vectors, weight, (cross + cross.T) / 2 / weight)

    @property
    def admittance(self) -> Complexes:
        return np.asarray(self.vectors.conj() @ self.best @ self.vectors.conj().T)


def constrained(inputs: Inputs) -> Result:
    """With the setting `shunts` the rows need not sum to zero, and the mean is used to fix their sums."""
    require_angles(inputs)
    readings = Readings.of(inputs)
    if inputs.settings.shunts:
        require_one_phase(inputs)
        modes = Modes.of(readings.scatter_with_mean, np.eye(readings.size))
    else:
        modes = Modes.of(readings.scatter, readings.differential)
    return dense_result(readings, modes.admittance)
