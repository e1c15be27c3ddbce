"""Fits run beside the watch: that holds up no alarm and no checkpoint, and changes no message."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import streamid_sim as sim

from streamid._engine.blind.blind_job import BlindJob
from streamid._io.decoding.batches import encode_batch
from streamid._service.checkpoints import saver
from streamid._service.checkpoints.codec import pack
from streamid._service.reports import Metrics
from streamid._service.scheduling import pipeline
from streamid._service.scheduling.refreshes import refresh_some
from streamid._service.scheduling.threads.errands import stepped
from streamid._service.scheduling.threads.fit_threads import FitThreads
from tests.service.harness import frames_of
from tests.service.partition import Partition
from tests.service.runs import RATE_HZ, TIE, frames_for, scenario, stream, undisturbed


@pytest.fixture
def aside():
    with FitThreads() as executor:
        yield executor


@pytest.fixture
def for_large(monkeypatch):
    """On which every grid is watched."""
    monkeypatch.setattr(pipeline, "LARGE_TERMINALS", 1)
    with ThreadPoolExecutor(2) as executor:
        yield executor


class Gate:
    """Holds the fits of the `grids` until it is opened."""

    def __init__(self):
        self.grids, self.opened = set(), threading.Event()


@pytest.fixture
def gate(aside, monkeypatch):
    gate, fit = Gate(), BlindJob.__call__

    def held(job):
        assert job.grid not in gate.grids or gate.opened.wait(60)
        return fit(job)

    monkeypatch.setattr(BlindJob, "__call__", held)
    yield gate
    gate.opened.set()


def seconds(grid, start_s, stop_s, frames=None):
    return grid.encode(), encode_batch((frames or frames_for(grid))[start_s * RATE_HZ : stop_s * RATE_HZ])


def alarms(partition):
    return [output.grid for output in partition.outputs if getattr(output, "kind", "") == "topology_change"]


def work_off(partition, but=()):
    while partition.fleet.behind.keys() - set(but):
        refresh_some([partition.fleet])
    partition.commit()


def commit_packed(partition):
    wait([data for _, data in partition.shard._saver._packing.values()])
    partition.commit()


def test_an_alarm_is_committed_while_its_own_grids_fit_runs(aside, gate):
    """A fit is asked for at 80 s, and the tie closes a second later."""
    frames = frames_of(sim.simulate(scenario(100, sim.Switching(81, [TIE])), seed=1))
    records = [seconds("north", *span, frames) for span in ((0, 79), (79, 82), (82, 100))]
    partition = Partition(aside, checkpoint_s=3600)
    partition.send(records[:1])
    work_off(partition)
    gate.grids, published = {"north"}, len(partition.outputs)
    partition.send(records[1:2])
    assert [output.kind for output in partition.outputs[published:]] == ["topology_change"]

    gate.opened.set()
    partition.send(records[2:])
    work_off(partition)
    assert partition.published == undisturbed(records)
    later = [output for output in partition.outputs[published:] if output.type == "model"]
    assert [len(model.lines) for model in later] == [5, 5]  # the fit of the four lines is never published


@pytest.mark.parametrize("stop", ["crash", "hand-over"])
def test_overdue_fits_hold_up_neither_another_grids_alarm_nor_a_checkpoint(aside, gate, stop):
    slow = ("west", "east", "south")
    first, then = ([seconds(grid, *span) for grid in (*slow, "north")] for span in ((0, 79), (79, 88)))
    partition = Partition(aside, checkpoint_s=3600)
    partition.send(first)
    work_off(partition)
    gate.grids = set(slow)
    partition.send(then)
    work_off(partition, but=slow)
    assert (alarms(partition), tuple(partition.fleet.behind)) == (["north"], slow)
    assert partition.settled == len(first)  # the group's offset does not pass frames that wait

    partition.commit(save_all=stop == "hand-over")
    if stop == "crash":  # its recovery makes the earlier fits again
        gate.opened.set()
    partition.restart()
    assert (partition.replayed == 0) == (stop == "hand-over")
    gate.opened.set()
    work_off(partition)
    partition.restart()
    assert partition.published == undisturbed(first + then)
    assert len(alarms(partition)) == 4


def test_a_silence_follows_the_last_model_even_across_a_crash(aside, gate):
    steady, partition = Partition(checkpoint_s=3600), Partition(aside, checkpoint_s=3600)
    for each in (steady, partition):
        each.send([seconds("north", 0, 79)])
        work_off(each)
    steady.fall_silent()
    gate.grids = {"north"}
    partition.fall_silent()
    assert ("north", "event") not in partition.published
    assert partition.service_status.grids["north"].figures["streamid_stream_stale"] == 1
    partition.restart()
    gate.opened.set()
    work_off(partition)
    assert partition.published == steady.published
    assert partition.outputs[-1].kind == "stream_stale"


@pytest.mark.parametrize("are_large", [False, True])
def test_any_order_of_fits_and_crashes_gives_the_same_messages(aside, for_large, are_large):
    partition = Partition(aside, for_large if are_large else None, checkpoint_s=60)
    chance, records = random.Random(1), stream()
    for start in range(0, len(records), 8):
        partition.send(records[start : start + 8])
        for _ in range(chance.randrange(3)):
            refresh_some([partition.fleet], turn_s=0)
            partition.commit()
        if chance.random() < 0.4:
            partition.commit(always=True, save_all=chance.random() < 0.5)
            partition.restart(checkpoint_s=60)
    work_off(partition)
    assert partition.published == undisturbed(records)
    models = [output.id for output in partition.outputs if output.type == "model"]
    assert [output.model for output in partition.outputs if isinstance(output, Metrics)] == models


@pytest.mark.parametrize("stop", ["crash", "hand-over", "failure"])
def test_a_large_grids_step_holds_up_no_other_grids_alarm(aside, for_large, monkeypatch, stop):
    first, then = ([seconds(grid, *span) for grid in ("west", "north")] for span in ((0, 79), (79, 88)))
    partition, may_end = Partition(aside, for_large, checkpoint_s=3600), threading.Event()
    partition.send(first)
    work_off(partition)

    def held(engine, *others):
        if engine is partition.fleet.pipelines["west"].state.engine and not may_end.is_set():
            assert may_end.wait(60)
            assert stop != "failure"
        return stepped(engine, *others)

    monkeypatch.setattr(pipeline, "stepped", held)
    partition.send(then)
    work_off(partition, but=["west"])
    assert (alarms(partition), partition.settled) == (["north"], len(first))
    may_end.set()
    if stop != "crash":
        partition.commit(save_all=True)
    partition.restart()
    work_off(partition)
    if stop == "failure":
        assert partition.published["west", "event"][-1]["cause"] == "failure"
    else:
        assert partition.published == undisturbed(first + then)


def test_a_large_grid_stands_still_while_its_state_is_copied(aside, for_large):
    partition, may_end = Partition(aside, for_large, checkpoint_s=3600), threading.Event()
    partition.send([seconds("north", 0, 79)])
    work_off(partition)
    engine = partition.fleet.pipelines["north"].state.engine
    copy = partition.fleet.pipelines["north"].copied(lambda: may_end.wait(60) and engine.figures()["frames"])
    partition.send([seconds("north", 79, 88)])
    refresh_some([partition.fleet], turn_s=0.05)
    may_end.set()
    work_off(partition)
    assert (copy(), alarms(partition)) == (79 * RATE_HZ, ["north"])


@pytest.mark.parametrize("ends", ["never", "in time", "after a silence"])
def test_a_grids_checkpoint_is_packed_while_its_records_go_on(aside, monkeypatch, ends):
    records, packing, may_end = stream(("north",)), [], threading.Event()
    monkeypatch.setattr(saver, "pack", lambda graph: packing.append(may_end.wait(60)) or pack(graph))
    partition = Partition(aside, checkpoint_s=3600)

    def send(start, stop):
        partition.send(records[start:stop])
        work_off(partition)

    send(0, 30)
    with monkeypatch.context() as patch:
        patch.setattr(partition.shard._saver, "_next_to_save", lambda _: {"north"})
        partition.commit()
    send(30, 50)
    assert (alarms(partition), packing) == (["north"], [])
    if ends == "after a silence":
        partition.fall_silent()
        work_off(partition)
    may_end.set()
    if ends != "never":
        spent_s = partition.service_status.figures["streamid_checkpoint_seconds_total"]
        commit_packed(partition)
        more_s = partition.service_status.figures["streamid_checkpoint_seconds_total"] - spent_s
        assert (more_s > 0) == (ends == "in time")
    partition.restart()
    assert partition.replayed == {"never": 47, "in time": 20, "after a silence": 0}[ends]
    if ends != "after a silence":
        send(50, 80)
        assert partition.published == undisturbed(records)


def test_a_grid_that_is_always_behind_is_still_saved(aside, gate):
    partition, records = Partition(aside), stream(("north",))
    gate.grids = {"north"}
    partition.send([*records, *[(b"west", b"bad")] * 80])
    commit_packed(partition)
    assert partition.stored("north", partition.newer_slot("north")).offset >= len(records)
    partition.restart()
    gate.opened.set()
    work_off(partition)
    assert partition.published == undisturbed(records)


def test_waiting_frames_are_no_silence(aside, gate):
    partition, gate.grids = Partition(aside, checkpoint_s=3600), {"north"}
    partition.send(stream(("north",))[:8])
    partition.fall_silent()
    assert partition.outputs == []
    gate.opened.set()
    work_off(partition)
    partition.fall_silent()
    work_off(partition)
    assert [event["kind"] for event in partition.published["north", "event"]] == ["stream_stale"]
