"""A day on each of seven feeders on which nothing is switched and no sensor fails: any alarm is false."""

from __future__ import annotations

import tempfile
import time
from collections import Counter

from streamid_sim import circuits

from benchmarks.reporting import table
from streamid import Engine, Event, Settings
from tests.engine.support import frames_of
from tests.records.grids import records_of

# Buses and PMUs of the random circuits, and the PMUs' filter.
FEEDERS = [
    (40, 3, "P"),
    (60, 6, "M"),
    (80, 4, "P"),
    (100, 6, "P"),
    (120, 6, "M"),
    (50, 5, "none"),
    (70, 3, "P"),
]


def day(seed, buses, pmus, step_response, hours=24, show=None):
    with tempfile.TemporaryDirectory() as folder:
        circuit = circuits.random_circuit(folder, buses, seed, pmus=pmus)
        plant = circuits.as_built(circuit.master, seed, other_load_models=seed % 2 == 0)
        conditions = circuits.Conditions(step_response=step_response)
        simulation = circuits.Simulation(plant, circuit.meters, 3600 * hours, (), conditions, seed)
        engine = Engine(
            "grid", Settings(method="records", refresh_s=60), records_of(circuit.master, circuit.meters)
        )
        kinds, statuses, used_s, upsets = Counter(), [], 0.0, len(list(simulation.happenings()))
        for chunk in simulation.chunks(6000):
            started_s = time.process_time()
            messages = engine.push(frames_of(chunk))
            used_s += time.process_time() - started_s
            for message in messages:
                if isinstance(message, Event):
                    kinds[message.kind.value] += 1
                elif statuses or message.status == "ready":
                    statuses.append(message.status)
                if show:
                    show(message)
    alarms, steps = kinds.pop("topology_change", 0), kinds.pop("regulator_step", 0)
    others = ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none"
    ready = f"{statuses.count('ready') / max(len(statuses), 1):.1%}"
    return [buses, pmus, upsets, alarms, steps, others, ready, f"{used_s / 36 / hours:.2f}"]


def run() -> None:
    header = [
        "Buses",
        "PMUs",
        "Upsets",
        "Topology alarms",
        "Regulator steps",
        "Other events",
        "Ready, once it was",
        "% of a core",
    ]
    table("A day each", header, (day(seed, *feeder) for seed, feeder in enumerate(FEEDERS, 1)))
