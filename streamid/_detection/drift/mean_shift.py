"""Whether the residual's mean has moved, as it does when a gain or an impedance wanders."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainccinv

from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._measurement.moments.scatter import Moments

# At each refresh, for each of the two tests. A needless break costs one block's worth of information.
_CHANCE = 5e-4


def has_shifted(fit: Fit, before: Moments, new: Moments) -> bool:
    """Whether the step between the two means is more than the lines, as far as they are known, explain.

    The mean current is many times its variation, so a wander far too small to matter would otherwise
    bias the lines wherever it happens to run with a load.
    """
    if not (new.frames and before.mean_frames):
        return False
    weight = 1 / ((1 / new.frames + 1 / before.mean_frames) * fit.data.noise.inflation)
    step = ((new.mean - before.mean) * weight**0.5)[:, None]
    left, right = fit.whitened(fit.network.sensitivity(step))
    doubt = (left * right.T) @ fit.root.conj().T
    residual = fit.whitened((fit.network.equations @ step, step))[0]
    directions = np.hstack([left, residual])
    weighed = np.linalg.solve(np.eye(len(left)) + doubt @ doubt.conj().T, directions)
    sizes = np.vecdot(directions.T, weighed.T).real
    scores = np.abs(weighed[:, -1].conj() @ left) ** 2 / (sizes[:-1] + 1e-300)
    return bool(sizes[-1] > gammainccinv(len(left), _CHANCE) or scores.max() > np.log(len(scores) / _CHANCE))
