"""The names that users rely on, as this checkout has them. `python -m tests.release.surface` prints them.

Each release's are pinned in a folder beside this file, which must never be written again.
"""

import inspect
import json
from enum import EnumType

import streamid_sim as sim
import typer
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

import streamid
from streamid._cli.app import app
from streamid._io.decoding.batches import encode_batch
from streamid._service.configuration.config import Config
from streamid._service.http.access import Gate
from streamid._service.http.web import _application
from streamid._service.kafka.topics import Topic
from streamid._service.metrics.exposition import exposition
from streamid._service.metrics.figures import MEANINGS, PROCESS_MEANINGS
from streamid._service.reports import Metrics, Rejection
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus
from tests.service.harness import frames_of
from tests.service.runs import scenario


def flags():
    program = typer.main.get_command(app)
    for name, command in {"streamid": program, **program.commands}.items():
        yield name
        for parameter in command.params:
            kind = parameter.type_descriptor.annotation
            choices = [member.value for member in kind] if isinstance(kind, EnumType) else ()
            for flag in [*parameter.opts, *parameter.secondary_opts]:
                yield from (f"{name} {flag}", *(f"{name} {flag} {choice}" for choice in choices))


def fields(schema, place, definitions=None):
    """The path of every field in a JSON schema, and of every value of an enum."""
    definitions = schema.get("$defs", {}) if definitions is None else definitions
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield from (f"{place}={value}" for value in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        yield from (f"{place}.{name}", *fields(inner, f"{place}.{name}", definitions))
    for inner in [*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")]:
        if isinstance(inner, dict):
            yield from fields(inner, place, definitions)


def message_fields():
    for kind in (streamid.Model, streamid.Event, Metrics, Rejection):
        yield from fields(kind.model_json_schema(mode="serialization"), kind.__name__.lower())


def metrics():
    """Each family that a grid with a model and a faulty sensor has on /metrics, and each sample's labels."""
    status, frames = ServiceStatus(), frames_of(sim.simulate(scenario(90, sim.GainJump(81, "2")), seed=1))
    with capture_logs():
        Fleet(Config(), status).take([Record(0, 0, b"north", encode_batch(frames))], 0.0)
    yield from (*MEANINGS, *PROCESS_MEANINGS)
    for family in text_string_to_metric_families(exposition(status)[0].decode()):
        if family.name.startswith("streamid_"):
            yield f"{family.name} {family.type}"
            yield from (f"{one.name} {label}" for one in family.samples for label in one.labels)


def routes():
    config = Config()
    router = _application(ServiceStatus(), config, Gate(config)).router
    paths = ((route.method, route.resource.canonical) for route in router.routes())
    return [f"{method} {path}" for method, path in paths if not path.startswith("/static/")]


def parameters(name, function):
    """A caller relies on the place of each positional parameter, and on which may be left out."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if one.kind is one.KEYWORD_ONLY else place
        yield f"{name}({where}: {one.name})"
        if one.default is not one.empty:
            yield f"{name}({one.name}={one.default!r})"


def python_names():
    for name in streamid.__all__:
        value = getattr(streamid, name)
        yield name
        if inspect.isfunction(value) or name in ("Engine", "Frames"):
            yield from parameters(name, value)
        if inspect.isclass(value):
            yield from (
                f"{name} is a {base.__name__}" for base in value.__mro__[1:] if base.__name__ in dir(streamid)
            )
            yield from (f"{name}.{field}" for field in getattr(value, "model_fields", ()))
            for member in (member for member in vars(value) if not member.startswith(("_", "model_"))):
                yield f"{name}.{member}"
                if callable(function := getattr(value, member)):
                    yield from parameters(f"{name}.{member}", function)


def settings():
    yield from fields(Config.model_json_schema(), "config")
    yield from fields(streamid.Settings.model_json_schema(), "Settings")


def topics():
    return [topic.named(Config()) for topic in Topic]


PARTS = {
    part.__name__: part for part in (flags, message_fields, metrics, routes, python_names, settings, topics)
}

if __name__ == "__main__":
    print(json.dumps({name: sorted(set(part())) for name, part in PARTS.items()}, indent=1))
