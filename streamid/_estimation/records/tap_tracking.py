"""Estimates regulators' tap positions in each block, and converts the readings' steps between positions."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals
from streamid._estimation.records.fitting.state_estimation import MeanFit
from streamid._estimation.records.fitting.step_model import StepModel

# A motor's start can look like a step of a tap, but is over sooner.
HOLD_S = 4.0
# Between a block and the mean before it, the loads move by the variance of about so many steps, and by at
# least this share of what is unknown of them.
_STEPS_APART, _LOAD_SHARE = 10.0, 0.03
_WIDE_STEPS = 8.0
_RESOLUTION_STEPS = 0.17  # so that a rounding is wrong at three deviations


def tap_estimator(model: StepModel, mean: MeanFit) -> tuple[Reals, Mask]:
    """(taps, m): the steps that each tap has made, from a block less the mean; and which it resolves."""
    directions, slopes = model.directions, mean.at.per_tap_step
    covariance = _STEPS_APART * model.covariance_of(~directions.of_family("tap")) + directions.floor
    covariance += _LOAD_SHARE**2 * mean.of_loads @ mean.of_loads.T + mean.of_supply @ mean.of_supply.T
    weighted = mean.at.regressors.whitener(covariance).solve(slopes)
    variance = np.linalg.inv(slopes.T @ weighted + np.eye(slopes.shape[1]) / _WIDE_STEPS**2)
    return variance @ weighted.T, variance.diagonal() < _RESOLUTION_STEPS**2


def held_positions(time_s: Reals, estimates: Reals, period_s: float) -> tuple[Indices, int]:
    """Whole steps (blocks, taps) from rough ones, and the first block whose taps are not yet decided.

    A short excursion that comes back is no step.

    >>> rough = np.array([[0.1], [0.9], [0.0], [0.0], [1.1], [2.0], [1.9], [3.0]])
    >>> positions, decided = held_positions(2.0 * np.arange(8), rough, 2.0)
    >>> positions[:decided, 0].tolist()
    [0, 0, 0, 0, 1, 2, 2]
    """
    positions, decided = np.round(estimates).astype(int), len(time_s)
    for own in positions.T:
        edges = np.flatnonzero(np.diff(own, prepend=own[:1] - 1, append=own[-1:] - 1))
        held, since = 0, 0
        for start, stop in pairwise(edges.tolist()):
            if own[start] == held:
                own[since:start], since = held, stop
            elif time_s[stop - 1] - time_s[since] + period_s >= HOLD_S:
                held, since = own[start], stop
        own[since:] = held
        decided = min(decided, max(since, int(np.searchsorted(time_s, time_s[-1] - 3 * HOLD_S))))
    return positions, decided


def at_taps(model: StepModel, more: Indices) -> StepModel:
    """With the taps so many steps further, and the loads as they are."""
    at = model.directions.at
    return (
        StepModel.of(at.moved_to(replace(at.point, moved=at.point.moved + more)), model.variances)
        if more.any()
        else model
    )


def referral(start: StepModel, end: StepModel) -> Reals:
    """(m, m): takes a step under one position of the taps to what the same movement gives under another.

    All the steps gathered pass through this at every move of a tap, hundreds of times a day, so the way back
    has to undo it. The best guess alone does not: there and back it loses a little of what the readings leave
    in doubt, which in hours adds up to nearly all. The inverse of the guess back errs by as much the other
    way.
    """
    return np.asarray((_best_guess(start, end) + np.linalg.inv(_best_guess(end, start))) / 2)


def _best_guess(start: StepModel, end: StepModel) -> Reals:
    """The `referral` by way of the likeliest movements behind a step."""
    unit, movements = np.eye(len(start.scaled)), start.whitener.solve(start.scaled).T
    old, new = start.directions.at.regressors, end.directions.at.regressors
    currents = old.recovery @ (unit - start.scaled @ movements)
    return np.asarray(unit + (end.scaled - start.scaled) @ movements + (new.columns - old.columns) @ currents)
