"""A plan against what the engine does on the simulated circuits, and against brute force."""

from dataclasses import fields, replace

import numpy as np
import pytest
from streamid_sim import circuits

from streamid._measurement.records import Records
from streamid._planning import placement_plan
from streamid._planning.assumptions import Assumptions
from streamid._planning.expected_model import expected_model, recorded_flow
from streamid._planning.impedance_forecast import of_paths
from streamid._planning.placement_plan import make_plan
from streamid._planning.siting import candidate_places, next_sites
from streamid._planning.supply_tree import SupplyTree
from streamid._planning.switch_forecast import Visibility, forecast_switches, planned_operations
from tests.planning.switching_trials import Trials
from tests.records.grids import records_of

LEARNT_S = 90
ASSUMED = Assumptions(hours=LEARNT_S / 3600)


def own_records(circuit):
    return records_of(circuit.master, circuit.meters)


@pytest.mark.parametrize(
    ("circuit", "every"), [(circuits.HAMLET, 1), (circuits.TOWN, 3)], ids=["hamlet", "town"]
)
def test_the_engine_does_as_predicted(circuit, every):
    records = own_records(circuit)
    model, trials = expected_model(records, ASSUMED), Trials(circuit.master, records, LEARNT_S, seed=1)
    forecasts = forecast_switches(model, planned_operations(records.network)[::every], ASSUMED.windows, 3)
    sure = [one for one in forecasts if one.is_unanimous]
    assert {Visibility.NAMED, Visibility.UNSEEN} <= {one.visibility for one in sure}
    # The plant's loads are one more draw, which may fall the other way for an operation near the limit.
    assert sum(trials.outcome(one.operation) != one.visibility for one in sure) <= 1
    for path in of_paths(model, SupplyTree(records.network)):
        assert abs(trials.miss_ohm(path)) < 4 * abs(path.std_ohm) < 2 * abs(path.prior_std_ohm)


def test_the_assumed_steps_are_those_of_the_simulator():
    conditions, circuit = circuits.Conditions(), circuits.HAMLET
    shared = [field.name for field in fields(Assumptions) if hasattr(conditions, field.name)]
    assert len(shared) == 3
    assert all(getattr(Assumptions(), name) == getattr(conditions, name) for name in shared)
    calm = replace(conditions.calm(), appliances_per_hour=0, frequency_offset_hz=0, frequency_spread_hz=0)
    recording = circuits.Simulation(circuits.Plant(circuit.master), circuit.meters, 300, (), calm).record()
    blocks = recording.i.reshape(-1, 25, recording.i.shape[1]).mean(axis=1)
    assumed = Assumptions(motor_starts_per_hour=0)
    covariance = assumed.step_covariance(assumed.step_model(recorded_flow(own_records(circuit), assumed)))
    of_currents = covariance.diagonal().reshape(2, -1, 2).sum(axis=2)[0]
    assert np.sqrt(of_currents) == pytest.approx(np.diff(blocks, axis=0).std(axis=0), rel=0.25)


def test_more_hours_narrow_a_path_and_more_noise_widens_it():
    records = own_records(circuits.HAMLET)

    def deviation(**assumed):
        (path,) = of_paths(expected_model(records, Assumptions(**assumed)), SupplyTree(records.network))
        return abs(path.std_ohm)

    assert deviation(hours=10) < deviation(hours=0.1) < deviation(hours=0.1, noise=1e-3)


def test_suggested_pmus_beat_random_ones_by_the_monitors_own_verdicts():
    network = own_records(circuits.TOWN).network
    tree, operations = SupplyTree(network), planned_operations(network)

    def named(places):
        meters = tuple(place._replace(device=f"pmu{k}") for k, place in enumerate(places))
        model = expected_model(Records(network, meters), ASSUMED)
        return sum(one.named for one in forecast_switches(model, operations, ASSUMED.windows, 1))

    suggested = [site.meter for site in next_sites(Records(network), tree, operations, ASSUMED, 4)]
    (head, *others), rng = candidate_places(network, tree, operations), np.random.default_rng(0)
    at_random = [[head, *(others[k] for k in rng.choice(len(others), 3, replace=False))] for _ in range(2)]
    assert suggested[0][1:] == head[1:]
    assert named(suggested) > np.mean(list(map(named, at_random)))


def test_past_the_budget_fuses_get_rough_verdicts_unless_draws_are_asked_for(monkeypatch):
    records = own_records(circuits.HAMLET)
    monkeypatch.setattr(placement_plan, "_BUSES_TIMES_VERDICTS", 3 * len(records.network.buses))
    brief, full = make_plan(records, ASSUMED), make_plan(records, ASSUMED, draws=1)
    names = {records.network.elements[one.operation.element].name for one in brief.switches if one.rough}
    assert names == {"line.l11", "line.l12"}
    assert [one.operation for one in brief.switches] == [one.operation for one in full.switches]
    assert not any(one.rough for one in full.switches)
