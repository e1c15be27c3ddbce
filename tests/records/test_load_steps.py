"""The search for two loads' steps, against least squares on every pair."""

from itertools import combinations

import numpy as np
import pytest

from streamid._detection.records.load_steps import LoadSteps

READINGS = 24


def loads_on_phases(rng, count):
    """Most on one of three phases and some between two. The meters see each by its place along a feeder."""
    shares = np.hstack([np.eye(3), np.eye(3), np.eye(3) + np.roll(np.eye(3), 1, axis=0)])
    past_meters = np.minimum(rng.uniform(size=count), np.linspace(0, 1, 6)[:, None])
    of_sections = np.einsum(
        "wrsp,sl,pl->wrl",
        rng.standard_normal((2, READINGS, 6, 3)),
        past_meters,
        shares[:, np.arange(count) % 9],
    )
    of_p, of_q = rng.standard_normal((2, READINGS, 3)) @ shares[:, np.arange(count) % 9] + 0.3 * of_sections
    return LoadSteps(of_p / 1e3, of_q / 1e3, np.full(count, 1e5), np.full(count, 5e5))


def two_motors(rng, loads):
    """On two different phases."""
    a, b = 9 * rng.integers(len(loads.size_va) // 9, size=2) + (0, 1)
    motors = (loads.of_p + 3 * loads.of_q)[:, [a, b]] @ rng.uniform(4e4, 8e4, 2)
    noise = rng.standard_normal(READINGS)
    return motors + noise, noise @ noise


@pytest.mark.parametrize("seed", range(5))
def test_the_best_pair_leaves_what_least_squares_on_the_best_two_loads_do(seed):
    rng = np.random.default_rng(seed)
    loads = loads_on_phases(rng, 45)
    jump, _ = two_motors(rng, loads)
    least = min(
        np.linalg.lstsq(np.hstack([loads.of_p[:, pair], loads.of_q[:, pair]]), jump)[1][0]
        for pair in combinations(range(45), 2)
    )
    assert loads.best_pair(jump).squares == pytest.approx(least, abs=0.1)


@pytest.mark.parametrize("count", [150, 900, 3000])
def test_two_motors_are_nearly_always_found_among_too_many_loads_to_try_every_pair(count):
    rng, missed = np.random.default_rng(0), 0
    for _ in range(30):
        loads = loads_on_phases(rng, count)
        jump, of_noise = two_motors(rng, loads)
        missed += loads.best_pair(jump).squares > of_noise + 1
    assert missed < 6
