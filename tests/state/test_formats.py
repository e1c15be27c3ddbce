"""State that one release has written opens in every later one, and goes on as it would have."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pytest

from streamid._core.frames import Frames, in_order
from streamid._core.messages import Event, Model
from streamid._service.checkpoints.checkpoint import Bookmark
from streamid._service.checkpoints.codec import dump, load, unseal
from streamid._service.checkpoints.versions import MIGRATIONS, VERSION
from streamid._service.configuration.config import Config
from streamid._service.scheduling.pipeline import Pipeline
from tests.engine.support import tree_errors
from tests.state.samples import FORMATS, LEAVES, RECORDS, SAMPLES, TREE, field_names

PINNED = sorted(FORMATS.glob("*/*/checkpoint.bin"))
# Its release counted a rounding error as a residual of the regression, which moved the impedances by 1 %.
SINCE_CORRECTED = FORMATS / "1" / "unmetered-load"


def restored(folder, **settings):
    state = load((folder / "checkpoint.bin").read_bytes())["state"]
    return Pipeline("sample", Config(**settings), RECORDS.get(folder.name), state)


def sequel(pipeline, folder):
    """The smart meters' voltages are real only to within rounding, which the service's decoder refuses."""
    table = pa.ipc.open_stream((folder / "sequel.arrows").read_bytes()).read_all().combine_chunks()
    v, i = (table[name].chunk(0).flatten().to_numpy().view(complex).reshape(len(table), -1) for name in "vi")
    # Smart meters with records do not pass the aligner.
    engine = pipeline.state.engine
    terminals = pipeline.state.aligner.terminals or in_order(engine._tracker._lane.log.pieces)
    pipeline.accept(Frames(table["time"].to_numpy(), terminals, v, i))
    return [output for output in pipeline.advance() if isinstance(output, Model | Event)]


def gist(message):
    """What stays the same on another processor, or with a better estimator."""
    if message["type"] == "event":
        return [message[name] for name in ("id", "kind", "closed", "opened", "refers_to")]
    ends = sorted((line["from"], line["to"]) for line in message["lines"])
    return [message[name] for name in ("id", "status", "method", "frames")] + ends


def test_the_fields_are_those_of_the_pinned_format():
    folder = FORMATS / str(VERSION)
    now = field_names(restored(folder / name).state.snapshot() for name in SAMPLES)
    assert now == json.loads((folder / "fields.json").read_text()), (
        f"The snapshot differs from format {VERSION}. Keep a renamed attribute's name with `stored_as`, or "
        "raise VERSION and add to MIGRATIONS in streamid/_service/checkpoints/versions.py, then run "
        "`python -m tests.state.samples`. Only a format that was never released may just be pinned again."
    )


def test_every_earlier_format_has_a_migration():
    assert sorted(MIGRATIONS) == list(range(1, VERSION))


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_bookmark_of_every_format_keeps_its_offsets(version):
    data = (FORMATS / str(version) / "bookmark.bin").read_bytes()
    assert (unseal(data)[0], Bookmark(**load(data))) == (version, Bookmark(12, 7, {"sample": 3}))


@pytest.mark.parametrize("path", PINNED, ids=lambda path: "-".join(path.parts[-3:-1]))
def test_each_sample_gives_the_messages_that_its_own_release_gave_next(path):
    facts, data = (
        json.loads(gzip.decompress(path.with_name("sequel.json.gz").read_bytes())),
        path.read_bytes(),
    )
    assert (unseal(data)[0], load(data)["offset"]) == (int(path.parts[-3]), 7)
    saved_again = load(dump(restored(path.parent).state.snapshot()))
    pipeline = Pipeline("sample", Config(**facts["settings"]), RECORDS.get(path.parent.name), saved_again)
    messages = [message.model_dump(mode="json") for message in sequel(pipeline, path.parent)]
    assert list(map(gist, messages)) == list(map(gist, facts["messages"]))
    for now, then in zip(messages, facts["messages"], strict=True):
        ohms, pinned = ([(x["r_ohm"], x["x_ohm"]) for x in one.get("lines", [])] for one in (now, then))
        if path.parent == SINCE_CORRECTED:
            error, wrong = tree_errors(Model.model_validate(now), TREE, LEAVES)
            assert (wrong, error < 0.005) == (0, True)
            bars = [(x["r_std_ohm"], x["x_std_ohm"]) for x in then["lines"]]
            np.testing.assert_array_less(np.abs(np.subtract(ohms, pinned)), bars)
        else:
            np.testing.assert_allclose(ohms, pinned, rtol=1e-3)


@pytest.mark.parametrize(
    "path", [path for path in PINNED if path.parts[-3] == "1"], ids=lambda p: p.parts[-2]
)
def test_after_the_upgrade_nothing_is_learnt_again_or_repeated(path):
    facts = json.loads(gzip.decompress(path.with_name("sequel.json.gz").read_bytes()))
    pipeline = restored(path.parent, **facts["settings"])
    assert not pipeline.is_configured
    assert (pipeline.configure(), pipeline.is_configured) == ([], True)
    messages = sequel(pipeline, path.parent)
    assert not {message.id for message in messages} & set(facts["earlier_ids"])
    events = [gist(message.model_dump(mode="json")) for message in messages if isinstance(message, Event)]
    assert events == [gist(message) for message in facts["messages"] if message["type"] == "event"]
    first = next(message for message in messages if isinstance(message, Model))
    assert first.status == "ready"


def test_format_1_with_records_and_waiting_readings_names_the_next_switching():
    folder = FORMATS / "1"
    truth, pipeline = json.loads((folder / "sequel.json").read_text()), restored(folder)
    assert pipeline.state.aligner.held == 4
    pipeline.configure()
    outputs = sequel(pipeline, folder)

    (alarm,) = [event for event in outputs if isinstance(event, Event) and event.kind == "topology_change"]
    assert [sorted(pair) for pair in alarm.opened] == [truth["opened"]]
    assert alarm.time == pytest.approx(truth["time"], abs=0.2)
    models = [model for model in outputs if isinstance(model, Model)]
    assert (models[0].status, len(models[0].lines), len(models[-1].lines)) == ("ready", 5, 4)
