"""What the shell adds to the engines, with the clock in the test's hands."""

import pytest
import streamid_sim as sim
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from streamid._core.messages import Event, Model
from streamid._engine.engine import Engine
from streamid._engine.sequencer import Sequencer
from streamid._io.decoding.batches import encode_batch
from streamid._service.configuration.config import Config
from streamid._service.metrics.exposition import registry_for
from streamid._service.metrics.figures import MEANINGS
from streamid._service.reports import Metrics, Rejection
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus
from tests.service.harness import frames_of
from tests.service.runs import FEEDER


@pytest.fixture(scope="module")
def frames():
    return frames_of(sim.simulate(sim.Scenario(FEEDER, 35), seed=2))


@pytest.fixture
def service_status():
    return ServiceStatus()


@pytest.fixture
def fleet(service_status):
    return Fleet(Config(), service_status)


def records(frames, grid="north", partition=0, rows=100):
    starts = range(0, len(frames), rows)
    return [
        Record(partition, k, grid.encode(), encode_batch(frames[s : s + rows])) for k, s in enumerate(starts)
    ]


def outputs(fleet, kind, grid="north"):
    return [output for output in fleet.outbox if isinstance(output, kind) and output.grid == grid]


@pytest.mark.parametrize(("rows", "per_poll"), [(1, 50), (7, 1), (1000, 2)])
def test_records_and_polls_of_any_size_give_the_engines_own_models(fleet, frames, rows, per_poll):
    everything = records(frames, rows=rows)
    for start in range(0, len(everything), per_poll):
        fleet.take(everything[start : start + per_poll], 0.0)
    fleet.flush()
    engine = Engine("north")
    assert outputs(fleet, Model) == engine.push(frames) + engine.flush()


def test_silence_is_reported_once_with_a_last_model_and_so_is_its_end(fleet, frames):
    fleet.take(records(frames[:750]), 100.0)
    fleet.notice_silence(109.0)
    assert outputs(fleet, Event) == []

    fleet.notice_silence(111.0)
    fleet.notice_silence(200.0)
    (stale,) = outputs(fleet, Event)
    assert (stale.kind, stale.time) == ("stream_stale", frames.time_s[749])
    assert outputs(fleet, Model)[-1].time == frames.time_s[749]

    fleet.take(records(frames[1000:]), 300.0)
    _, resumed = outputs(fleet, Event)
    assert (resumed.kind, resumed.time, resumed.refers_to) == (
        "stream_resumed",
        frames.time_s[1000],
        stale.id,
    )


def test_a_slow_meter_is_not_stale_between_its_readings(fleet):
    minutes = sim.simulate(sim.Scenario(sim.load_feeder("cigre10"), 600, frames_per_row=3000))
    fleet.take(records(frames_of(minutes)), 0.0)
    fleet.notice_silence(170.0)
    assert outputs(fleet, Event) == []
    fleet.notice_silence(190.0)
    assert [event.kind for event in outputs(fleet, Event)] == ["stream_stale"]


def test_a_failing_engine_harms_no_other_grid_and_starts_afresh(fleet, service_status, frames, monkeypatch):
    offer = Sequencer.offer

    def fail_on_the_short_push(engine, pushed):
        if len(pushed) <= 200:
            raise ZeroDivisionError("injected")
        return offer(engine, pushed)

    monkeypatch.setattr(Sequencer, "offer", fail_on_the_short_push)
    fleet.take(records(frames[:200], "south") + records(frames, "north", partition=1), 0.0)
    assert [(r.offset, "injected" in r.reason) for r in outputs(fleet, Rejection, "south")] == [
        (0, True),
        (1, True),
    ]
    assert len(outputs(fleet, Model)) == 3
    assert [(e.kind, e.cause) for e in outputs(fleet, Event, "south")] == [("learning_restarted", "failure")]
    assert outputs(fleet, Event) == []

    fleet.take(records(frames[200:], "south"), 0.0)
    assert len(outputs(fleet, Model, "south")) == 3
    assert [service_status.grids[grid].figures["streamid_failures_total"] for grid in ("north", "south")] == [
        0,
        1,
    ]


def test_the_metrics_topic_and_the_scrape_agree(fleet, service_status, frames):
    grid = 'a "grid" \\ {x="1"}'
    fleet.take(records(frames, grid), 0.0)
    fleet.flush()
    families = text_string_to_metric_families(generate_latest(registry_for(service_status)).decode())
    scraped = {s.name: s.value for family in families for s in family.samples if s.labels == {"grid": grid}}
    assert scraped == outputs(fleet, Metrics, grid)[-1].figures
    assert scraped.keys() <= MEANINGS.keys()
    assert (scraped["streamid_frames_total"], scraped["streamid_models_total"]) == (1750, 4)
