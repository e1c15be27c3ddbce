"""A circuit as a MATPOWER case, version 2. A case is a program, so names stand only inside quotes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from streamid._io.exporters.circuit import Branch, Bus, Circuit

_BASE_MVA = 1.0
_LOAD_BUS, _SLACK_BUS = 1, 3
_NO_LIMIT = 9999
_KEYWORDS = (
    "break case catch continue do else elseif end for function global if otherwise return switch try while"
)


def to_matpower(circuit: Circuit, stem: str) -> str:
    """MATLAB calls the case by its file's `stem`."""
    buses = list(circuit.buses.values())
    number = {bus.name: k for k, bus in enumerate(buses, 1)}
    source = [
        1,
        0,
        0,
        _NO_LIMIT,
        -_NO_LIMIT,
        circuit.source_pu,
        _BASE_MVA,
        1,
        _NO_LIMIT,
        -_NO_LIMIT,
        *[0] * 11,
    ]
    lines = [
        f"function mpc = {_function_name(stem)}",
        f"% {_one_line(circuit.title)}",
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_BASE_MVA:g};",
        *_matrix(
            "bus",
            "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
            (_bus(bus, k, circuit.source_pu) for k, bus in enumerate(buses, 1)),
        ),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [source]),
        *_matrix(
            "branch",
            "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
            (_branch(branch, number) for branch in circuit.branches),
        ),
        "",
        "mpc.bus_name = {",
        *(f"\t{_quoted(bus.name)};" for bus in buses),
        "};",
    ]
    return "\n".join(lines) + "\n"


def _bus(bus: Bus, number: int, source_pu: float) -> list[float]:
    load, shunt = bus.load_mva, bus.shunt_mva
    kind = _SLACK_BUS if number == 1 else _LOAD_BUS
    powers = [load.real, load.imag, shunt.real, -shunt.imag]
    return [number, kind, *powers, 1, source_pu, bus.shift_deg, bus.nominal_kv, 1, 1.1, 0.9]


def _branch(branch: Branch, number: dict[str, int]) -> list[float]:
    z = branch.balanced_ohm * _BASE_MVA / branch.end.nominal_kv**2
    tap = branch.end.nominal_v / (branch.start.nominal_v * branch.ratio) if branch.is_transformer else 0
    ends = number[branch.start.name], number[branch.end.name]
    return [*ends, z.real, z.imag, 0, 0, 0, 0, tap, -branch.shift_deg, 1, -360, 360]


def _matrix(name: str, columns: str, rows: Iterable[Sequence[float]]) -> list[str]:
    body = ("\t" + "\t".join(f"{cell:z.12g}" for cell in row) + ";" for row in rows)
    return ["", "%\t" + "\t".join(columns.split()), f"mpc.{name} = [", *body, "];"]


def _function_name(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return (name if name[:1].isalpha() and name not in _KEYWORDS.split() else f"case_{name}")[:63]


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _quoted(name: str) -> str:
    return "'" + _one_line(name).replace("'", "''") + "'"
