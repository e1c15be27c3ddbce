"""State that one release has written opens in every later one."""

import json

import pytest

from streamid._core.messages import Event, Model
from streamid._io.decoding.batches import decode_batch
from streamid._service.checkpoints.checkpoint import catalogue
from streamid._service.checkpoints.codec import load, unseal
from streamid._service.checkpoints.versions import MIGRATIONS, VERSION
from streamid._service.configuration.config import Config
from streamid._service.scheduling.pipeline import Pipeline
from tests.state.pin import FORMATS, description


def test_the_classes_are_those_of_the_pinned_format():
    pinned, now = json.loads((FORMATS / str(VERSION) / "classes.json").read_text()), description()
    changes = {
        tag: sorted(set(pinned[tag]) ^ set(now[tag])) if tag in pinned and tag in now else "new or gone"
        for tag in pinned.keys() | now.keys()
        if pinned.get(tag) != now.get(tag)
    }
    assert not changes, (
        f"These classes differ from format {VERSION}: {changes}. Stored state needs a new version with a "
        "migration: raise VERSION and add to MIGRATIONS in streamid/_state/versions.py, then run "
        "`python -m tests.state.pin`. Only a format that was never released may just be pinned again."
    )


def test_every_earlier_format_has_a_migration():
    assert sorted(MIGRATIONS) == list(range(1, VERSION))


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_sample_of_every_format_goes_on_and_names_the_next_switching(version):
    folder = FORMATS / str(version)
    data, truth = (folder / "checkpoint.bin").read_bytes(), json.loads((folder / "sequel.json").read_text())
    assert unseal(data)[0] == version
    pipeline = Pipeline("sample", Config(), state=load(data, catalogue()).state)
    assert pipeline.state.aligner.held == 4
    pipeline.accept(decode_batch((folder / "sequel.arrows").read_bytes()))
    outputs = pipeline.advance()

    (alarm,) = [event for event in outputs if isinstance(event, Event) and event.kind == "topology_change"]
    assert [sorted(pair) for pair in alarm.opened] == [truth["opened"]]
    assert alarm.time == pytest.approx(truth["time"], abs=0.2)
    models = [model for model in outputs if isinstance(model, Model)]
    assert (models[0].status, len(models[0].lines), len(models[-1].lines)) == ("ready", 5, 4)
