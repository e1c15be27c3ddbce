"""The records' error beside the corrected model's, and how often the 95 % intervals hold the truth."""

from __future__ import annotations

import tempfile

import numpy as np
from streamid_sim import circuits

from benchmarks.reporting import table
from streamid import Settings
from tests.records.estates import Estate, told
from tests.records.grids import Run, misses, network_of, path_error, positive_sequence

SEEDS = (1, 2, 3)
ESTATES = {
    "30 homes": ({}, {}),
    "30 homes, 5 % gaps, solar, no meter at the transformer": (
        {"head": False, "solar_share": 0.3},
        {"gap_share": 0.05},
    ),
    "30 homes, 6 without a meter, no Q": ({"unmetered": 6}, {"reactive": False}),
}


def as_recorded(model, master):
    network = network_of(master)
    ohms = (
        positive_sequence(network.elements[network.find_elements(one.name)[0]].z_ohm) for one in model.lines
    )
    lines = [
        one.model_copy(update={"r_ohm": z.real, "x_ohm": z.imag})
        for one, z in zip(model.lines, ohms, strict=True)
    ]
    return model.model_copy(update={"lines": lines})


def scores(model, plant, master, head, buses):
    """The paths' errors in the records and in the model, and the lines' misses in deviations."""
    models = as_recorded(model, master), model
    return *([path_error(one, plant, head, bus) for bus in buses] for one in models), misses(model, plant)


def of_pmus(circuit, seed):
    run = Run.of(circuit, 3600, seed=seed, settings=Settings(method="records", refresh_s=60))
    head, *others = (meter.bus for meter in circuit.meters)
    return run.models[-1].status == "ready", *scores(run.models[-1], run.plant, circuit.master, head, others)


def of_homes(folder, seed, of_estate, of_meters):
    estate = Estate.of(folder, seed, 30, **of_estate)
    model = estate.identified(estate.readings(**of_meters))
    homes = [meter.bus for meter in estate.meters if meter.bus != "0"]
    right = model.status == "ready" and told(model) == estate.moved
    return right, *scores(model, estate.plant, estate.circuit.master, "0", homes)


def _row(name, results):
    right, *pooled = zip(*results, strict=True)
    recorded, found, deviations = (np.concatenate(each) for each in pooled)
    errors = (f"{np.median(each):.1%}, {each.max():.1%}" for each in (recorded, found))
    return [name, f"{sum(right)} of {len(right)}", *errors, f"{np.mean(np.abs(deviations) < 1.96):.1%}"]


def rows(folder):
    feeders = {
        "The hamlet, 2 PMUs": circuits.HAMLET,
        "The town, 5 PMUs": circuits.TOWN,
        "120 buses, 6 PMUs": circuits.random_circuit(f"{folder}/feeder", 120, 2, pmus=6),
    }
    for name, circuit in feeders.items():
        yield _row(name, [of_pmus(circuit, seed) for seed in SEEDS])
    for k, (name, kind) in enumerate(ESTATES.items()):
        yield _row(name, [of_homes(f"{folder}/{k}-{seed}", seed, *kind) for seed in SEEDS])


def run() -> None:
    header = [
        "",
        "Ready, with every phase right",
        "Records: median, worst",
        "Corrected",
        "Within 95 % intervals",
    ]
    with tempfile.TemporaryDirectory() as folder:
        table("Paths from the head: an hour of PMUs, or two weeks of smart meters", header, rows(folder))
