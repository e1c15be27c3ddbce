"""Scores the everyday causes of a jump: loads, motors, regulators and the supply; and device faults."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Reals
from streamid._detection.records.jump import Jump, Score
from streamid._detection.records.load_steps import LoadSteps

# Log prior odds against each cause, relative to a load's step.
_TAP_COST, _SUPPLY_COST, _DEVICE_COST = 2.0, 2.0, 7.0
_TAP_STEPS = 1.5
SAG_PU = 0.025
# In a sag each load's power is uncertain by this multiple of the depth, and the linearised network's
# predictions by this multiple of it.
_SAG_LOADS, _SAG_ERROR = 3.0, 1.0
_RESTORED_SHARE, _GAIN_JUMP = 0.5, 0.3


def with_freedom(jump: Jump, loads: LoadSteps, covariance: Reals, cost: float) -> Score:
    """Scores a cause that adds `covariance` to the jump and has this prior `cost`; a load may step too."""
    whitener = jump.model.at.regressors.whitener(jump.covariance + covariance)
    score = loads.whitened(whitener.matrix).best(whitener.matrix @ jump.d, by_chance=True)
    volume = (whitener.log_determinant - jump.whitener.log_determinant) / 2
    return Score(score.cost + cost, score.volume + volume, score.squares)


def sag_depth(jump: Jump) -> float:
    """The largest voltage change on any phase, in per unit, at the device where that is smallest."""
    at = jump.model.at
    size, depths = at.channels.size, np.zeros(len(at.channels.devices))
    np.maximum.at(depths, at.channels.device[:size], (jump.sizes / at.magnitudes)[size:])
    phases = np.bincount(at.channels.device[:size], at.is_read[size:], len(depths))
    return float(depths[phases == phases.max()].min())


def of_supply(jump: Jump, loads: LoadSteps) -> Score:
    mean, depth = jump.model.mean, sag_depth(jump)
    supply = mean.of_supply * (depth / 0.01 + 0.01)
    covariance = supply @ supply.T + (_SAG_LOADS * depth) ** 2 * mean.of_loads @ mean.of_loads.T
    return with_freedom(
        jump, loads, covariance + jump.errors(_SAG_ERROR * depth, _SAG_ERROR * depth**2), _SUPPLY_COST
    )


def of_taps(jump: Jump, loads: LoadSteps) -> Score:
    slopes = _TAP_STEPS * jump.model.at.per_tap_step
    return with_freedom(jump, loads, slopes @ slopes.T, _TAP_COST)


def of_recovering_load(jump: Jump, loads: LoadSteps, power_va: Reals) -> Score:
    """Scores the decay of the inrush in the loads' legs whose power `power_va` has just been restored."""
    per_power = jump.model.at.per_power
    slopes = _RESTORED_SHARE * np.column_stack([per_power[:, part::2] @ power_va for part in (0, 1)])
    each = 0.1 * _RESTORED_SHARE * per_power * np.repeat(power_va, 2)
    return with_freedom(jump, loads, slopes @ slopes.T + each @ each.T, 0.0)


def of_everything(jump: Jump, loads: LoadSteps) -> Score:
    """Scores any change of all loads, the supply and the taps together. Many switchings fit this too."""
    mean, at = jump.model.mean, jump.model.at
    slopes = np.hstack(
        [mean.of_loads, mean.of_supply * (sag_depth(jump) / 0.01), _TAP_STEPS * at.per_tap_step]
    )
    return with_freedom(jump, loads, slopes @ slopes.T, 0.0)


def of_device(jump: Jump, loads: LoadSteps, device: int) -> Score:
    at = jump.model.at
    own = at.per_part((at.channels.device == device) * (jump.sizes + 0.01 * at.magnitudes))
    return with_freedom(jump, loads, np.diag((10 * own) ** 2), _DEVICE_COST)


def of_current_gain(jump: Jump, loads: LoadSteps, device: int) -> Score:
    at = jump.model.at
    own = (at.channels.device == device) & (np.arange(len(at.z)) < at.channels.size)
    change = _GAIN_JUMP * (jump.before * own).view(float)[at.used]
    return with_freedom(jump, loads, np.outer(change, change), _DEVICE_COST)


def likeliest_device(jump: Jump) -> int:
    """The device whose channels, if left free, would explain the most of the whitened jump."""
    at, matrix = jump.model.at, jump.whitener.matrix
    residual, device = matrix @ jump.d, at.per_part(at.channels.device)

    def left(k: int) -> float:
        columns = matrix[:, device == k]
        return float(np.linalg.norm(residual - columns @ np.linalg.lstsq(columns, residual)[0]))

    return int(min(np.unique(device).tolist(), key=left))
