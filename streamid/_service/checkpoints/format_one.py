"""Format 1, which named the classes of its release, read as data and brought to format 2.

Its body is a table of nodes `[tag, content]`, and `[k]` stands for node k. Lower-case tags are Python's and
NumPy's types, and the others were classes, with their fields by name. No class is looked up here.
"""

from __future__ import annotations

import json
import struct
from typing import Any

import numpy as np

from streamid._service.checkpoints.memory import plain_dtype, unpack_array
from streamid._service.checkpoints.plain_data import Flat

Fields = dict[str, Any]

# Format 2 has these as short lists.
_ROWS = {"Terminal": ("bus", "phase", "angles"), "Element": ("a", "b", "phases")}
# Besides these changes, every field loses its leading underscore.
_RENAMED = {
    "Averager": {"times": "unfolded_time_s", "rows": "unfolded", "last": "last_block"},
    "Accumulator": {"jolts": "step_outliers"},
    "Detector": {"reference": "baseline", "time_s": "held_time_s"},
    "Estimate": {"survey": "regression", "rivals": "score_tests"},
    "Estimator": {"last": "estimate"},
    "Evidence": {"survey": "regression"},
    "Explanation": {"belief": "posterior"},
    "Findings": {"survey": "regression", "rivals": "score_tests"},
    "Inheritance": {"beliefs": "posteriors"},
    "Reference": {"belief": "posterior"},
    "Reporter": {"told": "conductors", "alarm": "open_alarm", "faults": "sensor_faults"},
    "Roster": {"tracker": "monitor"},
    "Search": {"last": "selection"},
    "Shape": {"clades": "subtrees"},
    "Tracker": {
        "ledger": "cumulative_drift",
        "answers": "impedance_change",
        "fitted": "posterior",
        "newer": "newer_moments",
        "inexact": "inexact_regression",
    },
    "Window": {"full": "buckets"},
}


def expanded(flat: Flat) -> Any:
    """The nodes as plain data: an object is a dict with its `tag`, and a mapping is a list of pairs."""
    nodes, built = flat.table["nodes"], dict[int, Any]()

    def value(written: Any) -> Any:
        if type(written) is not list:
            return written
        (index,) = written
        if index not in built:
            built[index] = node(*nodes[index])
        return built[index]

    def node(tag: str, content: Any) -> Any:
        match tag:
            case "array":
                return unpack_array(content, flat.stretches)
            case "numbers":
                return value(content).tolist()
            case "float":
                return struct.unpack("<d", bytes.fromhex(content))[0]
            case "complex":
                return complex(*struct.unpack("<dd", bytes.fromhex(content)))
            case "scalar":
                return np.frombuffer(bytes.fromhex(content[1]), plain_dtype(content[0]))[0].item()
            case "list" | "tuple" | "set" | "frozenset":
                return list(map(value, content))
            case "deque":
                return list(map(value, content[1]))
            case "dict":
                return [list(map(value, pair)) for pair in content]
        if isinstance(content, str):  # a member of an enum
            return content.lower()
        return {"tag": tag} | {name: value(field) for name, field in content.items() if name}

    return value(flat.table["root"])


def migrated(old: Any) -> Any:
    """A checkpoint or a bookmark."""
    converted: dict[int, Any] = {}

    def new(item: Any) -> Any:
        if type(item) not in (list, dict):
            return item
        if id(item) not in converted:
            converted[id(item)] = list(map(new, item)) if type(item) is list else of_object(item)
        return converted[id(item)]

    def of_object(item: Fields) -> Any:
        tag = item["tag"]
        if tag in _ROWS:
            return [new(item[name]) for name in _ROWS[tag]]
        if tag in ("Model.Model", "Model.Event"):
            return json.dumps(_message(item))
        if tag == "Model.Settings":
            return _message(item) | {"method": item["method"].replace("_", "-")}
        renamed = _RENAMED.get(tag, {})
        names = {name: name.removeprefix("_") for name in item if name != "tag"}
        return _rearranged(tag, {renamed.get(bare, bare): new(item[name]) for name, bare in names.items()})

    return new(old)


def _message(item: Any) -> Any:
    """A message or the settings, as JSON has them."""
    if type(item) is list:
        return list(map(_message, item))
    if type(item) is not dict:
        return item
    fields = {name: _message(value) for name, value in item.items() if name != "tag"}
    for name in fields.keys() & {"mapping", "figures", "reduced", "reduce_to"}:
        fields[name] = dict(fields[name])
    return fields


def _rearranged(tag: str, own: Fields) -> Any:
    """What format 2 keeps in another place. Fields that it works out again are left for it to pass over."""
    match tag:
        case "Bookmark":
            return own | {"behind": dict(own["behind"])}
        case "GridState":
            # The records were stored whole. The grid is given those of its process after the recovery.
            fingerprint = "unknown" if own["reference"] else ""
            return own | {"records_fingerprint": fingerprint, "waiting": [], "falls_silent": False}
        case "DeviceRoster":
            return own | {"columns": [terminal for terminal, _ in own["columns"]]}
        case "Pending":
            return [slot for _, slot in own["slots"]]
        case "Window":
            return {"window": own}
        case "Forgetting":
            return {"recursive": own}
        case "Estimator":
            return own | {"continued": _continued(own)}
        case "Tracker":
            return own | {"learner": own, "awaits_fit": False}
        case "Engine":
            return _sequencer(own)
    return own


def _continued(estimator: Fields) -> list[Fields]:
    """Format 1 had fits by their posteriors; format 2 has their networks in the posteriors' order."""
    ends = {id(posterior): fit["network"] for posterior, fit in estimator["continued"]}
    posteriors = estimator["inheritance"]["posteriors"] if estimator["inheritance"] else []
    return [ends.get(id(posterior), posterior["network"]) for posterior in posteriors]


def _sequencer(engine: Fields) -> Fields:
    """That release adopted each fit at once, so a recovery must too, to withhold what it has published."""
    roster, first = engine["roster"], engine["first"]
    tracker = roster and {
        "period_s": roster["period_s"],
        "newest_s": engine["now_s"],
        "models": engine["models"],
        "wants_fit": False,
        "roster": roster,
        "reported": engine["reporter"],
        "pending_fit": None,
    }
    return {
        "prompt": True,
        "offered_s": engine["pushed_s"],
        "now_s": engine["now_s"],
        "asked_s": engine["refreshed_s"],
        "adoption_s": engine["refreshed_s"],
        "refresh_due": False,
        "closing": False,
        "frames": engine["frames"],
        "period_s": roster["period_s"] if roster else 1.0,
        "peak": 0.0,
        "tracker": tracker,
        "pacer": engine["pacer"],
        "first_frames": first,
        "backlog": None,
        "known_terminals": [terminal[:2] for terminal in (roster or first or {"terminals": []})["terminals"]],
    }
