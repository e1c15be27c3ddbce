"""A circuit as the JSON that `pandapower.from_json` reads, written without pandapower."""

from __future__ import annotations

import json
import math
from typing import Any

from streamid._io.exporters.circuit import Branch, Circuit

# pandapower brings the tables of an earlier release up to date as it loads them.
_RELEASE = "2.14.0"
_RATED_MVA = 1.0
_UNKNOWN_RATING_KA = 99999.0  # as pandapower's own converters mark it
_TYPES: dict[type, str] = {bool: "bool", int: "uint32", float: "float64"}

Row = dict[str, Any]


def to_pandapower(circuit: Circuit) -> str:
    buses = list(circuit.buses.values())
    number = {bus.name: k for k, bus in enumerate(buses)}
    tables: dict[str, list[Row]] = {
        "bus": [
            {"name": bus.name, "vn_kv": bus.nominal_kv, "zone": None}
            | {"type": "n" if bus.name in circuit.model.hidden else "b"}
            for bus in buses
        ],
        "ext_grid": [
            {"name": "source", "bus": 0, "vm_pu": circuit.source_pu, "va_degree": 0.0, "slack_weight": 1.0}
        ],
        "line": [_line(branch, number) for branch in circuit.branches if not branch.is_transformer],
        "trafo": [_transformer(branch, number) for branch in circuit.branches if branch.is_transformer],
        "load": [
            {"name": bus.name, "bus": k, "p_mw": bus.load_mva.real, "q_mvar": bus.load_mva.imag}
            | {
                "const_z_percent": 0.0,
                "const_i_percent": 0.0,
                "sn_mva": math.nan,
                "scaling": 1.0,
                "type": "wye",
            }
            for k, bus in enumerate(buses)
            if bus.injections_va
        ],
        "shunt": [
            {"name": bus.name, "bus": k, "p_mw": bus.shunt_mva.real, "q_mvar": bus.shunt_mva.imag}
            | {"vn_kv": bus.nominal_kv, "step": 1, "max_step": 1}
            for k, bus in enumerate(buses)
            if bus.shunts_s
        ],
    }
    net: Row = {name: _frame(rows) for name, rows in tables.items() if rows}
    net |= {"version": _RELEASE, "format_version": _RELEASE, "name": circuit.title, "sn_mva": _RATED_MVA}
    return (
        json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=2)
        + "\n"
    )


def _line(branch: Branch, number: dict[str, int]) -> Row:
    return {
        "name": branch.name,
        "std_type": None,
        "from_bus": number[branch.start.name],
        "to_bus": number[branch.end.name],
        "length_km": 1.0,
        "r_ohm_per_km": branch.balanced_ohm.real,
        "x_ohm_per_km": branch.balanced_ohm.imag,
        "c_nf_per_km": 0.0,
        "g_us_per_km": 0.0,
        "max_i_ka": _UNKNOWN_RATING_KA,
        "df": 1.0,
        "parallel": 1,
        "type": None,
    }


def _transformer(branch: Branch, number: dict[str, int]) -> Row:
    rated_kv = branch.start.nominal_kv * branch.ratio
    percent = 100 * branch.balanced_ohm * _RATED_MVA / rated_kv**2
    return {
        "name": branch.name,
        "std_type": None,
        "hv_bus": number[branch.start.name],
        "lv_bus": number[branch.end.name],
        "sn_mva": _RATED_MVA,
        "vn_hv_kv": branch.start.nominal_kv,
        "vn_lv_kv": rated_kv,
        "vk_percent": math.copysign(abs(percent), percent.imag),
        "vkr_percent": percent.real,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": -branch.shift_deg,
        "tap_side": None,
        **dict.fromkeys(("tap_neutral", "tap_min", "tap_max", "tap_pos"), math.nan),
        **dict.fromkeys(("tap_step_percent", "tap_step_degree"), math.nan),
        "tap_phase_shifter": False,
        "tap_dependency_table": False,
        "parallel": 1,
        "df": 1.0,
    }


def _frame(rows: list[Row]) -> Row:
    """With each column's type stated, since pandas would otherwise read the name `007` as a number."""
    rows = [row | {"in_service": True} for row in rows]
    data = [[None if cell != cell else cell for cell in row.values()] for row in rows]
    content = {"columns": list(rows[0]), "index": list(range(len(rows))), "data": data}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(content, allow_nan=False),
        "orient": "split",
        "dtype": {name: _TYPES.get(type(cell), "object") for name, cell in rows[0].items()},
    }
