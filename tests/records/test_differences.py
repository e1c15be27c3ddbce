"""What a few PMUs show to be wrong in the records' impedances."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim
from streamid_sim import circuits
from streamid_sim.circuits import TOWN

from streamid import Engine, Settings
from streamid._engine.batch import identify_frames
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, Run, misses, positive_sequence, records_of
from tests.records.test_every_load import line_list

AS_RECORDED = {"length_spread": 0, "common_factor": 1}
LENGTH = 0.64  # of line.l7, in km


def impedances(model):
    return [one for one in model.differences if one.kind == "impedance"]


@pytest.mark.parametrize("seed", [1, 2])
def test_true_records_have_no_differences(seed):
    run = Run.of(TOWN, 400, seed=seed, plant=circuits.as_built(TOWN.master, seed, **AS_RECORDED))
    assert impedances(run.models[-1]) == []


@pytest.mark.parametrize("seed", [1, 2])
def test_a_wrong_conductor_is_put_on_its_run_and_one_that_fits_is_named(seed):
    plant = circuits.as_built(TOWN.master, seed, conductors={"line.l7": "oh3_70"}, **AS_RECORDED)
    model = Run.of(TOWN, 400, seed=seed, plant=plant).models[-1]
    (found,) = impedances(model)
    assert "line.l7" in found.lines
    true = sum(positive_sequence(plant.impedance_ohm(name)) for name in found.lines)
    assert found.r_ohm == pytest.approx(true.real, abs=3 * found.r_std_ohm)
    assert found.conductor == "oh3_70"
    assert (np.abs(misses(model, plant)) > 3).mean() < 0.05


def test_a_line_that_no_meter_sees_keeps_its_record_and_a_wide_deviation():
    plant, recorded = circuits.as_built(TOWN.master, 1, common_factor=1), circuits.Plant(TOWN.master)
    (line,) = [one for one in Run.of(TOWN, 100, plant=plant).models[-1].lines if one.name == "line.l58"]
    assert line.r_ohm == pytest.approx(recorded.impedance_ohm("line.l58")[0, 0].real, rel=0.15)
    assert line.r_std_ohm > 0.18 * line.r_ohm


def test_a_joint_that_slowly_corrodes_is_reported_as_drift():
    engine, events = (
        Engine("grid", Settings(method="records", window_s=200), records_of(TOWN.master, TOWN.meters)),
        [],
    )
    length = circuits.Plant(TOWN.master).impedance_ohm("line.l7")
    for stage, factor in enumerate([1, 1, 1.1, 1.3, 1.5, 1.7, 1.7]):
        plant = circuits.as_built(
            TOWN.master, 1, **AS_RECORDED, edits=[f"edit line.l7 length={LENGTH * factor}"]
        )
        assert abs(plant.impedance_ohm("line.l7")[0, 0] / length[0, 0]) == pytest.approx(factor)
        conditions = replace(
            circuits.Conditions().calm(), start_s=circuits.Conditions().start_s + 150 * stage
        )
        frames = frames_of(circuits.Simulation(plant, TOWN.meters, 148, (), conditions, 1).record())
        events += [
            (stage, one) for one in engine.push(frames) if getattr(one, "kind", "") == "parameter_drift"
        ]
    assert events
    assert all(stage > 2 and "line.l7" in event.names for stage, event in events)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_wiener_filter_is_given_where_every_load_has_a_pmu(seed):
    feeder = sim.random_feeder(6, seed)
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 600, noise=1e-6, frames_per_row=25), seed))
    model = identify_frames(
        [frames], "grid", Settings(method="records", source=feeder.source), line_list(feeder, seed)
    )
    y, filtered = (matrix.dense(len(model.terminals)) for matrix in (model.admittance, model.wcwf))
    assert np.linalg.norm(filtered - y) < 0.03 * np.linalg.norm(y)
    assert Run.of(TOWN, 60, settings=SETTINGS).models[-1].wcwf.rank == 0
