"""What the observer collects, as it comes out on /metrics."""

import gc
import time
import tracemalloc

import numpy as np
import pytest
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families

from streamid._core.messages import Difference, EventKind
from streamid._service.metrics import exposition as metrics
from streamid._service.metrics.figures import PROCESS_MEANINGS
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import START_S, Grid, event, line, model, steady_frames
from tests.monitoring.tools import ROOT, passes, program

CHAIN = [("1", "2"), ("2", "3")]


@pytest.fixture
def service_status():
    return ServiceStatus()


@pytest.fixture
def grid(service_status):
    return Grid(service_status)


def exposition(service_status, detail=True):
    return metrics.exposition(service_status, detail=detail)[0].decode()


def series(service_status, name, *labels, detail=True):
    families = text_string_to_metric_families(exposition(service_status, detail))
    samples = [s for family in families for s in family.samples if s.name == f"streamid_{name}"]
    found = {tuple(sample.labels[label] for label in labels): sample.value for sample in samples}
    assert len(found) == len(samples)
    return found


@pytest.mark.parametrize("rows", [1, 7, 500])
def test_age_and_completeness_are_those_of_each_meters_worst_phase(service_status, grid, rows):
    frames = steady_frames(["1.a", "1.b", "2.a", "2.b", "3.a"], np.arange(500) / 50)
    frames.i[100:150, 1] = np.nan
    frames.v[400:, 2] = np.nan
    for start in range(0, 500, rows):
        before_s = time.monotonic()
        grid.push(frames[start : start + rows])
    grid.publish()
    completeness = series(service_status, "pmu_completeness_ratio", "bus")
    assert completeness == pytest.approx({("1",): 0.9, ("2",): 0.8, ("3",): 1.0})
    time.sleep(0.05)
    ages_s = series(service_status, "pmu_data_age_seconds", "bus")
    assert 0.05 <= ages_s["1",] == ages_s["3",] <= time.monotonic() - before_s + 0.001
    assert ages_s["2",] - ages_s["1",] == pytest.approx(2.0, abs=0.002)


def test_old_gaps_are_forgotten_and_meters_may_come_and_go(service_status, grid):
    gappy = steady_frames(["1", "2"], np.arange(100) / 10)
    gappy.v[:50, 0] = np.nan
    grid.push(gappy)
    for second in range(10, 200):
        grid.push(steady_frames(["1", "3"], second + np.arange(10) / 10))
    grid.publish()
    assert series(service_status, "pmu_completeness_ratio", "bus") == {("1",): 1.0, ("2",): 0.0, ("3",): 1.0}


def test_lines_have_series_only_while_ready_and_keep_them_when_fed_from_the_other_end(service_status, grid):
    grid.publish(model(CHAIN, status="learning", reason="Too little data."))
    assert series(service_status, "line_resistance_ohms") == {}
    grid.publish(model(CHAIN, lines=[line("2", "1", 0.7), line("2", "3", deviation_ohm=None)]))
    assert series(service_status, "line_resistance_ohms", "from", "to") == {("1", "2"): 0.7, ("2", "3"): 0.5}
    assert series(service_status, "line_reactance_stddev_ohms", "from", "to") == {("1", "2"): 0.01}
    assert series(service_status, "line_resistance_ohms", detail=False) == {}
    grid.publish(model(CHAIN, lines=[line("2", "1", 0.8), line("2", "3", deviation_ohm=None)]))
    assert series(service_status, "line_resistance_ohms", "from", "to") == {("1", "2"): 0.8, ("2", "3"): 0.5}


def test_refreshes_are_timed_apart_from_watching(service_status, grid):
    for second, seconds, models in [(0, 0.0005, 0), (1, 0.4, 2), (2, 0.02, 1)]:
        grid.push(steady_frames(["1"], [second]), seconds=seconds)
        grid.publish(*[model(CHAIN)] * models)
    grid.publish(model(CHAIN))  # a last model, for which no frames were pushed
    buckets = series(service_status, "engine_duration_seconds_bucket", "step", "le")
    assert [buckets["refresh", bound] for bound in ("0.01", "0.03", "0.1", "0.3", "+Inf")] == [0, 1, 1, 3, 3]
    sums_s = series(service_status, "engine_duration_seconds_sum", "step")
    assert sums_s == pytest.approx({("watch",): 0.0005, ("refresh",): 0.42})


def test_a_brief_jump_stays_in_the_peak_for_a_minute(service_status, grid):
    for step in range(20):
        grid.push(steady_frames(["1"], [step / 10]), statistic=9000.0 if step == 7 else 30.0)
    for second, peak in [(59, 9000), (62, 31)]:
        grid.push(steady_frames(["1"], [second]), statistic=31.0)
        grid.publish()
        assert series(service_status, "detector_peak_statistic") == {(): peak}


def test_a_flapping_sensor_hides_no_switching_and_events_expire(service_status, grid, monkeypatch):
    grid.publish(event(0, closed=[("8", "21"), ('"a"', "b\\")], opened=[("14", "15")]))
    for second in range(1, 200, 2):
        grid.publish(event(second, EventKind.SENSOR_RECOVERED, buses=["7"]))
        grid.publish(event(second + 1, EventKind.SENSOR_FAULT, buses=["7"], cause="clock"))
    events = series(service_status, "event_timestamp_seconds", "kind", "event_id", "closed", "opened")
    assert len(events) == 1 + 2 * metrics.EVENT_SERIES_PER_KIND
    assert events["topology_change", "topology_change-0", '8–21, "a"–b\\', "14–15"] == START_S
    assert series(service_status, "sensor_fault", "bus", "cause") == {("7", "clock"): 1}

    monkeypatch.setattr(metrics, "EVENT_LIFE_S", 0.0)
    grid.publish(event(300, EventKind.SENSOR_RECOVERED, buses=["7"]))
    assert series(service_status, "event_timestamp_seconds") == series(service_status, "sensor_fault") == {}


def test_memory_stops_growing(grid):
    def run(seconds):
        for second in seconds:
            grid.push(steady_frames(["1", "2"], [2 * second]))
            grid.publish(event(second, closed=[(f"a{second}", "b")]), model(CHAIN, second, status="learning"))
        gc.collect()  # which also empties the interpreter's free lists
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        full_bytes = run(range(500))
        assert run(range(500, 1000)) - full_bytes < 15_000
    finally:
        tracemalloc.stop()


def test_the_figures_of_the_process_are_exposed(service_status):
    service_status.figures.update(dict.fromkeys(list(PROCESS_MEANINGS)[1:], 3.0))
    first, *others = (series(service_status, name.removeprefix("streamid_")) for name in PROCESS_MEANINGS)
    assert first == {(): 0}
    assert others == [{(): 3}] * len(others)


def test_any_name_comes_back_from_both_formats(service_status):
    name = 'a\\n "b" \\\n} 1 # ü'
    grid = Grid(service_status, name)
    grid.push(steady_frames([name], [0]))
    grid.publish(model([("1", name)]))
    for accept, parse in [
        ("text/plain", text_string_to_metric_families),
        ("application/openmetrics-text; version=1.0.0", openmetrics.text_string_to_metric_families),
    ]:
        families = parse(metrics.exposition(service_status, accept)[0].decode())
        labels = {sample.name: sample.labels for family in families for sample in family.samples}
        assert labels["streamid_pmu_data_age_seconds"] == {"grid": name, "bus": name}
        assert labels["streamid_line_reactance_ohms"] == {"grid": name, "from": "1", "to": name}


def test_promtool_accepts_the_exposition(service_status, grid):
    grid.push(steady_frames(["1", '<b>"\n'], [0]))
    difference = Difference(kind="extra", ends=("1", "2"), summary="Not in the records.")
    grid.publish(model(CHAIN, differences=[difference]), event(0), frames_total=1)
    assert series(service_status, "record_differences", "kind") == {
        ("missing",): 0,
        ("extra",): 1,
        ("impedance",): 0,
    }
    passes(program("promtool", package="prometheus"), "check", "metrics", input=exposition(service_status))


def test_the_manual_lists_every_metric(service_status):
    manual = (ROOT / "docs/monitoring.md").read_text(encoding="utf-8")
    names = [
        text.split()[2]
        for text in exposition(service_status).splitlines()
        if text.startswith("# TYPE streamid_")
    ]
    assert [name for name in names if f"`{name.removeprefix('streamid_')}`" not in manual] == []
