"""How the loads move and how noisy the PMUs are, which the records do not say."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import toeplitz

from streamid._core.arrays import Reals
from streamid._detection.records.jump_monitor import Windows
from streamid._estimation.records.fitting.step_model import Movers, StepModel
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._measurement.moments.blocks import BLOCK_S

# The rest is a feeder in the field, as docs/simulators.md describes it.
_RATE_HZ, _NOISE_MEMORY = 50.0, 0.6
_LOAD_MEMORY_S, _COMMON_SPREAD, _COMMON_MEMORY_S = 30.0, 0.03, 120.0
_LEAST_REACTIVE = 0.2  # Q moves by this share of what P does, even where its mean is nil
# A motor starts with this multiple of its customer's load (as a root mean square), at a power factor of 0.3.
_START_MULTIPLE, _LARGEST_START_VA, _START_SLANT = 1.6, 3e5, np.radians(72 - 30)
# Steps between blocks, in per unit: of the supply's magnitude, with its tap changes; and of its unbalance.
_SUPPLY_STEP, _UNBALANCE_STEP = 2.5e-4, 1e-5
_WINDOW_S = 86400.0  # the default of `window_s`
# A change within a block is shared between two steps of the means, which keep this much of its square.
_AVERAGED = 2 / 3


def _wander(spread: float, memory_s: float) -> float:
    """The variance of a step between blocks, of something that forgets in so many seconds."""
    return _AVERAGED * 2 * spread**2 * BLOCK_S / memory_s


@dataclass(frozen=True)
class Assumptions:
    """`load_spread` and `noise` (per frame) are standard deviations, as shares of a load and of a reading."""

    hours: float = 1.0
    load_spread: float = 0.08
    motor_starts_per_hour: float = 120.0
    noise: float = 5e-5
    accuracy_class: float = 0.5

    @property
    def windows(self) -> Windows:
        return Windows(1 / _RATE_HZ)

    @property
    def steps(self) -> float:
        """Between blocks, less those that have faded."""
        return float(-np.expm1(-3600 * self.hours / _WINDOW_S) * _WINDOW_S / BLOCK_S)

    @property
    def _step_noise(self) -> float:
        frames = round(BLOCK_S * _RATE_HZ)
        weights = np.repeat([-1, 1], frames) / frames
        return float(self.noise**2 * weights @ toeplitz(_NOISE_MEMORY ** np.arange(2 * frames)) @ weights)

    def _load_variances(self, at: Linearisation, power_va: Reals, angle: Reals) -> Reals:
        """(3, loads): of the steps of P, of Q, and by motors."""
        loads = max(len(np.unique(at.channels.equations.legs.element)), 1)
        starts_and_stops = 2 * self.motor_starts_per_hour / 3600 * BLOCK_S / loads
        wander = _wander(self.load_spread, _LOAD_MEMORY_S) * power_va**2
        return np.array(
            [
                wander * np.maximum(np.abs(np.cos(angle)), _LEAST_REACTIVE) ** 2,
                wander * np.maximum(np.abs(np.sin(angle)), _LEAST_REACTIVE) ** 2,
                _AVERAGED * starts_and_stops * np.minimum(_START_MULTIPLE * power_va, _LARGEST_START_VA) ** 2,
            ]
        )

    def step_model(self, at: Linearisation) -> StepModel:
        """With the variances that a fit would find, in place of the vague priors that it starts from."""
        first, movers = StepModel.first(at), Movers.of(at)
        clusters, directions = first.variances.clusters, first.directions
        of_movers = self._load_variances(at, movers.size_va, np.angle(movers.legs.T @ at.point.power_va))
        variance = np.exp(first.variances.log_variance)
        variance[directions.of_family("P", "Q", "P and Q")] = np.concatenate(
            [np.bincount(clusters, each + 1e-6 * of_movers[0]) for each in of_movers]
        )
        variance[directions.of_family("all loads")] = _wander(_COMMON_SPREAD, _COMMON_MEMORY_S)
        variance[directions.of_family("supply")] = [
            (_UNBALANCE_STEP if way.startswith("unbalance") else _SUPPLY_STEP) ** 2 for way in at.supply_emfs
        ]
        variance[directions.of_family("current noise", "voltage noise")] = self._step_noise
        slants = np.repeat([0, _START_SLANT], len(first.variances.slants) // 2)
        return StepModel.of(at, replace(first.variances, slants=slants, log_variance=np.log(variance)))

    def step_covariance(self, model: StepModel) -> Reals:
        """(m, m), with the movement of the loads that have a meter, which the model leaves free."""
        at = model.directions.at
        own, volts = at.regressors.own, at.per_part(np.tile(at.channels.nominal_v, 2))
        power_va = (at.per_part(at.magnitudes) * volts)[own] * ~at.is_voltage[own]
        variance = self._load_variances(at, power_va, np.zeros(len(power_va))).sum(axis=0) / 2
        columns = at.regressors.columns * np.sqrt(variance) / volts[own]
        return np.asarray(model.covariance + columns @ columns.T)
