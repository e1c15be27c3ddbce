"""Grids that take turns: no alarm waits for a turn, and no message depends on when the turns come."""

import math
import random
import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import streamid_sim as sim
from streamid_sim import circuits

from streamid._core.messages import Event
from streamid._io.decoding.batches import encode_batch
from streamid._io.importers.reference_file import read_records
from streamid._service.configuration.config import Config
from streamid._service.scheduling import fleet as fleets
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.scheduling.pipeline import Pipeline
from streamid._service.scheduling.refreshes import refresh_some, wake_some
from streamid._service.scheduling.threads.fit_threads import FitThreads
from streamid._service.status import ServiceStatus
from tests.service import hamlet
from tests.service.harness import frames_of
from tests.service.partition import Partition
from tests.service.runs import FEEDER, TIE, by_grid, frames_for, stream, undisturbed

ROWS = 5


@pytest.fixture
def aside(monkeypatch):
    """Even one grid rests, and only the test wakes it."""
    monkeypatch.setattr(fleets, "MOST_GRIDS_WITHOUT_TURNS", 0)
    with FitThreads() as executor:
        yield executor


def adopt_all(fleet):
    while fleet.stalled:
        refresh_some([fleet])
    wake_some([fleet], 0)


def blind(switched_s, seed):
    story = sim.Scenario(FEEDER, 90, [sim.Switching(switched_s, [TIE])], noise=1e-5)
    return frames_of(sim.simulate(story, seed=seed))


def with_records(switched_s, _):
    return frames_of(hamlet.simulation(90, [circuits.Open(switched_s, "line.sw_end")]).record())


def learnt(aside, folder, grids, by_records=False):
    """A fleet that has had the first 80 s of each grid's frames, and a way to give it the next batches."""
    meters = circuits.write_meters(circuits.HAMLET.meters, folder / "meters.csv")
    config = Config(reference=circuits.HAMLET.master, meters=meters) if by_records else Config()
    records = read_records(config.reference, meters, None, "records") if by_records else None
    fleet = Fleet(config, ServiceStatus(), lambda _: records, aside=aside)

    def send(start, stop):
        batches = [(grid.encode(), encode_batch(frames[start:stop])) for grid, frames in grids.items()]
        fleet.take([Record(0, start, *batch) for batch in batches], 0.0)

    send(0, 4000)
    for grid in grids:
        fleet.settle(grid)
    fleet.outbox.clear()
    return fleet, send


@pytest.mark.parametrize(
    ("simulated", "switched_s"),
    [*((blind, 82 + 0.02 * k) for k in range(ROWS)), *((with_records, 82 + 0.06 * k) for k in range(4))],
)
def test_an_alarm_comes_with_its_deciding_batch_though_the_grid_never_has_its_turn(
    aside, tmp_path, simulated, switched_s
):
    frames = simulated(switched_s, round(100 * switched_s))
    fleet, send = learnt(aside, tmp_path, {"north": frames}, simulated is with_records)
    rested = 0
    for start in range(4000, 4200, ROWS):
        send(start, start + ROWS)
        wake_some([fleet], 0)
        adopt_all(fleet)
        rested += "north" in fleet.resting
        if fleet.has_event:
            break
    (alarm,) = (output for output in fleet.outbox if isinstance(output, Event))
    assert alarm.kind == "topology_change"
    assert frames.time_s[start] - 1e-3 < alarm.detected_at < frames.time_s[start + ROWS - 1] + 1e-3
    assert rested >= 12  # of the 20 batches before the switching


@pytest.mark.parametrize("simulated", [blind, with_records])
def test_an_alarm_does_not_wait_for_the_work_that_follows_from_it(aside, tmp_path, simulated):
    frames = simulated(82, 1)
    fleet, send = learnt(aside, tmp_path, {"north": frames}, simulated is with_records)
    send(4000, 4150)
    wake_some([fleet], math.inf, math.inf)
    adopt_all(fleet)
    engine = fleet.pipelines["north"].state.engine
    assert fleet.outbox[-1].kind == "topology_change"
    assert engine.figures()["frames"] == np.searchsorted(frames.time_s, fleet.outbox[-1].detected_at + 1e-3)
    assert 0 < fleet.resting["north"] <= time.monotonic()
    fleet.wake()
    assert engine.figures()["frames"] == 4150


def test_the_plainest_sign_of_a_change_is_watched_first(aside, tmp_path):
    calm = frames_of(sim.simulate(sim.Scenario(FEEDER, 90, noise=1e-5), seed=1))
    slip = np.ones(calm.v.shape)
    slip[4100:, 2] += 2e-4
    grids = {"calm": calm, "slip": replace(calm, v=calm.v * slip), "tie": blind(82, 1)}
    fleet, send = learnt(aside, tmp_path, grids)
    for start in range(4000, 4100, ROWS):
        send(start, start + ROWS)
        wake_some([fleet], 0, math.inf)
    send(4100, 4100 + ROWS)
    assert sorted(fleet.resting, key=fleet.resting.get) == ["tie", "slip", "calm"]
    wake_some([fleet], 0, math.inf)
    assert list(fleet.resting) == ["calm"]


@pytest.mark.parametrize("seed", range(2))
def test_any_order_of_turns_and_crashes_gives_the_same_messages(aside, seed):
    chance, partition, records = random.Random(seed), Partition(aside, checkpoint_s=60), stream()
    crashes_at_rest = 0
    for start in range(0, len(records), 6):
        partition.send(records[start : start + 6])
        for _ in range(chance.randrange(3)):
            wake_some([partition.fleet], chance.choice([0, 1e18]), turn_s=0)
            refresh_some([partition.fleet], turn_s=0)
            partition.commit()
        if chance.random() < 0.4:
            crashes_at_rest += bool(partition.fleet.resting)
            partition.commit(always=True, save_all=chance.random() < 0.5)
            partition.restart(checkpoint_s=60)
    assert partition.settled < len(records) or not partition.fleet.behind
    for grid in list(partition.fleet.behind):
        partition.fleet.settle(grid)
    partition.commit()
    assert partition.published == undisturbed(records)
    assert crashes_at_rest


@cache
def troubled_batches(seed):
    """Each with when it was sent.

    Some are lost, repeated, swapped, jittered or from a clock that is ahead.
    """
    chance, frames, batches = random.Random(seed), frames_for("north")[:600], []
    for start in range(0, len(frames), 3):
        batch = frames[start : start + 3]
        sent_s, trouble = float(batch.time_s[-1]), chance.randrange(60) if start > 30 else None
        shifts_s = {0: np.array([0, 0.04, 0]), 1: 3600, 2: -3600, 3: np.array([0, 0.1, -0.1])}
        batch = replace(batch, time_s=batch.time_s + shifts_s.get(trouble, 0))
        batches += [(batch, sent_s - 9.9 * (trouble == 4))] * {5: 0, 6: 2}.get(trouble, 1)
        if trouble == 7:
            batches[-2:] = batches[-1], batches[-2]
    return batches


@pytest.mark.parametrize("seed", range(8))
def test_held_batches_leave_a_grid_as_they_would_one_by_one(seed):
    singly, lazily, outputs, held = Pipeline("north", Config()), Pipeline("north", Config()), ([], []), 0
    for offset, (batch, sent_s) in enumerate(troubled_batches(seed)):
        singly.accept(batch, offset, sent_s)
        outputs[0].extend(singly.advance())
        if lazily.hold(batch, offset, sent_s):
            held += 1
        else:
            lazily.accept(batch, offset, sent_s)
        if offset % 7 == 0:
            outputs[1].extend(lazily.advance())
    outputs[1].extend(lazily.advance())
    assert by_grid(outputs[0]) == by_grid(outputs[1]) != {}
    for name in ("streamid_records_total", "streamid_held_records_total"):
        assert singly.view().figures[name] == lazily.view().figures[name]
    assert singly.state.aligner.counts == lazily.state.aligner.counts
    assert held > 100
