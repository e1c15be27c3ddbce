"""Writes the description and the sample of the state's current format: `python -m tests.state.pin`.

The files of a format that has been released must never be written again.
"""

import ast
import inspect
import json
import textwrap
from enum import Enum
from pathlib import Path

import streamid_sim as sim

from streamid._io.decoding.batches import encode_batch
from streamid._network.equivalents import equivalent_line
from streamid._service.checkpoints.checkpoint import Checkpoint, catalogue
from streamid._service.checkpoints.codec import dump
from streamid._service.checkpoints.fields import declared_fields
from streamid._service.checkpoints.versions import VERSION
from streamid._service.configuration.config import Config
from streamid._service.scheduling.pipeline import Pipeline
from tests.service.harness import frames_of
from tests.service.runs import FEEDER, RATE_HZ, TIE, scenario

FORMATS = Path(__file__).with_name("formats")
SAVED_AT_S, SWITCHED_AT_S, END_S = 172, 195, 212


def fields_of_class(kind):
    if issubclass(kind, Enum):
        return list(kind.__members__)
    if (declared := declared_fields(kind)) is not None:
        return declared
    own = [base for base in kind.__mro__ if base.__module__.startswith("streamid.")]
    return {
        node.attr
        for base in own
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    }


def description():
    """Each class's tag and fields."""
    if namesakes := [tag for tag in catalogue().classes if tag.startswith("streamid.")]:
        raise ValueError(f"{namesakes} share names: give the newer a tag in streamid/_state/catalogue.py")
    return {tag: sorted(fields_of_class(kind)) for tag, kind in sorted(catalogue().classes.items())}


def write():
    """The sample has seen a sensor fault and a switching, and holds readings that wait for their frame."""
    schedule = sim.GainJump(100, "2", until_s=120), sim.Switching(153, [TIE], until_s=SWITCHED_AT_S)
    frames = frames_of(sim.simulate(scenario(END_S, *schedule), seed=1))
    saved = SAVED_AT_S * RATE_HZ
    pipeline = Pipeline("sample", Config(), [equivalent_line(line.ends) for line in FEEDER.lines])
    pipeline.accept(frames[:saved])
    pipeline.accept(frames[saved : saved + 2].on(frames.terminals[:2]))
    pipeline.advance()

    folder = FORMATS / str(VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    lines = [f"  {json.dumps(tag)}: {json.dumps(fields)}" for tag, fields in description().items()]
    (folder / "classes.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "checkpoint.bin").write_bytes(dump(Checkpoint(2, pipeline.state), catalogue()))
    (folder / "sequel.arrows").write_bytes(encode_batch(frames[saved:]))
    truth = {"opened": sorted(TIE), "time": frames.time_s[SWITCHED_AT_S * RATE_HZ]}
    (folder / "sequel.json").write_text(json.dumps(truth) + "\n")
    print(f"Wrote format {VERSION} to {folder}")


if __name__ == "__main__":
    write()
