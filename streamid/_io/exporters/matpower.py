"""A balanced network as a MATPOWER case, version 2. A case is a program, so names stand only in quotes."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from streamid._io.exporters.balanced import drawn_mva
from streamid._io.exporters.stand_ins import Heading
from streamid._io.exporters.voltage_levels import line_kv, mean_ratio, no_load_ratios
from streamid._network.elements import Line, Load, Shunt, Source
from streamid._network.network import Network

_BASE_MVA = 1.0
_LOAD_BUS, _SLACK_BUS, _ISOLATED_BUS = 1, 3, 4
_NO_LIMIT = 9999
# MATPOWER has no switches, and divides by every branch's impedance.
_IDEAL_PU = 1e-6j
_KEYWORDS = (
    "break case catch continue do else elseif end for function global if otherwise return switch try while"
)


def to_matpower(network: Network, heading: Heading) -> str:
    sources = {
        source.port.bus: abs(source.emf_v.item())
        / network.buses[network.bus_index[source.port.bus]].nominal_v
        for source in network.all(Source).values()
        if source.in_service
    }
    generators = (
        [network.bus_index[bus] + 1, 0, 0, _NO_LIMIT, -_NO_LIMIT, v_pu, _BASE_MVA, 1, _NO_LIMIT, -_NO_LIMIT]
        + [0] * 11
        for bus, v_pu in sources.items()
    )
    lines = [
        f"function mpc = {_function_name(heading.stem)}",
        f"% {_one_line(heading.title)}",
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_BASE_MVA:g};",
        *_matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", _buses(network, sources)),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", generators),
        *_matrix(
            "branch",
            "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
            (_branch(network, line) for line in network.all(Line).values()),
        ),
        "",
        "mpc.bus_name = {",
        *(f"\t{_quoted(bus.name)};" for bus in network.buses),
        "};",
    ]
    return "\n".join(lines) + "\n"


def _buses(network: Network, sources_pu: dict[str, float]) -> Iterator[list[float]]:
    """Each starts at the voltage that it has without load."""
    starts = {
        bus: (v_pu, math.degrees(cmath.phase(ratio)))
        for source, v_pu in sources_pu.items()
        for bus, ratio in no_load_ratios(network, source).items()
    }
    loads, shunts = dict.fromkeys(network.bus_index, 0j), dict.fromkeys(network.bus_index, 0j)
    for element in network.elements:
        if isinstance(element, Load | Shunt) and element.in_service:
            (loads if isinstance(element, Load) else shunts)[element.buses[0]] += drawn_mva(network, element)
    for number, (name, nominal_v, _) in enumerate(network.buses, 1):
        kind = _SLACK_BUS if name in sources_pu else _LOAD_BUS if name in starts else _ISOLATED_BUS
        powers = [loads[name].real, loads[name].imag, shunts[name].real, -shunts[name].imag]
        yield [number, kind, *powers, 1, *starts.get(name, (1, 0)), line_kv(nominal_v), 1, 1.1, 0.9]


def _branch(network: Network, line: Line) -> list[float]:
    ends = [network.bus_index[bus] for bus in line.buses]
    start_v, end_v = (network.buses[end].nominal_v for end in ends)
    base_ohm, ratio = line_kv(end_v) ** 2 / _BASE_MVA, mean_ratio(line)
    z = line.z_ohm.item() / base_ohm or _IDEAL_PU
    b = 0 if line.charging_s is None else line.charging_s.item().imag * base_ohm
    tap = 0 if ratio == 1 and start_v == end_v else end_v / (start_v * abs(ratio))
    shift_deg = -math.degrees(cmath.phase(ratio))
    return [
        *(end + 1 for end in ends),
        z.real,
        z.imag,
        b,
        0,
        0,
        0,
        tap,
        shift_deg,
        line.in_service,
        -360,
        360,
    ]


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
