"""OpenDSS's elements as those of a `Network`.

Lines, reactors, capacitors and sources are taken from OpenDSS's own primitive admittance matrices, so every
way of stating them (codes, geometries, sequence values, short-circuit powers) gives what OpenDSS solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import InputError
from streamid._io.importers.assembly import Notes, assemble
from streamid._io.importers.opendss.circuit_dump import BY_SOLVED_POWER, GUARDS, Described
from streamid._io.importers.opendss.load_models import CONSTANT_ADMITTANCE, load_response
from streamid._io.importers.windings import ANTIFLOAT_PU, leakage_matrix
from streamid._network.elements import (
    GROUND,
    Capacitor,
    Element,
    Legs,
    Line,
    Load,
    Port,
    Shunt,
    Source,
    Switch,
    TapChanger,
    Transformer,
    Winding,
)
from streamid._network.load_model import VoltageResponse
from streamid._network.network import Bus, Network

# In the order of OpenDSS's numbers for them.
_METRES = {"none": None, "mi": 1609.344, "kft": 304.8, "km": 1e3, "m": 1.0, "ft": 0.3048, "in": 0.0254}
_METRES |= {"cm": 0.01, "mm": 0.001}
_SOLID_GROUND_S = 1e6  # what OpenDSS puts in a neutral whose impedance is zero


def network_of(circuit: Described) -> Network:
    notes = Notes(circuit["notes"])
    for name in circuit["left_out"]:
        notes.add("left out, since streamid has no model of them", name)
    converter = _Converter(circuit, notes)
    elements = [one for name, state in circuit["elements"].items() for one in converter.convert(name, state)]
    buses = (Bus(name, base_v, place and tuple(place)) for name, base_v, place in circuit["buses"])
    return assemble(buses, elements, "OpenDSS", converter.catalogue(elements), notes)


@dataclass(frozen=True)
class _Item:
    """One element as OpenDSS describes it. `terminals` has the node of each conductor."""

    name: str
    state: Described
    properties: Described
    terminals: list[Port]

    @property
    def phases(self) -> int:
        return int(self.state["phases"])

    @property
    def y_s(self) -> Complexes:
        entries = np.array(self.state["y"], float).view(complex)
        return entries.reshape(math.isqrt(len(entries)), -1).T

    def leg_v(self, kv: float, connection: str) -> float:
        """OpenDSS rates a wye of two or three phases by its line voltage, and all else by its own."""
        return 1e3 * kv / (math.sqrt(3) if connection != "delta" and self.phases in (2, 3) else 1)


class _Converter:
    def __init__(self, circuit: Described, notes: Notes) -> None:
        self._circuit, self._notes = circuit, notes
        listed = circuit["properties"]
        self._properties = {f"{kind}.{one['name']}".lower(): one for kind in listed for one in listed[kind]}
        self._guards = {
            str(one["switchedobj"]).lower(): f"{kind}.{one['name']}".lower()
            for kind in reversed(GUARDS)
            for one in listed[kind]
        }
        self._controls = {
            str(one["transformer"]).lower().split(".")[-1]: one
            for one in listed["regcontrol"]
            if one["transformer"]
        }
        self._makers: dict[str, Callable[[_Item], Element]] = {
            **dict.fromkeys(("reactor", "capacitor", "fault"), self._series_or_shunt),
            **dict.fromkeys(("transformer", "autotrans"), self._transformer),
            **dict.fromkeys(BY_SOLVED_POWER, self._generator),
            "line": self._line,
            "load": self._load,
            "vsource": self._source,
        }

    def convert(self, name: str, state: Described) -> Iterator[Element]:
        size = len(state["nodes"]) // len(state["buses"])
        terminals = [
            Port(bus, tuple(state["nodes"][k * size : (k + 1) * size]))
            for k, bus in enumerate(state["buses"])
        ]
        item = _Item(name, state, self._properties.get(name, {}), terminals)
        try:
            element = self._makers[name.partition(".")[0]](item)
        except (ArithmeticError, TypeError, np.linalg.LinAlgError) as error:
            raise InputError(f"{name}: its ratings or impedances are zero or missing") from error
        if not state["enabled"] or not any(state.get("steps", [1])):
            element = element.switched(False)
        elif state["open"]:
            last = len(element.ports) - 1
            opened = ((min(port, last), terminals[port].conductors[k]) for port, k in state["open"])
            element = replace(element, opened=frozenset(end for end in opened if end[1] != GROUND))
        yield element
        yield from _neutral_impedances(item)

    def catalogue(self, elements: list[Element]) -> dict[str, Complexes]:
        """Every line code that has a unit of length, and each geometry that a line uses."""
        found: dict[str, Complexes] = {}
        for code in self._circuit["properties"]["linecode"]:
            if metres := _METRES.get(code["units"]):
                # A line of one phase takes the positive sequence alone from a code of sequence values.
                names = (
                    ("r1", "x1")
                    if code["nphases"] == 1 and code["r1"] is not None
                    else ("rmatrix", "xmatrix")
                )
                r_ohm, x_ohm = (np.atleast_2d(code[name]) for name in names)
                to_frequency = self._circuit["frequency_hz"] / code["basefreq"]
                found[code["name"].lower()] = (r_ohm + 1j * to_frequency * x_ohm) / metres
        for line in elements:
            if isinstance(line, Line) and line.code and line.length_m:
                found.setdefault(line.code, line.z_ohm / line.length_m)
        return found

    def _line(self, item: _Item) -> Line:
        state, y_s = item.state, item.y_s
        size = len(y_s) // 2
        code = self._properties.get(f"linecode.{state.get('code')}", {})
        metres = list(_METRES.values())[state.get("units", 0)] or _METRES.get(code.get("units", "none"))
        is_switch = state.get("switch", False)
        return (Switch if is_switch else Line)(
            item.name,
            item.terminals[0],
            item.terminals[1],
            np.asarray(np.linalg.inv(-y_s[:size, size:]), complex),
            2j * (y_s[:size, :size] + y_s[:size, size:]).imag,
            switch=self._guards.get(item.name),
            code=state.get("code") or None,
            length_m=state["length"] * metres if metres and not is_switch else None,
        )

    def _series_or_shunt(self, item: _Item) -> Element:
        first, last = item.terminals[0], item.terminals[-1]
        if first.bus != last.bus and any(last.conductors):
            return self._line(item)
        nodes = [node for terminal in item.terminals for node in terminal.conductors]
        port = Port(first.bus, tuple(sorted(set(nodes) - {GROUND})))
        joined = np.equal.outer(nodes, port.conductors).astype(float)
        if 0 < sum(item.state.get("steps", [])) < len(item.state.get("steps", [])):
            self._notes.add("only the steps that are in service are read", item.name)
        kind = Capacitor if item.name.startswith("capacitor.") else Shunt
        return kind(item.name, port, joined.T @ item.y_s @ joined)

    def _source(self, item: _Item) -> Source:
        given, phases = item.properties, item.phases
        if any(item.terminals[1].conductors):
            self._notes.add("taken as grounded, though its second terminal is not", item.name)
        volts = 1e3 * given["basekv"] * given["pu"] / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
        turn = {"positive": -1, "zero": 0, "negative": 1}[given["sequence"].lower()]
        angles = math.radians(given["angle"]) + turn * 2 * np.pi / phases * np.arange(phases)
        z_ohm = np.asarray(np.linalg.inv(item.y_s[:phases, :phases]), complex)
        return Source(item.name, item.terminals[0], volts * np.exp(1j * angles), z_ohm)

    def _transformer(self, item: _Item) -> Transformer:
        given, count = item.properties, len(item.terminals)
        rated_va = 1e3 * given["kvas"][0] / item.phases
        if item.name.startswith("autotrans."):
            self._notes.add("read as a transformer with separate windings", item.name)
        windings = []
        for k, (terminal, connection) in enumerate(zip(item.terminals, given["conns"], strict=True)):
            coil_v = item.leg_v(given["kvs"][k], connection)
            coils = _coils(item, terminal.conductors, connection)
            # OpenDSS puts half of this reactance at each end of a coil, to keep a winding from floating.
            ends = 2 if connection == "delta" and item.phases > 2 else 1
            grounding_s = ANTIFLOAT_PU * given["ppm_antifloat"] * ends * rated_va / coil_v**2
            core_pu = complex(given["pctnoloadloss"], -given["pctimag"]) / 100 if k == 1 else 0j
            taps = (given["taps"][k],) * item.phases
            windings.append(Winding(terminal.bus, coils, coil_v, taps, 0.0, core_pu, grounding_s))
        pairs = zip(combinations(given["pctrs"], 2), given["xscarray"], strict=True)
        leakage_pu = leakage_matrix([complex(sum(r), x) / 100 for r, x in pairs], count)
        changer = None
        if control := self._controls.get(item.name.partition(".")[2]):
            k = control["tapwinding"] - 1
            lowest, highest = given["mintap"][k], given["maxtap"][k]
            changer = TapChanger(k, (highest - lowest) / given["numtaps"][k], lowest, highest)
        return Transformer(item.name, tuple(windings), rated_va, leakage_pu, changer)

    def _load(self, item: _Item) -> Load:
        given, circuit = item.properties, self._circuit
        factor = circuit["growth"] * (circuit["load_multiplier"] if given["status"] == "Variable" else 1)
        if given["growth"] and circuit["growth"] != 1:
            self._notes.add("grown at the circuit's rate, not by its own growth shape", item.name)
        fixed_q = given["model"] in (6, 7)
        power_va = 1e3 * complex(given["kw"] * factor, given["kvar"] * (1 if fixed_q else factor))
        response = CONSTANT_ADMITTANCE if circuit["loads_are_admittances"] else load_response(given)
        return _consumer(item, power_va / item.phases, response)

    def _generator(self, item: _Item) -> Load:
        """With the power of the solution, which includes dispatch, irradiance and the inverter's controls."""
        given, state = item.properties, item.state
        response = VoltageResponse(
            lowest_pu=given.get("vminpu", 0.9), highest_pu=given.get("vmaxpu", 1.1), collapse_pu=0.0
        )
        if given.get("model") == 2:
            response = CONSTANT_ADMITTANCE
        if given.get("model") == 3:
            self._notes.add("holds the reactive power of the solution, not its voltage", item.name)
        rated_kw = given.get("kw") or given.get("pmpp") or 0
        unit = _consumer(item, -1e3 * complex(rated_kw, given.get("kvar") or 0) / item.phases, response)
        if not np.any(state.get("powers", 0)):
            return unit
        at = dict(zip(item.terminals[0].conductors, np.array(state["volts"]).view(complex), strict=True))
        v_pu = np.abs([at[start] - at[end] for start, end in unit.legs]) / unit.rated_v
        solved_va = 1e3 * np.array(state["powers"]).view(complex).sum()
        return replace(unit, power_va=complex(solved_va / (response.admittance_shares(v_pu).real @ v_pu**2)))


def _consumer(item: _Item, power_va: complex, response: VoltageResponse) -> Load:
    (bus, nodes), connection = item.terminals[0], item.properties["conn"]
    if connection == "delta":
        legs = tuple((nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(item.phases))
    else:
        legs = tuple(
            (node, nodes[-1] if len(nodes) > item.phases else GROUND) for node in nodes[: item.phases]
        )
    return Load(item.name, bus, legs, power_va, item.leg_v(item.properties["kv"], connection), response)


def _coils(item: _Item, nodes: tuple[int, ...], connection: str) -> Legs:
    if connection == "series":
        return tuple((node, GROUND) for node in nodes[: item.phases])
    if connection != "delta" or item.phases == 1:
        return tuple((node, nodes[item.phases]) for node in nodes[: item.phases])
    # Against a wye, the delta is wound so that the low side lags, unless `leadlag` says otherwise.
    connections, kvs = item.properties["conns"], item.properties["kvs"]
    high_is_delta = connections[0 if kvs[0] >= kvs[1] else 1] == "delta"
    leads = item.properties["leadlag"].lower() in ("lead", "euro")
    step = 1 if connections[0] == connections[1] or high_is_delta == leads else -1
    return tuple((nodes[k], nodes[(k + step) % max(item.phases, 3)]) for k in range(item.phases))


def _neutral_impedances(item: _Item) -> Iterator[Shunt]:
    """From the neutral of a load or winding to ground. A negative resistance stands for none."""
    given: list[Any] = [item.properties.get(key) for key in ("rneut", "xneut", "conn")]
    if given[0] is None:
        return
    per_terminal = (each if isinstance(each, list) else [each] for each in given)
    for k, ((bus, nodes), r, x, connection) in enumerate(zip(item.terminals, *per_terminal, strict=True)):
        if r >= 0 and connection == "wye" and nodes[-1] != GROUND:
            y_s = np.array([[1 / complex(r, x) if r or x else _SOLID_GROUND_S]], complex)
            yield Shunt(f"{item.name}.neutral{k + 1}", Port(bus, nodes[-1:]), y_s).switched(
                item.state["enabled"]
            )
