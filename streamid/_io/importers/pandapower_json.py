"""A utility's records as the JSON that pandapower writes.

It is read as plain data: pandapower's own loader imports whatever module a file names.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from typing import Any

from streamid._core.errors import InputError
from streamid._io.text.sheet import MAX_ROWS
from streamid._io.text.text_file import TextFile
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network

MAX_BYTES = 64 << 20

_Table = dict[int, dict[str, Any]]


def read_pandapower(file: TextFile) -> Network:
    """The network's lines, with the state and names of their switches."""
    net = _parse(file.whole(MAX_BYTES), "")
    if isinstance(net, dict) and "_object" in net:
        net = _parse(net["_object"], "'_object': ")
    if not isinstance(net, dict) or "bus" not in net or "line" not in net:
        raise InputError("this JSON is not a pandapower network: it has no tables 'bus' and 'line'")
    buses, lines, switches = (_table(net, name) for name in ("bus", "line", "switch"))
    if not lines:
        raise InputError("table 'line' is empty")
    names = {index: file.name(name, f"bus {index}") for index, name in _bus_names(buses).items()}
    on_line: dict[int, list[tuple[int, dict[str, Any]]]] = {}
    for index, switch in switches.items():
        if switch.get("et") == "l":
            on_line.setdefault(int(_number(switch, "element", f"switch {index}")), []).append((index, switch))

    recorded = []
    for index, line in lines.items():
        place = f"table 'line', index {index}"
        start, end = (int(_number(line, column, place)) for column in ("from_bus", "to_bus"))
        if start not in buses or end not in buses:
            raise InputError(f"{place}: bus {end if start in buses else start} is not in table 'bus'")
        own = [switch for _, switch in on_line.get(index, [])]
        opened = [switch for switch in own if not _flag(switch, "closed", place)]
        live = all(_flag(part, "in_service", place) for part in (line, buses[start], buses[end]))
        # Of a line's two switches, the open one is the one that an operator works.
        switch_name = next(filter(None, map(_name, opened + own)), "")
        recorded.append(
            equivalent_line(
                (names[start], names[end]),
                _impedance_ohm(line, place),
                closed=live and not opened,
                name=file.name(_name(line), place) or None,
                switch=file.name(switch_name, place) or None,
            )
        )
    return Network.of(recorded, equivalent=True, origin="pandapower")


def _parse(value: Any, place: str) -> Any:
    """pandapower nests JSON in strings."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise InputError(
            f"{place}line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{place}the JSON is nested too deeply, or has a number that is too long") from error


def _table(net: dict[str, Any], name: str) -> _Table:
    if name not in net:
        return {}
    try:
        frame = _parse(net[name]["_object"], f"table {name!r}: ")
        if len(frame["data"]) > MAX_ROWS:
            raise InputError(f"table {name!r} has more rows than the limit of {MAX_ROWS:,}")
        rows = zip(frame["index"], frame["data"], strict=True)
        return {int(index): dict(zip(frame["columns"], row, strict=True)) for index, row in rows}
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"table {name!r} is not laid out as pandapower.to_json writes it") from error


def _name(row: dict[str, Any]) -> str:
    name = row.get("name")
    # A column of whole numbers with a gap in it is saved as floats.
    if isinstance(name, float):
        return "" if math.isnan(name) else f"{name:.15g}"
    return "" if name is None else str(name).strip()


def _bus_names(buses: _Table) -> dict[int, str]:
    """Each bus's name, or its index where it has none or shares it; all indices if those would clash."""
    uses = Counter(map(_name, buses.values()))
    names = {k: name if (name := _name(bus)) and uses[name] == 1 else str(k) for k, bus in buses.items()}
    return names if len(set(names.values())) == len(names) else {k: str(k) for k in buses}


def _number(row: dict[str, Any], column: str, place: str) -> float:
    value = row.get(column)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e18:
        raise InputError(f"{place}, column {column!r}: {str(value)[:40]!r} is not a number")
    return value


def _flag(row: dict[str, Any], column: str, place: str) -> bool:
    value = row.get(column, True)
    if value not in (True, False):
        raise InputError(f"{place}: {column!r} is {str(value)[:40]!r}, not true or false")
    return bool(value)


def _impedance_ohm(line: dict[str, Any], place: str) -> complex | None:
    columns = ("r_ohm_per_km", "x_ohm_per_km", "length_km")
    if any(line.get(column) is None for column in columns):
        return None
    r_ohm_per_km, x_ohm_per_km, length_km = (_number(line, column, place) for column in columns)
    parallel = _number(line, "parallel", place) if "parallel" in line else 1
    if parallel < 1:
        raise InputError(f"{place}, column 'parallel': {parallel} is less than 1")
    return complex(r_ohm_per_km, x_ohm_per_km) * length_km / parallel
