"""Low-voltage estates with a smart meter in each home, and their readings as the engine takes them."""

from dataclasses import dataclass, replace

import numpy as np
from streamid_sim import circuits

from streamid._core.frames import Frames, Terminal
from streamid._engine.batch import identify_frames
from tests.records.grids import SETTINGS, network_of, path_error, records_of

HOUSEHOLDS = circuits.Conditions(
    rate_hz=1 / 300, load_spread=0.6, load_memory_s=1200, common_spread=0.1, source_spread=0.004
).calm()


def frames_of_table(table):
    """Without Q a current has no imaginary part."""
    names = [
        name.removesuffix("_mag").rpartition("_v") for name in table.column_names if name.endswith("_mag")
    ]

    def column(name):
        return table[name].to_numpy() if name in table.column_names else np.full(len(table), np.nan)

    v, p, q = (
        np.column_stack([column(pattern.format(device, phase)) for device, _, phase in names])
        for pattern in ("{}_v{}_mag", "{}_p{}", "{}_q{}")
    )
    terminals = tuple(Terminal(device, phase, angles=False) for device, _, phase in names)
    i = np.stack([p / v, -q / v], axis=-1).view(complex)[..., 0]
    return Frames(table["time"].cast("int64").to_numpy() / 1e6, terminals, v + 0j, i)


@dataclass
class Estate:
    """`moved` has the recorded and the real phase of the homes that are on another."""

    circuit: circuits.Circuit
    plant: circuits.Plant
    meters: list
    moved: dict
    seed: int

    @classmethod
    def of(
        cls, folder, seed, homes=18, *, share_moved=0.2, solar_share=0.0, head=True, unmetered=0, edits=()
    ):
        circuit = circuits.random_low_voltage(folder, homes, seed, solar_share=solar_share)
        rng, network = np.random.default_rng(seed), network_of(circuit.master)
        metered = list(circuit.meters[1 + unmetered :])
        moved = {}
        for meter in rng.choice(metered[:-1], round(share_moved * (len(metered) - 1)), replace=False):
            phase = network.elements[network.find_elements(f"load.{meter.bus}")[0]].legs[0][0] - 1
            if not network.find_elements(f"pvsystem.{meter.bus}"):
                moved[meter.bus] = "abc"[phase], "abc"[(phase + rng.integers(1, 3)) % 3]
        phases = {home: real for home, (_, real) in moved.items()}
        plant = circuits.as_built(circuit.master, seed, load_phases=phases, edits=edits)
        return cls(circuit, plant, [replace(circuit.meters[0], smart=True)] * head + metered, moved, seed)

    def readings(self, days=14, **kind):
        simulation = circuits.Simulation(self.plant, self.meters, 86400 * days, (), HOUSEHOLDS, self.seed)
        return frames_of_table(simulation.smart_meter_table(circuits.SmartMeters(**kind)))

    @property
    def records(self):
        return records_of(self.circuit.master, self.meters)

    def identified(self, frames):
        return identify_frames([frames], "grid", SETTINGS, self.records)

    def path_errors(self, model):
        return np.array([path_error(model, self.plant, "0", m.bus) for m in self.meters if m.bus != "0"])


def told(model):
    return {one.bus: next(iter(one.mapping.items())) for one in model.phase_labels}
