"""The well-conditioned Wiener filter: an estimate of Y that assumes no sparsity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._measurement.moments.scatter import Moments


@dataclass(frozen=True)
class Filter:
    admittance: Complexes
    rank: int
    truncation_loss: float
    condition_number: float


def laplacian(y: Complexes, phase: Indices) -> Complexes:
    """The nearest symmetric matrix whose rows sum to zero over each phase."""
    same = phase[:, None] == phase
    centring = np.eye(len(y)) - same / same.sum(axis=1)
    return np.asarray(centring @ (y + y.T) @ centring / 2)


def truncated_filter(scatter: Complexes, deviation: Reals, rank: int) -> Filter:
    """The filter from the leading eigenvectors of the scatter of (I, V), each channel scaled by its noise."""
    size = len(scatter) // 2
    values, vectors = np.linalg.eigh(scatter * np.outer(1 / deviation, 1 / deviation))
    currents, voltages = vectors[:size, -rank:], vectors[size:, -rank:]
    singular = np.linalg.svd(voltages, compute_uv=False)
    singular = np.maximum(singular, 1e-15 * singular[0] + 1e-150)
    if rank == size and singular[-1] > 1e-12 * singular[0]:
        y = np.linalg.solve(voltages.T, currents.T).T
    else:
        y = currents @ np.linalg.pinv(voltages)
    loss = float(np.maximum(values[:-rank], 0).sum() / values.sum())
    return Filter(
        np.asarray(y * (deviation[:size, None] / deviation[size:]), complex),
        rank,
        loss,
        float(singular[0] / singular[-1]) ** 2,
    )


def laplacian_filter(scatter: Complexes, deviation: Reals, phase: Indices) -> Filter:
    """The postfiltered estimate, for terminals at one voltage level whose currents are counted inwards."""
    if (phase != phase[0]).any():
        scatter, volts = scatter.copy(), slice(len(phase), None)
        # A balanced source never moves one phase alone, but it is known that no current would follow.
        scatter[volts, volts] += (phase[:, None] == phase) * scatter.diagonal()[volts].real.mean()
    found = truncated_filter(scatter, deviation, len(phase))
    return replace(found, admittance=laplacian(found.admittance, phase))


def wiener_filter(regression: ImpedanceRegression, moments: Moments) -> Filter:
    """The postfiltered estimate among the terminals that carry current; the others' rows are zero."""
    layout = regression.layout
    kept = np.flatnonzero(~regression.unloaded | (layout.bus == regression.source))
    channels, level = np.append(kept, kept + layout.size), regression.level[kept]
    # Referred to the source's level and counted inwards, so that the matrix is a Laplacian.
    referred = np.append(regression.sign[kept] * level.conj(), 1 / level)
    scatter = moments.scatter.take(channels, 0).take(channels, 1) * np.outer(referred, referred.conj())
    deviation = np.sqrt(regression.noise.variance[channels]) * np.abs(referred)
    found = laplacian_filter(scatter, deviation, layout.phase[kept])
    y = np.zeros((layout.size, layout.size), complex)
    y[kept[:, None], kept] = found.admittance * np.outer(1 / level.conj(), 1 / level)
    return replace(found, admittance=y)
