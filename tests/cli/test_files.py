"""`convert`, `inspect`, `export` and the archive, as a user calls them."""

import json

import numpy as np
import pytest
import streamid_sim as sim
from streamid_sim import circuits
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._core.errors import StreamidError
from streamid._core.frames import Frames, in_order
from streamid._io.decoding.table import to_table
from tests.cli.test_commands import invoke
from tests.files.test_layouts import connection_tester, measured, text_of, written
from tests.files.test_recording import assert_same, read, save


def refusal(*words):
    error = CliRunner().invoke(app, list(map(str, words))).exception
    assert isinstance(error, StreamidError), error
    return str(error)


def simulated(scenario):
    recording = sim.simulate(scenario, seed=1)
    frames = Frames.of(recording.time_s, recording.terminals, recording.v, recording.i)
    return frames.on(in_order(frames.terminals))


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.arrows", "t.CSV", "t.csv.gz"])
def test_convert_writes_each_format(tmp_path, name):
    frames = measured(["-1.b", "=A1.a", 'Süd, "alt".c'])
    frames.i[3, 1] = np.nan
    invoke("convert", save(to_table(frames), tmp_path / "in/all.parquet"), tmp_path / name)
    assert_same(read(tmp_path / name), frames)
    if name == "t.CSV":
        header, first, _, _, fourth = (tmp_path / name).read_text("utf-8-sig").splitlines()[:5]
        assert ('"\'=A1_va_mag"' in header, first[:27], ",,," in fourth) == (
            True,
            "2026-02-03 14:00:00.000000Z",
            True,
        )


def test_convert_takes_a_zone_and_needs_no_currents(tmp_path):
    path = written(tmp_path, "time,7_v_mag,7_v_ang\n2026-02-03 15:00,230,10\n")
    invoke("convert", path, tmp_path / "out.csv", "--time-zone", "Europe/Berlin")
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("2026-02-03 14:00:00.000000Z,2")
    assert "'Mars' is not known" in refusal("convert", path, tmp_path / "x.csv", "--time-zone", "Mars")


def test_convert_spoils_no_file(tmp_path):
    first, second = (save(to_table(measured(rows=9000)), tmp_path / name) for name in ("1.csv", "2.csv"))
    before = second.read_bytes()
    assert "may be one of the inputs" in refusal("convert", first, second)
    assert "is read by this command" in refusal("convert", first, second, second, "--force")
    assert "should end in .parquet" in refusal("convert", first, tmp_path / "out.xlsx")
    first.write_bytes(before[:-200])
    assert "line 9001" in refusal("convert", first, second, "--force")
    assert (second.read_bytes() == before, len(list(tmp_path.iterdir()))) == (True, 2)


@pytest.mark.parametrize("flipped", [[], ["1.b", "4.a"], ["1.a", "1.b", "1.c"]])
def test_inspect_finds_rate_gaps_and_flipped_currents_and_its_draft_mends_them(tmp_path, flipped):
    feeder = sim.random_feeder(6, 1, three_phase=True, lateral_share=0, pv_share=0.5, unloaded_share=0)
    true = simulated(sim.Scenario(feeder, 20, rate_hz=30, nominal_hz=60))[np.r_[:100, 160:600]]
    true.v[:54, -1] = np.nan
    signs = np.where(np.isin(list(map(str, true.terminals)), flipped), -1, 1)
    path = save(
        to_table(Frames(true.time_s, true.terminals, true.v, signs * true.i)), tmp_path / "grid.parquet"
    )
    report = json.loads(invoke("inspect", path, "--json", "--draft", tmp_path / "map.csv").stdout)
    assert {
        each["terminal"]: each["current"] for each in report["terminals"] if each["current"]
    } == dict.fromkeys(flipped, "flipped")
    assert (report["source"], report["gaps"], report["terminals"][-1]["missing_share"]) == (
        "1",
        1,
        pytest.approx(0.1),
    )
    assert_same(read(path, channels=tmp_path / "map.csv"), true)
    text = invoke("inspect", path).stdout
    assert all(
        fact in text for fact in ("30 frames/s", "6 PMUs on abc", "2.033 s after 2026-01-01 12:00:03.300")
    )


def verdicts(*words):
    report = json.loads(invoke("inspect", *words, "--json").stdout)
    return {each["terminal"]: each["current"] for each in report["terminals"] if each["current"]}


def test_inspect_judges_the_sign_of_a_pmu_s_power_only_if_it_reads_an_injection(tmp_path):
    plant = circuits.as_built(circuits.TOWN.master, 1)
    at_load = next(meter for meter in plant.load_meters() if meter.bus == "13")
    meters, schedule = (*circuits.TOWN.meters, at_load), [circuits.ReversedCurrent(0, at_load.device, "b")]
    path = circuits.Simulation(plant, meters, 5, schedule).write(tmp_path / "town.parquet")
    places = (
        "--reference",
        circuits.TOWN.master,
        "--meters",
        circuits.write_meters(meters, tmp_path / "m.csv"),
    )
    assert verdicts(path) == {}
    assert "may read a line's flow" in invoke("inspect", path).stdout
    assert verdicts(path, *places) == {f"{at_load.device}.b": "generates or flipped"}


@pytest.mark.parametrize("flipped", [[], ["1"], ["4"]])
def test_a_regulator_that_lifts_the_loads_above_the_source_flips_no_current(tmp_path, flipped):
    true = simulated(sim.Scenario(sim.random_feeder(6, 1, pv_share=0, unloaded_share=0), 10))
    buses = [terminal.bus for terminal in true.terminals]
    ratios, signs = np.where(np.isin(buses, ["1"]), 1, 1.1), np.where(np.isin(buses, flipped), -1, 1)
    lifted = Frames(true.time_s, true.terminals, ratios * true.v, signs * true.i / ratios)
    assert verdicts(save(to_table(lifted), tmp_path / "grid.parquet")) == dict.fromkeys(flipped, "flipped")


def test_branch_currents_add_up_through_the_drafted_map(tmp_path):
    frames = measured(["Mill.a", "Mill.b", "Mill.c"])
    columns = connection_tester(frames)
    columns |= {
        "Mill Current9 Angle Feeder 2 IA": [90] * 100,
        "Mill Current9 Magnitude Feeder 2 IA": [3] * 100,
    }
    path = written(tmp_path, text_of(columns))
    assert "'Mill.a' has 2 currents" in refusal("identify", path)
    assert "'Mill.a' has 2 currents" in invoke("inspect", path, "--draft", tmp_path / "map.csv").stdout
    invoke("convert", path, tmp_path / "out.parquet", "--channels", tmp_path / "map.csv")
    frames.i[:, 0] += 3j
    assert_same(read(tmp_path / "out.parquet"), frames)


def test_replay_fills_an_archive_that_it_reads_again_and_its_output_exports(tmp_path):
    pandas = pytest.importorskip("pandas")
    feeder = sim.random_feeder(6, 1, ties=1)
    tie = feeder.ties[0].ends
    frames = simulated(sim.Scenario(feeder, 200, [sim.Switching(180, [tie])], rate_hz=10, noise=1e-5))
    path, folder = save(to_table(frames), tmp_path / "grid.parquet"), tmp_path / "archive"
    printed = invoke(
        "replay", path, "--json", "--grid", "a/b", "--archive", folder, "--archive-window-s", 200
    ).stdout
    kept = [
        line for kind in ("models", "events") for line in pandas.read_parquet(folder / "v1" / kind).message
    ]
    assert sorted(kept) == sorted(printed.splitlines())

    again = map(json.loads, invoke("replay", folder, "--json").stdout.splitlines())
    alarms = [message for message in again if message.get("kind") == "topology_change"]
    assert [set(pair) for alarm in alarms for pair in alarm["closed"]] == [set(tie)]

    messages = written(tmp_path, printed, "messages.json")
    invoke("export", messages, tmp_path / "lines.csv")
    assert len(pandas.read_csv(tmp_path / "lines.csv")) == 6
    assert "is read by this command" in refusal("export", messages, messages)
    assert "or give --format" in refusal("export", messages, tmp_path / "lines.txt")
