"""Simulated OpenDSS circuits run through the method `records`, and its results set beside the truth."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from streamid_sim import circuits

from streamid import Engine, Event, Model, Settings
from streamid._io.importers.reference_file import read_reference
from streamid._measurement.records import Meter, Records
from tests.engine.support import frames_of

SHARED = Path(__file__).parents[3] / "shared"
SETTINGS = Settings(method="records")
network_of = cache(read_reference)


def records_of(master, meters):
    network = network_of(Path(master))
    places = (
        Meter(meter.device, meter.bus, network.find_elements(meter.element)[0] if meter.element else None)
        for meter in meters
    )
    return Records(network, tuple(places))


def at_every_load(circuit, plant):
    return (circuit.meters[0], *plant.load_meters())


@dataclass
class Run:
    """What an engine published for a simulation."""

    simulation: circuits.Simulation
    plant: circuits.Plant
    start_s: float
    messages: list

    @classmethod
    def of(
        cls,
        circuit,
        seconds,
        schedule=(),
        *,
        seed=1,
        plant=None,
        meters=None,
        records=None,
        edit=None,
        settings=SETTINGS,
        **conditions,
    ):
        plant, meters = plant or circuits.as_built(circuit.master, seed), meters or circuit.meters
        simulation = circuits.Simulation(
            plant, meters, seconds, schedule, circuits.Conditions(**conditions), seed
        )
        engine, messages = Engine("grid", settings, records or records_of(circuit.master, meters)), []
        chunks = [frames_of(chunk) for chunk in simulation.chunks(5000)]
        for frames in chunks:
            messages += engine.push(edit(frames) if edit else frames)
        return cls(simulation, plant, chunks[0].time_s[0], messages + engine.flush())

    @property
    def models(self):
        return [message for message in self.messages if isinstance(message, Model)]

    def events(self, *kinds):
        """Of these kinds; or else all but the regulators' steps."""
        events = [message for message in self.messages if isinstance(message, Event)]
        return [
            event for event in events if (event.kind in kinds if kinds else event.kind != "regulator_step")
        ]

    def second(self, time_s):
        return round(time_s - self.start_s, 3)

    def model_at(self, second):
        return [model for model in self.models if self.second(model.time) <= second][-1]

    def ready_after(self, second):
        return all(model.status == "ready" for model in self.models if self.second(model.time) >= second)


def positive_sequence(z):
    return z.trace() / len(z) - (z.sum() - z.trace()) / max(z.size - len(z), 1)


def misses(model, plant):
    """Of each line's resistance and reactance, in its stated deviations."""
    found = []
    for line in model.lines:
        miss = complex(line.r_ohm, line.x_ohm) - positive_sequence(plant.impedance_ohm(line.name))
        found += [miss.real / line.r_std_ohm, miss.imag / line.x_std_ohm]
    return np.array(found)


def lines_between(model, start, end):
    """Those on the one path between two buses of a radial grid."""
    closed = [one for one in model.switches if one.closed]
    # A fused line is among the switches too, and must count as a line.
    branches = {frozenset((one.from_, one.to)): [] for one in (*model.transformers, *closed)}
    branches |= {frozenset((line.from_, line.to)): [line] for line in model.lines}
    opened = {frozenset((one.from_, one.to)) for one in model.switches if not one.closed}
    paths, reached = {start: []}, [start]
    for bus in reached:
        for ends, lines in branches.items():
            if bus in ends and ends not in opened:
                for other in ends - paths.keys():
                    paths[other] = paths[bus] + lines
                    reached.append(other)
    return paths[end]


def path_error(model, plant, start, end):
    """Of the sum of the lines' impedances between two buses of a radial grid, as a share."""
    lines = lines_between(model, start, end)
    true = sum(positive_sequence(plant.impedance_ohm(line.name)) for line in lines)
    return abs(sum(complex(line.r_ohm, line.x_ohm) for line in lines) / true - 1)
