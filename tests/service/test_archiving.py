"""The archive beside the service's grids."""

import json

import pyarrow.parquet as pq
import pytest

from tests.service.partition import Partition
from tests.service.runs import RATE_HZ, stream, undisturbed

NORTH = stream(("north",))[:60]


def archived(folder, kind):
    return [json.loads(message) for message in pq.read_table(folder / "v1" / kind)["message"].to_pylist()]


def test_recoveries_archive_nothing_twice_and_complete_an_alarms_frames(tmp_path):
    settings = {"archive": tmp_path, "archive_window_s": 8, "checkpoint_s": 3600}
    partition = Partition(**settings)
    for start, stop in [(0, 20), (20, 43), (43, 60)]:  # the second crash is 3 s after the switching
        partition.send(NORTH[start:stop])
        partition.restart(**settings)
        assert partition.replayed > 10
    expected = undisturbed(NORTH)
    assert archived(tmp_path, "models") == expected["north", "model"]
    (alarm,) = archived(tmp_path, "events")
    assert [alarm] == expected["north", "event"]
    times = pq.read_table(tmp_path / "v1/frames")["time"].to_pylist()
    assert len(set(times)) == len(times)
    assert len(times) == pytest.approx((16 + alarm["detected_at"] - alarm["time"]) * RATE_HZ, abs=2)


def test_a_grid_that_is_handed_over_has_its_open_window_written(tmp_path):
    partition = Partition(archive=tmp_path)
    partition.send(NORTH[:50])
    before = len(pq.read_table(tmp_path / "v1/frames"))
    partition.shard.close()
    assert len(pq.read_table(tmp_path / "v1/frames")) > before + 10 * RATE_HZ


@pytest.mark.parametrize("blocked", ["archive", "archive/v1/models"])
def test_a_disk_that_refuses_costs_no_message_and_is_tried_again(tmp_path, blocked):
    obstacle = tmp_path / blocked
    obstacle.parent.mkdir(parents=True, exist_ok=True)
    obstacle.write_text("a file, where a folder should be")
    partition = Partition(archive=tmp_path / "archive")
    partition.send(NORTH[:30])
    assert partition.service_status.figures["streamid_archive_failures_total"] >= 5
    obstacle.unlink()
    partition.send(NORTH[30:])
    assert partition.published == undisturbed(NORTH)
    assert archived(tmp_path / "archive", "models")[-1] == partition.published["north", "model"][-1]
