"""The service as a process, on a real broker."""

import json
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import streamid_sim as sim

from streamid._io.decoding.batches import decode_batch, encode_batch
from streamid._service.kafka.message_parts import SEPARATOR, assemble_model
from streamid._service.metrics.figures import MEANINGS
from tests.service.harness import frames_of, get, scrape, streamid, until
from tests.service.runs import TIE, scenario, stream, undisturbed

FIELD_DATA = Path(__file__).parents[3] / "shared/field-data/lbnl-upmu"
NEVER_STALE = {"stale_s": 3600}


def recording_of(feeder, seconds, *schedule, **conditions):
    return sim.simulate(sim.Scenario(sim.load_feeder(feeder), seconds, schedule, **conditions), seed=1)


def written(recording, folder):
    sim.write_recording(recording, folder / "recording.parquet")
    return folder / "recording.parquet"


def replayed(site, path, **settings):
    done = site.run("replay", path, "--json", **settings)
    assert done.returncode == 0, done.stderr
    messages = list(map(json.loads, done.stdout.splitlines()))
    return {kind: [message for message in messages if message["type"] == kind] for kind in ("model", "event")}


def batches(recording, rows=250):
    frames = frames_of(recording)
    return [encode_batch(frames[start : start + rows]) for start in range(0, len(frames), rows)]


def finish(site, service):
    """Let the service read all the input, and stop it."""
    site.wait_for_commit(len(site.records("phasors")))
    assert service.terminate() == 0


def finish_with_last_model(site, service, **settings):
    """The silence is left to a second process, so that a slow machine cannot bring one about too early."""
    finish(site, service)
    successor = site.fork(stale_s=0.5, **settings)
    until(lambda: any(entry["kind"] == "stream_stale" for entry in successor.logged("event")), "silence")
    assert successor.terminate() == 0


def test_a_switching_gives_the_models_and_the_one_alarm_of_a_replay(site, tmp_path):
    recording = sim.simulate(scenario(200, sim.Switching(163, [TIE])), seed=1)
    path = written(recording, tmp_path)
    site.feed(path)
    settings = {"refresh_s": 30, "archive": tmp_path / "archive"}
    service = site.start(**settings, **NEVER_STALE).ready()
    expected = replayed(site, path, refresh_s=30)
    finish_with_last_model(site, service, **settings)

    alarm, _ = site.messages("events")
    assert (alarm["kind"], alarm["closed"], alarm["opened"]) == ("topology_change", [sorted(TIE)], [])
    assert alarm["time"] == pytest.approx(recording.time_s[0] + 163, abs=0.1)
    assert [alarm] == expected["event"]

    models = site.messages("models", "default")
    assert models == expected["model"]
    before = [model for model in models if model["time"] < alarm["time"]][-1]
    assert (before["status"], len(before["lines"]), len(models[-1]["lines"])) == ("ready", 4, 5)
    assert [figures["model"] for figures in site.messages("metrics")] == [model["id"] for model in models]
    assert site.messages("rejected") == []
    for kind in ("models", "events"):
        archived = pq.read_table(tmp_path / "archive/v1" / kind)["message"].to_pylist()
        assert list(map(json.loads, archived)) == site.messages(kind)
    assert [site.setting(topic, "cleanup.policy") for topic in ("models", "state")] == ["compact"] * 2


def test_json_readings_and_tables_of_two_grids_give_the_same_model(site, tmp_path):
    recording = recording_of("cigre10", 25)
    table = sim.to_table(recording)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    readings = [
        {"time": time_s, "bus": bus, **{q: [[row[f"{bus}_{q}_mag"], row[f"{bus}_{q}_ang"]]] for q in "vi"}}
        for time_s, row in zip(recording.time_s.tolist(), table.drop_columns("time").to_pylist(), strict=True)
        for bus in recording.terminals
    ]
    readings += [readings[-1], readings[0]]  # one duplicate, and one that is long overdue
    odd = 'Süd/<b> "2" {x}%20\\'
    config = tmp_path / "streamid.toml"
    config.write_text(f"[grids.'{odd}']\nreduce_to = {{ ends = [1, 5] }}\n", encoding="utf-8")
    service = site.start("--config", config, stale_s=3).ready()
    site.send(
        [(b"table", sink.getvalue().to_pybytes())]
        + [(odd.encode(), json.dumps(r).encode()) for r in readings]
    )
    until(lambda: [event["kind"] for event in site.messages("events")] == ["stream_stale"] * 2, "silence")

    from_json, from_table = site.messages("models", odd), site.messages("models", "table")
    assert len(from_json) == len(from_table) == 3
    assert (list(from_json[-1]["reduced"]), list(from_table[-1]["reduced"])) == (["ends"], [])
    assert from_json[-1]["terminals"] == from_table[-1]["terminals"] == sorted(recording.terminals, key=int)
    assert from_json[-1]["time"] == from_table[-1]["time"] == pytest.approx(recording.time_s[-1], abs=1e-6)
    np.testing.assert_allclose(from_json[-1]["wcwf"]["g_s"], from_table[-1]["wcwf"]["g_s"], rtol=1e-4)

    listed = json.loads(get(f"{service.url}/models")[1])
    assert [(entry["grid"], entry["path"]) for entry in listed] == [
        (odd, f"/models/{quote(odd, safe='')}"),
        ("table", "/models/table"),
    ]
    assert json.loads(get(service.url + listed[0]["path"])[1]) == from_json[-1]
    assert get(f"{service.url}/models/unheard-of")[0] == 404
    assert get(f"{service.url}/healthz") == (200, "ok\n")

    figures = scrape(service.url, odd)
    assert figures["streamid_frames_total"] == len(recording)
    assert (figures["streamid_duplicate_readings_total"], figures["streamid_late_readings_total"]) == (1, 1)
    assert figures["streamid_stream_stale"] == 1
    assert site.messages("metrics", "table")[-1]["figures"].keys() == (
        scrape(service.url, "table").keys() & MEANINGS.keys()
    )


def test_bad_records_are_rejected_and_the_service_goes_on(site):
    good = batches(recording_of("cigre10", 15))
    bad = [
        (b"north", b'{"time": 1767268800, "bus"', "not valid JSON"),
        (b"north", b'{"time": 1767268800, "bus": "1", "v_mag": [230], "p": [1]}', "has no q"),
        (b"north", good[0][:2000], "not a valid Arrow IPC stream"),
        (b"north", None, "empty"),
        (b"north", b"{" + bytes(200_000), "max_record_bytes"),
        (b"\xff\xfe", good[0], "UTF-8"),
        (b"south", good[0], "max_grids"),
    ]
    service = site.fork(max_grids=1, max_record_bytes=200_000, **NEVER_STALE).ready()
    site.send([(b"north", good[0])])
    service.wait_for_records(1)
    places = site.send([(key, value) for key, value, _ in bad])
    site.send([(b"north", batch) for batch in good[1:]])
    finish_with_last_model(site, service)

    rejected = {(message["partition"], message["offset"]): message for message in site.messages("rejected")}
    assert rejected.keys() == set(places)
    for place, (_, _, cause) in zip(places, bad, strict=True):
        assert cause in rejected[place]["reason"]
    assert site.messages("metrics", "north")[-1]["figures"]["streamid_frames_total"] == 750


def test_an_oversized_model_arrives_in_parts_that_compaction_keeps(site, tmp_path):
    path = written(recording_of("ieee33", 80), tmp_path)
    eager = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}
    site.create("models", {"max.message.bytes": "16000", **eager})
    site.create("phasors", {"max.message.bytes": "50000"})
    site.feed(path)
    service = site.fork(**NEVER_STALE).ready()
    expected = replayed(site, path)["model"]
    finish_with_last_model(site, service)

    assert len(json.dumps(expected[-1])) > 2 * 16000
    (partition,) = {record.partition for record in site.records("models")}

    def compacted():
        site.send([(b"other", b"{}")], "models", partition)  # only a write closes the open segment
        return len(site.messages("models", "default")) == 1

    until(compacted, "compaction")
    newest = {record.key.decode(): record.value for record in site.records("models")}
    assert assemble_model("default", newest).model_dump(mode="json") == expected[-1]
    assert {key.partition(SEPARATOR)[0] for key in newest} == {"default", "other"}
    # Two sets of keys, however many models there were; a larger, earlier model may have left one part.
    assert len({json.loads(value).get("model") for value in newest.values()} - {None}) <= 4 < len(expected)

    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text(encoding="utf-8")
    exec(manual.split("```python")[1].split("```")[0], recipe := {})
    parsed = {key: json.loads(value) for key, value in newest.items()}
    whole = recipe["whole"](parsed["default"], parsed, parsed["default"]["id"])
    assert whole["wcwf"] | {"parts": None} == expected[-1]["wcwf"]


def test_records_without_a_key_make_one_grid_whatever_partitions_they_are_on(site):
    records = stream(("default",))[:12]
    service = site.fork(**NEVER_STALE).ready()
    for k, (_, value) in enumerate(records):
        site.send([(None, value)], partition=k % 2)
        service.wait_for_records(2 * (k + 1))
    (place,) = site.send([(None, b"bad")], partition=1)
    until(lambda: site.messages("rejected"), "the rejection")
    assert service.terminate() == 0
    assert site.published() == undisturbed(records)
    assert [(r["partition"], r["offset"]) for r in site.messages("rejected")] == [place]


def test_feed_keeps_the_pace_in_small_batches(site, tmp_path):
    path = written(recording_of("cigre10", 10), tmp_path)
    site.feed(path, "--speed", 5, "--grid", "paced")
    records = site.records("phasors")
    assert {record.key for record in records} == {b"paced"}
    rows = [pa.ipc.open_stream(record.value).read_all().num_rows for record in records]
    assert (sum(rows), max(rows)) == (500, 25)


def test_feed_reads_local_times_and_line_voltages(site, tmp_path):
    path = tmp_path / "local.csv"
    rows = "".join(f"2026-01-01 01:00:0{second},400,0,5,170\n" for second in range(3))
    path.write_text(f"time,7_v_mag,7_v_ang,7_i_mag,7_i_ang\n{rows}")
    site.feed(path, "--time-zone", "Europe/Berlin", "--voltage", "line")
    frames = decode_batch(site.records("phasors")[0].value)
    assert (frames.time_s[0], abs(frames.v[0, 0])) == (1767225600, pytest.approx(400 / 3**0.5))


def test_feed_without_a_broker_says_so(own_broker, tmp_path):
    done = streamid("feed", written(recording_of("cigre10", 1), tmp_path), "--bootstrap", own_broker.address)
    assert done.returncode != 0
    assert f"cannot send to Kafka at {own_broker.address}" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_topic_that_cannot_be_created_ends_the_service_with_the_cause(site):
    done = site.run("run", "--http", "127.0.0.1:0", replication_factor=99)
    assert done.returncode != 0
    assert f"Kafka refuses to create the topic {site.prefix}." in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(not FIELD_DATA.is_dir(), reason="the LBNL micro-PMU recordings are not here")
def test_real_micro_pmus_give_their_cable(site):
    site.feed(*sorted(FIELD_DATA.glob("*/*.csv")))
    site.fork(stale_s=1).ready()
    until(lambda: any(event["kind"] == "stream_stale" for event in site.messages("events")), "silence")
    (line,) = site.messages("models", "default")[-1]["lines"]
    assert {line["from"], line["to"]} == {"FG_raw_data", "FL_raw_data"}
    assert 0.014 <= line["r_ohm"] <= 0.022
