"""The channels of the impedance regression: complex for PMUs, and real for smart meters.

A smart meter knows a current only against its own voltage, and a voltage only in magnitude. That moves
by Re(Z I), so it is regressed on the real and on the imaginary part of each current.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from streamid._core.arrays import Complexes, Indices
from streamid._core.order_statistics import median
from streamid._estimation.regression.partial_regression import SPARE_BLOCKS, Regression
from streamid._measurement.moments.scatter import Moments


@dataclass(frozen=True)
class Channels:
    """`moments` are of (I, V), or of (Re I, Re V, Im I, Im V) where there are no `angles`."""

    moments: Moments
    size: int
    angles: bool
    # Of channels that were differenced: their moments as they were, and the share taken off each block.
    levels: Moments | None = None
    differencing: float = 0.0

    @classmethod
    def of(cls, moments: Moments) -> Channels:
        return cls(moments.in_parts or moments, moments.size, moments.in_parts is None)

    def currents(self, terminals: Indices) -> Indices:
        return terminals if self.angles else np.concatenate([terminals, terminals + 2 * self.size])

    def regress(self, targets: Indices, on: Indices, volts: Indices) -> Regression:
        """The channels `targets` on the currents of the terminals `on`, and on the channels `volts`."""
        return Regression.of(self.moments.scatter, self.moments.mean_block, targets, self.currents(on), volts)

    def coefficients(self, fit: Regression) -> Complexes:
        """(targets, n): the factor on each current."""
        size, factors = self.size, -fit.residual
        return factors[:, :size] if self.angles else factors[:, :size] - 1j * factors[:, 2 * size : 3 * size]

    def differenced(self, memory: float) -> Channels:
        """The channels after quasi-differencing: each block minus `memory` times the previous one."""
        if not memory:
            return self
        old = self.moments
        steps = memory * old.step_scatter * old.blocks / max(old.steps, 1)
        moments = replace(old, scatter=(1 - memory) ** 2 * old.scatter + steps, mean=(1 - memory) * old.mean)
        return replace(self, moments=moments, levels=old, differencing=memory)

    def with_sums(self, feeding: Indices, shares: Complexes) -> Channels:
        """With the source's currents less their `shares` (phases, n) of the others: the unmetered load."""
        turn = np.eye(len(self.moments.mean), dtype=complex)
        for rows in self.currents(feeding).reshape(-1, len(feeding)):
            start = rows[0] - feeding[0]
            turn[rows, start : start + self.size] -= shares if self.angles else shares.real
        return replace(
            self, moments=self.moments.mapped(turn), levels=self.levels and self.levels.mapped(turn)
        )

    def row_covariance(self, fit: Regression, on: Indices) -> Complexes:
        """Of the residuals, as it counts in the errors of the coefficients on the currents of `on`.

        Differencing whitens neither noise nor load. So each direction of the residuals is taken as a mix
        of white noise and of a load with the metered ones' memory, and the mix is read from its steps.
        """
        freedom, levels, taken = self.moments.blocks - len(fit.inverse) - 1, self.levels, self.differencing
        if levels is None or not taken or levels.steps < SPARE_BLOCKS:
            return np.asarray(fit.spread(self.moments.scatter) / freedom)
        per_block = levels.blocks / levels.steps
        own = levels.step_scatter.diagonal()[on].real * per_block / levels.scatter.diagonal()[on].real
        memory = float(np.clip(1 - median(own) / 2, taken, 0.999))
        level, step = fit.spread(levels.scatter), fit.spread(levels.step_scatter) * per_block
        level += np.diag(1e-12 * np.abs(level.diagonal()) + 1e-30 * level.diagonal().real.max() + 1e-300)
        roughness, directions = eigh(step, level)
        load = np.clip((1 - roughness / 2) / memory, 0, 1)
        # The autocovariance of a differenced load, at lag zero and at lag one.
        alone, lagged = 1 + taken**2 - 2 * taken * memory, (memory - taken) * (1 - taken * memory)
        of_noise = 1 + taken**2 - 2 * taken * lagged / alone
        # No correlation reaches across a gap, which matters where the data come in bursts.
        lags = levels.steps / max(levels.blocks - levels.steps, 1) / 2
        of_load = alone + 2 * lagged**2 * (1 - memory ** (2 * lags)) / (1 - memory**2) / alone
        back = level @ directions
        return np.asarray(back * ((1 - load) * of_noise + load * of_load) @ back.conj().T / freedom)
