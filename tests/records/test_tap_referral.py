"""Steps that are converted between tap positions stay what they were, however often the taps move."""

import numpy as np
import pytest
from streamid_sim import circuits

from streamid import Engine
from streamid._estimation.records.tap_tracking import at_taps, referral
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, records_of


@pytest.fixture(scope="module", params=[1, 2, 3])
def model(request, tmp_path_factory):
    """Of the steps of a random feeder that has a regulator on each phase, after three minutes."""
    seed = request.param
    circuit = circuits.random_circuit(tmp_path_factory.mktemp("circuit"), 40, seed, pmus=3)
    simulation = circuits.Simulation(circuits.as_built(circuit.master, seed), circuit.meters, 180, seed=seed)
    engine = Engine("grid", SETTINGS, records_of(circuit.master, circuit.meters))
    engine.push(frames_of(simulation.record()))
    return engine._sequencer._tracker._knowledge.learned.model.step_model


def distortion(turn, start, end):
    """The largest share by which converted steps have the wrong variance, in any direction."""
    whitened = end.whitener.matrix @ turn
    return np.abs(np.linalg.eigvalsh(whitened @ start.covariance @ whitened.T) - 1).max()


@pytest.mark.parametrize("steps", [(1, 0, 0), (0, -1, 0), (1, 1, 1)])
def test_converted_steps_have_the_covariance_of_the_other_position(model, steps):
    moved = at_taps(model, np.array(steps))
    assert distortion(referral(model, moved), model, moved) < 1e-4


@pytest.mark.parametrize("steps", [(1, 0, 0), (0, -1, 0), (1, 1, 1)])
def test_a_hundred_moves_there_and_back_leave_the_steps_as_they_were(model, steps):
    moved = at_taps(model, np.array(steps))
    there_and_back = referral(moved, model) @ referral(model, moved)
    assert distortion(np.linalg.matrix_power(there_and_back, 100), model, model) < 3e-3
