"""A model per row: what stands between the examinations of a tree, and what follows the newest row."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import streamid_sim as sim

from streamid import Engine, Model, Settings
from streamid._cli.playback import in_pieces
from tests.engine.support import frames_of


@pytest.fixture(scope="module")
def frames():
    """Of smart meters, whose operating point is the plain mean of their readings."""
    pmus = frames_of(sim.simulate(sim.Scenario(sim.random_feeder(4, 1), 3000, frames_per_row=500), 1))
    meters = tuple(terminal._replace(angles=False) for terminal in pmus.terminals)
    return replace(pmus, terminals=meters, v=abs(pmus.v) + 0j, i=pmus.i * abs(pmus.v) / pmus.v)


def test_the_operating_point_follows_each_row_while_the_lines_stand(frames):
    models = [message for message in Engine().push(frames) if isinstance(message, Model)][-60:]
    standing = [old.lines[0] is new.lines[0] for old, new in pairwise(models)]
    assert 30 < sum(standing) < len(standing)
    for model in models:
        assert model.time == pytest.approx(frames.time_s[model.frames - 1], abs=1e-3)
        volts = [point.v_mag for point in model.operating_point]
        np.testing.assert_allclose(volts, frames.v[: model.frames].real.mean(axis=0), rtol=1e-12)


def test_new_settings_reach_the_next_model_of_a_standing_tree(frames):
    engine = Engine()
    assert not engine.push(frames[:-1])[-1].reduced
    engine._sequencer.configure(Settings(reduce_to={"ends": ("1", "4")}), engine._sequencer._records)
    assert engine.push(frames[-1:])[-1].reduced["ends"].terminals == ["1", "4"]


def test_a_replay_takes_slow_rows_a_few_at_a_time_and_loses_none(frames):
    pieces = list(in_pieces(frames, Settings()))
    assert max(map(len, pieces)) < 50
    np.testing.assert_array_equal(np.concatenate([piece.time_s for piece in pieces]), frames.time_s)
    for settings in (Settings(refresh_s=600), Settings(method="records")):
        assert list(map(len, in_pieces(frames, settings))) == [len(frames)]
