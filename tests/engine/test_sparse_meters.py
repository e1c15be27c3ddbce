"""Grids with meters at some buses only, and with smart meters."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim

from streamid import Engine, Settings
from streamid._engine.batch import identify_frames
from streamid._estimation import model_selection
from tests.engine.support import (
    IEEE33,
    IN_BLOCKS,
    TWELVE,
    Run,
    frames_of,
    model_of,
    only_loads_at,
    pairs,
    partly_metered,
    thinly_metered,
    tree_errors,
    without_angles,
    wrong_lines,
    y_error,
)

MINUTES = {"frames_per_row": 3000, "load_memory_s": 300}
QUARTER_HOURS = {"frames_per_row": 45000, "load_spread": 0.3, "load_memory_s": 900, "noise": 2e-3}
JUNCTIONS_ONLY = only_loads_at(IEEE33, TWELVE)


def test_hidden_junctions_come_with_their_lines_and_honest_error_bars():
    model = model_of(
        partly_metered(JUNCTIONS_ONLY, 900, TWELVE, noise=3e-5, transformer_error=0.005, **IN_BLOCKS)
    )
    assert (model.status, model.hidden, model.terminals) == ("ready", ["h1", "h2", "h3"], TWELVE)
    assert tree_errors(model, IEEE33, TWELVE)[1] == 0
    assert y_error(model, JUNCTIONS_ONLY) < 0.01
    paths = {("1", "h1"): "1 2", ("h1", "h2"): "2 3", ("5", "h3"): "5 6", ("h3", "8"): "6 7 8"}
    lines = {(line.from_, line.to): line for line in model.lines}
    for ends, path in paths.items():
        z_ohm = sum(
            IEEE33.line(*pair).z_ohm[0, 0] for pair in zip(path.split(), path.split()[1:], strict=False)
        )
        assert abs(lines[ends].r_ohm - z_ohm.real) < 4 * lines[ends].r_std_ohm < 0.05 * abs(z_ohm)


@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.parametrize("kind", ["junctions", "unmetered", "smart meters", "mixed"])
def test_random_feeders_with_few_meters(kind, seed):
    feeder = sim.random_feeder(25, seed)
    metered = thinly_metered(feeder, seed)
    feeder = only_loads_at(feeder, metered) if kind == "junctions" else feeder
    pmus = kind in ("junctions", "unmetered")
    scenario = partly_metered(
        feeder, 86400 * (1 if pmus else 15), metered, **MINUTES if pmus else QUARTER_HOURS
    )
    frames = frames_of(sim.simulate(scenario, seed))
    model = identify_frames([frames if pmus else without_angles(frames, metered[3 * (kind == "mixed") :])])
    error, wrong = tree_errors(model, feeder, metered)
    assert (wrong, error < 0.01) == (0, True)
    assert any("unmetered" in note for note in model.notes) == (kind != "junctions")


@pytest.mark.parametrize("angles", [True, False])
def test_three_phases_with_unmetered_load(angles):
    feeder = sim.random_feeder(16, 2, three_phase=True)
    metered = thinly_metered(feeder, 2)
    frames = frames_of(sim.simulate(partly_metered(feeder, 15 * 86400, metered, **QUARTER_HOURS), 1))
    model = identify_frames([frames if angles else without_angles(frames)])
    error, wrong = tree_errors(model, feeder, metered)
    assert (model.status, wrong, error < 0.01) == ("ready", 0, True)
    assert all(line.phase_matrix for line in model.lines)


def test_error_bars_cover_the_truth_with_unmetered_load():
    misses = []
    for seed in range(12):
        model = model_of(partly_metered(IEEE33, 86400, TWELVE, steady_buses=(), **MINUTES), seed)
        for line in model.lines:
            if {line.from_, line.to} <= set(TWELVE):
                path = range(int(line.from_), int(line.to))
                z_ohm = sum(IEEE33.line(str(k), str(k + 1)).z_ohm[0, 0] for k in path)
                misses += [
                    (line.r_ohm - z_ohm.real) / line.r_std_ohm,
                    (line.x_ohm - z_ohm.imag) / line.x_std_ohm,
                ]
    assert len(misses) > 100
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.3


@pytest.mark.parametrize(
    ("noise", "statuses"),
    [(0.005, {"ready"}), (0.02, {"ready", "learning"}), (0.1, {"ready", "learning"}), (0.5, {"learning"})],
)
def test_coarse_meters_are_ready_while_they_suffice_and_never_wrongly(noise, statuses):
    for seed in range(3):
        scenario = partly_metered(IEEE33, 15 * 86400, TWELVE, **QUARTER_HOURS | {"noise": noise})
        model = identify_frames([without_angles(frames_of(sim.simulate(scenario, seed)))])
        assert model.lines
        assert model.status in statuses
        assert model.status == "learning" or tree_errors(model, IEEE33, TWELVE)[1] == 0


def test_a_mesh_with_unmetered_load_is_not_passed_off_as_a_tree():
    model = model_of(partly_metered(IEEE33.toggled(("18", "33")), 86400, TWELVE, **MINUTES))
    assert model.status == "learning"
    assert "meshed" in model.reason


def test_the_error_bound_follows_from_the_correlations_that_the_user_states():
    settings = Settings(hidden_loads=20, hidden_correlation=0.01, metered_correlation=0.1)
    model = model_of(partly_metered(IEEE33, 86400, TWELVE, **MINUTES), settings=settings)
    assert model.figures["error_bound"] == pytest.approx(20 * 0.01 / (1 + 11 * 0.1))


def test_pmus_at_their_own_rate_beside_slower_meters():
    frames = frames_of(
        sim.simulate(partly_metered(IEEE33, 3000, TWELVE, noise=3e-6, load_memory_s=5, **IN_BLOCKS), 1)
    )
    frames = without_angles(frames, TWELVE[4:])
    for readings in (frames.v, frames.i):
        means = readings[:, 4:].reshape(-1, 10, 9).mean(axis=1)
        readings[:, 4:], readings[9::10, 4:] = np.nan, means
    model = identify_frames([frames[:9].on(frames.terminals[:4]), frames[9:]])
    error, wrong = tree_errors(model, IEEE33, TWELVE)
    assert (wrong, error < 0.02, model.frames) == (0, True, 600)


def watched(feeder, seconds, schedule, **conditions):
    scenario = partly_metered(feeder, seconds, TWELVE, schedule).in_field_conditions()
    return Run.of(replace(scenario, **{"noise": 4e-6, "rate_hz": 10} | conditions))


def test_with_hidden_junctions_a_tie_between_meters_is_named():
    run = watched(JUNCTIONS_ONLY, 170, [sim.Switching(150, [("18", "33")])])
    assert [pairs(event.closed) for event in run.events] == [pairs([("18", "33")])]
    assert run.models[-1].status == "ready"
    assert y_error(run.models[-1], run.scenario.feeder_at(160)) < 0.02


def test_a_tie_between_buses_without_meters_is_placed_by_the_meters_round_it():
    (event,) = watched(JUNCTIONS_ONLY, 155, [sim.Switching(150, [("9", "15")])]).events
    assert (event.kind.value, event.closed, event.opened) == ("topology_change", [], [])
    assert {"8", "14"} <= set(event.buses) <= {"8", "11", "14", "18"}


@pytest.mark.parametrize(("tie", "near"), [(("18", "33"), "18"), (("9", "15"), "14")])
def test_with_unmetered_load_a_switching_shows_in_the_impedances(tie, near):
    run = watched(IEEE33, 420, [sim.Switching(300, [tie])])
    (event,) = run.events
    assert event.kind.value == "topology_change"
    assert near in event.buses[:3]
    assert run.second(event.time) == pytest.approx(300, abs=60)


def test_with_unmetered_load_a_loss_of_supply_is_seen_at_once():
    run = watched(IEEE33, 160, [sim.Switching(120, [("6", "26")], until_s=145)])
    assert [(run.second(e.detected_at), e.cause, e.buses) for e in run.events] == [
        (second, "supply", ["28", "30", "33"]) for second in (120.2, 145.2)
    ]
    assert "no supply at 28, 30 and 33" in run.models[-4].reason


def test_unmetered_loads_and_faulty_sensors_raise_no_topology_alarm():
    faults = [
        sim.GainJump(300, "14", until_s=400),
        sim.FrozenValue(500, "8", until_s=540),
        sim.ClockSlip(600, "5"),
    ]
    run = watched(IEEE33, 900, faults, steady_buses=(), common_spread=0.05, motor_starts_per_hour=900)
    assert run.kinds == ["sensor_fault", "sensor_recovered"]


def test_the_wiener_filter_says_that_it_needs_angles():
    frames = without_angles(
        frames_of(sim.simulate(partly_metered(IEEE33, 86400, TWELVE, **QUARTER_HOURS), 1))
    )
    model = Engine(settings=Settings(method="wcwf", refresh_s=600)).push(frames)[-1]
    assert model.reason.startswith("Method wcwf does not apply: some meters report no angles")


@pytest.mark.parametrize("seed", [1, 2])
def test_on_a_large_grid_junctions_are_sought_only_where_they_could_explain_the_loops(seed, monkeypatch):
    searches, search = [], model_selection.best_grouping
    monkeypatch.setattr(model_selection, "best_grouping", lambda *given: searches.append(1) or search(*given))
    meshed = sim.random_feeder(44, seed, loops=2)
    model = model_of(sim.Scenario(meshed, 300, noise=2e-7, **IN_BLOCKS))
    assert (model.status, wrong_lines(model, meshed), searches) == ("ready", set(), [])

    radial = sim.random_feeder(44, seed)
    ends = [bus for line in radial.lines for bus in line.ends]
    junction = next(bus for bus in radial.buses[1:] if ends.count(bus) == 3)
    metered = [bus for bus in radial.buses if bus != junction]
    model = model_of(
        sim.Scenario(only_loads_at(radial, metered), 300, metered=metered, noise=2e-7, **IN_BLOCKS)
    )
    assert (model.status, tree_errors(model, radial, metered)[1]) == ("ready", 0)
