"""A model from a file of messages: one, or a stream of them as `replay --json` or a topic gives it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from pydantic import ValidationError

from streamid._core.errors import InputError
from streamid._core.messages import Model
from streamid._io.text.opening import faults_of
from streamid._io.text.text_file import TextFile

MAX_MESSAGE_LENGTH = 256 << 20

_READ_LENGTH = 1 << 20
_BETWEEN = re.compile(r"[\s\ufeff\x1a]*")
# No export uses them, and they are most of a model.
_MATRICES = ("admittance", "wcwf", "reduced", "loaded")

Json = dict[str, Any]


def read_model(path: Path, grid: str | None = None, encoding: str | None = None) -> Model:
    """The last model in the file, of `grid` if there are several."""
    with faults_of(path):
        file = TextFile(path, encoding)
        models: dict[str, tuple[int, Json]] = {}
        parts: dict[str, list[Json]] = {}  # by grid, since those of several may be interleaved
        with file.opened() as stream:
            for line, message in _messages(stream):
                name = str(message.get("grid"))
                if message.get("type") == "model_part" and "row" not in _entries(message):
                    own = (p for p in parts.get(name, []) if p.get("model") == message.get("model"))
                    # A reader of uncommitted records sees the parts of an aborted transaction twice.
                    parts[name] = [*(p for p in own if p != message), message]
                elif message.get("type") == "model":
                    models[name] = line, _with_parts(message, parts.pop(name, []))
        line, found = _choose(models, grid)
        model = _validated(found, f"the model at line {line}")
        for each in (*model.lines, *model.transformers):
            file.name(f"{each.from_} {each.to} {each.name or ''}", f"the model at line {line}")
        return model


def _messages(stream: TextIO) -> Iterator[tuple[int, Json]]:
    decoder, text, start, line, ended = json.JSONDecoder(), "", 0, 1, False
    while True:
        blank = _BETWEEN.match(text, start)
        assert blank is not None
        line, start = line + blank[0].count("\n"), blank.end()
        if ended and start == len(text):
            return
        try:
            value, stop = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # No token of JSON has a line break in it, so a fault before one is not the end of what was read.
            if ended or "\n" in text[error.pos :]:
                line += text.count("\n", start, error.pos)
                raise InputError(
                    f"line {line}: this is not JSON ({error.msg}, at column {error.colno})"
                ) from None
            if len(text) - start > MAX_MESSAGE_LENGTH:
                raise InputError(
                    f"line {line}: a message is over {MAX_MESSAGE_LENGTH >> 20} MB long"
                ) from None
            more = stream.read(max(_READ_LENGTH, len(text) - start))
            text, start, ended = text[start:] + more, 0, not more
            continue
        except (RecursionError, ValueError):
            raise InputError(
                f"line {line}: the JSON is nested too deeply, or has too long a number"
            ) from None
        for message in value if isinstance(value, list) else [value]:
            if not isinstance(message, dict):
                raise InputError(f"line {line}: this is not a message, which is a JSON object")
            yield line, message
        line, start = line + text.count("\n", start, stop), stop


def _entries(part: Json) -> Json:
    entries = part.get("entries")
    return entries if isinstance(entries, dict) else {}


def _with_parts(model: Json, parts: list[Json]) -> Json:
    """On Kafka, the lists of a very large model come before it, in records of their own."""
    model = {name: value for name, value in model.items() if name not in _MATRICES}
    own = [_entries(part) for part in parts if part.get("model") == model.get("id")]
    if isinstance(model.get("parts"), list) and len(model["parts"]) == len(own):
        del model["parts"]
        for name in {name for part in own for name in part}:
            model[name] = [item for part in own if isinstance(part.get(name), list) for item in part[name]]
    return model


def _choose(models: dict[str, tuple[int, Json]], grid: str | None) -> tuple[int, Json]:
    if not models:
        raise InputError("there is no model in it; write one with streamid identify FILE --json")
    if grid is None and len(models) == 1:
        (grid,) = models
    if grid not in models:
        raise InputError(
            f"choose a model with --grid; the grids are {', '.join(map(repr, list(models)[:20]))}"
        )
    return models[grid]


def _validated(found: Json, place: str) -> Model:
    if found.get("parts"):
        raise InputError(
            f"{place} came in parts, which are not all above it; save all of the topic's records"
        )
    try:
        # Strictly, so that `true` or "1.234" is not taken for a number.
        return Model.model_validate_json(json.dumps(found), strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{place}, field {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
