"""Constrained least squares in which every line is resistive and inductive."""

from __future__ import annotations

import numpy as np
import scipy

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.papers.matrices.constrained import Modes
from streamid._estimation.papers.matrix_lines import all_pairs, assembled, dense_result, incidence
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import (
    Readings,
    require_angles,
    require_at_most,
    require_one_phase,
)

MOST_TERMINALS = 60


def passive_admittances(modes: Modes, across: Reals) -> Complexes:
    """The best admittances (lines,) with g ≥ 0 and b ≤ 0, for lines of incidence `across` (lines, m).

    A capacitive line is held at the edge of what is allowed:

    >>> across, v = np.array([[1.0, -1.0]]), np.array([[1.0, 2.0], [0.0, 3.0]])
    >>> z = np.vstack([assembled(across, np.array([2 + 1j])) @ v, v])
    >>> passive_admittances(Modes.of(z @ z.conj().T, across.T / 2**0.5), across).round(9)
    array([2.+0.j])
    """
    row, column = np.triu_indices(len(modes.best))
    root = np.sqrt(modes.weight[row, column] * np.where(row == column, 1, 2))
    drops = (across @ modes.vectors).T
    design, target = root[:, None] * drops[row] * drops[column], root * modes.best[row, column]
    scale = np.linalg.norm(design, axis=0)
    design /= scale
    real = np.block([[design.real, design.imag], [design.imag, -design.real]])
    g, minus_b = scipy.optimize.nnls(real, np.append(target.real, target.imag), maxiter=10 * len(real))[
        0
    ].reshape(2, -1)
    return np.asarray((g - 1j * minus_b) / scale)


def nonnegative(inputs: Inputs) -> Result:
    """Every pair of buses is a candidate; the signs alone set most of them to zero."""
    require_angles(inputs)
    require_one_phase(inputs)
    readings = Readings.of(inputs)
    require_at_most(readings.size, MOST_TERMINALS)
    across = incidence(all_pairs(readings.size), readings.size)
    modes = Modes.of(readings.scatter, readings.differential)
    return dense_result(readings, assembled(across, passive_admittances(modes, across)))
