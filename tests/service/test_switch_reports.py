"""Switch reports on their way through files, partitions, crashes and Kafka."""

import json
import re
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from streamid_sim import circuits

from streamid._core.errors import InputError
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._io.decoding.batches import decode_batch
from streamid._io.decoding.table import to_table
from streamid._io.switching.report_file import read_reports
from streamid._io.switching.report_records import decode_report, encode_report
from streamid._io.text.read_options import ReadOptions
from streamid._service.reports import Rejection
from streamid._service.scheduling.relayed import Origin, Relayed
from tests.records.grids import records_of
from tests.service import hamlet
from tests.service.hamlet import START_S, report
from tests.service.harness import streamid, until
from tests.service.partition import Partition

KEY = hamlet.GRID.encode()
SETTINGS = {"method": "records", "switch_reports": True, "report_grace_s": 8}
# The capacitor's report comes late. The switch is said to be closed still, after it has opened.
REPORTS = [(61, "CAP", "off", 64.5), (84, "Line.Sw_End", "closed", 84.5)]
STORY = [
    ("topology_change", False),
    ("switching_confirmed", None),
    ("topology_change", False),
    ("switching_unreported", None),
    ("report_contradicted", None),
]


def story(events):
    return [(event["kind"], event["expected"]) for event in events if event["kind"] != "regulator_step"]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The command's arguments, and the events that it printed."""
    folder = tmp_path_factory.mktemp("replay")
    tables = [to_table(decode_batch(batch)) for batch in hamlet.batches()]
    pq.write_table(pa.concat_tables(tables), folder / "pmus.parquet")
    rows = [f"{START_S + at},{name},{state},{START_S + known}" for at, name, state, known in REPORTS]
    (folder / "scada.csv").write_text("\n".join(["time,switch,state,received", *rows]))
    arguments = [folder / "pmus.parquet", "--switch-states", folder / "scada.csv", "--grid", hamlet.GRID]
    arguments += ["--config", hamlet.config_file(folder)]
    done = streamid("replay", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return arguments, [one for one in map(json.loads, done.stdout.splitlines()) if one["type"] == "event"]


def test_replay_confirms_misses_and_contradicts(replayed):
    _, events = replayed
    assert story(events) == STORY
    *_, alarm, unreported, contradicted = (one for one in events if one["kind"] != "regulator_step")
    assert unreported["refers_to"] == alarm["id"]
    assert unreported["detected_at"] == pytest.approx(alarm["detected_at"] + 8, abs=0.021)
    assert (contradicted["cause"], contradicted["buses"]) == ("found_open", ["6", "7"])


def test_crashes_and_repeated_reports_change_no_event_of_replay(replayed):
    records = records_of(circuits.HAMLET.master, circuits.HAMLET.meters)
    partition = Partition(reference=records, checkpoint_s=6, **SETTINGS)
    for second, batch in enumerate(hamlet.batches()):
        due = [
            report(at, name, state, received=known)
            for at, name, state, known in REPORTS
            if int(known) == second
        ]
        partition.send([*((KEY, Relayed(one).value) for one in due * 2), (KEY, batch)])
        if second in (62, 64, 77, 88):
            partition.restart(records, checkpoint_s=6, **SETTINGS)
    partition.fall_silent()
    *events, _ = partition.published[hamlet.GRID, "event"]
    # A recording holds magnitudes and angles, so its last digits differ.
    kept = ("id", "kind", "time", "detected_at", "names", "expected", "refers_to")
    assert [[one[name] for name in kept] for one in events] == [
        [one[name] for name in kept] for one in replayed[1]
    ]
    figures = partition.service_status.grids[hamlet.GRID].figures
    assert (figures["streamid_unexpected_changes_total"], figures["streamid_contradicted_reports"]) == (2, 1)


def test_feed_gives_replays_events_and_a_report_follows_its_grid_to_any_partition(replayed, site):
    arguments, events = replayed
    service = site.start("--config", arguments[-1], stale_s=2).ready()
    site.feed(*arguments)
    until(lambda: any(one["kind"] == "stream_stale" for one in service.logged("event")), "the stream's end")
    assert site.messages("events")[:-1] == events
    (usual,) = {record.partition for record in site.records("phasors")}
    site.send([(KEY, b'{"command": "forget"}')])
    site.send([(KEY, hamlet.batches()[0])], partition=1 - usual)
    until(lambda: len(service.logged("new grid")) == 2, "the grid's move")
    site.wait_for_commit(len(site.records("phasors")))
    ((partition, offset),) = site.send([(KEY, report(1, "sw_ned", "open"))], "switching")
    (rejected,) = until(lambda: site.messages("rejected", hamlet.GRID), "the rejection")
    assert (rejected["topic"], rejected["partition"], rejected["offset"]) == (
        f"{site.prefix}.switching",
        partition,
        offset,
    )
    assert rejected["reason"] == "the records have no switch, line or capacitor 'sw_ned'"
    assert [record.partition for record in site.records("phasors") if b"sw_ned" in record.value] == [
        1 - usual
    ]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"", "not valid JSON"),
        (b"[" * 2000, "not valid JSON"),
        (b"[]", "a JSON object"),
        (b'{"switch": "tie"}', "no time and no state"),
        (report(0, "tie", 1), "open or closed, not 1"),
        (report(1e12, "tie", "open"), "Unix seconds"),
        (report(9, "tie", "open", until=8), "ends .* before it starts"),
        (report(0, "x" * 5000, "open"), "at most 2048 bytes"),
        (report(0, "d9", "open"), "no switch, line or capacitor 'd9'"),
        (report(0, "f12", "open")[:-1] + b', "phases": "a"}', "has no phase a"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_report_is_rejected_with_its_cause_and_starts_no_grid(value, cause):
    partition = Partition(reference=records_of(circuits.HAMLET.master, ()), **SETTINGS)
    partition.send([(KEY, Relayed(value, Origin(3, 17, len(value))).value)])
    (rejection,) = partition.outputs
    assert isinstance(rejection, Rejection)
    assert (rejection.topic, rejection.offset, rejection.size_bytes) == ("streamid.switching", 17, len(value))
    assert re.search(cause, rejection.reason)
    assert not partition.fleet.pipelines


def test_a_grid_that_takes_no_reports_says_so():
    partition = Partition()
    partition.send([(KEY, Relayed(report(0, "tie", "open")).value)])
    assert [one.reason for one in partition.outputs] == ["the setting switch_reports is off for this grid"]


def test_a_spreadsheets_file_in_local_time(tmp_path):
    path = tmp_path / "plan.csv"
    path.write_text(
        "Start;Switch;Status;End;Phases\n01.01.2026 13:00;Süd 7;OPEN;01.01.2026 14:00;A, C\n", "utf-16"
    )
    (plan,) = read_reports(path, ReadOptions(time_zone=ZoneInfo("Europe/Berlin")))
    assert (
        plan
        == SwitchReport("Süd 7", False, START_S, START_S + 3600, None, "ac")
        == decode_report(encode_report(plan))
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,switch,state\n46023.5,tie,open", "line 2, column 'time': .* neither a date"),
        ("time,switch,state\n2026-01-01 12:00,tie,1", "line 2: state should be open or closed"),
        ("time,switch,state,untill\n2026-01-01 12:00,tie,open,", "did you mean until"),
        ("time,switch,state\n2026-10-25 02:30,tie,open", "the clocks changed"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, cause):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv: .*{cause}"):
        read_reports(tmp_path / "bad.csv", ReadOptions(time_zone=ZoneInfo("Europe/Berlin")))
