"""Processes and brokers that come and go. What is published is held against an undisturbed run."""

import asyncio
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import streamid_sim as sim
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamid._core.frames import Frames
from streamid._io.decoding.batches import encode_batch
from streamid._service.checkpoints.codec import seal, unseal
from streamid._service.checkpoints.store import Key
from streamid._service.checkpoints.versions import VERSION
from streamid._service.scheduling.fleet import MOST_GRIDS_WITHOUT_TURNS
from tests.service.forked import STEPS
from tests.service.harness import frames_of, get, scrape, until
from tests.service.runs import frames_for, stream, take_out, undisturbed

STEADY = {"stale_s": 3600, "session_s": 30}
# Under one name, a process takes its predecessor's place without waiting for the session to end.
ALONE = STEADY | {"instance": "only"}
NORTH = stream(("north",))[:50]


def alarms(site, isolation):
    return [record for record in site.records("events", isolation) if b'"topology_change"' in record.value]


def run_through(site, records, total, **settings):
    """Start a service, let it read `total` records of which these are the last, and stop it."""
    service = site.fork(**STEADY | settings).ready()
    site.send(records)
    site.wait_for_commit(total)
    assert service.terminate() == 0
    return service


def alter(site, topic, settings):
    resource = ConfigResource(ConfigResourceType.TOPIC, f"{site.prefix}.{topic}", settings)
    site.ask(lambda admin: admin.alter_configs([resource]))


def newest_state(site):
    return {key: record for record in site.records("state") if (key := Key.parse(record.key))}


def test_twenty_kills_at_random_moments(site):
    seed = random.randrange(1 << 32)
    print(f"{seed=}")
    chance, records = random.Random(seed), stream()
    site.create("phasors", {})
    for turn in range(20):
        service = site.fork(checkpoint_s=0.2, **ALONE)
        # Every fourth may die as it starts or restores, and every fourth not before it has published.
        service.wait_for_log("reading" if turn % 4 else "started")
        models = len(site.records("models")) if turn % 4 == 3 else None
        site.send(records[8 * turn : 8 * turn + 8])
        if models is not None:
            until(lambda models=models: len(site.records("models")) > models, "a model")
        time.sleep(chance.uniform(0, 0.2))
        service.kill()
        assert service.process.poll() == -signal.SIGKILL
    run_through(site, [], len(records), **ALONE)
    assert site.published() == undisturbed(records)
    assert len(site.messages("metrics")) == len(site.messages("models"))
    assert sum(bool(service.logged("restored")) for service in site.services) >= 10


def test_grids_that_take_turns_lose_and_repeat_nothing_at_a_kill_or_a_stop(site):
    grids = tuple(f"feeder-{k}" for k in range(MOST_GRIDS_WITHOUT_TURNS + 1))
    records = stream(grids)[: 48 * len(grids)]
    site.create("phasors", {})
    for start, stop, end in ((0, 36, "kill"), (36, 41, "terminate"), (41, 44, "kill")):
        service = site.fork(**ALONE).ready()
        site.send(records[start * len(grids) : (stop - 1) * len(grids)])
        site.wait_for_commit((stop - 1) * len(grids))
        site.send(records[(stop - 1) * len(grids) : stop * len(grids)])
        time.sleep(0.08)  # about a rest
        getattr(service, end)()
    run_through(site, records[44 * len(grids) :], len(records), **ALONE)
    assert site.published() == undisturbed(records)
    assert len(alarms(site, "read_committed")) == len(grids)


@pytest.mark.parametrize("failure", ["kill", "error"])
def test_a_failure_after_each_step_of_an_alarms_commit(site, failure):
    service = site.fork([(step, failure) for step in STEPS], checkpoint_s=3600, **ALONE).ready()
    site.send(NORTH[:30])
    site.wait_for_commit(30)
    site.send(NORTH[30:])
    if failure == "kill":
        for step in STEPS[1:]:
            assert service.process.wait() == -signal.SIGKILL
            assert alarms(site, "read_committed") == []
            service = site.fork([(step, failure)], checkpoint_s=3600, **ALONE)
        assert service.process.wait() == -signal.SIGKILL
        service = site.fork(**ALONE)
    site.wait_for_commit(len(NORTH))
    assert site.published() == undisturbed(NORTH)
    assert len(alarms(site, "read_uncommitted")) == 4  # three were aborted
    assert service.logged("restored")[-1]["offsets_to_replay"] > 10


def test_a_transaction_of_which_the_broker_refuses_a_record_is_not_committed(site):
    service = site.fork(**STEADY).ready()
    site.send(NORTH[:10])
    site.wait_for_commit(10)
    limit = {"cleanup.policy": "compact", "max.message.bytes": "6000"}
    alter(site, "state", limit)
    assert service.logged("no working connection to Kafka") == []
    until(lambda: site.setting("state", "max.message.bytes") == "6000", "the limit")
    records = NORTH[:10] + stream(("west",))[:40]
    site.send(records[10:])  # a new grid is saved with its first models
    site.wait_for_commit(len(records))
    assert "MessageSizeTooLarge" in service.logged("no working connection to Kafka")[0]["cause"]
    assert service.terminate() == 0
    assert not run_through(site, [], len(records)).logged("checkpoint damaged")
    assert site.published() == undisturbed(records)


def test_a_second_process_joins_and_leaves(site):
    records, settings = stream(), STEADY | {"session_s": 10}
    first = site.fork(**settings).ready()
    site.send(records[:50])
    second = site.fork(**settings)
    site.send(records[50:70])
    until(lambda: sorted([first.partitions(), second.partitions() or []]) == [[0], [1]], "the rebalance")
    site.send(records[70:100])
    site.wait_for_commit(100)
    assert [len(service.logged("event")) for service in (first, second)] == [1, 1]  # an alarm each
    site.send(records[100:120])
    assert second.terminate() == 0
    site.send(records[120:])
    site.wait_for_commit(len(records))
    assert site.published() == undisturbed(records)
    assert {entry["offsets_to_replay"] for s in (first, second) for entry in s.logged("restored")} == {0}


@pytest.mark.parametrize("step", ["_begin", "_confirm"])
def test_a_process_paused_past_its_session_is_fenced(site, step):
    settings = STEADY | {"session_s": 6 if site.is_foreign else 3}
    sleeper = site.fork([(step, "pause")], **settings).ready()
    site.send(NORTH[:45])
    status = Path(f"/proc/{sleeper.process.pid}/status")
    until(lambda: "(stopped)" in status.read_text(), "the pause, with the alarm in hand")
    successor = site.fork(**settings)
    site.wait_for_commit(45)
    assert len(alarms(site, "read_committed")) == 1

    sleeper.process.send_signal(signal.SIGCONT)
    sleeper.wait_for_log("fenced")
    assert successor.terminate() == 0
    site.send(NORTH[45:])
    site.wait_for_commit(len(NORTH))
    assert site.published() == undisturbed(NORTH)
    assert sleeper.logged("event") == []
    assert scrape(sleeper.url)["streamid_fenced_total"] >= 1


def test_the_broker_absent_at_the_start_restarted_and_absent_at_sigterm(own_site, own_broker):
    records = stream()
    service = own_site.fork(**ALONE)
    service.wait_for_log("no working connection to Kafka")
    assert (get(f"{service.url}/healthz")[0], get(f"{service.url}/readyz")[0]) == (200, 503)

    own_broker.start()
    service.ready()
    own_site.send(records[:60])
    own_site.wait_for_commit(60)
    own_site.send(records[60:100])
    own_broker.stop()
    failures = len(service.logged("no working connection to Kafka"))
    until(lambda: len(service.logged("no working connection to Kafka")) > failures, "the loss to be noticed")
    assert (get(f"{service.url}/readyz")[0], get(f"{service.url}/models/north")[0]) == (503, 200)

    own_broker.start()
    service.ready()
    own_site.send(records[100:])
    own_site.wait_for_commit(len(records))
    assert own_site.published() == undisturbed(records)

    own_broker.stop()
    signalled_s = time.monotonic()
    assert service.terminate() == 0
    assert time.monotonic() - signalled_s < 10


def test_an_hours_backlog_is_caught_up_in_bounded_memory(site):
    """33 buses at 50 frames/s make 190 MB an hour. One stretch is repeated, since simulating takes time."""
    stretch = frames_of(sim.simulate(sim.Scenario(sim.load_feeder("ieee33"), 600), seed=1))
    records = [
        (b"north", encode_batch(Frames(part.time_s + 600 * lap, part.terminals, part.v, part.i)))
        for lap in range(7)
        for part in (stretch[start : start + 750] for start in range(0, len(stretch), 750))
    ]

    def peak_mb(service):
        status = Path(f"/proc/{service.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1000

    service = site.fork(refresh_s=240, **STEADY).ready()
    site.send(records[:40])
    site.wait_for_commit(40)
    usual_mb = peak_mb(service)
    assert service.terminate() == 0

    site.send(records[40:])
    service = site.fork(refresh_s=240, checkpoint_s=1, **STEADY)
    expected = undisturbed(records, refresh_s=240)
    site.wait_for_commit(len(records))
    print(f"peak: {usual_mb:.0f} MB in the first ten minutes, {peak_mb(service):.0f} MB in the backlog")
    assert peak_mb(service) - usual_mb < 0.4 * sum(len(value) for _, value in records[40:]) / 1e6
    assert site.published() == expected
    assert any(key.part > 0 for key in newest_state(site))  # a state larger than a record


def test_offsets_lost_to_retention_are_reported_and_the_grid_goes_on(site):
    run_through(site, NORTH[:25], 25)
    (partition, _), *_ = site.send(NORTH[25:])
    place = TopicPartition(f"{site.prefix}.phasors", partition)
    site.ask(lambda admin: admin.delete_records({place: RecordsToDelete(before_offset=32)}))
    run_through(site, [], len(NORTH))
    run_through(site, [], len(NORTH))

    published = site.published()
    (lost,) = take_out(published, "input_lost")
    assert (lost["grid"], lost["cause"], "Offsets 25 to 31" in lost["summary"]) == (
        "north",
        "retention",
        True,
    )
    assert published == undisturbed(NORTH[:25] + NORTH[32:])


def test_offsets_lost_under_a_running_service_are_reported_too(site):
    service = site.fork(**STEADY).ready()
    (partition, _), *_ = site.send(NORTH[:25])
    site.wait_for_commit(25)
    service.process.send_signal(signal.SIGSTOP)
    time.sleep(0.5)  # for the broker to answer the fetch that is under way
    site.send(NORTH[25:])
    place = TopicPartition(f"{site.prefix}.phasors", partition)
    site.ask(lambda admin: admin.delete_records({place: RecordsToDelete(before_offset=32)}))
    service.process.send_signal(signal.SIGCONT)
    site.wait_for_commit(len(NORTH))
    published = site.published()
    assert [event["cause"] for event in take_out(published, "input_lost")] == ["retention"]
    assert published == undisturbed(NORTH[:25] + NORTH[32:])


def test_an_input_topic_that_was_made_anew_is_read_from_its_start(site):
    run_through(site, NORTH[:30], 30)
    site.ask(lambda admin: admin.delete_topics([f"{site.prefix}.phasors"]))
    until(lambda: f"{site.prefix}.phasors" not in site.ask(lambda admin: admin.list_topics()), "the deletion")
    service = site.fork(**STEADY).ready()
    assert service.wait_for_log("event")["kind"] == "input_lost"
    site.send(NORTH[30:])
    until(lambda: site.committed_records() == 20, "the commit")
    published = site.published()
    assert [event["cause"] for event in take_out(published, "input_lost")] == ["rewound"]
    assert published == undisturbed(NORTH)


def test_a_damaged_checkpoint_falls_back_and_a_newer_one_is_left_alone(site):
    run_through(site, NORTH[:15], 15)
    run_through(site, NORTH[15:30], 30)
    last = max((r for key, r in newest_state(site).items() if key.grid), key=lambda record: record.offset)
    site.send([(last.key, last.value[:-100])], "state", last.partition)
    service = run_through(site, NORTH[30:], len(NORTH))
    assert service.logged("checkpoint damaged")[0]["level"] == "error"
    assert service.logged("restored")[0]["offsets_to_replay"] == 15
    published = site.published()
    assert [event["cause"] for event in take_out(published, "checkpoint_damaged")] == ["fallback"]
    assert published == undisturbed(NORTH)

    site.send([(last.key, seal(VERSION + 1, unseal(last.value)[1]))], "state", last.partition)
    site.send(stream(("north",))[50:])
    before = site.published(), len(site.records("state", "read_uncommitted"))
    service = site.fork(**STEADY)
    assert service.process.wait() == 1
    assert f"from a later release: it has format {VERSION + 1}" in service.log.read_text()
    assert (site.published(), len(site.records("state", "read_uncommitted"))) == before


def test_state_is_restored_after_compaction_has_emptied_its_markers(site):
    eager = {"segment.ms": "50", "min.cleanable.dirty.ratio": "0.001", "delete.retention.ms": "1"}
    site.create("state", {"cleanup.policy": "compact", **eager})
    run_through(site, NORTH[:30], 30, checkpoint_s=0.1)
    (partition,) = {record.partition for record in newest_state(site).values()}

    async def die_in_a_transaction_and_be_fenced():
        options = {"bootstrap_servers": site.bootstrap, "transactional_id": site.prefix}
        async with AIOKafkaProducer(**options) as dying:
            await dying.begin_transaction()
            await dying.send_and_wait(f"{site.prefix}.state", b"", b"other", partition)
            async with AIOKafkaProducer(**options):
                pass

    asyncio.run(die_in_a_transaction_and_be_fenced())

    def has_empty_marker():
        site.send([(b"other", b"")], "state", partition)  # only a write closes the open segment
        return any(batch.is_control_batch and not list(batch) for batch in site.batches("state", partition))

    until(has_empty_marker, "compaction")
    run_through(site, NORTH[30:], len(NORTH))
    assert site.published() == undisturbed(NORTH)


def test_one_grids_bad_data_changes_nothing_for_its_neighbour_on_the_partition(site):
    frames = frames_for("west")[:1000]
    v, i = frames.v.copy(), frames.i.copy()
    v[:200], i[200:400], v[400:600, 1], v[600:800] = v[0], 0, v[400:600, 0], 1e300
    i[800:] = np.nan
    bad = [
        encode_batch(Frames(frames.time_s, frames.terminals, v, i)[k : k + 20]) for k in range(0, 1000, 20)
    ]
    bad[7] = bad[7][:-50]
    records = [record for pair in zip(NORTH, ((b"west", b) for b in bad), strict=True) for record in pair]
    site.create("phasors", {}, partitions=1)
    run_through(site, records[:50], 50)
    run_through(site, records[50:], 100)
    assert {key: value for key, value in site.published().items() if "north" in key} == undisturbed(NORTH)
    assert [(r["grid"], r["offset"]) for r in site.messages("rejected")] == [
        ("west", 2 * k + 1) for k in (7, *range(30, 40))
    ]


def test_reset_makes_one_grid_learn_afresh(site):
    records = stream()
    run_through(site, records[:120], 120)
    done = site.run("reset", "nort")
    assert done.returncode == 1
    assert "has no grid 'nort'" in done.stderr
    assert "did you mean 'north'" in done.stderr
    assert site.run("reset", "north").returncode == 0
    service = site.fork(**STEADY)
    site.send(records[120:])
    site.wait_for_commit(len(records) + 1)
    published, expected = site.published(), undisturbed(records)
    assert [event["grid"] for event in take_out(published, "learning_restarted")] == ["north"]
    before, afresh = (undisturbed(part)["north", "model"] for part in (records[:120], records[120:]))
    assert published == expected | {("north", "model"): before + afresh}

    assert site.run("reset", "west", "--forget").returncode == 0
    site.wait_for_commit(len(records) + 2)
    assert {key.grid for key, record in newest_state(site).items() if record.value} == {"", "north"}
    assert get(f"{service.url}/models/west")[0] == 404
