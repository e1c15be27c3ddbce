"""What users of an earlier release rely on is still there, and the files that it wrote still open."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from streamid import Event, Model
from tests.cli.test_commands import invoke
from tests.release.surface import PARTS

RELEASE = Path(__file__).with_name("0.1")
NAMES = json.loads((RELEASE / "names.json").read_text())


@pytest.mark.parametrize("part", NAMES)
def test_no_name_has_gone(part):
    assert NAMES[part]
    assert sorted(set(NAMES[part]) - set(PARTS[part]())) == []


def test_its_archive_replays_to_the_same_alarm_and_can_be_added_to(tmp_path):
    archive = shutil.copytree(RELEASE / "archive", tmp_path / "archive")
    printed = invoke("replay", RELEASE / "archive", "--grid", "north", "--json", "--archive", archive).stdout
    (alarm,) = [message for message in map(json.loads, printed.splitlines()) if message["type"] == "event"]
    pinned = json.loads((RELEASE / "events.jsonl").read_text())
    assert {name: alarm[name] for name in pinned} == pinned

    events, models = (
        pq.read_table(archive / "v1" / kind)["message"].to_pylist() for kind in ("events", "models")
    )
    assert [Event.model_validate_json(text).id for text in events] == [pinned["id"]]
    assert Model.model_validate_json(models[0]).grid == "north"


@pytest.mark.parametrize("suffix", [".csv", ".dss", ".m", ".json"])
def test_its_model_file_is_exported(tmp_path, suffix):
    output = (tmp_path / "grid").with_suffix(suffix)
    assert invoke("export", RELEASE / "model.json", output).exit_code == 0
    assert output.stat().st_size
    if suffix == ".csv":
        lines = Model.model_validate_json((RELEASE / "model.json").read_text()).lines
        assert len(output.read_text().splitlines()) == 1 + len(lines) == 5
