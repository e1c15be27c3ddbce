import json

import pytest

from streamid._core.errors import InputError
from streamid._io.exporters import model_file
from streamid._io.exporters.export_formats import Format
from streamid._io.exporters.exporter import export_model
from streamid._io.exporters.model_file import read_model
from streamid._service.kafka.message_parts import split_model
from tests.export.test_power_flows import chain

MODEL = chain(["north", "Süd", "3"])[0]
TEXT = MODEL.model_dump_json()
EVENT = '{"type": "event"}'


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "_READ_LENGTH", 7)

    def read(content, **options):
        (tmp_path / "model.json").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_model(tmp_path / "model.json", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        (TEXT + "\r\n").encode("utf-16"),
        json.dumps(json.loads(TEXT), indent=2),
        "\n".join([TEXT.replace('"id":"1"', '"id":"0"'), EVENT, "", TEXT, EVENT]),
        f"[{EVENT}, {TEXT}]",
    ],
    ids=["plain", "powershell", "indented", "replay", "array"],
)
def test_the_last_model_is_read(read, content):
    assert read(content) == MODEL


def test_a_grid_must_be_chosen_among_several(read):
    both = TEXT + MODEL.model_copy(update={"grid": "south"}).model_dump_json()
    with pytest.raises(InputError, match="--grid; the grids are 'north', 'south'"):
        read(both)
    assert read(both, grid="north") == MODEL


def test_a_model_that_the_topic_has_in_parts(read):
    model = chain([f"bus {k}" for k in range(100)])[0]
    records = [value for _, value in split_model(model, 4000, 0)]
    assert (len(records) > 2, read(b"\n".join(records))) == (True, model)
    with pytest.raises(InputError, match="came in parts"):
        read(b"\n".join(records[1:]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (EVENT, "there is no model in it"),
        (f"{TEXT}\n\n{TEXT[:-40]}", "line 3: this is not JSON"),
        ("Grid default at 2026\n", "line 1: this is not JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("\n" + TEXT.replace("0.8", "true"), r"line 2, field lines\.0\.r_ohm"),
        (TEXT.replace("0.8", "NaN"), r"lines\.0\.r_ohm: .* finite"),
        (TEXT.replace('"schema":1', '"schema":2'), "field schema"),
        (TEXT.encode("cp1252"), "--encoding"),
        (TEXT.replace('"to":"Süd"', '"to":"north"'), "joins a bus to itself"),
        (TEXT.replace('"ratio":null', '"ratio":0'), "has a ratio outside"),
        (chain(["1", "2", "3"], operating_point=[])[0].model_dump_json(), "--nominal-kv"),
        (chain(["1", "2", "3"], lines=[], reason="Wait.")[0].model_dump_json(), "no lines yet: Wait"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_exported_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        export_model(read(content), Format.MATPOWER, "case")
