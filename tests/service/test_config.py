import os
from pathlib import Path

import pytest

from streamid._core.errors import SettingsError
from streamid._core.settings import Settings
from streamid._service.configuration.config import Config, load_config

TEXT = """\
version = 1
refresh_s = 5
wait_s = 0.25
reference = "all.csv"
reduce_to = { ends = [1, 18] }

[grids."Süd"]
refresh_s = 2
source = 650
reference = "records/south.csv"
"""


@pytest.fixture(autouse=True)
def _no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("STREAMID_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "streamid.toml"
    path.write_text(TEXT, encoding="utf-8")
    return path


def test_nothing_has_to_be_set():
    config = load_config(None)
    assert config.settings_for("any") == Settings()
    assert config.reference_for("any") is None
    assert config.http.startswith("127.0.0.1:")


def test_a_grid_overrides_only_what_it_names(file):
    config = load_config(file)
    assert config.settings_for("Süd") == Settings(refresh_s=2, source="650", reduce_to={"ends": ("1", "18")})
    assert config.settings_for("other") == Settings(refresh_s=5, reduce_to={"ends": ("1", "18")})
    assert config.reference_for("Süd") == file.parent / "records/south.csv"
    assert config.reference_for("other") == file.parent / "all.csv"


def test_files_are_relative_to_the_configuration(file):
    names = ["http_token_file", "http_cert_file", "http_key_file", "kafka_ca_file", "archive"]
    file.write_text("".join(f'{name} = "own/{name}"\n' for name in names))
    config = load_config(file)
    assert [getattr(config, name) for name in names] == [file.parent / "own" / name for name in names]


def test_a_method_may_be_written_in_any_case(file, monkeypatch):
    file.write_text('[grids.north]\nmethod = "Least-Squares"')
    monkeypatch.setenv("STREAMID_METHOD", "WCWF")
    config = load_config(file)
    assert [config.settings_for(grid).method for grid in ("north", "other")] == ["least-squares", "wcwf"]


def test_variables_beat_the_file_and_flags_beat_both(file, monkeypatch):
    monkeypatch.setenv("STREAMID_WAIT_S", "3")
    monkeypatch.setenv("STREAMID_REFRESH_S", "20")
    monkeypatch.setenv("STREAMID_REDUCE_TO", '{"head": ["1", "2"]}')
    monkeypatch.setenv("STREAMID_TEST_KAFKA", "127.0.0.1:1")
    config = load_config(file, refresh_s=30, wait_s=None, reference=Path("here.csv"))
    assert config.wait_s == 3
    assert config.settings_for("Süd") == Settings(refresh_s=30, source="650", reduce_to={"head": ("1", "2")})
    assert config.reference_for("Süd") == Path("here.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_read_alike(file, encoding):
    expected = load_config(file)
    file.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_config(file) == expected


def test_every_problem_is_named_with_its_place(file, monkeypatch):
    file.write_text('refresh = 5\nwait_s = true\n[grids.north]\nmethod = "guess"\ngroup = "a"\n')
    monkeypatch.setenv("STREAMID_MAX_GRIDS", "0")
    monkeypatch.setenv("STREAMID_REDUCE_TO", "1,2")
    with pytest.raises(SettingsError) as caught:
        load_config(file, http="8080")
    problems = str(caught.value).splitlines()
    expected = [
        f"{file}: refresh: there is no such setting; did you mean refresh_s?",
        f"{file}: wait_s: this setting is not a switch",
        f"{file}: grids.north.method: it should be 'likelihood'",
        f"{file}: grids.north.group: this is a setting of the whole service",
        "STREAMID_MAX_GRIDS: it should be greater than or equal to 1",
        "STREAMID_REDUCE_TO: it should be a table",
        "--http: it should be HOST:PORT",
    ]
    assert len(problems) == len(expected)
    assert [start for start in expected if not any(problem.startswith(start) for problem in problems)] == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"version = 2\nfuture = 1", "format 2 is newer"),
        (b"wait_s = 1\nwait_s 2", "not valid TOML.*line 2"),
        (b'wait_s = 1\nsource = "S\xfcd"', "line 2 is not UTF-8"),
        (b"archive_mb = 0", "archive_mb: it should be greater than 0"),
        (None, "cannot be read"),
    ],
)
def test_an_unusable_file_is_refused(tmp_path, content, cause):
    path = tmp_path / "bad.toml"
    if content:
        path.write_bytes(content)
    with pytest.raises(SettingsError, match=f"bad.toml: .*{cause}"):
        load_config(path)


def test_the_manual_lists_every_setting():
    docs = Path(__file__).parents[2] / "docs"
    manual = "".join(page.read_text(encoding="utf-8") for page in docs.glob("*.md"))
    assert [name for name in Config.model_fields if f"`{name}`" not in manual] == []


def test_a_whole_model_or_a_meters_file_chooses_the_method_records(file):
    tables = {
        "dss": 'reference = "Master.DSS"',
        "cim": 'reference = "feeder.xml"',
        "placed": 'meters = "meters.csv"',
        "named": 'reference = "Master.DSS"\nmethod = "likelihood"',
    }
    file.write_text(TEXT + "".join(f"[grids.{grid}]\n{text}\n" for grid, text in tables.items()), "utf-8")
    config = load_config(file)
    assert [grid for grid in ("any", *tables) if config.settings_for(grid).method == "records"] == [*tables][
        :3
    ]
    assert (config.meters_for("placed"), config.meters_for("any")) == (file.parent / "meters.csv", None)
    assert load_config(file, method="lasso").settings_for("dss").method == "lasso"


def test_meters_and_the_method_records_need_a_reference(file):
    for flag in ({"meters": Path("meters.csv")}, {"method": "records"}):
        with pytest.raises(SettingsError, match=f"^--{next(iter(flag))}: .* needs the utility's model"):
            load_config(None, **flag)
    file.write_text('[grids.north]\nmeters = "meters.csv"\n')
    with pytest.raises(SettingsError, match=r"grids\.north\.meters: a meters file needs"):
        load_config(file)
