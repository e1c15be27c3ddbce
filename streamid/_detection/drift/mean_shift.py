"""Tests whether the residual's mean has shifted, as it does when a gain or an impedance drifts."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainccinv

from streamid._detection.residual import Residual
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.sparse import times_sparse
from streamid._measurement.moments.scatter import Moments

# The significance level of each of the two tests, per refresh. A false positive loses only one block's worth
# of information.
_CHANCE = 5e-4


def has_shifted(fit: Fit, before: Moments, new: Moments) -> bool:
    """Whether the change between the two means is more than the fit and its uncertainty explain.

    The mean current is many times its variation. So a drift too small to matter in itself would bias the
    impedances whenever it correlated with a load, unless it is detected here.
    """
    if not (new.frames and before.mean_frames):
        return False
    weight = 1 / ((1 / new.frames + 1 / before.mean_frames) * fit.data.noise.inflation)
    step = (new.mean - before.mean) * weight**0.5
    residual = Residual(Posterior.of(fit), fit.data.noise, step, frames=1)
    if residual.cost > gammainccinv(fit.network.size, _CHANCE):
        return True
    # A score test of each parameter, in the direction in which it moves the residual.
    along = times_sparse(residual.whitening, fit.network.sensitivity(step[:, None])[0]).T
    scores = np.abs(along @ residual.whitened.conj()) ** 2 / (np.vecdot(along, along).real + 1e-300)
    return bool(scores.max() > np.log(len(scores) / _CHANCE))
