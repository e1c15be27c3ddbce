"""Operations on the town's feeder, as five PMUs and wrong records see them."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from streamid_sim import circuits
from streamid_sim.circuits import TOWN, Close, LoadDropout, LoadStep, Open

from streamid import Engine
from streamid._detection.records.jump import Score
from streamid._detection.records.jump_verdict import Kind, Trial, Verdict
from streamid._detection.records.load_steps import LoadSteps
from streamid._engine.sequencer import Sequencer
from streamid._service.checkpoints.codec import dump, load
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, Run, records_of

STORY = [
    Close(70, "line.tie_east", until_s=100),
    Open(80, "line.sw_river", until_s=90),
    Open(115, "line.sw_hill", until_s=125),
    Open(140, "line.sw_south", "b", until_s=150),
    Open(170, "capacitor.cap_north"),
]
TOLD = [
    (70, "line.tie_east", "closed"),
    (80, "line.sw_river", "opened"),
    (90, "line.sw_river", "closed"),
    (100, "line.tie_east", "opened"),
    (115, "line.sw_hill", "opened"),
    (125, "line.sw_hill", "closed"),
    (140, "line.sw_south", "opened"),
    (150, "line.sw_south", "closed"),
]
SEEDS = [1, 2, 3]


@cache
def story(seed):
    return Run.of(TOWN, 200, STORY, seed=seed, step_response="M" if seed == 3 else "P")


def alarm_at(run, second):
    (alarm,) = [one for one in run.events("topology_change") if abs(run.second(one.time) - second) < 1]
    return alarm


def is_closed(model, name):
    (switch,) = [one for one in model.switches if one.name == name]
    return switch.closed


@pytest.mark.parametrize("seed", SEEDS)
def test_each_operation_gets_one_alarm_that_names_it_in_time(seed):
    run = story(seed)
    assert len(run.events()) == len(TOLD) + 1
    for second, name, verb in TOLD:
        alarm = alarm_at(run, second)
        assert alarm.names == [name]
        assert getattr(alarm, verb)
        assert run.second(alarm.detected_at) - second <= 0.3
    assert alarm_at(run, 140).phases == ["b"]
    assert alarm_at(run, 170).names == ["capacitor.cap_north"]


@pytest.mark.parametrize("seed", SEEDS)
def test_an_alarm_says_what_lost_supply_and_got_it_back(seed):
    run = story(seed)
    lost, back, true = alarm_at(run, 115), alarm_at(run, 125), run.simulation.state_at(120)
    assert set(lost.lost_supply) == set(back.regained_supply) == set(true.unsupplied)
    # All that the switch fed passes the PMU behind it. It is the loads less the solar farm.
    frames = frames_of(run.simulation.record())
    behind = [k for k, terminal in enumerate(frames.terminals) if terminal.bus == "pmu14"]
    flow_w = (frames.v * frames.i.conj())[114 * 50 + 30, behind].sum().real
    assert lost.lost_load_w == pytest.approx(abs(flow_w), abs=0.05e3 * true.unsupplied_kw)
    assert alarm_at(run, 80).lost_supply == []


@pytest.mark.parametrize("seed", SEEDS)
def test_the_models_carry_the_states(seed):
    run = story(seed)
    assert is_closed(run.model_at(88), "line.tie_east")
    assert not is_closed(run.model_at(88), "line.sw_river")
    last = run.models[-1]
    assert (last.status, is_closed(last, "line.tie_east")) == ("ready", False)
    assert {one.name: one.closed for one in last.capacitors} == {
        "capacitor.cap_north": False,
        "capacitor.cap_river": True,
    }


def test_a_transfer_within_one_jump_is_one_alarm_for_both_switches():
    run = Run.of(TOWN, 90, [Close(70, "line.tie_east"), Open(70.04, "line.sw_river")])
    (alarm,) = run.events()
    assert set(alarm.names) == {"line.tie_east", "line.sw_river"}
    assert alarm.lost_supply == []


def motor(at_s, load, kva):
    return LoadStep(at_s, load, kva * (0.3 + 0.95j), until_s=at_s + 2)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_switching_is_named_although_a_load_steps_within_the_same_jump(seed):
    switchings = [Close(70, "line.tie_east", until_s=78), Open(86, "line.sw_hill")]
    loads = [motor(70.044, "d7c", 100), motor(77.9, "dmill", 300), LoadDropout(85.72, "d63")]
    run = Run.of(TOWN, 92, switchings + loads, seed=seed, step_response="PM"[seed % 2])
    assert [alarm.names for alarm in run.events()] == [["line.tie_east"]] * 2 + [["line.sw_hill"]]
    for alarm, second in zip(run.events(), (70, 78, 86), strict=True):
        assert 0 < run.second(alarm.detected_at) - second < 0.5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_switching_amid_more_steps_than_a_hypothesis_has_is_found_at_the_next_refresh(seed):
    motors = [motor(72, load, 100) for load in ("d7c", "d54")]
    run = Run.of(TOWN, 90, [Close(72, "line.tie_east"), *motors], seed=seed)
    assert [alarm.names for alarm in run.events("topology_change")] == [["line.tie_east"]]
    assert is_closed(run.model_at(80.1), "line.tie_east")


@pytest.mark.parametrize("seed", [1, 2])
def test_a_switching_that_was_taken_for_a_load_is_found_within_two_refreshes(seed, monkeypatch):
    monkeypatch.setattr(Trial, "verdict", Verdict(Kind.ORDINARY))
    run = Run.of(TOWN, 100, [Close(72, "line.tie_east")], seed=seed)
    assert [alarm.names for alarm in run.events()] == [["line.tie_east"]]
    assert is_closed(run.model_at(90.1), "line.tie_east")


@pytest.mark.parametrize("line", ["line.l10", "line.l23"])
def test_a_line_that_is_no_switch_is_named_or_among_few_candidates(line):
    (alarm,) = Run.of(TOWN, 80, [Open(70, line)]).events("topology_change")
    offered = [one.names for one in alarm.candidates] or [alarm.names]
    assert [line] in offered[:5]
    assert alarm.names in ([], [line])
    chances = [one.probability for one in alarm.candidates]
    assert chances == sorted(chances, reverse=True)


def test_a_break_that_looks_like_its_neighbouring_switch_stays_among_the_candidates():
    (alarm,) = Run.of(TOWN, 80, [Open(70, "line.l32")]).events("topology_change")
    assert any(one.names == ["line.l32"] for one in [alarm, *alarm.candidates])


@pytest.mark.parametrize("seed", [4, 5])
def test_loads_motors_sags_and_regulators_raise_no_alarm(seed):
    busy = {"motor_starts_per_hour": 400, "load_dropouts_per_hour": 100, "sags_per_hour": 40}
    run = Run.of(TOWN, 500, seed=seed, tap_changes_per_hour=30, step_response="PM"[seed % 2], **busy)
    assert len(list(run.simulation.happenings())) > 50
    assert run.events("topology_change", "sensor_fault") == []
    assert run.models[-1].status == "ready"


def test_two_motors_that_end_their_starts_together_raise_no_alarm(tmp_path):
    """The loads that fit their sum best lie between two phases, and are neither of them."""
    run = Run.of(
        circuits.random_circuit(tmp_path, 40, 8, pmus=3),
        280,
        seed=8,
        settings=SETTINGS.model_copy(update={"refresh_s": 60}),
        step_response="P",
        plant=circuits.as_built(tmp_path / "master.dss", 8, other_load_models=True),
    )
    assert sum(273.2 < each.until_s < 273.5 for each in run.simulation.happenings()) == 2
    assert run.events() == []


def test_stale_records_are_put_right_at_the_start_without_an_alarm():
    run = Run.of(TOWN, 90, [Close(0, "line.tie_east"), Open(0, "line.sw_river")])
    model = run.models[-1]
    assert (model.status, run.events()) == ("ready", [])
    assert is_closed(model, "line.tie_east")
    assert not is_closed(model, "line.sw_river")
    assert {one.name for one in model.differences if one.name} >= {"line.tie_east", "line.sw_river"}


def without(start_s, stop_s):
    def edit(frames):
        gone = slice(*np.searchsorted(frames.time_s - frames.time_s[0] // 3600 * 3600, [start_s, stop_s]))
        frames.v[gone] = frames.i[gone] = np.nan
        return frames

    return edit


def test_an_operation_during_an_outage_of_the_stream_is_found_from_the_state():
    run = Run.of(TOWN, 130, [Open(75, "line.sw_hill")], edit=without(70, 85))
    (alarm,) = run.events()
    assert alarm.names == ["line.sw_hill"]
    assert not is_closed(run.models[-1], "line.sw_hill")


def test_a_pmu_that_falls_silent_with_its_supply_is_evidence_and_no_fault():
    schedule = [Open(70, "line.sw_hill"), circuits.SilentDevice(70, "pmu14")]
    (alarm,) = Run.of(TOWN, 100, schedule).events()
    assert alarm.names == ["line.sw_hill"]


def test_a_pmu_that_comes_back_with_its_supply_is_not_said_to_be_cut_off():
    """With its solar farm the section draws little, so its loss goes unseen, but not its inrush."""
    run = Run.of(TOWN, 100, [Open(40, "line.sw_hill", until_s=90)], silent_without_supply=True)
    assert not any(one.opened for one in run.events("topology_change") if run.second(one.time) > 80)
    assert [one.cause for one in run.events("sensor_fault")] == ["silent"]


def test_the_watch_goes_on_after_the_whole_feeder_was_out():
    run = Run.of(TOWN, 160, [Open(70, "line.l2", until_s=95), Open(140, "line.sw_hill")])
    assert [round(run.second(one.time)) for one in run.events("topology_change")] == [70, 95, 140]
    assert run.events("sensor_fault", "disturbance") == []
    assert alarm_at(run, 140).names == ["line.sw_hill"]


@pytest.mark.parametrize("seed", [1, 2])
def test_neither_batches_nor_restarts_change_the_alarms(seed):
    plant, rng = circuits.as_built(TOWN.master, seed), np.random.default_rng(seed)
    schedule = [Open(62, "line.l10", until_s=74), circuits.ClockSlip(85, "pmu21")]
    frames = frames_of(circuits.Simulation(plant, TOWN.meters, 95, schedule, seed=seed).record())
    records = records_of(TOWN.master, TOWN.meters)
    whole = Engine("grid", SETTINGS, records)
    expected = whole.push(frames)
    assert {"topology_change", "sensor_fault"} <= {getattr(one, "kind", "") for one in expected}
    engine, messages = Sequencer("grid", SETTINGS, records), []
    edges = sorted({0, 3105, 3120, 3706, 4260, len(frames), *rng.integers(0, len(frames), 6).tolist()})
    for start, stop in pairwise(edges):
        engine.offer(frames[start:stop])
        messages += engine.run()
        engine = Sequencer.restore(
            load(dump(engine.snapshot())), "grid", SETTINGS, records, same_records=True
        )
    assert [one.model_dump_json() for one in messages] == [one.model_dump_json() for one in expected]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_loop_round_the_regulators_is_seen_to_open_after_they_have_stepped(seed):
    schedule = [Close(70, "line.tie"), Open(125, "line.sw_end")]
    meters = [
        circuits.Meter(f"pmu{bus}", bus, f"line.{line}")
        for bus, line in (("1", "l2"), ("7", "l8"), ("9", "l10"))
    ]
    run = Run.of(circuits.HAMLET, 150, schedule, seed=seed, meters=meters)
    assert [alarm.names for alarm in run.events("topology_change")] == [["line.tie"], ["line.sw_end"]]
    assert not is_closed(run.models[-1], "line.sw_end")


def test_a_loop_is_seen_to_open_though_two_impossibly_large_load_steps_would_fit(monkeypatch):
    """Even where its first-order prediction is far off, as it is in a loop of little impedance."""
    monkeypatch.setattr(LoadSteps, "best_pair", lambda *_: Score(cost=160, volume=18, squares=150))
    monkeypatch.setattr(Trial, "_worst_contender", 0.0)
    run = Run.of(TOWN, 105, [Close(70, "line.tie_east", until_s=100)])
    assert [round(run.second(one.detected_at)) for one in run.events("topology_change")] == [70, 100]
