"""The detector's low-rank updates and closed-form screens against the plain formulas."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import streamid_sim as sim

from streamid._detection.baseline import Baseline
from streamid._detection.drift import mean_shift
from streamid._detection.hypotheses import line_hypotheses, pair_screen, sensor_hypotheses, shunt_hypotheses
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.sparse import sparse_times, times_sparse
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.stored_estimates import POSTERIOR
from streamid._measurement.moments.scatter import Moments
from streamid._service.checkpoints.codec import dump, load
from tests.engine.test_numerics import complex_normal, fitted

FEEDERS = {
    "one phase": sim.random_feeder(24, 1, ties=2),
    "three phases": sim.random_feeder(14, 2, ties=2, three_phase=True),
}
on_both = pytest.mark.parametrize("name", FEEDERS)
NOISE = 1e-6


def frames_after(name, *schedule):
    recording = sim.simulate(sim.Scenario(FEEDERS[name], 1, schedule, noise=NOISE), 2)
    return np.hstack([recording.i, recording.v])[-8:]


@cache
def armed(name):
    z, fit = fitted(FEEDERS[name], 200, noise=NOISE)
    ignored = np.zeros(fit.network.size, bool)
    return Baseline(Posterior.of(fit).after_wander, fit.data.noise, z[0], ignored).nudged(frames_after(name))


def covariance(posterior):
    root = posterior.spread.multiplied_out()
    return root @ root.conj().T


def assert_same_covariance(one, other):
    scale = np.sqrt(np.outer(other.diagonal(), other.diagonal()).real)
    np.testing.assert_allclose(one / scale, other / scale, atol=1e-7)


def plain_root(residual):
    network = residual.posterior.network
    left, right = network.sensitivity(residual.z[:, None])
    noise = network.equations * np.sqrt(residual.noise.variance / residual.frames)
    loose = [] if residual.loose is None else [residual.loose]
    return np.hstack([noise, left * right.T @ residual.posterior.spread.multiplied_out(), *loose])


@on_both
def test_the_gains_wander_gives_one_covariance_in_either_form(name):
    fresh = Posterior.of(fitted(FEEDERS[name], 200, noise=NOISE)[1])
    for posterior in (fresh, armed(name).posterior.with_lines_loosened(0.1)):
        assert posterior.after_wander.spread.shape == (len(posterior.network.values),) * 2
        assert_same_covariance(
            covariance(posterior.after_wander), covariance(posterior.with_gains_loosened())
        )


@on_both
def test_a_kalman_update_on_top_of_another_is_the_textbooks(name):
    baseline = armed(name)
    residual = replace(baseline, posterior=baseline.posterior.with_gains_loosened()).residual(
        frames_after(name)
    )
    before, root = residual.posterior, plain_root(residual)
    parameters = np.hstack(
        [np.zeros((len(before.network.values), len(residual.z))), before.spread.multiplied_out()]
    )
    gain = parameters @ np.linalg.pinv(root)
    after, joseph = residual.kalman_step()[0], parameters - gain @ root
    assert after.spread.updates == 2
    assert_same_covariance(covariance(after), joseph @ joseph.conj().T)
    miss = after.network.values - before.network.values - gain @ before.network.equations @ residual.z
    assert np.abs(miss / np.linalg.norm(joseph, axis=1)).max() < 1e-5


@on_both
def test_a_hypothesis_is_whitened_as_by_a_factorisation_of_its_own(name):
    residual = armed(name).residual(frames_after(name))
    posterior, topology = residual.posterior, residual.posterior.topology
    opened = residual.under(posterior.on(topology.switched(5, topology.elements[5].phases, False)))
    tie = Edge.line(topology.layout, *map(topology.layout.buses.index, FEEDERS[name].ties[0].ends))
    closed = opened.under(opened.posterior.with_element(tie, 1 + 1j, 3.0))
    wide = residual.under(posterior.with_gains_loosened())
    for one in (opened, closed, wide, replace(closed, shunt_s=1e-3).with_shunts_at((3,), 1)):
        white = one.whitening @ plain_root(one)
        np.testing.assert_allclose(white @ white.conj().T, np.eye(len(white)), atol=1e-6)


@on_both
def test_a_stored_posterior_gives_the_same_digits(name):
    posterior = armed(name).posterior.with_element(
        Edge.shunt(armed(name).posterior.topology.layout, 3), 0j, 1e-3
    )
    restored = POSTERIOR.read(load(dump(POSTERIOR.write(posterior))), {})
    assert np.array_equal(covariance(restored), covariance(posterior))


def cost_with_currents_in(residual, lines):
    slots, unit = residual.posterior.topology.layout.slots, np.eye(len(residual.whitened))
    currents = [unit[slots[line.a, p]] - unit[slots[line.b, p]] for line in lines for p in line.phases]
    return residual.less(np.transpose(currents))[0]


@on_both
@pytest.mark.parametrize("tie", [0, 1])
@pytest.mark.parametrize("most_combinations", [10**6, 0])
def test_the_screen_finds_the_lines_that_least_squares_finds(name, tie, most_combinations, monkeypatch):
    monkeypatch.setattr(pair_screen, "_MOST_COMBINATIONS", most_combinations)
    feeder = FEEDERS[name]
    ends = feeder.ties[tie].ends
    feeding = next(line.ends for line in feeder.lines if line.ends[1] == ends[1])
    residual = armed(name).residual(frames_after(name, sim.Switching(0, [ends, feeding])))
    topology, screen = residual.posterior.topology, pair_screen.PairScreen(residual)
    lines = [Edge.line(topology.layout, *pair) for pair in combinations(range(len(feeder.buses)), 2)]
    lines = [line for line in lines if line.phases]
    assert screen.best_lines()[0] == min(lines, key=lambda line: cost_with_currents_in(residual, [line]))
    known = [topology.elements[k] for k in topology.lines]
    least = min(cost_with_currents_in(residual, {one, other}) for one in known for other in lines)
    assert min(cost_with_currents_in(residual, two) for two in screen.best_twos()) <= least * (1 + 1e-6)


@on_both
@pytest.mark.parametrize(
    "fault",
    [
        sim.ClockSlip(0, "5"),
        sim.GainJump(0, "7", "v", 1.00001),
        sim.GainJump(0, "7", "i", 1.1),
        sim.ShortCircuit(0, "4", 500.0),
    ],
)
def test_the_bounds_lose_no_best_sensor_or_shunt(name, fault):
    baseline = armed(name)
    residual, before = baseline.residual(frames_after(name, fault)), baseline.mean
    topology = baseline.posterior.topology
    sensors = [
        sensor_hypotheses._tried(residual, before, way, []) for way in sensor_hypotheses._ways(residual)
    ]
    best = next(sensor_hypotheses.sensor_explanations(residual, before, np.inf, np.inf))
    assert best == min(filter(None, sensors), key=lambda one: one.total)
    places = [*combinations(range(len(topology.layout.buses)), 1), *map(tuple, topology.ends[topology.lines])]
    shunts = [one for place in places if (one := shunt_hypotheses._drawn(residual, before, place))]
    found = list(shunt_hypotheses.shunt_explanations(residual, before, np.inf))
    assert len(found) < len(shunts)
    for rank in ("cost", "total"):
        assert min(getattr(one, rank) for one in found) == min(getattr(one, rank) for one in shunts)


@on_both
def test_a_mean_has_shifted_from_the_size_at_which_a_score_test_says_so(name):
    z, fit = fitted(FEEDERS[name], 200, noise=NOISE)
    step = np.where(np.arange(z.shape[1]) == z.shape[1] - 3, z[0], 0)
    left, right = fit.network.sensitivity(step[:, None])
    variance = fit.data.noise.variance * fit.data.noise.inflation * 2 / 500

    def margin(share):
        root = np.hstack(
            [fit.network.equations * np.sqrt(variance), share * left * right.T @ fit.root.conj().T]
        )
        whitened = np.linalg.pinv(root) @ fit.network.equations @ step * share
        return np.linalg.norm(whitened) ** 2 / np.log(left.shape[1] / mean_shift._CHANCE)

    share = 1e-7 / margin(1e-7) ** 0.5
    assert margin(share) == pytest.approx(1, rel=0.01)
    moved = [Moments.at(z[0] + factor * share * step, 500) for factor in (0.98, 1.02)]
    assert [mean_shift.has_shifted(fit, Moments.at(z[0], 500), new) for new in moved] == [False, True]


@pytest.mark.parametrize("density", [0, 0.01, 1])
def test_sparse_products_are_the_dense_ones(density):
    rng = np.random.default_rng(0)
    sparse, dense = (
        complex_normal(rng, 150, 200) * (rng.random((150, 200)) < density),
        complex_normal(rng, 200, 150),
    )
    np.testing.assert_allclose(sparse_times(sparse, dense), sparse @ dense, atol=1e-12)
    np.testing.assert_allclose(times_sparse(dense, sparse), dense @ sparse, atol=1e-12)


@on_both
@pytest.mark.parametrize("cause", ["clock", "transfer"])
def test_no_switching_costs_less_than_its_bounds(name, cause):
    lines = FEEDERS[name].all_lines
    fault = sim.ClockSlip(0, "5") if cause == "clock" else sim.Switching(0, [lines[-1].ends, lines[6].ends])
    residual = armed(name).residual(frames_after(name, fault))
    screen = pair_screen.PairScreen(residual)
    tried = [
        (residual.cost_of_sum, line_hypotheses._least_cost(residual, some, switched=True), one.cost)
        for some in [*zip(screen.best_lines()), *screen.best_twos()]
        for one in line_hypotheses._switchings(residual, some)
    ]
    assert tried
    assert (np.diff(tried) >= -1e-6 * np.array(tried)[:, 1:]).all()
