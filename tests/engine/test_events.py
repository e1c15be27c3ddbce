"""What the engine says when something happens, and that it says nothing when nothing does."""

import re
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import streamid_sim as sim

from streamid import Engine, Frames, Settings
from streamid._detection.states import TRANSITIONS, State
from streamid._engine.sequencer import Sequencer
from streamid._measurement.records import Records
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network
from streamid._service.checkpoints.codec import dump, load
from tests.engine.support import Run, frames_of, misses_in_deviations, pairs, wrong_lines, y_error


def line(start, end, z_ohm, closed=True):
    return sim.Line(start, end, np.array([[z_ohm]]), closed=closed)


# 1 - 2 - 3 - 4 - 5 - 6, with 2 - 7 - 8 - 9 beside it and ties 6 - 9 and 4 - 8.
FEEDER = sim.Feeder(
    "1",
    7200.0,
    [
        *(line(str(k), str(k + 1), 0.5 + 0.1 * k + 0.5j) for k in range(1, 6)),
        *(line("2", "7", 0.9 + 0.6j), line("7", "8", 0.7 + 0.7j), line("8", "9", 1.1 + 0.8j)),
        *(line("6", "9", 1 + 1j, closed=False), line("4", "8", 1.5 + 1j, closed=False)),
    ],
    {str(k): (6e4 + 1e4 * (k % 4)) * (1 + 0.4j) for k in range(2, 10)},
)
TIE = ("6", "9")


def field(schedule, seconds=110, feeder=FEEDER, **conditions):
    """Ready before second 60."""
    scenario = sim.Scenario(feeder, seconds, schedule).in_field_conditions()
    return replace(scenario, **{"noise": 1e-5} | conditions)


def told(event):
    return event.kind.value, pairs(event.closed), pairs(event.opened)


@pytest.mark.parametrize(
    ("closed", "opened"),
    [
        ([TIE], []),
        ([], [("4", "5")]),
        ([TIE], [("4", "5")]),
        ([("4", "8")], [("2", "7")]),
        ([], [("1", "2")]),
    ],
)
def test_a_switching_is_named_within_a_fifth_of_a_second_and_has_its_model_at_once(closed, opened):
    run = Run.of(field([sim.Switching(80, closed + opened)]))
    (event,) = run.events
    assert told(event) == ("topology_change", pairs(closed), pairs(opened))
    assert run.second(event.time) == 80
    assert run.second(event.detected_at) <= 80.2
    after = run.scenario.feeder_at(90)
    assert run.second(run.model_at(81).time) >= 80
    for second in (91, 110):
        assert (run.model_at(second).status, wrong_lines(run.model_at(second), after)) == ("ready", set())
    assert y_error(run.models[-1], after) < 0.02


@pytest.mark.parametrize(("rate_hz", "nominal_hz"), [(10, 50), (30, 60), (120, 60)])
def test_at_other_frame_rates(rate_hz, nominal_hz):
    run = Run.of(field([sim.Switching(100, [TIE])], rate_hz=rate_hz, nominal_hz=nominal_hz, noise=5e-6))
    assert list(map(told, run.events)) == [("topology_change", pairs([TIE]), set())]
    assert run.second(run.events[0].detected_at) <= 100.2


def test_a_lateral_loses_supply_and_comes_back_as_the_configuration_it_was():
    run = Run.of(field([sim.Switching(70, [("2", "7")], until_s=95)]))
    lost, back = run.events
    assert "bus 7, 8 and 9 lost supply" in lost.summary
    assert (told(back), set(back.buses)) == (("topology_change", pairs([("2", "7")]), set()), set("2789"))
    before, during, after = (run.model_at(second) for second in (69, 94, 96))
    assert (before.status, during.status, after.status) == ("ready",) * 3
    assert before.configuration == after.configuration != during.configuration
    assert y_error(after, FEEDER) < 0.01


def test_the_next_alarm_is_armed_within_a_second():
    run = Run.of(
        field([sim.Switching(80, [TIE]), sim.Switching(81, [("4", "5")]), sim.Switching(82, [("4", "8")])])
    )
    assert [(pairs(e.closed), pairs(e.opened)) for e in run.events] == [
        (pairs([TIE]), set()),
        (set(), pairs([("4", "5")])),
        (pairs([("4", "8")]), set()),
    ]


def test_a_blown_fuse_names_its_phase():
    run = Run.of(field([sim.BlownFuse(90, ("632", "645"), "b")], 100, sim.load_feeder("ieee13")))
    (event,) = run.events
    assert (told(event), event.phases) == (("topology_change", set(), pairs([("632", "645")])), ["b"])


def test_a_capacitor_bank():
    feeder = FEEDER.with_shunts(replace(sim.Shunt.capacitor("5", 1e5, 7200), closed=False))
    run = Run.of(field([sim.CapacitorSwitching(70, "5", until_s=95)], feeder=feeder))
    assert [(e.kind.value, e.cause, e.buses) for e in run.events] == [
        ("topology_change", "capacitor_on", ["5"]),
        ("topology_change", "capacitor_off", ["5"]),
    ]
    assert [[shunt.terminal for shunt in run.model_at(second).shunts] for second in (91, 110)] == [["5"], []]


def test_where_two_ties_would_look_alike_both_are_listed():
    twin = line("6", "10", 0.02 + 0.015j)
    feeder = replace(FEEDER, all_lines=(*FEEDER.all_lines, twin), loads_va={**FEEDER.loads_va, "10": 2e5})
    feeder = feeder.with_line(TIE, z_ohm=np.array([[8 + 8j]]))
    event = Run.of(field([sim.Switching(80, [TIE])], 82, feeder)).events[0]
    assert (event.kind.value, event.closed) == ("topology_change", [])
    assert {frozenset(one.closed[0]) for one in event.candidates} == pairs([TIE, ("9", "10")])


def test_a_change_too_large_to_name_is_announced_and_named_once_it_is_learned():
    run = Run.of(field([sim.Switching(70, [TIE, ("4", "8"), ("3", "4")])], 200))
    alarm, named = run.events
    assert told(alarm) == ("topology_change", set(), set())
    assert told(named) == ("topology_identified", pairs([TIE, ("4", "8")]), pairs([("3", "4")]))
    assert named.refers_to == alarm.id


def test_an_alarm_that_later_data_overturn_is_retracted():
    frames = frames_of(sim.simulate(field([], 200), 1))
    wrong = slice(70 * 50, 70 * 50 + 60)
    frames.v[wrong, 2:6] *= [1.003, 0.996, 1.005, 0.998]
    run = Run(field([]), Engine().push(frames))
    alarm, retraction = run.events
    assert (alarm.kind.value, retraction.kind.value) == ("topology_change", "retraction")
    assert retraction.refers_to == alarm.id
    assert "no line was switched" in retraction.summary


def test_a_switching_before_the_first_model_does_not_spoil_the_window():
    run = Run.of(field([sim.Switching(12, [TIE])], 200))
    assert (run.models[-1].status, wrong_lines(run.models[-1], FEEDER.toggled(TIE))) == ("ready", set())


@pytest.mark.parametrize("seed", [1, 2])
def test_upsets_that_change_no_line_raise_no_event(seed):
    rates = {"sags_per_hour": 100, "frequency_excursions_per_hour": 50, "spikes_per_hour": 600}
    rates |= {"outages_per_hour": 30, "motor_starts_per_hour": 900, "tap_changes_per_hour": 100}
    run = Run.of(replace(field([], 500, noise=5e-5).with_upsets(), **rates), seed)
    assert run.kinds == []
    assert (run.models[-1].status, wrong_lines(run.models[-1], FEEDER)) == ("ready", set())


def with_appliances(seed, rows=300):
    """A row a second. Four neighbours are on standby until late, when each in turn draws 40 A."""
    rng, names, still = np.random.default_rng(seed), FEEDER.buses, [5, 4, 3, 2]
    amperes = -8 * (1 + 0.2 * rng.standard_normal((rows, 2 * len(names))).view(complex))
    amperes[:, still] = -0.02
    for turn, k in enumerate(still):
        amperes[200 + 24 * turn : 213 + 24 * turn, k] = -40
    return drawing(amperes, rng)


def drawing(amperes, rng):
    names, rows = FEEDER.buses, len(amperes)
    y = FEEDER.admittance(names)
    volts = 7200 + np.pad(amperes[:, 1:] @ np.linalg.inv(y[1:, 1:]), [(0, 0), (1, 0)])
    noisy = (
        x + 1e-4 * np.abs(x).mean(axis=0) * rng.standard_normal((rows, 2 * len(names))).view(complex)
        for x in (volts, volts @ y)
    )
    return Frames.of(np.arange(rows, dtype=float), names, *noisy)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_load_that_moves_for_the_first_time_is_no_event(seed):
    frames, engine = with_appliances(seed), Engine()
    assert (engine.push(frames[:195])[-1].status, engine.figures()["armed"]) == ("learning", 1)
    state = load(dump(engine._sequencer.snapshot()))
    restored = Engine()
    restored._sequencer = Sequencer.restore(state, "default", Settings(), Records(), same_records=True)
    run = Run(None, engine.push(frames[195:]))
    assert run.kinds == []
    assert restored.push(frames[195:]) == run.messages


def test_a_load_that_goes_off_costs_no_data():
    """A current's share of the noise follows its load, which is no sign of two states of the grid."""
    rng, names, rows = np.random.default_rng(1), FEEDER.buses, 400
    amperes = -8 * (1 + 0.2 * rng.standard_normal((rows, 2 * len(names))).view(complex))
    amperes[:, 4:6] *= 0.003
    amperes[70:, 7] *= 0.2
    models = Run(None, Engine().push(drawing(amperes, rng))).models
    assert (models[-1].status, models[-1].frames > 0.9 * rows) == ("learning", True)


def test_movement_that_the_fit_took_for_noise_does_not_count_as_seen():
    engine = Engine()
    engine.push(with_appliances(1)[:195])
    baseline = engine._sequencer._tracker._known.monitor.detector._baseline
    moments, load = baseline.unsettled_on, np.arange(len(baseline.mean)) == 1
    frame = (moments.mean + load)[None]

    def allowance(variance):
        noise = replace(baseline.noise, variance=variance)
        return replace(baseline, noise=noise).residual(frame).noise.variance[-1] / variance[-1]

    assert allowance(baseline.noise.variance) == pytest.approx(1, abs=0.1)
    all_noise = np.where(load, moments.scatter.diagonal().real / moments.blocks, baseline.noise.variance)
    # One more ampere could then cause the drop of all lines end to end.
    drop = baseline.posterior.network.reach_ohm**2 / np.median(all_noise[moments.size :])
    assert allowance(all_noise) == pytest.approx(1 + drop, rel=0.05)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (sim.ClockSlip(70, "3", until_s=95), "clock"),
        (sim.ClockSlip(70, "1", until_s=95), "clock"),
        (sim.GainJump(70, "3", until_s=95), "voltage_gain"),
        (sim.GainJump(70, "3", "i", 1.05, until_s=95), "current_gain"),
        (sim.FrozenValue(70, "3", until_s=95), "frozen"),
        (sim.SilentDevice(70, "3", until_s=95), "silent"),
    ],
    ids=lambda each: each if isinstance(each, str) else each.bus,
)
def test_a_faulty_sensor_is_named_and_kept_out_while_the_grid_stays_watched(fault, cause):
    run = Run.of(field([fault, sim.Switching(85, [TIE])], 130))
    found, switched, recovered = run.events
    assert (found.kind.value, found.buses, found.cause) == ("sensor_fault", [fault.bus], cause)
    assert run.second(found.detected_at) <= 71.1
    assert told(switched) == ("topology_change", pairs([TIE]), set())
    assert (recovered.kind.value, recovered.refers_to) == ("sensor_recovered", found.id)
    assert 95 < run.second(recovered.detected_at) < 99
    assert y_error(run.models[-1], FEEDER.toggled(TIE)) < 0.02


@cache
def watching():
    """An engine that is ready, and the next twelve seconds."""
    frames, engine = frames_of(sim.simulate(field([], 82), 1)), Engine()
    engine.push(frames[:3500])
    return engine, frames[3500:]


@pytest.mark.parametrize(
    "slips",
    [
        {"3": 0.006, "4": 0.006},
        {"6": 0.006, "9": 0.006},
        {"1": -0.05, "6": -0.05},
        {"7": 0.002, "8": 0.002, "9": 0.002},
        {"3": 0.4, "4": 0.4, "5": 0.4, "6": 0.4},
        {"2": 3.1, "5": -1.0, "8": 0.01},
    ],
    ids="".join,
)
def test_clocks_that_slip_together_are_each_named_and_each_taken_back(slips):
    engine, frames = watching()
    turns, back = np.ones(frames.v.shape, complex), {}
    for k, (bus, angle) in enumerate(slips.items()):
        back[bus] = 3 + 3 * (k % 2)
        turns[50 : 50 * back[bus], [one.bus == bus for one in frames.terminals]] = np.exp(1j * angle)
    messages = deepcopy(engine).push(replace(frames, v=frames.v * turns, i=frames.i * turns))
    events = {(one.kind.value, *one.buses): one for one in messages if one.type == "event"}
    assert sorted(events) == sorted(product(("sensor_fault", "sensor_recovered"), slips))
    for bus, angle in slips.items():
        degrees = re.search(r"angles (\S+)° off, as from a clock slip", events["sensor_fault", bus].summary)
        assert float(degrees[1]) == pytest.approx(np.degrees(angle), rel=0.03)
        assert 1 < events["sensor_recovered", bus].detected_at - frames.time_s[0] - back[bus] < 3


def test_a_short_circuit_is_a_disturbance_and_the_breaker_that_clears_it_a_switching():
    faults = [sim.ShortCircuit(70, "4", until_s=70.3), sim.ShortCircuit(90, "8", 5.0, until_s=90.06)]
    run = Run.of(field([*faults, sim.Switching(90.06, [("2", "7")])]))
    assert [(e.kind.value, e.cause) for e in run.events] == [
        *[("disturbance", "short_circuit")] * 2,
        ("topology_change", "switching"),
    ]
    assert [e.buses for e in run.events[:2]] == [["4"], ["8"]]
    assert pairs(run.events[2].opened) == pairs([("2", "7")])


@pytest.mark.parametrize("step", [0.003, 0.05, -0.03])
def test_a_regulator_step_of_any_size(step):
    (event,) = Run.of(field([sim.RegulatorStep(70, ("3", "4"), step)], 72)).events
    assert float(event.summary.split("stepped by ")[1].split("%")[0]) == pytest.approx(100 * step, rel=0.05)


def test_one_regulator_step_after_another():
    steps = [sim.RegulatorStep(70, ("3", "4")), sim.RegulatorStep(90, ("3", "4"), -0.0125)]
    run = Run.of(field(steps))
    assert [(e.kind.value, e.buses) for e in run.events] == [("regulator_step", ["3", "4"])] * 2
    assert "+0.6" in run.events[0].summary
    assert "-1.2" in run.events[1].summary
    assert y_error(run.models[-1], run.scenario.feeder_at(100)) < 0.02


def drifting(shares, seconds=700):
    """Resistances that grow by these shares from second 200 on. The currents stay as they were simulated."""
    scenario = field([], seconds, rate_hz=10, noise=2e-5, transformer_error=0)
    frames = frames_of(sim.simulate(scenario, 1))
    warm = FEEDER
    for ends, share in shares.items():
        z_ohm = FEEDER.line(*ends).z_ohm
        warm = warm.with_line(ends, z_ohm=z_ohm + share * z_ohm.real)
    names = list(map(str, frames.terminals))
    more_ohm = np.linalg.inv(warm.admittance(names)[1:, 1:]) - np.linalg.inv(FEEDER.admittance(names)[1:, 1:])
    progress = np.clip((frames.time_s - scenario.start_s - 200) / (seconds - 300), 0, 1)
    frames.v[:, 1:] += progress[:, None] * (frames.i[:, 1:] @ more_ohm)
    return Run(scenario, Engine().push(frames)), warm


@pytest.mark.parametrize(
    ("ends", "share", "seconds"), [(("3", "4"), 0.3, 700), (("8", "9"), 0.5, 1500), (("5", "6"), 1, 500)]
)
def test_a_failing_joint_is_named_and_the_model_follows_it(ends, share, seconds):
    run, after = drifting({ends: share}, seconds)
    assert {(e.kind.value, *e.buses) for e in run.events} == {("parameter_drift", *ends)}
    assert len(run.events) <= 3
    assert not any(wrong_lines(model, after) for model in run.models if model.status == "ready")
    assert (run.models[-1].status, y_error(run.models[-1], after) < 0.02) == ("ready", True)


def test_a_wandering_voltage_transformer_does_not_bias_the_lines():
    frames = frames_of(sim.simulate(scenario := field([], 900, rate_hz=10, noise=2e-5), 1))
    frames.v[:, 4] *= 1 + 5e-4 * np.sin(np.maximum(frames.time_s - scenario.start_s - 100, 0) / 200)
    run = Run(scenario, Engine().push(frames))
    assert (run.kinds, {model.status for model in run.models[10:]}) == ([], {"ready"})
    assert np.abs(misses_in_deviations(run.models[-1], FEEDER)).max() < 4


def test_moments_that_are_started_afresh_keep_their_reference_angle():
    frames = frames_of(sim.simulate(scenario := field([sim.Switching(12, [TIE])], 200), 1))
    turn = np.exp(0.05j * (frames.time_s - scenario.start_s))[:, None]
    last = Engine().push(replace(frames, v=frames.v * turn, i=frames.i * turn))[-1]
    assert (last.status, wrong_lines(last, FEEDER.toggled(TIE))) == ("ready", set())


def test_weather_that_warms_every_line_is_no_event():
    run, after = drifting({each.ends: 0.15 for each in FEEDER.lines}, 900)
    assert run.kinds == []
    assert (run.models[-1].status, y_error(run.models[-1], after) < 0.02) == ("ready", True)


def test_records_name_the_switch_and_the_model_says_where_it_differs_from_them():
    records = [
        equivalent_line(
            each.ends, each.z_ohm[0, 0] * (1.3 if each.end == "5" else 1), each.closed, f"L{k}", f"S{k}"
        )
        for k, each in enumerate(FEEDER.all_lines)
        if each.end != "7"
    ]
    records.append(equivalent_line(("3", "7"), 1 + 1j, True, "old", None))
    run = Run.of(field([sim.Switching(80, [TIE])]), engine=Engine(reference=Records(Network.of(records))))
    assert {(one.kind, frozenset(one.ends)) for one in run.model_at(79).differences} == {
        ("impedance", frozenset("45")),
        ("extra", frozenset("27")),
        ("missing", frozenset("37")),
    }
    assert run.events[0].names == ["S8", "L8"]
    assert run.events[0].summary == "Switch S8 on line L8 (6–9) closed at 12:01:20.00 UTC."


def test_tolerating_more_false_alarms_lowers_the_threshold():
    frames, thresholds = frames_of(sim.simulate(field([], 1), 1)), []
    for tolerated in (0.01, 100):
        engine = Engine(settings=Settings(false_alarms_per_year=tolerated))
        engine.push(frames)
        thresholds.append(engine.figures()["detector_threshold"])
    assert thresholds[0] > thresholds[1] > len(frames.terminals)


@pytest.mark.parametrize("metered", [FEEDER.buses, list("1469")], ids=["every load", "unmetered load"])
def test_a_changed_tolerance_reaches_every_threshold_of_a_running_engine(metered):
    frames = frames_of(sim.simulate(field([], 70, rate_hz=10, metered=metered), 1))
    tolerant = Settings(false_alarms_per_year=100)
    engines = changed, always = Engine(), Engine(settings=tolerant)
    for engine in engines:
        engine.push(frames)

    def thresholds(engine):
        monitor = engine._sequencer._tracker._known.monitor
        own = monitor.learner._drift._evidence if len(metered) > 4 else monitor._impedance_change._chance
        return own, monitor.detector.limits

    assert thresholds(changed)[0] != thresholds(always)[0]
    changed._sequencer.configure(tolerant, Records())
    assert thresholds(changed) == thresholds(always)


def test_every_state_can_be_reached_and_left():
    assert {state for state, _ in TRANSITIONS} == set(TRANSITIONS.values()) == set(State)


@pytest.mark.parametrize("seed", range(3))
def test_any_batching_gives_the_same_messages(seed):
    schedule = [
        sim.Switching(62, [TIE]),
        sim.ClockSlip(66, "3", until_s=69),
        sim.FrozenValue(73, "4", until_s=75),
    ]
    schedule += [sim.ShortCircuit(79.9, "4", until_s=80.2), sim.Switching(83, [("4", "5")])]
    frames = frames_of(sim.simulate(replace(field(schedule, 91).with_upsets(), outages_per_hour=0), 1))
    rng, engine, messages, start = np.random.default_rng(seed), Engine(), [], 0
    while start < len(frames):
        rows = int(rng.integers(1, (3, 20, 900)[seed]))
        messages += engine.push(frames[start : start + rows])
        start += rows
    assert messages == Engine().push(frames)
    assert sum(message.type == "event" for message in messages) == 7


def only(frames, kept):
    return Frames(
        frames.time_s, tuple(frames.terminals[k] for k in kept), frames.v[:, kept], frames.i[:, kept]
    )


def test_the_model_goes_on_while_a_new_device_is_learned():
    feeder = replace(FEEDER, loads_va={bus: power for bus, power in FEEDER.loads_va.items() if bus != "4"})
    frames, engine = frames_of(sim.simulate(field([], 260, feeder), 1)), Engine()
    before = engine.push(only(frames[: 150 * 50], [0, 1, 2, 4, 5, 6, 7, 8]))
    after = engine.push(frames[150 * 50 :])
    assert {message.status for message in [before[-1], *after]} == {"ready"}
    assert after[0].notes == ["Bus 4 is being learned, and is not yet in the model."]
    assert (len(after[0].terminals), wrong_lines(after[-1], feeder)) == (8, set())


def test_the_model_outlasts_a_device_that_is_taken_away():
    frames, engine = (
        frames_of(sim.simulate(field([sim.Switching(440, [TIE])], 460, rate_hz=10, noise=5e-6), 1)),
        Engine(),
    )
    engine.push(frames[:1000])
    run = Run(None, engine.push(only(frames[1000:], [0, 1, 3, 4, 5, 6, 7, 8])))
    assert [(e.kind.value, e.buses) for e in run.events] == [
        ("sensor_fault", ["3"]),
        ("topology_change", list(TIE)),
    ]
    assert {model.status for model in run.models} == {"ready"}
    assert not wrong_lines(run.models[-1], FEEDER.toggled(TIE))


def test_the_model_and_the_watch_outlast_clocks_that_come_back_from_a_jump():
    scenario = field([sim.Switching(95, [TIE])])
    frames, engine = frames_of(sim.simulate(scenario, 1)), Engine()
    engine.push(frames[:3500])
    ahead = frames[3500:4000]
    engine.push(replace(ahead, time_s=ahead.time_s + 3e8))
    engine._sequencer.rewind()
    run = Run(scenario, engine.push(frames[4000:]))
    assert list(map(told, run.events)) == [("topology_change", pairs([TIE]), set())]
    assert [(round(run.second(model.time)), model.status) for model in run.models[:1]] == [(90, "ready")]


SHUNTS = {"cables": {"charging_share": 0.05}, "banks": {"capacitor_banks": 2}}


def switched_and_back(shunts, seed, which):
    feeder = sim.random_feeder(13, seed, ties=1, **SHUNTS[shunts])
    ends = feeder.all_lines[which].ends
    run = Run.of(field([sim.Switching(153, [ends], until_s=223)], 260, feeder))
    assert (run.models[-1].status, wrong_lines(run.models[-1], feeder)) == ("ready", set())
    return run.events, pairs([ends])


@pytest.mark.parametrize(("shunts", "seed"), [*product(SHUNTS, range(1, 7)), ("banks", 13), ("banks", 20)])
def test_a_tie_is_named_where_shunts_are_lumped(shunts, seed):
    events, tie = switched_and_back(shunts, seed, -1)
    assert list(map(told, events)) == [("topology_change", tie, set()), ("topology_change", set(), tie)]


@pytest.mark.parametrize(("shunts", "seed"), [*product(SHUNTS, range(1, 7))])
def test_a_line_is_named_where_shunts_are_lumped(shunts, seed):
    """Their gains blur the voltages, so supply that returns may at first fit a line to the next bus too."""
    (opened, closed, *later), ends = switched_and_back(shunts, seed, 5)
    assert told(opened) == ("topology_change", set(), ends)
    if closed.candidates:
        assert told(closed) == ("topology_change", set(), set())
        assert pairs(closed.candidates[0].closed) == ends
        assert list(map(told, later)) == [("topology_identified", ends, set())]
    else:
        assert (told(closed), later) == (("topology_change", ends, set()), [])


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_tie_that_reopens_before_its_impedance_is_measured_is_seen(seed):
    feeder = sim.random_feeder(13, seed, ties=1, capacitor_banks=2)
    ends = feeder.all_lines[-1].ends
    _, event, *_ = (run := Run.of(field([sim.Switching(153, [ends], until_s=156)], 158, feeder))).events
    assert run.second(event.time) == 156
    assert pairs([ends]) in [pairs(one.opened) for one in event.candidates or [event]]


HARDLY_KNOWN = {
    "no current": replace(FEEDER, loads_va={k: va / 1e3 ** (k in "56") for k, va in FEEDER.loads_va.items()}),
    "a closed switch": FEEDER.with_line(("4", "5"), z_ohm=np.array([[1e-4 + 1e-4j]])),
}


@pytest.mark.parametrize("kind", HARDLY_KNOWN)
def test_a_line_of_unknown_impedance_does_not_excuse_any_voltage(kind):
    def frames(*schedule):
        return frames_of(sim.simulate(field(schedule, 64, HARDLY_KNOWN[kind]), 1))

    def events(happening):
        return [one for one in deepcopy(engine).push(frames(happening)[3000:]) if one.type == "event"]

    engine = Engine()
    engine.push(frames()[:3000])
    (alarm,) = events(sim.Switching(61, [TIE, ("4", "5")]))
    assert alarm.kind.value == "topology_change"
    assert {"4", "5"} <= set(alarm.buses)
    assert told(alarm)[1:] in [
        (pairs([TIE]), pairs([("4", "5")])),
        (set(), set()),
        (set(), pairs([("4", "5")])),
    ]
    (fault,) = events(sim.GainJump(61, "5"))
    assert (fault.kind.value, fault.buses) == ("sensor_fault", ["5"])


def test_a_guess_at_a_tie_does_not_become_ready_through_the_next_change():
    twin = line("6", "10", 2e-5 + 2e-5j)
    feeder = replace(FEEDER, all_lines=(*FEEDER.all_lines, twin), loads_va={**FEEDER.loads_va, "10": 2e5})
    feeder = feeder.with_line(TIE, z_ohm=np.array([[8 + 8j]]))
    run = Run.of(field([sim.Switching(150, [TIE]), sim.Switching(185, [("4", "8")])], 200, feeder))
    assert (run.model_at(149).status, len(run.events[0].candidates)) == ("ready", 2)
    assert (run.kinds, run.models[-1].status) == (["topology_change"] * 2, "learning")


def test_a_second_guess_in_a_row_starts_learning_and_no_storm_of_alarms():
    twin = line("6", "10", 0.02 + 0.015j)
    feeder = replace(FEEDER, all_lines=(*FEEDER.all_lines, twin), loads_va={**FEEDER.loads_va, "10": 2e5})
    feeder = feeder.with_line(TIE, z_ohm=np.array([[8 + 8j]]))
    run = Run.of(field([sim.Switching(80 + 2 * k, [TIE]) for k in range(6)], 93, feeder))
    assert [event.cause for event in run.events] == ["switching", "unknown"]
