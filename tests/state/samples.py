"""Pins the current format, with its samples and the names of its fields: `python -m tests.state.samples`.

Each sample has the checkpoint, the input that follows it, and the messages that the writing release gave
for that input. The files of a format that has been released must never be written again.
"""

import gzip
import json
from collections import defaultdict
from pathlib import Path

import streamid_sim as sim
from streamid_sim.circuits import HAMLET, Open, Simulation, as_built

from streamid._core.messages import Event, Model
from streamid._io.decoding.batches import encode_batch
from streamid._service.checkpoints.checkpoint import Bookmark, Checkpoint
from streamid._service.checkpoints.codec import dump, load
from streamid._service.checkpoints.versions import VERSION
from streamid._service.configuration.config import Config
from streamid._service.scheduling.pipeline import Pipeline
from tests.engine.support import only_loads_at, partly_metered, without_angles
from tests.records import grids
from tests.records.estates import HOUSEHOLDS, frames_of_table
from tests.service.harness import frames_of
from tests.service.runs import FEEDER, RATE_HZ, TIE, records_of, scenario

FORMATS = Path(__file__).with_name("formats")
TREE = sim.random_feeder(9, 2)
LEAVES = [b for b in TREE.buses if b == TREE.source or sum(b in line.ends for line in TREE.lines) == 1]
THREE_PHASE = sim.random_feeder(4, 1, ties=1, three_phase=True)
QUIET = {"rate_hz": RATE_HZ, "noise": 1e-5}
QUARTER_HOURS = {"frames_per_row": 45000, "load_spread": 0.3, "load_memory_s": 900, "noise": 2e-4}
SMART_METERS = as_built(HAMLET.master, 1).load_meters(smart=True)
OPERATIONS = [Open(55, "line.l3", until_s=72), sim.ClockSlip(78, "pmu5")]

# The scenario, the second at which it is saved, and the settings.
SAMPLES = {
    "three-phase": (
        sim.Scenario(THREE_PHASE, 265, [sim.Switching(253, [THREE_PHASE.ties[0].ends])], **QUIET),
        242,
        {},
    ),
    "hidden-buses": (partly_metered(only_loads_at(TREE, LEAVES), 265, LEAVES, **QUIET), 242, {}),
    "unmetered-load": (partly_metered(TREE, 625, LEAVES, **QUIET), 602, {}),
    "smart-meters": (partly_metered(TREE, 900 * 1006, LEAVES, **QUARTER_HOURS), 900 * 1000, {}),
    "named-method": (scenario(175), 152, {"method": "constrained", "memory": "recursive"}),
    "sensor-fault": (scenario(185, sim.GainJump(150, "2", until_s=166)), 162, {}),
    "pending-alarm": (scenario(175, sim.Switching(153, [TIE])), 153.2, {}),
    "open-alarm": (scenario(170, sim.Switching(153, [TIE])), 153.8, {}),
    "records": (
        Simulation(as_built(HAMLET.master, 1), HAMLET.meters, 86, OPERATIONS, seed=1),
        72.1,
        {"method": "records"},
    ),
    "surveyed": (
        Simulation(as_built(HAMLET.master, 1), SMART_METERS, 900 * 203, (), HOUSEHOLDS, 1),
        900 * 200,
        {"method": "records"},
    ),
}
# The samples that are written with records, and must be restored with them.
RECORDS = {
    "open-alarm": records_of(FEEDER, name="feeder"),
    "records": grids.records_of(HAMLET.master, HAMLET.meters),
    "surveyed": grids.records_of(HAMLET.master, SMART_METERS),
}


def write(name, story, saved_at_s, settings):
    if name == "surveyed":
        frames = frames_of_table(story.smart_meter_table())
    else:
        frames = frames_of(story.record() if isinstance(story, Simulation) else sim.simulate(story, seed=1))
    frames = without_angles(frames) if name == "smart-meters" else frames
    saved = int((frames.time_s < frames.time_s[0] // 3600 * 3600 + saved_at_s - 1e-3).sum())
    pipeline = Pipeline("sample", Config(**settings), RECORDS.get(name))
    pipeline.accept(frames[:saved])
    earlier = [output for output in pipeline.advance() if isinstance(output, Model | Event)]
    folder = FORMATS / str(VERSION) / name
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "checkpoint.bin").write_bytes(dump(Checkpoint(7, pipeline.state.snapshot())._asdict()))
    (folder / "sequel.arrows").write_bytes(encode_batch(frames[saved:]))
    pipeline.accept(frames[saved:])
    later = [output for output in pipeline.advance() if isinstance(output, Model | Event)]
    facts = {
        "settings": settings,
        "earlier_ids": [message.id for message in earlier],
        "messages": [message.model_dump(mode="json") for message in later],
    }
    (folder / "sequel.json.gz").write_bytes(gzip.compress(json.dumps(facts).encode(), mtime=0))
    told = [getattr(message, "status", None) or message.kind.value for message in [*earlier[-2:], *later]]
    print(f"{name}: {' '.join(told[:2])} | {' '.join(told[2:])}")


def field_names(snapshots):
    """For the name of each part of these snapshots, the names of its own fields."""
    names = defaultdict(set)

    def visit(name, item):
        if isinstance(item, dict):
            names[name] |= item.keys()
        for inner, value in item.items() if isinstance(item, dict) else ():
            visit(inner, value)
        for value in item if isinstance(item, list | tuple) else ():
            visit(name, value)

    # New settings have defaults, so they need no new format.
    visit("state", [snapshot | {"settings": None} for snapshot in snapshots])
    return {name: sorted(fields) for name, fields in sorted(names.items())}


def pin():
    for name, sample in SAMPLES.items():
        write(name, *sample)
    folder = FORMATS / str(VERSION)
    (folder / "bookmark.bin").write_bytes(dump(Bookmark(12, 7, {"sample": 3})._asdict()))
    names = field_names(load((folder / name / "checkpoint.bin").read_bytes())["state"] for name in SAMPLES)
    lines = [f"  {json.dumps(name)}: {json.dumps(fields)}" for name, fields in names.items()]
    (folder / "fields.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    pin()
