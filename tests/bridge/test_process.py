"""`streamid bridge` as a process, on a real broker."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import streamid_sim as sim
from aiokafka.admin import NewTopic

from deploy.kafka.broker import free_port
from streamid._core.frames import Frames
from streamid._io.decoding.batches import decode_batch
from tests.bridge.points import SECOND, binary, text
from tests.c37118.wire import simulated
from tests.cli.test_files import refusal
from tests.service import conftest
from tests.service.harness import STREAMID, Service, Site, environment, frames_of, until

site = conftest.site


class Bridge(Service):
    def __init__(self, site, folder, *arguments, **settings):
        self.log = folder / f"bridge-{len(site.services)}.log"
        command = [STREAMID, "bridge", "--bootstrap", site.bootstrap, *map(str, arguments)]
        variables = environment(topic_prefix=site.prefix, partitions=2, **settings)
        with self.log.open("w") as file:
            self.process = subprocess.Popen(
                command, env=variables, stderr=file, stdout=subprocess.PIPE, text=True
            )
        site.services.append(self)

    def stop(self):
        """Its totals, and what it printed."""
        self.process.send_signal(signal.SIGTERM)
        printed, _ = self.process.communicate(timeout=30)
        assert self.process.returncode == 0
        return self.logged("stopped")[0], printed


def bridged(site, grid=b"default"):
    batches = [decode_batch(record.value) for record in site.records("phasors") if record.key == grid]
    if not batches:
        return ()
    time_s, v, i = map(np.concatenate, zip(*((b.time_s, b.v, b.i) for b in batches), strict=True))
    return Frames(time_s, batches[0].terminals, v, i)


def serve(encoder, recording, port, speed):
    return sim.Concentrator(encoder, port=port).serve([recording], speed, patience_s=60)


def test_simulator_bridge_kafka_and_service_find_the_feeder_and_its_switching(site, tmp_path):
    service = site.start(refresh_s=60, stale_s=3600)
    feeder = sim.random_feeder(8, 1, ties=1)
    tie = feeder.ties[0].ends
    options = f"--feeder 8 --ties 1 --seconds 200 --switch 190:{tie[0]}-{tie[1]} --seed 1 --speed 500".split()
    with subprocess.Popen(
        [STREAMID, "simulate", "--serve", "0", *options], stderr=subprocess.PIPE, text=True, cwd=tmp_path
    ) as simulator:
        try:
            source = simulator.stderr.readline().split()[-1]
            assert source.startswith("tcp://127.0.0.1:")
            bridge = Bridge(site, tmp_path, source, "--grid", "Süd")
            assert simulator.wait(120) == 0
        finally:
            simulator.kill()
    bridge.wait_for_log("no working connection to the device")
    totals, printed = bridge.stop()
    assert (totals["sent_frames"], totals["dropped_frames"]) == (10_000, 0)
    assert printed == f"Sent 10,000 frames to {site.prefix}.phasors, as grid Süd.\n"
    service.ready().wait_for_records(len(site.records("phasors")))
    assert service.terminate() == 0

    (alarm,) = site.messages("events", "Süd")
    assert (alarm["kind"], *map(set, alarm["closed"]), alarm["opened"]) == ("topology_change", set(tie), [])
    before = [model for model in site.messages("models", "Süd") if model["time"] < alarm["time"]][-1]
    lines = {frozenset((line["from"], line["to"])): line for line in before["lines"]}
    assert set(lines) == {frozenset(line.ends) for line in feeder.lines}
    first = feeder.lines[0]
    assert lines[first.key]["r_ohm"] == pytest.approx(first.positive_sequence_ohm.real, rel=0.02)
    assert site.messages("rejected") == []


def test_while_the_broker_is_away_the_newest_frames_are_kept_and_the_rest_counted(own_broker, tmp_path):
    site, port = Site(own_broker.address, tmp_path), free_port()
    recording, encoder = simulated("cigre10", 41)
    try:
        with ThreadPoolExecutor() as pool:
            starting = pool.submit(own_broker.start)
            bridge = Bridge(site, tmp_path, f"tcp://127.0.0.1:{port}", "--buffer-mb", "0.2")
            starting.result()
        bridge.wait_for_log("writing")
        serve(encoder, recording[:50], port, speed=50)
        until(lambda: len(bridged(site)) == 50, "the first frames")
        own_broker.stop()
        serve(encoder, recording[50:], port, speed=40)
        own_broker.start()
        until(lambda: bridged(site).time_s[-1] > recording.time_s[-2], "the backlog")
        totals, printed = bridge.stop()
        frames = bridged(site)
    finally:
        site.stop_services()
    assert totals["sent_frames"] == len(frames) == 2050 - totals["dropped_frames"]
    assert f"{totals['dropped_frames']:,} more did not reach the broker" in printed
    # 0.2 MB is 600 frames of ten buses, less what the batches themselves take.
    assert 500 < len(frames) < 1100
    assert (np.diff(frames.time_s) > 0).all()
    np.testing.assert_allclose(frames.v[-400:], frames_of(recording).v[-400:], rtol=1e-6)


def test_sigterm_ends_it_without_a_broker_and_says_what_was_lost(tmp_path):
    site, port = Site(f"127.0.0.1:{free_port()}", tmp_path), free_port()
    recording, encoder = simulated("cigre10", 1)
    bridge = Bridge(site, tmp_path, f"tcp://127.0.0.1:{port}")
    try:
        serve(encoder, recording, port, speed=50)
        until(lambda: "the device closed" in bridge.log.read_text(), "the end of the frames")
        assert bridge.stop()[1].endswith("as grid default. 50 more did not reach the broker.\n")
    finally:
        site.stop_services()


def test_openpdc_s_partitions_become_frames_and_a_restart_goes_on_from_there(site, tmp_path):
    recording = sim.simulate(sim.Scenario(sim.load_feeder("cigre10"), 12, start_s=SECOND), seed=1)
    truth = frames_of(recording)
    lines = [
        f"{terminal},,{quantity},{4 * k + first},{4 * k + first + 1},"
        for k, terminal in enumerate(truth.terminals)
        for quantity, first in (("v", 0), ("i", 2))
    ]
    (tmp_path / "map.csv").write_text("\n".join(["bus,phase,quantity,magnitude,angle,scale", *lines]))
    parts = [part for z in (truth.v, truth.i) for part in (np.abs(z), np.angle(z, deg=True))]
    values = np.stack(parts, axis=2).reshape(len(truth), -1).tolist()
    # The last partition stays empty, and one angle is never sent.
    site.ask(lambda admin: admin.create_topics([NewTopic(f"{site.prefix}.GSF", 4, 1)]))

    def send(write, rows):
        for partition in range(3):
            points = [(row, k) for row in rows for k in range(partition, 40, 3) if (row, k) != (7, 1)]
            records = [write(200_000 * row, k, values[row][k]) for row, k in points]
            site.send([*records, (b"stray", b"record")], "GSF", partition)

    options = "--openpdc", f"{site.prefix}.GSF", "--channels", tmp_path / "map.csv", "--grid", "north"
    for write, rows in ((binary, range(500)), (text, range(500, 600))):
        send(write, rows)
        bridge = Bridge(site, tmp_path, *options)
        bridge.wait_for_log("writing")
        until(lambda rows=rows: len(bridged(site, b"north")) >= rows.stop, "the frames")
        totals, _ = bridge.stop()
        assert (totals["sent_frames"], totals["unreadable_records"], totals["late_points"]) == (
            len(rows),
            3,
            0,
        )
    frames = bridged(site, b"north")
    truth.v[7, 0] = np.nan
    np.testing.assert_allclose(frames.time_s, truth.time_s, rtol=0, atol=1e-6)
    np.testing.assert_allclose([frames.v, frames.i], [truth.v, truth.i], rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give either sources"),
        (["127.0.0.1:4712"], "a source should be tcp://HOST:PORT/ID"),
        (["tcp://127.0.0.1"], "should be a host and a port"),
        (["--openpdc", "GSF"], "--openpdc needs --channels FILE"),
        (["--openpdc", "GSF", "--channels", "map.csv"], "map.csv: line 3: 'IA' is not a point id"),
    ],
)
def test_a_start_that_cannot_work_is_refused(arguments, cause, tmp_path, monkeypatch):
    (tmp_path / "map.csv").write_text("bus,phase,quantity,magnitude,angle,scale\n7,,v,1,2,\n7,,i,IA,4,\n")
    monkeypatch.chdir(tmp_path)
    assert cause in refusal("bridge", *arguments, "--bootstrap", f"127.0.0.1:{free_port()}")
