"""`streamid simulate` and the files that it writes."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import streamid_sim as sim
import typer
from typer.testing import CliRunner

from streamid._cli.commands.simulate import simulate
from streamid._core.errors import InputError

READERS = {
    "parquet": pyarrow.parquet.read_table,
    "arrow": lambda path: pa.ipc.open_file(path).read_all(),
    "csv": pyarrow.csv.read_csv,
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    app.command()(simulate)

    def invoke(words):
        result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


def phasors(table, terminals, quantity):
    stems = [f"{bus}_{quantity}{phase}" for bus, _, phase in (name.partition(".") for name in terminals)]
    magnitude, angle = (
        np.array([table[f"{stem}_{part}"].to_numpy() for stem in stems]) for part in ("mag", "ang")
    )
    return (magnitude * np.exp(1j * np.deg2rad(angle))).T


def matrix(entries, size):
    admittance = np.zeros((size, size), complex)
    admittance[entries["row"], entries["col"]] = np.array(entries["g_s"]) + 1j * np.array(entries["b_s"])
    return admittance


@pytest.mark.parametrize("suffix", READERS)
def test_the_file_holds_the_recording(run, suffix):
    summary = json.loads(
        run(f"out.{suffix} --feeder ieee13 --seconds 2 --seed 3 --event silent:1:611 --json")
    )
    assert summary == {"recording": f"out.{suffix}", "truth": "out.truth.json", "rows": 100}
    expected = sim.simulate(sim.Scenario(sim.load_feeder("ieee13"), 2, [sim.SilentDevice(1, "611")]), 3)
    table = READERS[suffix](f"out.{suffix}")
    np.testing.assert_allclose(phasors(table, expected.terminals, "v"), expected.v, rtol=1e-12)
    np.testing.assert_allclose(phasors(table, expected.terminals, "i"), expected.i, rtol=1e-12)
    assert [time.timestamp() for time in table["time"].to_pylist()] == pytest.approx(
        expected.time_s, abs=1e-6
    )
    assert table["611_vc_mag"].null_count == 50


def test_the_true_model_explains_the_file(run, tmp_path):
    assert "18-33" in run("--seconds 2 --noise 0 --field --switch 1:9-15,14-15")
    truth = json.loads((tmp_path / "simulated.truth.json").read_text())
    table = READERS["parquet"]("simulated.parquet")
    gains = [
        (1 + each["ratio_error_percent"] / 100) * np.exp(1j * np.deg2rad(each["angle_error_deg"]))
        for each in truth["calibration"]
    ]
    v, i = (
        phasors(table, truth["terminals"], "v") / gains[::2],
        phasors(table, truth["terminals"], "i") / gains[1::2],
    )
    for network, rows in ((truth["history"][0], slice(50)), (truth, slice(50, None))):
        np.testing.assert_allclose(v[rows] @ matrix(network["admittance"], 33).T, i[rows], atol=1e-7)
    assert {"from": "9", "to": "15", "r_ohm": 2.0, "x_ohm": 2.0} in truth["lines"]
    assert truth["history"][1]["time"] - truth["history"][0]["time"] == 1


def test_smart_meters_on_a_random_feeder(run):
    run("out.csv --feeder 8 --ties 1 --metered 1,8 --smart-meters --mean-of 45000 --seconds 864000")
    table = READERS["csv"]("out.csv")
    assert table.column_names == ["time", "1_v_mag", "1_p", "1_q", "8_v_mag", "8_p", "8_q"]
    assert len(table) == 960
    drawn_va = -np.mean(table["8_p"].to_numpy() + 1j * table["8_q"].to_numpy())
    assert drawn_va == pytest.approx(sim.random_feeder(8, ties=1).loads_va["8"], rel=0.02)


def test_every_kind_of_event(run, tmp_path):
    events = {
        "capacitor:1:675": "CapacitorSwitching",
        "drift:2-2.5:632-633": "ImpedanceDrift",
        "freeze:3-4:680": "FrozenValue",
        "fuse:4-5:632-645.b": "BlownFuse",
        "gain:5:671.a": "GainJump",
        "outage:6-7": "Outage",
        "regulator:7:650-632": "RegulatorStep",
        "sag:8-8.2": "VoltageSag",
        "short:9-9.1:675.c": "ShortCircuit",
        "slip:9.5:684": "ClockSlip",
    }
    assert "450 rows" in run("--feeder ieee13 --seconds 10 " + " ".join(f"--event {each}" for each in events))
    truth = json.loads((tmp_path / "simulated.truth.json").read_text())
    assert [each["kind"] for each in truth["schedule"]] == list(events.values())
    assert [each["terminal"] for each in truth["shunts"]] == ["675.a", "675.b", "675.c"]
    assert ["645.b", "646.b"] in [each["unsupplied"] for each in truth["history"]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("out.xlsx", "out.xlsx: the name must end in"),
        ("missing/out.csv", "folder missing does not exist"),
        ("out.csv --truth out.csv", "different files"),
        ("--feeder ieee34", "no feeder 'ieee34'"),
        ("--ties 2", "--ties: only for a random feeder"),
        ("--seconds nan", "seconds must be a finite number"),
        ("--seed -1", "seed must not be negative"),
        ("--noise -1", "noise must not be negative"),
        ("--metered 1,99", "bus 99"),
        ("--switch 18-33", "write the second and the lines"),
        ("--switch 5:18", "'18' is not a line"),
        ("--switch 5:18-32", "no line 18-32"),
        ("--switch 600:18-33", "raise --seconds"),
        ("--event storm:5:3", "the kinds are"),
        ("--event slip:5", "needs a place"),
        ("--event slip:5-4:3", "before it ends"),
        ("--event fuse:5:2-3.a", "no phase 'a'"),
        ("--seconds 1 --event outage:0", "no rows"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(run, tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        run(words)
    assert not list(tmp_path.iterdir())
