"""The circuit that OpenDSS holds, as plain data."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from streamid._core.errors import InputError
from streamid._io.importers.model_limits import check_size

Described = dict[str, Any]

BY_ADMITTANCE = ("line", "reactor", "capacitor", "fault", "vsource")
BY_SOLVED_POWER = ("generator", "pvsystem", "storage", "indmach012")
GUARDS = ("swtcontrol", "recloser", "relay", "fuse")
_BY_PROPERTIES = ("vsource", "transformer", "autotrans", "load", "regcontrol", *BY_SOLVED_POWER, *GUARDS)
_WITH_TERMINALS = (*BY_ADMITTANCE, *BY_SOLVED_POWER, "transformer", "autotrans", "load")
# These observe the circuit or act through other elements, whose solved state is read.
_NO_EQUIPMENT = (
    *("monitor", "energymeter", "sensor", "regcontrol", "capcontrol", "invcontrol", "expcontrol"),
    *("storagecontroller", "gendispatcher", *GUARDS),
)
_ALL_PROPERTIES = 1
_WHOLE_MATRIX = 2
_CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
_LEAST_ITERATIONS = 100  # OpenDSS's own 15 and 10 are too few for many real feeders


def dump_circuit(dss: Any) -> Described:
    """The state after a snapshot solution, and each element's data as if it were closed."""
    if not dss.Basic.NumCircuits():
        raise InputError("the script defines no circuit; name the master file, which has `New Circuit`")
    check_size(0, dss.Circuit.NumCktElements())
    notes = _solve(dss)
    check_size(dss.Circuit.NumBuses(), 0)
    elements, left_out = {}, []
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        kind = name.partition(".")[0]
        if kind in _WITH_TERMINALS:
            elements[name] = _state(dss, name, kind)
        elif kind not in _NO_EQUIPMENT:
            left_out.append(name)
    for name, element in elements.items():
        _close(dss, name, element)
    dss.Text.Command("makebuslist")
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    for name, element in elements.items():
        dss.Circuit.SetActiveElement(name)
        element["buses"] = [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]
        element["nodes"], element["phases"] = dss.CktElement.NodeOrder(), dss.CktElement.NumPhases()
        if name.partition(".")[0] in BY_ADMITTANCE:
            element["y"] = dss.CktElement.YPrim()
    for line in dss.Lines:
        elements[f"line.{line.Name().lower()}"] |= {
            "switch": line.IsSwitch(),
            "code": (line.LineCode() or line.Geometry()).lower(),
            "length": line.Length(),
            "units": int(line.Units()),
        }
    solution = dss.Solution
    return {
        "elements": elements,
        "properties": {kind: _properties(dss, kind) for kind in (*_BY_PROPERTIES, "linecode")},
        "buses": list(_buses(dss)),
        "frequency_hz": solution.Frequency(),
        "load_multiplier": solution.LoadMult(),
        "growth": (1 + solution.PctGrowth() / 100) ** max(solution.Year() - 1, 0),
        "loads_are_admittances": solution.LoadModel() == 2,
        "left_out": left_out,
        "notes": notes,
    }


def _solve(dss: Any) -> list[str]:
    solution = dss.Solution
    controls = _CONTROLS_OFF if solution.ControlMode() == _CONTROLS_OFF else _CONTROLS_STATIC
    if solution.Mode():
        dss.Text.Command("set mode=snapshot")
    solution.MaxIterations(max(solution.MaxIterations(), _LEAST_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _LEAST_ITERATIONS))
    taps = {each.Name(): list(_taps(each)) for each in dss.Transformers}
    steps = {each.Name(): each.States() for each in dss.Capacitors}
    if _converges(dss, controls):
        return []
    for each in dss.Transformers:
        for winding, tap in enumerate(taps[each.Name()], 1):
            each.Wdg(winding)
            each.Tap(tap)
    for each in dss.Capacitors:
        each.States(steps[each.Name()])
        if any(steps[each.Name()]):
            dss.CktElement.Close(1, 0)
    cause = (
        "its controls do not settle" if _converges(dss, _CONTROLS_OFF) else "its power flow does not converge"
    )
    return [f"in OpenDSS {cause}, so taps and capacitors are as the script leaves them"]


def _taps(transformer: Any) -> Iterator[float]:
    for winding in range(transformer.NumWindings()):
        transformer.Wdg(winding + 1)
        yield transformer.Tap()


def _converges(dss: Any, controls: int) -> bool:
    dss.Solution.ControlMode(controls)
    try:
        dss.Text.Command("solve")
    except dss.DSSException:
        return False
    return bool(dss.Solution.Converged())


def _state(dss: Any, name: str, kind: str) -> Described:
    """`open` lists (terminal, conductor), both counted from 0."""
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    opened = [
        (terminal, conductor)
        for terminal in range(element.NumTerminals())
        if element.IsOpen(terminal + 1, 0)
        for conductor in range(element.NumConductors())
        if element.IsOpen(terminal + 1, conductor + 1)
    ]
    state = {"enabled": element.Enabled(), "open": opened}
    if kind in BY_SOLVED_POWER and state["enabled"] and dss.Solution.Converged():
        state |= {"powers": element.Powers(), "volts": element.Voltages()}
    if kind == "capacitor":
        dss.Capacitors.Name(name.partition(".")[2])
        state["steps"] = dss.Capacitors.States()
    return state


def _close(dss: Any, name: str, state: Described) -> None:
    if state["open"] or not state["enabled"]:
        dss.Circuit.SetActiveElement(name)
        dss.CktElement.Enabled(True)
        for terminal, conductor in state["open"]:
            dss.CktElement.Close(terminal + 1, conductor + 1)
    if "steps" in state and not any(state["steps"]):
        dss.Text.Command(f'edit "{name}" states={[1] * len(state["steps"])}')


def _properties(dss: Any, kind: str) -> list[Described]:
    dss.Basic.SetActiveClass(kind)
    found = json.loads(dss.ActiveClass.ToJSON(_ALL_PROPERTIES)) if dss.ActiveClass.Count() else []
    return [{key.lower(): value for key, value in one.items()} for one in found]


def _buses(dss: Any) -> Iterator[tuple[str, float, tuple[float, float] | None]]:
    bus = dss.Bus
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        yield bus.Name().lower(), 1e3 * bus.kVBase(), (bus.X(), bus.Y()) if bus.Coorddefined() else None
