"""The tests that the corrected records must pass to be `ready`, and the operator's text for each failure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Reals
from streamid._core.wording import listed
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.state_estimation import MeanFit

READY_STEPS = 80
_CHANCE = 1e-4
# Real loads and noise have heavier tails than the Gaussians that the chance is worked out for.
_TAIL_ALLOWANCE = 1.5
_LARGEST_MISFIT = 2.0
_GAIN_DEVIATIONS = 6.0  # three and a half times the accuracy class
_VOLTAGE_BAND = (0.8, 1.2)
# No usable instrument is noisier than this share of the voltage, in a mean over half a second.
_LARGEST_NOISE = 2e-3


def largest_mean_cost(readings: int) -> float:
    return _TAIL_ALLOWANCE * float(gammainccinv(readings / 2, _CHANCE))


def mean_cost(mean: MeanFit, reading: Reals) -> float:
    return float(np.sum((mean.whitener.matrix @ mean.misses(reading)) ** 2) / 2)


def _worst_devices(model: CorrectedModel, scores: Reals) -> str:
    """Those whose readings (m,) have at least half the highest score."""
    channels = model.at.channels
    per_device = np.zeros(len(channels.devices))
    np.maximum.at(per_device, model.at.per_part(channels.device), scores)
    worst = np.argsort(-per_device, kind="stable")
    return listed((channels.devices[k] for k in worst if per_device[k] >= per_device.max() / 2), most=4)


def _of_devices(model: CorrectedModel) -> Iterator[str]:
    at, channels = model.at, model.at.channels
    read = at.is_read[channels.size :]
    if len({hookup.meter.bus for hookup, used in zip(channels.hookups, read, strict=True) if used}) < 2:
        yield "the records cannot be tested from one bus: a device at another is needed"
    share = float((np.abs(at.z) / at.magnitudes)[channels.size :][read].max(initial=0))
    if not _VOLTAGE_BAND[0] < share < _VOLTAGE_BAND[1]:
        yield (
            f"the voltages are {share:.3g} times the records' nominal ones: check the supply, and that they "
            "are in volts from phase to neutral"
        )


def reasons_to_doubt(model: CorrectedModel, latest: Reals) -> Iterator[str]:
    """The reasons why the model is not ready, given the `latest` mean reading; none if it is."""
    evidence, at = model.evidence, model.at
    if problems := list(_of_devices(model)):
        yield from problems
    elif mean_cost(model.mean, latest) > largest_mean_cost(len(latest)):
        matrix = model.mean.whitener.matrix
        scores = (matrix.T @ (matrix @ model.mean.misses(latest))) ** 2 / (matrix**2).sum(axis=0)
        yield (
            f"no likely loads explain the readings of {_worst_devices(model, scores)}: check where the "
            "device is and how it is wired, and the records' switches and loads near it"
        )
    elif evidence.steps < READY_STEPS:
        yield f"too little data: {evidence.steps:.0f} blocks of frames, and tests need {READY_STEPS}"
    elif not evidence.converged:
        yield "the fit to the records has not settled yet"
    else:
        yield from _of_fit(model, np.abs(at.corrections.gain @ at.u) / at.corrections.gain_deviation)


def _of_fit(model: CorrectedModel, gain_deviations: Reals) -> Iterator[str]:
    at, size = model.at, model.at.channels.size
    noise = at.per_part(np.sqrt(model.variances.noise_shares) * (np.arange(2 * size) >= size))
    if model.evidence.misfit > _LARGEST_MISFIT or noise.max() > _LARGEST_NOISE:
        yield (
            f"the readings do not move together as the records' network would have them, most of all at "
            f"{_worst_devices(model, noise)}: look for a line or a device that is misplaced in the records"
        )
    elif (far := at.per_part(gain_deviations)).max() > _GAIN_DEVIATIONS:
        yield (
            f"the instrument transformers of {_worst_devices(model, far)} would have to be far outside their "
            "class: check their ratios, and `accuracy_class`"
        )
