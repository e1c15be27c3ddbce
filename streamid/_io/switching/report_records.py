"""A switch's state as a JSON record."""

from __future__ import annotations

import codecs
import json
import reprlib
from typing import Any

from pydantic_core import from_json

from streamid._core.errors import InputError
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._io.decoding.json_readings import MAX_TIME_S

MAX_REPORT_BYTES = 2048
# No numbers: systems differ on whether 1 is open or closed.
_STATES = dict.fromkeys(("closed", "close", "on"), True) | dict.fromkeys(("open", "opened", "off"), False)
_FIELDS = ("time", "switch", "state", "until", "received", "phases")


def is_closed(state: object) -> bool:
    if not isinstance(state, str) or (closed := _STATES.get(state.strip().casefold())) is None:
        raise InputError(f"state should be open or closed, not {reprlib.repr(state)}")
    return closed


def decode_report(value: bytes) -> SwitchReport:
    """
    >>> decode_report(b'{"time": 1767268900, "switch": "Sw7", "state": "closed"}').closed
    True
    """
    if len(value) > MAX_REPORT_BYTES:
        raise InputError(f"a switch's state has at most {MAX_REPORT_BYTES} bytes")
    try:
        fields = from_json(value.removeprefix(codecs.BOM_UTF8))
    except ValueError as error:
        raise InputError(f"the record is not valid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise InputError("a switch's state should be a JSON object")
    if absent := [name for name in _FIELDS[:3] if fields.get(name) is None]:
        raise InputError(f"the report has no {' and no '.join(absent)}")
    switch, phases = fields["switch"], fields.get("phases") or ""
    if type(switch) not in (str, int) or not isinstance(phases, str):
        raise InputError("switch and phases should be text")
    until_s, received_s = (
        None if fields.get(n) is None else _time_s(fields, n) for n in ("until", "received")
    )
    closed, time_s = is_closed(fields["state"]), _time_s(fields, "time")
    return SwitchReport(str(switch).strip(), closed, time_s, until_s, received_s, phases.casefold())


def encode_report(report: SwitchReport) -> bytes:
    state = "closed" if report.closed else "open"
    values = report.time_s, report.switch, state, report.until_s, report.received_s, report.phases
    return json.dumps(dict(zip(_FIELDS, values, strict=True)), ensure_ascii=False).encode()


def _time_s(fields: dict[str, Any], name: str) -> float:
    if type(time_s := fields[name]) not in (int, float) or not 0 <= time_s < MAX_TIME_S:
        raise InputError(f"{name} should be a number of Unix seconds, not {reprlib.repr(time_s)}")
    return float(time_s)
