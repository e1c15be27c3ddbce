import json
import shutil
import sys

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from streamid import InputError, SettingsError
from streamid._cli.app import app
from streamid._core.settings import Method


def invoke(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def entries(*words):
    return {entry["method"]: entry for entry in json.loads(invoke("compare", *words, "--json"))["methods"]}


def simulated(folder, *options):
    path = folder / "grid.parquet"
    invoke("simulate", path, "--feeder", 5, "--mean-of", 3000, "--seconds", 12000, *options)
    return path


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("recording"))


@pytest.fixture
def truth(recording):
    return json.loads(recording.with_suffix(".truth.json").read_text())


def test_every_method_is_scored_against_the_truth_beside_the_recording(recording):
    found = entries(recording)
    assert set(found) == set(Method) - {Method.RECORDS}
    biased = found.pop("spectral-map")
    for entry in found.values():
        assert (entry["reason"], entry["jaccard"], entry["lines"]) == (None, 1, 4)
        assert 0 < entry["error"] < 0.02 < biased["error"]
        assert 0 < entry["unexplained"] < biased["unexplained"]
        assert entry["time_s"] >= 0
    assert "given the true lines" in found["structured-tls"]["notes"][0]


def test_a_truth_is_matched_by_name_and_not_by_order(recording, truth, tmp_path):
    matrix = truth["admittance"]
    truth["terminals"].reverse()
    matrix |= {name: [4 - index for index in matrix[name]] for name in ("row", "col")}
    matrix |= {name: [2 * entry for entry in matrix[name]] for name in ("g_s", "b_s")}
    del truth["lines"][-1]
    (tmp_path / "other.json").write_text(json.dumps(truth))
    found = entries(recording, "--truth", tmp_path / "other.json", "--method", "likelihood")
    assert list(found) == ["likelihood"]
    assert found["likelihood"]["error"] == pytest.approx(0.5, abs=0.005)
    assert found["likelihood"]["jaccard"] == 0.75


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_truth_may_be_saved_as_windows_saves_it(recording, truth, tmp_path, encoding):
    (tmp_path / "saved.json").write_text(json.dumps(truth, indent=2), encoding, newline="\r\n")
    found = entries(recording, "--truth", tmp_path / "saved.json", "--method", "likelihood")
    assert found["likelihood"]["error"] < 0.02
    assert found["likelihood"]["jaccard"] == 1


def test_voltages_between_phases_are_read_as_the_other_commands_read_them(recording):
    found = entries(recording, "--method", "likelihood", "--voltage", "line", "--time-zone", "Europe/Berlin")
    assert found["likelihood"]["error"] == pytest.approx(3**0.5 - 1, abs=0.01)


def test_without_a_truth_the_table_has_no_errors_and_says_what_does_not_apply(recording, tmp_path):
    alone = shutil.copy(recording, tmp_path)
    lines = invoke("compare", alone, "--method", "lasso", "--method", "structured-tls").splitlines()
    assert " ".join(lines[2].split()) == "Method Time (s) Unexplained (%) Lines Junctions"
    assert [line.split()[0] for line in lines[3:5]] == ["likelihood", "lasso"]
    assert lines[lines.index("No estimate") + 1].startswith("  structured-tls: It needs the topology")


def test_smart_meters_are_left_to_the_methods_that_take_them(tmp_path):
    found = entries(simulated(tmp_path, "--smart-meters"))
    assert found["recursive-grouping"]["jaccard"] == found["patopa"]["jaccard"] == 1
    assert found["lasso"]["reason"].startswith("It needs phasors")
    assert found["lasso"]["error"] is None


def test_a_recording_too_short_for_any_method_gives_reasons_and_an_empty_chart(recording, tmp_path):
    pq.write_table(pq.read_table(recording)[:3], tmp_path / "short.parquet")
    text = invoke("compare", tmp_path / "short.parquet", "--plot", tmp_path / "chart.pdf")
    assert "Too little data" in text
    assert "Time (s)" not in text
    assert (tmp_path / "chart.pdf").read_bytes().startswith(b"%PDF")


def test_the_chart_has_each_method_and_figure(recording, tmp_path):
    invoke("compare", recording, "--method", "wcwf", "--plot", tmp_path / "chart.svg")
    chart = (tmp_path / "chart.svg").read_text()
    assert all(words in chart for words in ("likelihood", "wcwf", "Error of Y", "Jaccard", "Processor time"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("chart.txt", "must end in one of"),
        ("nowhere/chart.png", "no folder"),
        ("chart.png", "needs matplotlib"),
    ],
)
def test_a_chart_that_cannot_be_saved_is_refused_before_the_recording_is_opened(
    tmp_path, monkeypatch, name, message
):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SettingsError, match=message):
        invoke("compare", tmp_path / "missing.parquet", "--plot", tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "not a true model: Invalid JSON"),
        ({"lines": [{"to": "1"}]}, r"lines\.0\.from: Field required"),
        ({"terminals": ["1", "2"]}, "not one of the 2 terminals"),
        ({"terminals": ["1", "2", "3", "4", "x"]}, "the recording has terminal 5"),
        ({"terminals": ["1", "2", "3", "4", "4"]}, "4 is there more than once"),
        ({"admittance": {"row": [0]}}, "differ in length"),
        ({"admittance": {"row": [0], "col": [0], "g_s": [1e300], "b_s": [0]}}, "too large"),
        ({"admittance": {}}, "joins none"),
    ],
)
def test_a_bad_truth_is_refused_by_name(recording, truth, tmp_path, change, message):
    (tmp_path / "bad.json").write_text(json.dumps(truth | change) if change else "time,bus")
    with pytest.raises(InputError, match=rf"bad\.json: .*{message}"):
        invoke("compare", recording, "--truth", tmp_path / "bad.json")
