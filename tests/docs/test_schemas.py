"""The schemas and the page on messages say what the code publishes."""

import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from streamid import Model
from streamid._cli.app import app
from streamid._core.messages import EventKind
from streamid._detection.hypotheses.explanation import Cause
from streamid._service.kafka.message_parts import split_model

DOCS = Path(__file__).parents[2] / "docs"
SCHEMAS = {name: json.loads((DOCS / f"schemas/{name}.json").read_text()) for name in ("model", "event")}


def invoke(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def faults(message):
    return [error.message for error in Draft202012Validator(SCHEMAS[message["type"]]).iter_errors(message)]


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """Of a three-phase feeder that has records and a reduction, switches, and loses a sensor for a while."""
    folder = tmp_path_factory.mktemp("run")
    recording, config, records = (folder / name for name in ("grid.parquet", "config.toml", "lines.csv"))
    config.write_text('[reduce_to]\nends = ["1", "5"]\n')
    records.write_text("from,to,r_ohm,x_ohm,name\n1,2,9,9,L1\n")
    feeder = ("--feeder", 6, "--three-phase", "--ties", 1, "--seconds", 130)
    tie = re.search(r"Open ties +(\S+)", invoke("simulate", recording, *feeder))[1]
    invoke("simulate", recording, *feeder, "--switch", f"115:{tie}", "--event", "silent:85-100:4")
    printed = invoke("replay", recording, "--json", "--config", config, "--reference", records)
    return list(map(json.loads, printed.splitlines()))


@pytest.fixture
def model(messages):
    return [message for message in messages if message.get("status") == "ready"][-1]


@pytest.mark.parametrize("name", SCHEMAS)
def test_the_committed_schemas_are_current(name):
    Draft202012Validator.check_schema(SCHEMAS[name])
    printed = json.loads(invoke("schema", name))
    assert printed == SCHEMAS[name], f"run: streamid schema {name} > docs/schemas/{name}.json"


def test_every_message_of_a_run_is_valid_and_has_just_the_schemas_fields(messages, model):
    seen = {message.get("kind") or message["status"] for message in messages}
    assert seen >= {"learning", "ready", "topology_change", "sensor_fault", "sensor_recovered"}
    assert all([model["lines"][0]["phase_matrix"], model["reduced"], model["differences"]])
    for message in messages:
        assert faults(message) == []
        assert set(message) == set(SCHEMAS[message["type"]]["properties"])


def test_the_head_of_a_model_in_parts_is_valid(model):
    head = json.loads(split_model(Model.model_validate(model), 2000, slot=0)[-1][1])
    assert head["parts"]
    assert head["admittance"]["parts"]
    assert faults(head) == []


def test_a_message_that_is_not_as_published_is_invalid(model):
    line = {name.replace("from", "from_"): value for name, value in model["lines"][0].items()}
    assert faults(model | {"lines": [line]}) == ["'from' is a required property"]
    assert faults({name: model[name] for name in model if name != "hidden"})
    assert faults(model | {"status": "done"})
    assert faults(model | {"schema": 2})


def test_the_page_names_every_field_kind_and_cause():
    named = set(re.findall(r"`(\w+)`", (DOCS / "messages.md").read_text()))
    parts = [part for schema in SCHEMAS.values() for part in (schema, *schema["$defs"].values())]
    fields = {name for part in parts for name in part.get("properties", ())}
    assert {*fields, *EventKind, *Cause} - named == set()


def test_the_pages_example_is_a_valid_event():
    (example,) = re.findall(r"```json\n(.*?)```", (DOCS / "messages.md").read_text(), re.DOTALL)
    assert faults(json.loads(example)) == []
