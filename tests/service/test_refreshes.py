"""Refreshes wait their turn: that holds up no alarm, and changes no message."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from streamid._engine.engine import Engine
from streamid._io.decoding.batches import encode_batch
from streamid._service.checkpoints.codec import pack
from streamid._service.reports import Metrics
from streamid._service.scheduling import pipeline, shard
from streamid._service.scheduling.refreshes import refresh_some
from tests.service.partition import Partition
from tests.service.runs import RATE_HZ, frames_for, stream, undisturbed


@pytest.fixture
def aside(monkeypatch):
    monkeypatch.setattr(pipeline, "SLOW_REFRESH_S", float("inf"))  # whatever the machine
    with ThreadPoolExecutor(2) as executor:
        yield executor


def seconds(grid, start_s, stop_s):
    return grid.encode(), encode_batch(frames_for(grid)[start_s * RATE_HZ : stop_s * RATE_HZ])


def alarms(partition):
    return [output.grid for output in partition.outputs if getattr(output, "kind", "") == "topology_change"]


def work_off(partition):
    while partition.fleet.behind:
        partition.fleet.take_back()
        refresh_some([partition.fleet])
    partition.commit()


def test_the_grid_that_has_switched_goes_before_those_that_waited_longer(aside):
    """All are due at 80 s, and every grid switches at 83 s, but only the last has been heard since."""
    grids = ("north", "west", "east")
    partition = Partition(aside, checkpoint_s=3600)
    partition.send([seconds(grid, 0, 79) for grid in grids])
    work_off(partition)
    partition.send([*(seconds(grid, 79, 82) for grid in grids), seconds("east", 82, 86)])
    assert (tuple(partition.fleet.behind), alarms(partition)) == (grids, [])

    refresh_some([partition.fleet], turn_s=0)
    partition.commit()
    assert (tuple(partition.fleet.behind), alarms(partition)) == (grids[:2], ["east"])
    assert partition.settled == 3  # the group's offset does not pass frames that wait

    refresh_some([partition.fleet], turn_s=0)
    assert list(partition.fleet.behind) == ["west"]


def test_a_slow_grids_fit_holds_up_no_alarm_and_a_crash_during_it_loses_nothing(aside, monkeypatch):
    partition, push, may_end = Partition(aside, checkpoint_s=3600), Engine.push, threading.Event()
    records = [
        seconds("west", 0, 75),
        seconds("north", 0, 81),
        seconds("west", 75, 88),
        seconds("north", 81, 88),
    ]
    partition.send(records[:2])
    work_off(partition)

    def slow_in_the_west(engine, frames):
        assert engine._grid != "west" or may_end.wait(60)
        return push(engine, frames)

    monkeypatch.setattr(Engine, "push", slow_in_the_west)
    monkeypatch.setattr(pipeline, "LARGE_TERMINALS", 5)
    try:
        partition.send(records[2:3])
        monkeypatch.setattr(pipeline, "LARGE_TERMINALS", 100)
        partition.send(records[3:])
        assert (alarms(partition), list(partition.fleet.behind)) == (["north"], ["west"])
    finally:
        may_end.set()
    partition.restart()
    assert partition.published == undisturbed(records)


@pytest.mark.parametrize("large_terminals", [100, 5])
def test_any_order_of_refreshes_and_crashes_gives_the_same_messages(aside, monkeypatch, large_terminals):
    monkeypatch.setattr(pipeline, "LARGE_TERMINALS", large_terminals)
    chance, partition, records, crashes_behind = (
        random.Random(1),
        Partition(aside, checkpoint_s=60),
        stream(),
        0,
    )
    for start in range(0, len(records), 8):
        partition.send(records[start : start + 8])
        partition.fleet.take_back()
        for _ in range(chance.randrange(3)):
            refresh_some([partition.fleet], turn_s=0)
            partition.commit()
        if chance.random() < 0.4:
            partition.commit(always=True)
            crashes_behind += bool(partition.fleet.behind)
            partition.restart(checkpoint_s=60)
    partition.commit(save_all=True)
    assert partition.published == undisturbed(records)
    models = [output.id for output in partition.outputs if output.type == "model"]
    assert [output.model for output in partition.outputs if isinstance(output, Metrics)] == models
    assert crashes_behind >= 2


@pytest.mark.parametrize("ends", ["never", "in time", "after a silence"])
def test_a_large_grids_checkpoint_is_packed_while_its_records_go_on(aside, monkeypatch, ends):
    monkeypatch.setattr(pipeline, "LARGE_TERMINALS", 5)
    records, packing, may_end = stream(("north",)), [], threading.Event()
    monkeypatch.setattr(shard, "pack", lambda graph: packing.append(may_end.wait(60)) or pack(graph))
    partition = Partition(aside, checkpoint_s=3600)

    def send(start, stop):
        partition.send(records[start:stop])
        work_off(partition)

    send(0, 30)
    with monkeypatch.context() as patch:
        patch.setattr(partition.shard, "_next_to_save", lambda _: {"north"})
        partition.commit()
    send(30, 50)
    assert (alarms(partition), packing) == (["north"], [])
    if ends == "after a silence":
        partition.fall_silent()
    may_end.set()
    if ends != "never":
        wait([data for _, data in partition.shard._packing.values()])
        partition.commit()
    partition.restart()
    assert partition.replayed == {"never": 47, "in time": 20, "after a silence": 0}[ends]
    if ends != "after a silence":
        send(50, 80)
        assert partition.published == undisturbed(records)


def test_a_grid_that_is_always_behind_is_still_saved(aside):
    partition = Partition(aside)
    partition.send(stream(("north",)))
    partition.restart()
    assert partition.replayed <= 25 + 3
    work_off(partition)
    assert partition.published == undisturbed(stream(("north",)))


def test_waiting_frames_are_no_silence(aside):
    partition = Partition(aside, checkpoint_s=3600)
    partition.send(stream(("north",))[:8])
    partition.fall_silent()
    assert partition.outputs == []
    work_off(partition)
    partition.fall_silent()
    assert [event["kind"] for event in partition.published["north", "event"]] == ["stream_stale"]
