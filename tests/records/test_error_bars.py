"""A ready model's impedances lie within their error bars, in cases that pull the fit away from the truth."""

import numpy as np
import pytest
from streamid_sim import circuits
from streamid_sim.circuits import TOWN, LoadStep, Open

from streamid import Engine, Settings
from tests.engine.support import frames_of
from tests.records.grids import Run, lines_between, misses, path_error, records_of

# The bank is at bus 12, where the records have no three-phase load.
BANK = "capacitor.cap_north"


def assert_within_error_bars(run):
    assert run.models[-1].status == "ready"
    ready = [model for model in run.models if model.status == "ready"]
    assert max(np.abs(misses(model, run.plant)).max() for model in ready) < 4
    assert run.events("parameter_drift") == []


@pytest.mark.parametrize("seed", [1, 2])
def test_a_bank_that_is_briefly_off_while_a_motor_starts_bends_no_line(seed):
    schedule = [Open(second, BANK, until_s=second + 3) for second in (42.3, 52.3, 62.3, 72.3)]
    schedule += [LoadStep(off.at_s, "d35", 30 + 95j, until_s=off.until_s) for off in schedule]
    assert_within_error_bars(Run.of(TOWN, 85, schedule, seed=seed))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_motor_that_the_records_lack_bends_no_line(seed):
    plant = circuits.as_built(TOWN.master, seed, edits=["new load.pump bus1=12 kv=12.47 kw=20 pf=0.9"])
    starts = [LoadStep(second, "pump", 90 + 285j, until_s=second + 3) for second in (42.3, 52.3, 62.3, 72.3)]
    assert_within_error_bars(Run.of(TOWN, 85, starts, seed=seed, plant=plant))


@pytest.mark.parametrize("seed", [1, 3])
def test_a_conductor_of_thrice_the_recorded_resistance_is_in_the_first_ready_model(seed):
    plant = circuits.as_built(TOWN.master, seed, conductors={"line.l7": "oh3_70"})
    assert_within_error_bars(Run.of(TOWN, 45, seed=seed, plant=plant))


def test_a_path_past_a_regulator_switches_and_fused_laterals_is_corrected(tmp_path):
    """Fused laterals leave from the regulator's bus 10 and the switch's bus 20, and are no part of it."""
    run = Run.of(circuits.random_circuit(tmp_path, 120, 2, pmus=6), 900, seed=2)
    model = run.models[-1]
    trunk = [f"line.l{bus}" for bus in (1, 2, 3, 4, 9, 16, 17, 18, 19, 21, 22)]
    assert [line.name for line in lines_between(model, "0", "42")] == trunk
    assert path_error(model, run.plant, "0", "42") < 0.02


@pytest.mark.parametrize(("seed", "buses", "pmus"), [(6, 50, 5), (9, 60, 6), (11, 100, 6), (34, 50, 5)])
def test_what_lies_beyond_the_last_meter_takes_up_no_flaws_of_the_loads_model(tmp_path, seed, buses, pmus):
    """Each of these feeders has a line from its last meter towards an open tie."""
    circuit = circuits.random_circuit(tmp_path, buses, seed, pmus=pmus)
    plant = circuits.as_built(circuit.master, seed, other_load_models=seed % 2 == 0)
    conditions = circuits.Conditions(step_response={50: "none", 60: "M", 100: "P"}[buses])
    engine = Engine(
        "grid", Settings(method="records", refresh_s=60), records_of(circuit.master, circuit.meters)
    )
    for chunk in circuits.Simulation(plant, circuit.meters, 1700, (), conditions, seed).chunks(6000):
        engine.push(frames_of(chunk))
    assert engine.flush()[-1].status == "ready"
    assert np.abs(engine._sequencer._tracker._knowledge.learned.model.evidence.u).max() < 5
