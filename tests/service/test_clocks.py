"""All clocks jump ahead together, and come back."""

import numpy as np
import pytest
import streamid_sim as sim

from streamid._core.frames import Frames
from streamid._io.decoding.batches import encode_batch
from streamid._service.configuration.config import Config
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus
from tests.service.harness import frames_of
from tests.service.runs import RATE_HZ, TIE, scenario


@pytest.fixture(scope="module")
def frames():
    """An hour ahead from 70 to 85 s, with a switching at 125 s."""
    true = frames_of(sim.simulate(scenario(140, sim.Switching(125, [TIE])), seed=1))
    ahead = np.isin(np.arange(len(true)) // RATE_HZ, range(70, 85))
    return Frames(true.time_s + 3600 * ahead, true.terminals, true.v, true.i)


def published(frames, per_poll):
    fleet = Fleet(Config(), ServiceStatus())
    records = [Record(0, k, b"default", encode_batch(frames[k : k + 10])) for k in range(0, len(frames), 10)]
    for start in range(0, len(records), per_poll):
        fleet.take(records[start : start + per_poll], 0.0)
    return [output for output in fleet.outbox if output.type != "metrics"]


def test_the_grid_keeps_its_model_and_names_the_next_switching(frames):
    outputs = published(frames, 1)
    (alarm,) = (output for output in outputs if output.type != "model")
    assert (alarm.kind, alarm.time) == ("topology_change", pytest.approx(frames.time_s[0] + 125, abs=0.2))
    assert max(output.time for output in outputs) > frames.time_s[0] + 3600
    assert outputs == published(frames, 1000)
