"""Charging, regulators and short lines, without records."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim

from streamid import Settings
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Data
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.spread import Explicit
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.regression.impedance_regression import regress_impedances
from streamid._estimation.regression.phase_layout import Layout
from streamid._estimation.regression.spanning_trees import usual_impedance
from streamid._estimation.search import local_search
from streamid._estimation.search.meshes import lines_of_the_inverse
from streamid._measurement.moments.blocks import Averager
from streamid._measurement.moments.scatter import Moments
from tests.engine.support import IN_BLOCKS, Run, frames_of, misses_in_deviations, model_of, pairs, wrong_lines


def moments_of(frames):
    averager = Averager(len(frames.terminals), 0.5)
    averager.add(frames.time_s, np.hstack([frames.i, frames.v]))
    return Moments.of(averager.take(despike=False))


def charging_at(feeder, bus):
    return sum(line.charging_s / 2 for line in feeder.lines if bus in line.ends)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_long_line_is_a_pi_section(seed):
    line = sim.Line("1", "2", 4 + 40j, charging_s=4e-4)
    feeder = sim.Feeder("1", 200e3, (line,), {"2": 100e6 + 20e6j})
    model = model_of(sim.Scenario(feeder, 600, **IN_BLOCKS), seed)
    assert model.status == "ready"
    assert not any("unmetered" in note for note in model.notes)
    assert {shunt.terminal: shunt.b_s for shunt in model.shunts} == pytest.approx(
        {"1": 2e-4, "2": 2e-4}, 0.02
    )
    assert np.abs(misses_in_deviations(model, feeder)).max() < 4


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_cable_feeder_has_its_charging_along_its_lines(seed):
    feeder = sim.random_feeder(12, seed, charging_share=0.4)
    model = model_of(sim.Scenario(feeder, 1800, noise=1e-5, **IN_BLOCKS), seed)
    assert model.status == "ready"
    assert not wrong_lines(model, feeder)
    assert {shunt.terminal: shunt.b_s for shunt in model.shunts} == pytest.approx(
        {bus: charging_at(feeder, bus) for bus in feeder.buses}, rel=0.05
    )
    assert np.abs(misses_in_deviations(model, feeder)).max() < 4


def with_regulator_in_the_loop(seed, tap):
    """A feeder whose tie joins the two sides of a regulator."""
    feeder = sim.random_feeder(12, seed, ties=1)
    (tie,) = feeder.ties
    in_loop = [line for line in feeder.lines if feeder.toggled(tie.ends, line.ends).supplied().all()]
    return feeder.with_line(in_loop[0].ends, tap=tap), tie


def in_the_field(feeder, seconds, schedule=(), **more):
    scenario = sim.Scenario(feeder, seconds, schedule, **more).in_field_conditions()
    return replace(scenario, outages_per_hour=0)


def assert_right(model, feeder, tap):
    assert model.status == "ready"
    assert not wrong_lines(model, feeder)
    assert not model.shunts
    (regulator,) = [line for line in model.lines if line.ratio]
    true = feeder.line(regulator.from_, regulator.to)
    if regulator.to == true.start:  # an impedance is published on the side that its line points to
        feeder = feeder.with_line(true.ends, z_ohm=true.z_ohm / tap**2)
    assert np.abs(misses_in_deviations(model, feeder)).max() < 4
    assert abs(np.log(regulator.ratio)) == pytest.approx(abs(np.log(tap)), abs=0.005)


TAPS = pytest.mark.parametrize(("seed", "tap"), [(1, 1.025), (2, 1.05), (4, 0.95), (5, 1.025)])


@TAPS
def test_a_tie_closed_round_a_regulator_is_named_and_measured(seed, tap):
    feeder, tie = with_regulator_in_the_loop(seed, tap)
    run = Run.of(in_the_field(feeder, 400, [sim.Switching(303.3, [tie.ends])]), seed)
    assert run.kinds == ["topology_change"]
    assert pairs(run.events[0].closed) == pairs([tie.ends])
    assert_right(run.model_at(300), feeder, tap)
    assert_right(run.models[-1], feeder.toggled(tie.ends), tap)


@TAPS
def test_a_regulator_that_steps_in_a_loop_is_named(seed, tap):
    feeder, tie = with_regulator_in_the_loop(seed, tap)
    (regulator,) = [line for line in feeder.lines if line.tap != 1]
    schedule = [sim.Switching(203.3, [tie.ends]), sim.RegulatorStep(283.3, regulator.ends)]
    run = Run.of(sim.Scenario(feeder, 300, schedule, noise=1e-5), seed)
    assert run.kinds == ["topology_change", "regulator_step"]
    assert set(run.events[1].buses) == set(regulator.ends)


@TAPS
def test_a_loop_through_a_regulator_is_found_from_nothing(seed, tap):
    feeder, tie = with_regulator_in_the_loop(seed, tap)
    closed = feeder.toggled(tie.ends)
    assert_right(model_of(in_the_field(closed, 1800, **IN_BLOCKS), seed), closed, tap)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_regulator_that_steps_before_the_first_model_costs_only_the_data_before(seed):
    feeder = sim.random_feeder(20, seed)
    steps = [sim.RegulatorStep(at_s, feeder.lines[1].ends) for at_s in (4.2, 13.74, 22.5)]
    run = Run.of(sim.Scenario(feeder, 200, steps, noise=1e-5), seed)
    assert "stepped, as at a regulator" in run.model_at(31).reason
    assert run.kinds == []
    assert run.models[-1].status == "ready"
    assert not wrong_lines(run.models[-1], feeder)


@pytest.mark.parametrize("seed", range(8))
def test_the_search_lifts_a_light_leaf_out_of_the_trunk(seed):
    trunk = [sim.Line(a, b, 0.3 + 0.4j) for a, b in ("12", "23", "24", "25", "36", "47")]
    loads = dict.fromkeys("234567", 3e5 + 1e5j) | {"8": 4e3 + 1e3j}
    feeder = sim.Feeder("1", 7200, (*trunk, sim.Line("2", "8", 0.3 + 0.4j)), loads)
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 3600, noise=1e-5, **IN_BLOCKS), seed))
    moments = moments_of(frames)
    regression = regress_impedances(frames.terminals, moments, Settings())
    place = regression.layout.buses.index
    wrong = [(place(a), place(b)) for a, b in ("12", "28", "83", "84", "85", "36", "47")]
    data = Data.of(moments, regression.noise)
    start = local_search._first_fit(
        regression, data, 0.5, dict.fromkeys(wrong, usual_impedance(regression)), []
    )
    topology = local_search.search(start.converged(), 0.5, 20).fit.network.topology
    assert pairs(ends for ends, _ in topology.conductors) == {line.key for line in feeder.lines}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_line_that_is_known_but_for_a_common_factor_is_not_taken_for_a_closed_switch(seed):
    feeder = sim.random_feeder(2, seed, three_phase=True)
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 1), seed))
    layout = Layout.from_voltages(frames.terminals, frames.v[0])
    topology = Topology.of(layout, np.ones(6, complex), 0, [Edge.line(layout, 0, 1)])
    (line,) = feeder.lines
    values = np.append(np.ones(12), topology.terms(line.z_ohm[None])[0])
    spread = np.column_stack([1e-6 * np.eye(18), 0.003 * values])
    z_ohm, _ = Posterior(Equations(topology, values), Explicit(spread)).plain
    assert z_ohm[0] == pytest.approx(line.positive_sequence_ohm, rel=0.01)


@pytest.mark.parametrize(("seed", "three_phase"), [(1, False), (2, False), (3, True)])
def test_the_inverse_of_well_known_impedances_shows_every_line_of_a_mesh(seed, three_phase):
    feeder = sim.random_feeder(
        20 if three_phase else 60, seed, loops=1 if three_phase else 3, three_phase=three_phase
    )
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 900, noise=1e-7, **IN_BLOCKS), seed))
    regression = regress_impedances(frames.terminals, moments_of(frames), Settings())
    buses = regression.layout.buses
    found = pairs((buses[a], buses[b]) for a, b in lines_of_the_inverse(regression))
    assert found == {line.key for line in feeder.lines}
