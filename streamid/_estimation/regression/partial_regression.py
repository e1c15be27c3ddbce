"""Least squares of some channels on others, from their moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zposv

from streamid._core.arrays import Complexes, Indices
from streamid._core.order_statistics import median
from streamid._measurement.moments.scatter import Moments

SPARE_BLOCKS = 8


def _inverse_and_solution(moment: Complexes, cross: Complexes) -> tuple[Complexes, Complexes]:
    """moment⁻¹ and moment⁻¹ cross, by LAPACK's Cholesky solver, which scipy's wrappers would outweigh.

    A channel that is zero throughout, as Q may be, takes the size of its ridge from the others.
    """
    sizes, unit = moment.diagonal().real, np.eye(len(moment))
    ridged = moment + unit * (1e-13 * np.maximum(sizes, sizes.sum() / len(sizes)) + 1e-300)
    _, solved, failed = zposv(ridged, np.concatenate([unit, cross], axis=1))
    if failed or not np.isfinite(solved).all():
        raise np.linalg.LinAlgError("a matrix is singular")
    return solved[:, : len(moment)], solved[:, len(moment) :]


@dataclass(frozen=True)
class Regression:
    """A least-squares fit: `residual` maps channels to residuals; `inverse` is the inverse Gram matrix."""

    residual: Complexes
    inverse: Complexes

    @classmethod
    def of(
        cls, scatter: Complexes, mean: Complexes, targets: Indices, on: Indices, volts: Indices
    ) -> Regression:
        """Each target on the channels `on`, and on its own one of the source's voltages, `volts`."""
        residual = np.zeros((len(targets), len(mean)), complex)
        inverse = np.zeros((len(on), len(on)), complex)
        count = len(on)
        for channel in sorted(set(volts.tolist())):
            rows = (volts == channel).nonzero()[0]
            # The voltage is taken out first and in closed form, since its mean dwarfs all else.
            unit = scatter[channel, channel].real + abs(mean[channel]) ** 2
            slope = (scatter[:, channel] + mean * mean[channel].conj()) / unit
            slope[channel] = 1  # exactly, or `memory` would count the rounding error as a residual
            used = np.concatenate([on, targets[rows]])
            less = np.eye(len(mean), dtype=complex)[used]
            less[:, channel] -= slope[used]
            left = less @ mean
            moment = less[:count] @ scatter @ less.conj().T + left[:count, None] * left.conj()
            own, factors = _inverse_and_solution(moment[:, :count], moment[:, count:])
            residual[rows] = less[count:] - factors.conj().T @ less[:count]
            inverse += own * (len(rows) / len(targets))
        return cls(residual, inverse)

    @classmethod
    def on_currents(cls, scatter: Complexes, targets: Indices, on: Indices) -> Regression:
        """Each target on the channels `on` alone, all about their means."""
        inverse, factors = _inverse_and_solution(scatter[on][:, on], scatter[on][:, targets])
        residual = np.eye(len(scatter), dtype=complex)[targets]
        residual[:, on] -= factors.conj().T
        return cls(residual, inverse)

    def spread(self, scatter: Complexes) -> Complexes:
        return self.residual @ scatter @ self.residual.conj().T

    def memory(self, moments: Moments, freedom: float, most: float = 0.99) -> float:
        """The residuals' lag-one autocorrelation, clipped to between 0 and `most`."""
        level = self.spread(moments.scatter).diagonal().real / freedom
        if moments.steps < SPARE_BLOCKS or not (level > 0).any():
            return 0.0
        step = self.spread(moments.step_scatter).diagonal().real / moments.steps
        return float(min(max(1 - median(step[level > 0] / level[level > 0]) / 2, 0), most))
