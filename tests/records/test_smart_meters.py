"""Single-phase homes with smart meters as they really are."""

from dataclasses import replace

import numpy as np
import pytest
from streamid_sim import circuits

from streamid import Engine
from streamid._engine.sequencer import Sequencer
from streamid._estimation.records.smart_meters.gap_filling import filled
from streamid._network.topology import hops_from
from streamid._service.checkpoints.codec import dump, load
from tests.engine.support import frames_of
from tests.records import estates
from tests.records.estates import Estate, told
from tests.records.grids import SETTINGS, misses, network_of, records_of

KINDS = {
    "rounded, with gain errors": ({}, {}, None),
    "gaps": ({}, {"gap_share": 0.05}, None),
    "no reactive power": ({}, {"reactive": False}, "no reactive power"),
    "no meter at the transformer": ({"head": False}, {}, "No smart meter's phase is known"),
    "homes without a meter": ({"unmetered": 4}, {}, "Some loads have no meter"),
    "solar export": ({"solar_share": 0.4}, {}, None),
    "recorded phases at random": ({"share_moved": 0.67}, {}, None),
}


def check(estate, model, error=0.02):
    assert model.status == "ready", model.reason
    assert told(model) == estate.moved
    assert np.median(estate.path_errors(model)) < error
    assert (np.abs(misses(model, estate.plant)) > 2).mean() < 0.1


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_phases_and_paths_are_found(tmp_path, kind, seed):
    of_estate, of_meters, note = KINDS[kind]
    estate = Estate.of(tmp_path, seed, **of_estate)
    model = estate.identified(estate.readings(**of_meters))
    # Without Q the reactances stay as recorded.
    check(estate, model, 0.02 if of_meters.get("reactive", True) else 0.04)
    assert model.strays == []
    assert any(note in one for one in model.notes) if note else model.notes == []


def test_a_fit_that_starts_far_off_blames_no_sound_meter(tmp_path):
    estate = Estate.of(tmp_path, 1, 30, head=False, solar_share=0.3)
    check(estate, estate.identified(estate.readings(gap_share=0.05)), 0.04)


def test_clocks_half_a_minute_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(estates, "HOUSEHOLDS", replace(estates.HOUSEHOLDS, rate_hz=1 / 30))
    estate = Estate.of(tmp_path, 3, homes=12)
    check(estate, estate.identified(estate.readings(days=6, clock_error_s=30)), 0.03)


def test_clocks_minutes_apart_are_no_ready_model(tmp_path):
    estate = Estate.of(tmp_path, 1)
    model = estate.identified(estate.readings(clock_error_s=400))
    assert model.status == "learning" or (np.abs(misses(model, estate.plant)) > 2).mean() < 0.1


def test_consumption_counted_positive_and_garbled_rows(tmp_path):
    estate = Estate.of(tmp_path, 4)
    frames = estate.readings()
    frames.i[:, [not terminal.phase for terminal in frames.terminals]] *= -1
    frames.v[[100, 500, 900], [4, 7, 9]] = [0, 23, 2300]
    model = estate.identified(frames)
    check(estate, model)
    assert "consumption as positive" in model.notes[0]


def column_of(frames, device):
    return [terminal.bus for terminal in frames.terminals].index(device)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_home_of_another_transformer_is_named(tmp_path, seed):
    estate = Estate.of(tmp_path / "ours", seed, edits=["edit load.home18 kw=1e-6 kvar=0"])
    frames, theirs = estate.readings(), Estate.of(tmp_path / "theirs", seed + 10).readings()
    k = column_of(frames, "home18")
    frames.v[:, k], frames.i[:, k] = theirs.v[:, k], theirs.i[:, k]
    model = estate.identified(frames)
    check(estate, model, 0.04)
    assert [(one.device, one.likely_bus) for one in model.strays] == [("home18", None)]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_home_on_another_cable_is_named_with_where_it_is(tmp_path, seed):
    # The first home is at the end of the longest cable, and the last beside the transformer.
    edits = ["edit load.home20 bus1=home1.1", "edit load.home1 enabled=no"]
    estate = Estate.of(tmp_path, seed, homes=20, share_moved=0, unmetered=1, edits=edits)
    recorded = estate.records
    estate.meters[-1] = replace(estate.meters[-1], really_at=("home1", ""))
    model = estates.identify_frames([estate.readings()], "grid", SETTINGS, recorded)
    assert model.status == "ready", model.reason
    (stray,) = model.strays
    assert (stray.device, stray.load) == ("home20", "load.home20")
    hops = hops_from(recorded.network, "home1")
    assert hops[stray.likely_bus] <= 3 < hops["home20"]


def test_too_few_readings_say_learning(tmp_path):
    estate = Estate.of(tmp_path, 1)
    model = estate.identified(estate.readings(days=1))
    assert (model.status, model.phase_labels) == ("learning", [])
    assert "192 intervals" in model.reason


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_filled_gaps_give_the_covariance_of_the_whole_table(seed):
    rng = np.random.default_rng(seed)
    whole = rng.standard_normal((4000, 3)) @ rng.standard_normal((3, 6)) + 0.1 * rng.standard_normal(
        (4000, 6)
    )
    table, doubt = filled(np.where(rng.random(whole.shape) < 0.1, np.nan, whole))
    found, true = np.cov(table.T) + doubt / len(table), np.cov(whole.T)
    assert np.linalg.eigvals(np.linalg.solve(true, found)).real == pytest.approx(1, abs=0.1)


def test_readings_in_any_order_give_the_model_of_their_table(tmp_path):
    estate = Estate.of(tmp_path, 1, homes=9)
    frames, rng = estate.readings(days=4), np.random.default_rng(1)
    engine = Sequencer("grid", SETTINGS, estate.records)
    for k in rng.permutation(len(frames.terminals)):
        own = frames.on(frames.terminals[k : k + 1])
        engine.add_readings(replace(own, time_s=own.time_s + rng.uniform(-5, 5))[rng.permutation(len(own))])
        engine.run()
    engine.close()
    models = engine.run()
    found, expected = models[-1], estate.identified(frames)
    assert [one.r_ohm for one in found.lines] == pytest.approx([one.r_ohm for one in expected.lines])


def test_a_replay_of_smart_meters_is_the_same_however_it_is_batched(tmp_path):
    estate = Estate.of(tmp_path, 2, homes=6)
    frames = estate.readings(days=3)
    whole, parts = (Engine("grid", SETTINGS, estate.records) for _ in range(2))
    expected = whole.push(frames)
    assert expected[-1].status == "ready"
    assert [
        message for k in range(0, len(frames), 7) for message in parts.push(frames[k : k + 7])
    ] == expected


@pytest.mark.parametrize("seed", [1, 2])
def test_late_readings_sharpen_the_model_while_the_pmus_keep_watch(tmp_path, seed):
    estate = Estate.of(tmp_path, seed, head=False)
    readings, network = estate.readings(), network_of(estate.circuit.master)
    trunk = network.elements[network.find_elements("line.l3")[0]]
    pmus = [estate.circuit.meters[0], circuits.Meter("pmu", trunk.start.bus, "line.l3")]
    conditions = replace(circuits.Conditions().calm(), start_s=readings.time_s[-1] + 86400)
    schedule = [circuits.Open(130, "line.l3")]
    frames = frames_of(circuits.Simulation(estate.plant, pmus, 170, schedule, conditions, seed).record())
    records = records_of(estate.circuit.master, [*pmus, *estate.meters])

    def run(restart):
        engine, messages = Sequencer("grid", SETTINGS, records), []
        for start in range(0, len(frames), 500):
            if start == 1000:
                engine.add_readings(readings)
            engine.offer(frames[start : start + 500])
            messages += engine.run()
            if restart and start in (1000, 2500, 5000):
                engine = Sequencer.restore(
                    load(dump(engine.snapshot())), "grid", SETTINGS, records, same_records=True
                )
        return messages

    messages = run(restart=False)
    alarm = next(one for one in messages if one.type == "event")
    assert "line.l3" in [name for one in [alarm, *alarm.candidates] for name in one.names]
    assert alarm.detected_at - frames.time_s[0] < 130.3
    check(estate, [one for one in messages if one.type == "model" and one.time < alarm.time][-1])
    assert run(restart=True) == messages
