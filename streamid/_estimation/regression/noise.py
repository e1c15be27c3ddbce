"""The noise of each channel, from the residuals of the impedance regression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.order_statistics import median
from streamid._core.settings import Settings
from streamid._estimation.regression.phase_layout import Layout
from streamid._measurement.moments.scatter import Moments

# Of the magnitude. No instrument is this good, and below it the arithmetic is not either.
LEAST_NOISE = 1e-8
_IGNORED = 1e10


@dataclass(frozen=True)
class Noise:
    """Complex variances (2n,) of z = (I, V) per frame, as they count in the mean of a block.

    `inflation` is what the correlation between blocks adds to the variance of a long average.
    """

    variance: Reals
    inflation: float = 1.0
    absent: bool = False

    def ignoring(self, terminals: Mask) -> Noise:
        """The same, with these terminals' readings as good as unknown."""
        return replace(self, variance=self.variance * np.where(np.tile(terminals, 2), _IGNORED, 1))


def estimate_noise(
    layout: Layout,
    source: int,
    moments: Moments,
    residual: Complexes,
    imbalance: Reals,
    ratio: Complexes,
    unloaded: Mask,
    memory: float,
    settings: Settings,
) -> Noise:
    """Each channel's noise, from the settings if they give it, and otherwise from the residuals.

    `residual` (n, n) is the covariance of the voltages' residuals, `imbalance` the variance of each phase's
    sum of currents, and `memory` the lag-one autocorrelation of the blocks.
    """
    size = layout.size
    volts, scale = np.abs(moments.mean[size:]) ** 2, np.abs(ratio) ** 2
    amperes = np.abs(moments.mean[:size]) ** 2 + moments.covariance.diagonal()[:size].real
    # A current transformer's noise follows its rating, which is not small where the load happens to be.
    amperes = np.maximum(amperes, 0.01 * median((amperes * scale)[~unloaded]) / scale)
    referred = (residual / np.outer(ratio, ratio.conj())).real
    v_variance, i_variance = np.empty((2, size))
    for feeding, total in zip(layout.at(source), imbalance, strict=True):
        phase = np.flatnonzero(layout.phase == layout.phase[feeding])
        others = phase[phase != feeding]
        block = referred[others[:, None], others]
        own = block.diagonal()
        # Every residual holds the source's noise, so that is what they have in common.
        common = float(median(block[others[:, None] < others])) if len(others) > 1 else own.sum() / 2
        common = max(common, 0.02 * own.min()) if len(others) else 0.0
        if len(others) > 3:
            # Against the rest of the phase a channel's noise shows more sharply than against the source.
            weight = 1 / np.maximum(own - common, 0.02 * own + 1e-300)
            weight /= weight.sum()
            against = own - 2 * block @ weight + weight @ block @ weight
            alone = against / np.maximum(1 - weight, 0.1)
        else:
            alone = own - common
        v_variance[others] = np.maximum(alone, 0.02 * own) * scale[others]
        v_variance[feeding] = common
        i_variance[phase] = total * amperes[phase] / (amperes[phase] @ scale[phase])
    i_variance = np.where(unloaded, moments.scatter.diagonal()[:size].real / moments.blocks, i_variance)
    absent = settings.voltage_noise is None and bool(median(v_variance / volts) < 2 * LEAST_NOISE**2)
    if settings.voltage_noise is not None:
        v_variance, memory = 2 * settings.voltage_noise**2 * volts, 0.0
    if settings.current_noise is not None:
        i_variance = 2 * settings.current_noise**2 * amperes
    variance = np.maximum(np.append(i_variance, v_variance), 2 * LEAST_NOISE**2 * np.append(amperes, volts))
    return Noise(variance, (1 + memory) / (1 - memory), absent)
