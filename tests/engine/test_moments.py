"""Streaming moments against the batch covariance."""

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
import pytest

from streamid._core.frames import Frames, Terminal
from streamid._measurement.moments.blocks import Averager, Blocks
from streamid._measurement.moments.pace import Pacer
from streamid._measurement.moments.sample import MOST_BLOCKS, Sample
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.moments.window import BUCKETS, Forgetting, Window


def draw(rng, rows, channels=4, spread=1.0):
    return 7000 + spread * rng.standard_normal((rows, 2 * channels)).view(complex)


def blocks_of(z, weight=None, angles=True):
    weight = np.ones(len(z)) if weight is None else weight
    return Blocks(z, weight, np.diff(z, axis=0, prepend=z[:1]), np.arange(len(z)) > 0, angles)


def in_pieces(blocks, rng):
    edges = [0, *np.sort(rng.integers(len(blocks), size=9)), len(blocks)]
    return [blocks[start:stop] for start, stop in pairwise(edges)]


@pytest.mark.parametrize("spread", [1.0, 1e-7])
@pytest.mark.parametrize("seed", range(5))
def test_merged_moments_are_the_batch_covariance_on_nearly_constant_data_too(seed, spread):
    rng = np.random.default_rng(seed)
    z, weight = draw(rng, 300, spread=spread), rng.integers(1, 26, 300)
    merged = sum(map(Moments.of, in_pieces(blocks_of(z, weight + 0.0), rng)), Moments.empty(4))
    expected = np.cov((z - 7000).T, fweights=weight, ddof=0)
    np.testing.assert_allclose(merged.covariance, expected, rtol=0, atol=1e-4 * spread**2)
    np.testing.assert_allclose(merged.mean, np.average(z, axis=0, weights=weight))
    steps = np.diff(z, axis=0)
    np.testing.assert_allclose(merged.step_scatter, steps.T @ steps.conj(), atol=1e-9 * spread**2)


def test_smart_meters_keep_the_moments_of_real_and_imaginary_parts():
    rng = np.random.default_rng(0)
    z = draw(rng, 200)
    merged = sum(map(Moments.of, in_pieces(blocks_of(z, angles=False), rng)), Moments.empty(4))
    np.testing.assert_allclose(merged.in_parts.covariance, np.cov(np.hstack([z.real, z.imag]).T, ddof=0))


@pytest.mark.parametrize("seed", range(5))
def test_the_window_is_the_covariance_of_the_newest_rows(seed):
    rng, window = np.random.default_rng(seed), Window(4, frames=160)
    z = draw(rng, 1003)
    for piece in in_pieces(blocks_of(z), rng):
        window.add(piece, Moments.of(piece))
    held = round(window.moments.frames)
    assert 160 <= held < 160 + 160 / BUCKETS
    np.testing.assert_allclose(window.moments.covariance, np.cov(z[-held:].T, ddof=0), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_forgetting_is_the_exponentially_weighted_covariance(seed):
    rng, memory = np.random.default_rng(seed), Forgetting(4, frames=100)
    z = draw(rng, 500)
    for piece in in_pieces(blocks_of(z), rng):
        memory.add(piece)
    weights = np.exp(-np.arange(500)[::-1] / 100)
    np.testing.assert_allclose(memory.moments.covariance, np.cov(z.T, aweights=weights, ddof=0), atol=1e-9)


def test_blocks_are_means_without_the_common_rotation_and_without_spikes():
    rng, time_s = np.random.default_rng(0), np.arange(100) / 50
    still = np.array([10, -10, 7000, 6990 - 5j]) + 1e-3 * rng.standard_normal((100, 4))
    z = still * np.exp(2j * np.pi * 0.3 * time_s)[:, None]
    z[30, 3] *= 1.001
    averager = Averager(2, 1 / 50)
    averager.add(time_s, z)
    blocks = averager.take(despike=True)
    assert blocks.weight.tolist() == [25, 24, 25, 25]
    np.testing.assert_allclose(blocks.z, still.reshape(4, 25, 4).mean(axis=1), atol=1e-3)


def test_a_sample_is_bounded_and_evenly_spaced():
    sample = Sample(1, frames=1e9)
    for start in range(0, 30_000, 700):
        sample.add(blocks_of(np.arange(start, start + 700.0)[:, None] + 0j))
    assert MOST_BLOCKS // 2 < len(sample.z) <= MOST_BLOCKS
    assert len(set(np.diff(sample.z[:, 0].real))) == 1


@pytest.mark.parametrize("rows", [1, 4, 12])
def test_a_pmu_beside_a_smart_meter_is_averaged_over_the_meters_interval(rows):
    v, i = np.full((2, 12, 2), np.nan + 0j)
    turn = np.exp(0.3j * np.arange(12))
    v[:, 0], i[:, 0] = (100 + np.arange(12)) * turn, (2 - 1j) * turn
    v[5::6, 1], i[5::6, 1] = 99, -2
    frames, pacer = Frames(np.arange(12.0), (Terminal("a"), Terminal("b", "", False)), v, i), Pacer()
    paced = [pacer.paced(frames[start : start + rows]) for start in range(0, 12, rows)]
    assert np.concatenate([each.time_s for each in paced]).tolist() == [5, 11]
    np.testing.assert_allclose(np.vstack([each.v for each in paced]), [[102.5, 99], [108.5, 99]])
    np.testing.assert_allclose(np.vstack([each.i for each in paced]), [[2 - 1j, -2]] * 2)


@pytest.mark.parametrize("split", range(1, 4))
def test_across_a_gap_each_stretch_counts_about_its_own_mean(split):
    rng = np.random.default_rng(split)
    stretches = rng.standard_normal((3, 20, 4)) + 100j * rng.standard_normal((3, 1, 4))
    first, second, third = (Moments.of(Blocks(z, np.ones(20), z, np.zeros(20, bool))) for z in stretches)
    parts = [first, Moments.gap(4), second, third]
    whole = reduce(add, parts[:split]) + reduce(add, parts[split:])
    centred = np.vstack([z - z.mean(axis=0) for z in (stretches[0], np.vstack(stretches[1:]))])
    np.testing.assert_allclose(whole.scatter, centred.T @ centred.conj())
    np.testing.assert_allclose(whole.mean, stretches[1:].mean(axis=(0, 1)))
    assert (whole.blocks, whole.frames, whole.mean_frames) == (59, 60, 40)
