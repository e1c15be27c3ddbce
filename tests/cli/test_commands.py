import json
import os
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._core.frames import Frames
from streamid._io.decoding.table import to_table

COMMAND = [sys.executable, "-m", "streamid"]
FIELD_DATA = Path(__file__).parents[3] / "shared/field-data/lbnl-upmu"
START_S = 1_767_225_600
LINES_OHM = {("1", "2"): 0.5 + 0.3j, ("2", "Süd"): 0.8 + 0.4j}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Ten minutes of three buses in a row, with one reading lost."""
    rng, rows = np.random.default_rng(0), 6000
    loads = -20 + 5j + np.repeat(rng.normal(0, 4, (rows // 20, 2, 2)) @ [1, 1j], 20, axis=0)
    near, far = LINES_OHM.values()
    middle = 7000 + near * loads.sum(axis=1)
    v = np.column_stack([np.full(rows, 7000), middle, middle + far * loads[:, 1]])
    i = np.column_stack([-loads.sum(axis=1), loads])
    v, i = np.array([v, i]) * (1 + rng.normal(0, 1e-5, (2, rows, 3, 2)) @ [1, 1j])
    v[100, 1] = np.nan
    path = tmp_path_factory.mktemp("recording") / "grid.parquet"
    pq.write_table(to_table(Frames.of(START_S + np.arange(rows) / 10, ["1", "2", "Süd"], v, i)), path)
    return path


def invoke(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def run(*words, **variables):
    return subprocess.run([*COMMAND, *words], capture_output=True, env=os.environ | variables)


def test_identify_finds_the_lines_and_warns_on_standard_error(recording):
    result = invoke("identify", recording, "--json", "--grid", "north")
    model = json.loads(result.stdout)
    found = {tuple(sorted((x["from"], x["to"]))): complex(x["r_ohm"], x["x_ohm"]) for x in model["lines"]}
    assert found == pytest.approx(LINES_OHM, rel=0.02)
    assert (model["grid"], model["time"]) == ("north", START_S + 599.9)
    assert result.stderr == f"warning: {recording}: 1 of 18,000 readings are missing\n"


def test_replay_follows_the_configuration_and_flags_overrule_it(recording, tmp_path):
    (tmp_path / "streamid.toml").write_text('method = "impedance"\n[grids.north]\nrefresh_s = 100\n')
    options = ["--config", tmp_path / "streamid.toml", "--grid", "north", "--method", "WCWF"]
    messages = list(map(json.loads, invoke("replay", recording, "--json", *options).stdout.splitlines()))
    models = [message for message in messages if message["type"] == "model"]
    assert {model["method"] for model in models} == {"wcwf"}
    assert [model["time"] - START_S for model in models] == pytest.approx(range(100, 700, 100), abs=1)


@pytest.mark.parametrize("command", ["identify", "replay"])
def test_the_text_has_the_lines_and_the_differences_from_the_records(recording, tmp_path, command):
    (tmp_path / "lines.csv").write_text("from;to;name\n1;2;Mill lane\n1;Süd;Old tie\n", "utf-8")
    text = invoke(command, recording, "--reference", tmp_path / "lines.csv").stdout
    assert "Grid default at 2026-01-01 00:09:59.900 UTC" in text
    row = next(line for line in text.splitlines() if line.endswith("Mill lane")).split()
    assert (float(row[2]), float(row[5])) == pytest.approx((0.5, 0.3), rel=0.02)
    assert "Old tie" in text.partition("Differences from the records")[2]


@pytest.mark.skipif(not FIELD_DATA.is_dir(), reason="the field recordings are not here")
def test_real_micro_pmus_need_no_option():
    (line,) = json.loads(invoke("identify", *FIELD_DATA.glob("*/*.csv"), "--json").stdout)["lines"]
    assert 0.014 < line["r_ohm"] < 0.022
    assert line["r_std_ohm"] < 0.004


def test_the_version_comes_without_loading_arrow_or_kafka():
    done = run("--version", PYTHONPROFILEIMPORTTIME="1")
    assert done.stdout.decode() == f"streamid {version('streamid')}\n"
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert "typer" in loaded
    assert loaded.isdisjoint({"pyarrow", "aiokafka", "aiohttp"})


def test_bad_input_is_one_message(tmp_path):
    (tmp_path / "grid.csv").write_text("time,1_v_mag,1_v_ang,1_i_mag,1_i_ang\n1767225600,1.5,0,x,90\n")
    done = run("identify", tmp_path / "grid.csv", "--json")
    message = f"error: {tmp_path / 'grid.csv'}: line 2, column '1_i_mag': 'x' is not a number\n"
    assert (done.returncode, done.stdout, done.stderr.decode()) == (1, b"", message)


def test_a_terminal_without_unicode_still_gets_the_model(recording):
    assert rb"S\xfcd" in run("identify", recording, PYTHONIOENCODING="ascii").stdout
    assert (
        "Süd"
        in json.loads(run("identify", recording, "--json", PYTHONIOENCODING="ascii").stdout)["terminals"]
    )


@pytest.mark.parametrize("ending", ["closed pipe", "interrupt"])
def test_being_stopped_is_quiet(recording, ending, tmp_path):
    pq.write_table(pq.read_table(recording).slice(0, 1000), tmp_path / "short.parquet")
    # A model per second is far more than a pipe holds, so the command cannot finish first.
    with subprocess.Popen(
        [*COMMAND, "replay", tmp_path / "short.parquet", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"STREAMID_REFRESH_S": "1"},
        # A background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert json.loads(process.stdout.readline())["type"] == "model"
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() == (130 if ending == "interrupt" else 1)
