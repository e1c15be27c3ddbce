"""A balanced network as the JSON that `pandapower.from_json` reads, written without pandapower."""

from __future__ import annotations

import cmath
import json
import math
from collections.abc import Iterable
from typing import Any

from streamid._io.exporters.balanced import drawn_mva
from streamid._io.exporters.stand_ins import Heading, name_of
from streamid._io.exporters.voltage_levels import line_kv, mean_ratio
from streamid._network.elements import Line, Load, Shunt, Source, Switch
from streamid._network.network import Network

# pandapower brings the tables of an earlier release up to date as it loads them.
_RELEASE = "2.14.0"
_RATED_MVA = 1.0
_FREQUENCY_HZ = 50.0  # pandapower's default, at which a capacitance gives the line's susceptance
_UNKNOWN_RATING_KA = 99999.0  # as pandapower's own converters mark it
_IDEAL_PERCENT = 1e-4j  # it divides by a transformer's impedance
_TYPES: dict[type, str] = {bool: "bool", int: "uint32", float: "float64"}

Row = dict[str, Any]


def to_pandapower(network: Network, heading: Heading) -> str:
    number, kv = network.bus_index, {bus.name: line_kv(bus.nominal_v) for bus in network.buses}
    tables: dict[str, list[Row]] = {
        "bus": [
            {"name": name, "vn_kv": kv[name], "zone": None, "type": "n" if name in heading.junctions else "b"}
            | {"in_service": True}
            for name in number
        ],
        "ext_grid": [_source(network, source) for source in network.all(Source).values()],
        "line": [],
        "trafo": [],
        "switch": [],
        "load": [
            row
            | {
                "const_z_percent": 0.0,
                "const_i_percent": 0.0,
                "sn_mva": math.nan,
                "scaling": 1.0,
                "type": "wye",
            }
            for row in _powers(network, network.all(Load).values())
        ],
        "shunt": [
            row | {"vn_kv": kv[network.buses[row["bus"]].name], "step": 1, "max_step": 1}
            for row in _powers(network, network.all(Shunt).values())
        ],
    }
    for line in network.all(Line).values():
        if mean_ratio(line) != 1 or kv[line.start.bus] != kv[line.end.bus]:
            tables["trafo"].append(_transformer(line, number, kv[line.start.bus]))
        elif isinstance(line, Switch) or not line.z_ohm.any():
            tables["switch"].append(_switch(line, number))
        else:
            tables["line"].append(_line(line, number))
    net: Row = {name: _frame(rows) for name, rows in tables.items() if rows}
    net |= {"version": _RELEASE, "format_version": _RELEASE, "name": heading.title, "sn_mva": _RATED_MVA}
    return (
        json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=2)
        + "\n"
    )


def _source(network: Network, source: Source) -> Row:
    bus = network.bus_index[source.port.bus]
    v_pu = abs(source.emf_v.item()) / network.buses[bus].nominal_v
    row = {"name": source.name or "source", "bus": bus, "vm_pu": v_pu, "va_degree": 0.0, "slack_weight": 1.0}
    return row | {"in_service": source.in_service}


def _powers(network: Network, elements: Iterable[Load | Shunt]) -> list[Row]:
    """Those without a name are added up under their bus's."""
    totals: dict[tuple[int, str, bool], complex] = {}
    for element in elements:
        key = network.bus_index[element.buses[0]], name_of(element), element.in_service
        totals[key] = totals.get(key, 0) + drawn_mva(network, element)
    return [
        {"name": name, "bus": bus, "p_mw": mva.real, "q_mvar": mva.imag, "in_service": in_service}
        for (bus, name, in_service), mva in sorted(totals.items(), key=lambda item: item[0][0])
    ]


def _switch(line: Line, number: dict[str, int]) -> Row:
    return {
        "name": name_of(line),
        "bus": number[line.start.bus],
        "element": number[line.end.bus],
        "et": "b",
        "type": None,
        "closed": line.in_service,
        "z_ohm": abs(line.z_ohm.item()),
        "in_ka": math.nan,
    }


def _line(line: Line, number: dict[str, int]) -> Row:
    z_ohm, charging_s = line.z_ohm.item(), 0j if line.charging_s is None else line.charging_s.item()
    return {
        "name": name_of(line),
        "std_type": None,
        "from_bus": number[line.start.bus],
        "to_bus": number[line.end.bus],
        "length_km": 1.0,
        "r_ohm_per_km": z_ohm.real,
        "x_ohm_per_km": z_ohm.imag,
        "c_nf_per_km": 1e9 * charging_s.imag / (2 * math.pi * _FREQUENCY_HZ),
        "g_us_per_km": 1e6 * charging_s.real,
        "max_i_ka": _UNKNOWN_RATING_KA,
        "df": 1.0,
        "parallel": 1,
        "type": None,
        "in_service": line.in_service,
    }


def _transformer(line: Line, number: dict[str, int], start_kv: float) -> Row:
    rated_kv = start_kv * abs(mean_ratio(line))
    percent = 100 * line.z_ohm.item() * _RATED_MVA / rated_kv**2 or _IDEAL_PERCENT
    return {
        "name": name_of(line),
        "std_type": None,
        "hv_bus": number[line.start.bus],
        "lv_bus": number[line.end.bus],
        "sn_mva": _RATED_MVA,
        "vn_hv_kv": start_kv,
        "vn_lv_kv": rated_kv,
        "vk_percent": math.copysign(abs(percent), percent.imag),
        "vkr_percent": percent.real,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": -math.degrees(cmath.phase(mean_ratio(line))),
        "tap_side": None,
        **dict.fromkeys(("tap_neutral", "tap_min", "tap_max", "tap_pos"), math.nan),
        **dict.fromkeys(("tap_step_percent", "tap_step_degree"), math.nan),
        "tap_phase_shifter": False,
        "tap_dependency_table": False,
        "parallel": 1,
        "df": 1.0,
        "in_service": line.in_service,
    }


def _frame(rows: list[Row]) -> Row:
    """With each column's type stated, since pandas would otherwise read the name `007` as a number."""
    rows = [dict(sorted(row.items(), key=lambda item: item[0] == "in_service")) for row in rows]
    data = [[None if cell != cell else cell for cell in row.values()] for row in rows]
    content = {"columns": list(rows[0]), "index": list(range(len(rows))), "data": data}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(content, allow_nan=False),
        "orient": "split",
        "dtype": {name: _TYPES.get(type(cell), "object") for name, cell in rows[0].items()},
    }
