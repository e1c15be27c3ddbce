import os
import time

import numpy as np
import pytest

from streamid._core.errors import InputError, SettingsError
from streamid._core.frames import Frames
from streamid._core.messages import Event, Line, Model
from streamid._io.archive import journal, recorder
from streamid._io.archive.archiver import Archive
from streamid._io.archive.folders import frame_files
from streamid._io.archive.retention import Retention
from tests.files.test_recording import assert_same, read

pandas = pytest.importorskip("pandas")

START_S = 1_767_311_900  # 100 s before midnight
V, I_ = np.random.default_rng(0).normal(size=(2, 3000, 2, 2)) @ [1, 1j]
FRAMES = Frames.of(START_S + np.arange(3000) / 10, ["007", "=x"], V, I_)
LINE = Line(from_="007", to="=x", r_ohm=0.5, x_ohm=0.3, r_std_ohm=None, x_std_ohm=None)


def messages_of(frames, grid):
    """A model every 10 s, and a switching at 150 s that is decided 2 s later."""
    for time_s in frames.time_s[frames.time_s % 2 == 0].tolist():
        shared = {"grid": grid, "id": f"{grid}@{time_s}"}
        if time_s % 10 == 0:
            yield Model(**shared, method="m", time=time_s, status="ready", terminals=[], lines=[LINE])
        if time_s == START_S + 152:
            yield Event(
                **shared,
                kind="topology_change",
                time=time_s - 2,
                detected_at=time_s,
                closed=[("007", "=x")],
                summary="",
            )


def play(archive, frames=FRAMES, size=100, grid="north"):
    for start in range(0, len(frames), size):
        archive.add_frames(grid, frames[start : start + size])
        archive.add_messages(grid, [*messages_of(frames[start : start + size], grid), "metrics"])
    return archive


def assert_whole(folder):
    models, events = (pandas.read_parquet(folder / "v1" / kind) for kind in ("models", "events"))
    stored = [
        *map(Model.model_validate_json, models.message),
        *map(Event.model_validate_json, events.message),
    ]
    assert stored == sorted(messages_of(FRAMES, "north"), key=lambda message: message.type, reverse=True)
    assert_same(read(*frame_files(folder, "north")), FRAMES[1200:1821])


@pytest.mark.parametrize("size", [7, 100, 3000])
def test_pandas_reads_the_messages_and_the_frames_round_the_event(tmp_path, size):
    play(Archive(tmp_path), size=size).close()
    assert_whole(tmp_path)
    model, event = (pandas.read_parquet(tmp_path / "v1" / kind).iloc[0] for kind in ("models", "events"))
    assert (model.grid, model.time.timestamp(), model.lines[0]["from"]) == ("north", START_S, "007")
    assert (event.kind, list(event.closed[0])) == ("topology_change", ["007", "=x"])


@pytest.mark.parametrize("full_bytes", [1, 9000, 1 << 20])
@pytest.mark.parametrize(("crash", "checkpoint"), [(1600, 0), (1600, 1500), (2900, 900), (1600, 1400)])
def test_input_that_is_repeated_after_a_crash_is_kept_once(
    tmp_path, monkeypatch, full_bytes, crash, checkpoint
):
    monkeypatch.setattr(journal, "FULL_BYTES", full_bytes)
    play(Archive(tmp_path), FRAMES[:crash])
    play(Archive(tmp_path), FRAMES[checkpoint:], size=370).close()
    assert_whole(tmp_path)


def test_any_grid_name_stays_inside_and_apart(tmp_path):
    names = ["../..", "/etc", "a", "A", "CON", ".", "_x", "007", "Süd" * 60, "名"]
    archive = Archive(tmp_path / "archive")
    for name in names:
        play(archive, FRAMES[1500:1530], grid=name)
    assert [path.name for path in tmp_path.iterdir()] == ["archive"]
    assert len({path.name.lower() for path in (tmp_path / "archive/v1/frames").iterdir()}) == len(names)
    assert sorted(pandas.read_parquet(tmp_path / "archive/v1/events").grid) == sorted(names)
    with pytest.raises(InputError, match="no frames of grid 'default'; give --grid"):
        frame_files(tmp_path / "archive", "default")


def test_old_files_go_and_nobody_else_s(tmp_path):
    play(Archive(tmp_path)).close()
    yesterday, today = sorted((tmp_path / "v1/models").glob("*/*"))
    notes, abandoned = yesterday.with_name("notes.parquet"), yesterday.with_name(".1.unfinished")
    for path in (yesterday, notes, abandoned):
        path.touch()
        os.utime(path, (0, time.time() - 2.1 * 86_400))
    Archive(tmp_path, Retention(days=2))
    assert set(today.parent.iterdir()) == {today, notes}


def test_the_size_is_limited_while_it_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "FULL_BYTES", 1)
    play(Archive(tmp_path, Retention(mb=0.06)))
    assert 30_000 < sum(path.stat().st_size for path in tmp_path.rglob("*.parquet")) <= 60_000
    assert pandas.read_parquet(tmp_path / "v1/models").time.max().timestamp() == START_S + 290


def test_a_window_that_is_larger_than_the_memory_is_still_whole_after_its_event(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_HELD_BYTES", 64 * 100)
    play(Archive(tmp_path), size=10).close()
    assert_same(read(*frame_files(tmp_path, "north")), FRAMES[1430:1821])


def test_a_damaged_file_is_put_aside(tmp_path):
    play(Archive(tmp_path), FRAMES[:500])
    (path,) = (tmp_path / "v1/models").glob("*/*")
    path.write_bytes(path.read_bytes()[:100])
    play(Archive(tmp_path)).close()
    assert_whole(tmp_path)


@pytest.mark.parametrize("days", [0, -1, np.nan, np.inf])
def test_a_retention_that_is_no_limit_is_refused(days):
    with pytest.raises(SettingsError, match="archive_days"):
        Retention(days=days)
