"""The measurement model and the derivatives of the fit, against OpenDSS and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from streamid_sim import circuits

from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.fitting.step_model import StepModel
from streamid._estimation.records.gaussian import Information
from streamid._estimation.records.unknowns.preparation import Installation
from streamid._network.power_flow import PowerFlow
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, at_every_load, records_of

HAMLET = circuits.HAMLET
PLANT = circuits.Plant(HAMLET.master)
PLACEMENTS = {"two PMUs": HAMLET.meters, "every load": at_every_load(HAMLET, PLANT)}


def exact(meters):
    """The corrections of the records, and what ideal meters read when the grid is just as recorded."""
    still = circuits.Conditions().steady().with_ideal_meters()
    frames = frames_of(circuits.Simulation(PLANT, meters, 0.1, (), still, 1).record())
    corrections = Installation(frames.terminals, 1.0).corrections(records_of(HAMLET.master, meters), SETTINGS)
    return corrections, np.append(frames.i[0], frames.v[0])


def model_of(meters):
    corrections, z = exact(meters)
    used = np.ones(2 * len(z), bool)
    return CorrectedModel.starting(
        corrections, corrections.channels.equations.closed, used, z.view(float), None
    )


@pytest.mark.parametrize("meters", PLACEMENTS.values(), ids=PLACEMENTS)
def test_the_channels_read_what_opendss_does(meters):
    corrections, z = exact(meters)
    channels = corrections.channels
    ours = channels.rows @ PowerFlow.solve(channels.equations).x
    ours *= np.exp(1j * np.angle(z[channels.size] / ours[channels.size]))
    for own, true in zip(np.split(ours, 2), np.split(z, 2), strict=True):
        assert np.abs(own - true).max() < 1e-4 * np.abs(true).max()


@pytest.mark.parametrize("meters", PLACEMENTS.values(), ids=PLACEMENTS)
def test_each_correction_moves_the_readings_as_its_slope_says(meters):
    at = model_of(meters).at
    scale = at.per_part(at.magnitudes)
    for k, name in enumerate(at.corrections.names):
        step = 0.02 * np.eye(len(at.u))[k]
        moved = (
            (at.moved_to(at.point, step).predicted - at.moved_to(at.point, -step).predicted) / 0.04 / scale
        )
        # The lines of a section count as one, with their mean current.
        assert np.linalg.norm(moved - at.per_unknown[:, k] / scale) < 0.1 * np.linalg.norm(moved) + 2e-5, name


@pytest.mark.parametrize("meters", PLACEMENTS.values(), ids=PLACEMENTS)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_score_has_no_bias_and_the_fisher_information_is_its_variance(meters, seed):
    model, rng = model_of(meters).step_model, np.random.default_rng(seed)
    regressors, size, steps = model.directions.at.regressors, model.directions.at.corrections.size, 200

    def fit():
        rows = rng.standard_normal((steps, model.scaled.shape[1])) @ model.scaled.T
        # So small a movement of the metered loads is near their noise, which would bias a plain regression.
        rows += 0.003 * rng.standard_normal((steps, regressors.columns.shape[1])) @ regressors.columns.T
        return StepFit(model, rows.T @ rows, steps)

    fits = [fit() for _ in range(120)]
    scores = np.array([one.gradient[:size] for one in fits])
    expected = fits[0]._count / steps * np.mean([one.curvature.diagonal()[:size] for one in fits[:5]], axis=0)
    seen = expected > 1e-3
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0).clip(1e-12) * len(fits) ** 0.5)[seen].max() < 4.5
    assert np.median((scores.var(axis=0) / expected.clip(1e-12))[seen]) == pytest.approx(1, abs=0.25)


def test_the_gradient_is_that_of_the_cost():
    model, rng = model_of(HAMLET.meters).step_model, np.random.default_rng(1)
    at = model.directions.at
    true = StepModel.of(at.moved_to(at.point, rng.standard_normal(len(at.u))), model.variances)
    fit = StepFit(model, 300 * true.covariance, 300)
    direction = rng.standard_normal(len(fit.gradient)) * 0.2 + fit.gradient / np.linalg.norm(fit.gradient)

    def cost(amount):
        u, others = np.split(amount * direction, [len(at.u)])
        variances = model.variances.moved(others)
        return replace(fit, model=StepModel.of(at.moved_to(at.point, u), variances)).cost + u @ fit.tilt

    assert (cost(1e-3) - cost(-1e-3)) / 2e-3 == pytest.approx(fit.gradient @ direction, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_information_agrees_with_the_covariance_form(seed):
    rng = np.random.default_rng(seed)
    slopes, readings, u, changes = (rng.standard_normal(shape) for shape in ((4, 7), 4, 7, (7, 2)))
    information = Information.of(slopes.T @ slopes, slopes.T @ (slopes @ u - readings), u)
    assert information.root.shape == (7, 4)
    for own, noise in (
        (information, np.eye(4)),
        (information.loosened(changes), np.eye(4) + slopes @ changes @ (slopes @ changes).T),
    ):
        mean, spread = own.posterior(np.ones(7))
        gain = slopes.T @ np.linalg.inv(slopes @ slopes.T + noise)
        assert mean == pytest.approx(gain @ readings)
        assert spread @ spread.T == pytest.approx(np.eye(7) - gain @ slopes)
