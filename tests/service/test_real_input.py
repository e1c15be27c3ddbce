"""Real recordings and utilities' models, through `feed`, a real broker and `run`."""

import re

import pyarrow.parquet as pq
import pytest
from streamid_sim import circuits

from tests.records.grids import SHARED
from tests.service.harness import until
from tests.service.test_kafka import NEVER_STALE, finish_with_last_model, replayed

FIELD_DATA = SHARED / "field-data"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public recordings and circuits are not here"
)

ONE_LINE = """
new circuit.tie bus1={0} basekv=345 pu=1.02 mvasc3=20000 mvasc1=20000
new line.tie bus1={0} bus2={1} length=1 units=none r1={2} x1={3} r0={4} x0={5} c1={6} c0={7}
"""


def last_model(site, **settings):
    site.fork(stale_s=1, **settings).ready()
    until(lambda: any(event["kind"] == "stream_stale" for event in site.messages("events")), "silence")
    return site.messages("models", "default")[-1]


@needs_shared
def test_real_micro_pmus_give_their_transformer(site):
    site.feed(FIELD_DATA / "lbnl-transformer.parquet")
    model = last_model(site)
    (transformer,) = model["transformers"]
    assert (transformer["ratio"], transformer["shift_deg"]) == (
        pytest.approx(0.433, abs=0.003),
        pytest.approx(-30, abs=0.5),
    )
    notes = [note for note in model["notes"] if "counted as consumed" in note]
    assert len({term for note in notes for term in re.findall(r"FL_raw_data\.[abc]", note)}) in (0, 3)
    assert not any(re.search(r"\d more", note) for note in notes)


@needs_shared
@pytest.mark.parametrize(("ends", "z_ohm"), [((4, 6), 2.1 + 28j), ((1, 11), 4.7 + 40j)])
def test_a_real_transmission_line_corrects_its_one_line_model(site, tmp_path, ends, z_ohm):
    recorded = 0.8 * z_ohm
    figures = (
        recorded.real,
        recorded.imag,
        10 * recorded.real,
        3 * recorded.imag,
        25 * z_ohm.imag,
        15 * z_ohm.imag,
    )
    (tmp_path / "line.dss").write_text(ONE_LINE.format(*(f"sub{k}" for k in ends), *figures))
    (tmp_path / "meters.csv").write_text(
        "device,bus,element\n" + "".join(f"Sub{k},sub{k},line.tie\n" for k in ends)
    )
    site.feed(FIELD_DATA / "iso-ne" / f"line_{ends[0]}-{ends[1]}.csv.gz")
    model = last_model(site, reference=tmp_path / "line.dss", meters=tmp_path / "meters.csv")
    assert (model["method"], model["status"]) == ("records", "ready"), model["reason"]
    (line,) = model["lines"]
    assert line["x_ohm"] == pytest.approx(z_ohm.imag, rel=0.05)
    assert line["r_ohm"] == pytest.approx(z_ohm.real, abs=0.03 * z_ohm.imag)
    assert [event["kind"] for event in site.messages("events")] == ["stream_stale"]


IEEE34 = SHARED / "utility/circuits/34Bus/ieee34Mod1.dss"


@pytest.mark.parametrize(
    ("master", "head"),
    [
        (circuits.HAMLET.master, circuits.HAMLET.meters[0]),
        pytest.param(IEEE34, circuits.Meter("head", "800", "line.l1"), marks=needs_shared),
    ],
    ids=["hamlet", "ieee34"],
)
def test_a_feeder_with_records_gives_a_replays_messages_though_the_service_is_killed(
    site, tmp_path, master, head
):
    plant = circuits.as_built(master, seed=1)
    meters = (head, *plant.load_meters())
    recording = circuits.Simulation(plant, meters, 75, [circuits.TapChange(25, step_pu=0.025)], seed=1)
    recording.write(tmp_path / "all.parquet")
    circuits.write_meters(meters, tmp_path / "meters.csv")
    settings = {"reference": master, "meters": tmp_path / "meters.csv", "session_s": 3, "instance": "one"}
    table = pq.read_table(tmp_path / "all.parquet")
    for half, rows in enumerate((table[:2150], table[2150:])):
        pq.write_table(rows, tmp_path / f"{half}.parquet")
    site.feed(tmp_path / "0.parquet")
    first = site.fork(checkpoint_s=0.2, **NEVER_STALE, **settings)
    until(lambda: first.logged("reading") and len(site.records("models")) >= 3, "three models")
    first.kill()
    site.feed(tmp_path / "1.parquet")
    second = site.fork(**NEVER_STALE, **settings)
    finish_with_last_model(site, second, **settings)
    expected = replayed(site, tmp_path / "all.parquet", **settings)
    assert second.logged("restored")
    assert site.messages("models") == expected["model"]
    assert site.messages("events")[:-1] == expected["event"]
    assert expected["model"][-1]["status"] == "ready"
    assert {event["kind"] for event in expected["event"]} == {"regulator_step"}
