"""A small grid with records, on which a capacitor is switched off and then a switch opens."""

import json
from functools import cache

from streamid_sim import circuits
from streamid_sim.circuits import HAMLET

from streamid._io.decoding.batches import encode_batch
from tests.service.harness import frames_of

GRID = "hamlet"
START_S = circuits.Conditions().start_s
RATE_HZ = 50
SCHEDULE = (circuits.Open(61, "capacitor.cap"), circuits.Open(73, "line.sw_end"))


def simulation(seconds=110, schedule=SCHEDULE):
    return circuits.Simulation(circuits.as_built(HAMLET.master, 1), HAMLET.meters, seconds, schedule, seed=1)


@cache
def batches():
    """A second each."""
    return [encode_batch(frames_of(chunk)) for chunk in simulation().chunks(RATE_HZ)]


def config_file(folder, circuit=HAMLET):
    meters = circuits.write_meters(circuit.meters, folder / "meters.csv")
    own = {
        "reference": str(circuit.master),
        "meters": str(meters),
        "switch_reports": True,
        "report_grace_s": 8,
    }
    lines = [f"[grids.{GRID}]", *(f"{name} = {json.dumps(value)}" for name, value in own.items())]
    (folder / "hamlet.toml").write_text("\n".join(lines))
    return folder / "hamlet.toml"


def report(second, switch, state, **more):
    times = {name: START_S + value for name, value in {"time": second, **more}.items()}
    return json.dumps({"switch": switch, "state": state} | times).encode()
