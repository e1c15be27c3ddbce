"""The most probable Y among those that share their eigenvectors with the voltages' covariance.

They do if the injections are stationary on the grid (white, for one) and every line has the same x/r.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from streamid._core.arrays import Complexes
from streamid._estimation.papers.matrices.eiv_map import first_estimate
from streamid._estimation.papers.matrix_lines import dense_result
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_angles

_FAR_FROM_STATIONARY = 0.1


def stationarity_distance(covariance: Complexes, vectors: Complexes) -> float:
    """The share of a covariance that lies off the diagonal in the basis `vectors`: 0 if it is stationary.

    >>> round(stationarity_distance(np.array([[1.0, 1.0], [1.0, 1.0]]), np.eye(2)), 4)
    0.7071
    """
    turned = vectors.conj().T @ covariance @ vectors
    return float(np.linalg.norm(turned - np.diag(turned.diagonal())) / np.linalg.norm(turned))


def eigenvalue(currents: float, cross: complex, voltages: float, ridge: float) -> complex:
    """The λ that minimises ‖φ − λν‖² / (1 + |λ|²) + ridge |λ|², given ‖φ‖², Σ φν* and ‖ν‖² in unit noise.

    This is where alternating between λ and the true ν ends. The alternation itself gains only a share
    1 / (1 + |λ|²) of the way per step, so the one real unknown, |λ|, is found as a root instead.

    >>> np.round(eigenvalue(4.0, 2j, 1.0, ridge=0.0), 9)
    np.complex128(2j)
    """
    coupling, excess = abs(cross), currents - voltages
    if not coupling:
        return 0j
    spread = float(np.hypot(excess, 2 * coupling))
    free = (excess + spread) / (2 * coupling) if excess > 0 else 2 * coupling / (spread - excess)

    def slope(size: float) -> float:
        return coupling * (size**2 - 1) - excess * size + ridge * size * (1 + size**2) ** 2

    return complex(scipy.optimize.brentq(slope, 0, 2 * free, xtol=1e-14 * free) * cross / coupling)


def spectral_map(inputs: Inputs) -> Result:
    """The voltages' common mode is left out: it is the source's doing, and Y does not answer it."""
    require_angles(inputs)
    readings = Readings.of(inputs)
    size, scatter, basis = readings.size, readings.scatter, readings.differential
    prior_s = first_estimate(readings)[1]
    vectors = basis @ np.linalg.eigh(basis.T @ scatter[size:, size:] @ basis)[1]
    i_noise, v_noise = np.sqrt(readings.variance.reshape(2, size).mean(axis=1))
    unit_s = i_noise / v_noise

    def by_mode(block: Complexes) -> Complexes:
        return np.asarray(((vectors.conj().T @ block) * vectors.T).sum(axis=1))

    moments = zip(
        by_mode(scatter[:size, :size]).real / i_noise**2,
        by_mode(scatter[:size, size:]) / (i_noise * v_noise),
        by_mode(scatter[size:, size:]).real / v_noise**2,
        strict=True,
    )
    ridge = (unit_s / prior_s) ** 2
    values_s = unit_s * np.array([eigenvalue(*mode, ridge) for mode in moments])
    y = vectors * values_s @ vectors.conj().T
    distance = stationarity_distance(scatter[:size, :size], vectors)
    result = dense_result(readings, (y + y.T) / 2, stationarity_distance=distance)
    if distance < _FAR_FROM_STATIONARY:
        return result
    note = f"The injections are far from stationary (distance {distance:.2f}), so the spectral MAP is biased."
    return replace(result, notes=[*result.notes, note])
