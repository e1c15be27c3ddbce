"""Formulas against brute force."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim
from scipy.optimize import least_squares, nnls
from scipy.signal import lfilter

from streamid import Settings
from streamid._core.frames import Terminal
from streamid._core.order_statistics import median, quantile
from streamid._detection.baseline import Baseline
from streamid._estimation.likelihood.gauss_newton import Data
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.radial.grouping import Grouping, best_grouping
from streamid._estimation.radial.junctions import Radial
from streamid._estimation.regression.impedance_regression import regress_impedances
from streamid._estimation.regression.partial_regression import Regression
from streamid._estimation.search.local_search import refined, tree_start
from streamid._estimation.search.nonnegative_quadratic import by_blocks
from streamid._estimation.search.score_tests import ScoreTests
from streamid._estimation.wiener_filter import laplacian, truncated_filter
from streamid._measurement.moments.blocks import Averager, Blocks
from streamid._measurement.moments.scatter import Moments
from streamid._network.kron import kron_reduced
from tests.engine.support import IEEE33, IN_BLOCKS, TWELVE, frames_of, only_loads_at, without_angles


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def regressed(frames):
    averager = Averager(len(frames.terminals), 0.5, frames.terminals[0].angles)
    averager.add(frames.time_s, np.hstack([frames.i, frames.v]))
    blocks = averager.take(despike=False)
    moments = Moments.of(blocks)
    return blocks.z, moments, regress_impedances(frames.terminals, moments, Settings())


def fitted(feeder, seconds=100, **conditions):
    z, moments, regression = regressed(
        frames_of(sim.simulate(sim.Scenario(feeder, seconds, **IN_BLOCKS, **conditions), 1))
    )
    return z, tree_start(regression, Data.of(moments, regression.noise), 0.5).converged(enough=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_postfilter_gives_the_nearest_laplacian(seed):
    y = complex_normal(np.random.default_rng(seed), 5, 5)
    steps = [np.eye(5)[a] - np.eye(5)[b] for a in range(5) for b in range(a)]
    basis = np.array([np.outer(step, step).ravel() for step in steps]).T
    nearest = (basis @ np.linalg.lstsq(basis, y.ravel())[0]).reshape(5, 5)
    np.testing.assert_allclose(laplacian(y, np.zeros(5, int)), nearest, atol=1e-12)


def test_the_wiener_filter_is_total_least_squares_and_reports_its_loss_and_condition():
    rng = np.random.default_rng(0)
    v = complex_normal(rng, 4, 300)
    z = np.vstack([complex_normal(rng, 4, 4) @ v, v]) + 0.05 * complex_normal(rng, 8, 300)
    found = truncated_filter(z @ z.conj().T, np.ones(8), rank=4)
    left, values, right = np.linalg.svd(z, full_matrices=False)
    nearest = left[:, :4] * values[:4] @ right[:4]
    np.testing.assert_allclose(found.admittance @ nearest[4:], nearest[:4], atol=1e-9)
    assert found.truncation_loss == pytest.approx(np.linalg.norm(z - nearest) ** 2 / np.linalg.norm(z) ** 2)
    assert found.condition_number == pytest.approx(np.linalg.cond(left[4:, :4].conj().T @ left[4:, :4]))


@pytest.mark.parametrize("seed", range(3))
def test_a_kron_reduction_gives_the_same_currents_as_the_whole_network(seed):
    rng, y = np.random.default_rng(seed), sim.random_feeder(12, seed, loops=2).admittance()
    kept, i = np.sort(rng.permutation(12)[:5]), np.zeros(12, complex)
    i[kept] = complex_normal(rng, 5)
    i[kept] -= i[kept].mean()
    v = np.linalg.pinv(y) @ i
    np.testing.assert_allclose(kron_reduced(y, kept) @ v[kept], i[kept], atol=1e-9)


def test_the_fit_is_the_minimum_that_a_general_optimiser_finds_and_has_its_curvature():
    _, fit = fitted(sim.random_feeder(4, 1), transformer_error=0.003, noise=1e-5)
    start, deviation = fit.network.values, np.linalg.norm(fit.root, axis=0)

    def residuals(shift):
        trial = replace(fit, network=replace(fit.network, values=start + deviation * shift.view(complex)))
        equations, gains = trial.network.equations, trial.network.gains
        covariance = equations * fit.data.noise.variance @ equations.conj().T
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), equations @ fit.data.columns)
        lines = trial.network.scalars[trial.network.topology.lines] / fit.prior.widest_ohm
        return np.concatenate([whitened.ravel(), fit.prior.root @ (gains - fit.prior.mean), lines]).view(
            float
        )

    found = least_squares(residuals, np.zeros(2 * len(start)), diff_step=None, method="lm")
    assert 2 * found.cost == pytest.approx(fit.cost, abs=0.01)
    assert np.abs(found.x).max() < 0.1
    slopes = np.array([residuals(step / 10) - residuals(-step / 10) for step in np.eye(len(found.x))]) * 5
    variances = np.linalg.inv(slopes @ slopes.T).diagonal()
    np.testing.assert_allclose(variances, 1, rtol=0.05)


def growing_data(seed, rows, spoil=lambda frames: frames):
    """The first of so many `rows` of a recording, each time with the noise that the fewest show."""
    frames = spoil(
        frames_of(sim.simulate(sim.Scenario(sim.random_feeder(12, seed), 1000, **IN_BLOCKS), seed))
    )
    _, moments, regression = regressed(frames[: rows[0]])
    fit = tree_start(regression, Data.of(moments, regression.noise), 0.5).converged(enough=1e-9)
    return fit, (Data.of(regressed(frames[:count])[1], regression.noise) for count in rows[1:])


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_stands_only_while_it_is_near_the_minimum_of_all_the_data(seed):
    (fit, newer), stood = growing_data(seed, range(1600, 2001, 10)), 0
    for data in newer:
        fit, before = fit.refitted(data), fit
        best = replace(fit, data=data).converged(enough=1e-9)
        assert (abs(fit.network.values - best.network.values) < 0.4 * best.deviations).all()
        np.testing.assert_allclose(fit.deviations, best.deviations, rtol=0.15)
        stood += fit is before
    assert 20 < stood < 40


def test_a_fit_does_not_stand_against_a_few_rows_that_defy_it():
    def spoil(frames):
        frames.v[1990:, 5] *= 1 + 1e-3 * (-1) ** np.arange(10)
        return frames

    fit, (data,) = growing_data(1, [1990, 2000], spoil)
    assert fit.refitted(data).misfit > fit.misfit + 0.02


def test_a_score_test_foretells_the_fall_in_cost_from_one_more_line():
    feeder = sim.random_feeder(8, 2, ties=1)
    tie = feeder.ties[0]
    weak = feeder.with_line(tie.ends, closed=True, z_ohm=tie.z_ohm / abs(tie.z_ohm) * 30)
    _, fit = fitted(weak, 300, noise=3e-5)
    score_tests = ScoreTests(fit)
    best = int(np.argmax(score_tests._steps[0]))
    line = score_tests.candidates.elements[best]
    better = replace(
        fit, network=fit.network.with_element(line, 1 / score_tests._admittances[best])
    ).converged()
    assert set(fit.network.topology.names(line)) == set(tie.ends)
    assert score_tests._steps[0][best] == pytest.approx(fit.cost - better.cost, rel=0.15)


def test_one_linear_step_brings_a_model_to_new_frames_as_a_whole_fit_does():
    z, fit = fitted(sim.random_feeder(6, 1), 200, noise=1e-5)
    reference = Baseline(Posterior.of(fit).with_gains_loosened(), fit.data.noise, z[0], np.zeros(6, bool))
    frames = z[-25:] * np.append(np.ones(11), 1 + 1e-4)
    stepped, whole = reference.nudged(frames).posterior, reference.given(frames).posterior
    deviation, own = (np.linalg.norm(one.spread.multiplied_out(), axis=1) for one in (whole, stepped))
    assert (stepped.spread.updates, whole.spread.updates) == (1, 0)
    assert np.abs((stepped.network.values - whole.network.values) / deviation).max() < 0.05
    np.testing.assert_allclose(own, deviation, rtol=0.01)


@pytest.mark.parametrize("angles", [True, False])
def test_each_option_of_a_grouping_foretells_the_cost_of_that_tree(angles):
    scenario = sim.Scenario(only_loads_at(IEEE33, TWELVE), 400, metered=TWELVE, load_spread=0.3, **IN_BLOCKS)
    frames = frames_of(sim.simulate(scenario, 1))
    grouping = best_grouping(regressed(frames if angles else without_angles(frames))[2], 0.5)
    options = [one for one in grouping.options if np.isfinite(one.improvement)]
    assert {one.dropped is None for one in options} == {True, False}
    for option in options:
        other = Grouping(grouping.evidence, grouping.shape.changed(option.subtree, option.dropped))
        fall = grouping._fall(np.array(grouping._solution[2] - other._solution[2]))
        assert option.improvement == pytest.approx(fall, rel=0.01, abs=0.01)


def test_a_network_with_hidden_junctions_has_the_derivatives_of_its_reduced_equations():
    scenario = sim.Scenario(only_loads_at(IEEE33, TWELVE), 600, metered=TWELVE, noise=1e-5, **IN_BLOCKS)
    z, moments, regression = regressed(frames_of(sim.simulate(scenario, 1)))
    start = Radial(best_grouping(regression, 0.5)).network
    network = refined(regression, Data.of(moments, regression.noise), 0.5, start).fit.network
    assert network.topology.layout.terminals[13:] == (Terminal("h1"), Terminal("h2"), Terminal("h3"))
    change = 1e-7 * complex_normal(np.random.default_rng(0), len(network.values))
    left, right = network.sensitivity(z[:5].T)
    moved = replace(network, values=network.values + change)
    difference = (network.equations - moved.equations) @ z[:5].T
    np.testing.assert_allclose(left * change @ right, difference, atol=1e-4 * np.abs(difference).max())


@pytest.mark.parametrize("seed", range(5))
def test_nonnegative_least_squares_by_blocks_is_scipys(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((80, 40)) + 0.3, rng.standard_normal(80) + 1
    found = by_blocks(design.T @ design, design.T @ target)
    np.testing.assert_allclose(found, nnls(design, target)[0], atol=1e-9)


def test_the_source_voltage_has_no_residual_to_count_in_the_autocorrelation():
    """Regressed on itself it leaves nothing, but a rounding error has its own, much longer memory."""
    rows, memories = 2000, (0.2, 0.6)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        current, wander, *errors = (
            lfilter([1], [1, -memory], complex_normal(rng, rows)) for memory in (0, 0.98, *memories)
        )
        source = 7200 * np.exp(1j * seed) + wander
        z = np.column_stack([current, source, *(source - 2 * current + error for error in errors)])
        steps = np.diff(z, axis=0, prepend=z[:1])
        moments = Moments.of(Blocks(z, np.ones(rows), steps, np.arange(rows) > 0))
        fit = Regression.of(
            moments.scatter, moments.mean_block, np.arange(1, 4), np.arange(1), np.ones(3, int)
        )
        assert fit.memory(moments, rows - 2) == pytest.approx(np.median(memories), abs=0.04)


@pytest.mark.parametrize("count", [1, 2, 5, 32])
def test_the_order_statistics_are_numpys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)
    for share in (0, 0.25, 0.9, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-14)
