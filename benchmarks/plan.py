"""The predictions of `streamid plan` against switchings and fits on simulated circuits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from streamid_sim import circuits

from benchmarks.reporting import table
from streamid._measurement.records import Records
from streamid._planning.assumptions import Assumptions
from streamid._planning.expected_model import recorded_flow
from streamid._planning.placement_plan import make_plan
from streamid._planning.siting import candidate_places, next_sites
from streamid._planning.supply_tree import SupplyTree
from streamid._planning.switch_forecast import Visibility, planned_operations, rough_forecasts
from tests.planning.switching_trials import Trials
from tests.records.grids import records_of

LEARNT_S, SEED, RANDOM_PLACEMENTS = 120, 2, 2
ASSUMED = Assumptions(hours=LEARNT_S / 3600)


def _placements() -> Iterator[tuple[str, circuits.Circuit, Records]]:
    town, shipped = circuits.TOWN, records_of(circuits.TOWN.master, circuits.TOWN.meters)
    yield "Hamlet, its own 2", circuits.HAMLET, records_of(circuits.HAMLET.master, circuits.HAMLET.meters)
    yield "Town, its own 5", town, shipped
    network, count = shipped.network, len(shipped.meters)
    tree, operations = SupplyTree(network), planned_operations(network)
    sites = next_sites(Records(network), tree, operations, ASSUMED, count)
    yield "Town, 5 suggested", town, replace(shipped, meters=tuple(site.meter for site in sites))
    (head, *others), rng = candidate_places(network, tree, operations), np.random.default_rng(SEED)
    for _ in range(RANDOM_PLACEMENTS):
        places = [head, *(others[k] for k in rng.choice(len(others), count - 1, replace=False))]
        meters = tuple(place._replace(device=f"pmu{k}") for k, place in enumerate(places))
        yield "Town, the head and 4 at random", town, replace(shipped, meters=meters)


def _counts(verdicts: list[Visibility]) -> str:
    return " / ".join(str(verdicts.count(one)) for one in Visibility)


def _agreement(pairs: list[tuple[Visibility, Visibility]]) -> str:
    return f"{sum(ours == true for ours, true in pairs)} of {len(pairs)}"


def run() -> None:
    switch_rows, impedance_rows = [], []
    for name, circuit, records in _placements():
        plan, trials = make_plan(records, ASSUMED), Trials(circuit.master, records, LEARNT_S, SEED)
        operations = [one.operation for one in plan.switches]
        achieved = [trials.outcome(operation) for operation in operations]
        rough = rough_forecasts(recorded_flow(records, ASSUMED), operations, ASSUMED)
        pairs, rough_pairs = (
            [(one.visibility, true) for one, true in zip(forecasts, achieved, strict=True)]
            for forecasts in (plan.switches, rough)
        )
        sure = [pair for pair, one in zip(pairs, plan.switches, strict=True) if one.is_unanimous]
        predicted = [one.visibility for one in plan.switches]
        switch_rows.append(
            [name, _counts(predicted), _counts(achieved), *map(_agreement, (pairs, sure, rough_pairs))]
        )
        # Sections that stay at their prior would agree trivially.
        learned = [
            one
            for one in plan.sections
            if len(one.lines) == 1 and abs(one.std_ohm) < abs(one.prior_std_ohm) / 2
        ]
        ratios = [abs(trials.stated_std_ohm(one.lines[0])) / abs(one.std_ohm) for one in learned]
        shares = np.array(
            [
                np.abs([one.prior_std_ohm, one.std_ohm, trials.miss_ohm(one)]) / abs(one.z_ohm)
                for one in plan.paths
            ]
        )
        impedance_rows.append(
            [
                name,
                len(shares),
                *(f"{100 * share:.1f} %" for share in np.sqrt((shares**2).mean(axis=0))),
                f"{min(ratios):.1f} to {max(ratios):.1f} ({len(ratios)})" if ratios else "none",
            ]
        )
    table(
        "Operations named / detected / unseen",
        ["PMUs", "Predicted", "Achieved", "Agree", "Where all draws agree", "Rough verdicts agree"],
        switch_rows,
    )
    table(
        f"Impedances after {LEARNT_S} s, as root mean squares over the paths",
        ["PMUs", "Paths", "Records ±", "Predicted ±", "Error", "Sections' stated ± over predicted"],
        impedance_rows,
    )
