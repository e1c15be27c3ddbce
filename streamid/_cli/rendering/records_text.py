"""What `inspect` says of the utility's model and the meters in it, as data and as an engineer reads it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamid._cli.rendering.model_text import in_sections, table
from streamid._core.frames import Terminal
from streamid._io.importers.assembly import some_of
from streamid._io.importers.meters_file import check_meters, device_problems
from streamid._io.importers.reference_file import read_reference
from streamid._io.text.read_options import ReadOptions
from streamid._measurement.records import Meter, Records
from streamid._network.elements import Line, Load, Source, Transformer
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import NoSolutionError, PowerFlow


def records_report(
    reference: Path, meters_path: Path | None, terminals: Sequence[Terminal] | None, options: ReadOptions
) -> dict[str, Any]:
    """`terminals` are those of a recording, if one is given."""
    network = read_reference(reference, options)
    meters, problems = check_meters(meters_path, network, options) if meters_path else ((), [])
    problems += device_problems(Records(network, meters), terminals or ())
    heard = {terminal.bus.casefold() for terminal in terminals or ()}
    powers_va = [load.power_va * len(load.legs) for load in network.all(Load).values() if load.in_service]
    levels = Counter(float(f"{math.sqrt(3) * bus.nominal_v:.4g}") for bus in network.buses if bus.nominal_v)
    return {
        "path": str(reference),
        "format": network.origin,
        "buses": len(network.buses),
        "buses_with_position": sum(bus.position is not None for bus in network.buses),
        "levels": [{"line_v": volts, "buses": levels[volts]} for volts in sorted(levels, reverse=True)],
        "elements": Counter(element.kind.value for element in network.elements),
        "sources": [source.port.bus for source in network.all(Source).values()],
        "length_m": sum(line.length_m or 0 for line in network.all(Line).values()),
        "load_w": sum(power.real for power in powers_va if power.real > 0),
        "generation_w": -sum(power.real for power in powers_va if power.real < 0),
        "open": [element.name or "–".join(element.buses) for element in network.elements if element.opened],
        "regulators": [
            {"name": one.name, "taps": one.windings[one.tap_changer.winding].taps}
            for one in network.all(Transformer).values()
            if one.tap_changer
        ],
        "power_flow": _power_flow(network) if network.all(Source) else None,
        "notes": network.notes,
        "meters": [_placed(meter, network) for meter in meters if meter.bus],
        "meters_not_recorded": [m.device for m in meters if terminals and m.device.casefold() not in heard],
        "problems": problems,
    }


def _placed(meter: Meter, network: Network) -> dict[str, str | None]:
    element = None if meter.element is None else network.elements[meter.element].name
    return {"device": meter.device, "bus": meter.bus, "element": element}


def _power_flow(network: Network) -> dict[str, Any]:
    equations = NodalEquations.of(network)
    try:
        flow = PowerFlow.solve(equations)
    except NoSolutionError as error:
        return {"failure": str(error)}
    nominal_v = {bus.name: bus.nominal_v for bus in network.buses}
    fed = [(bus, node) for (bus, c), node in equations.nodes.items() if c <= 3 and equations.supplied[node]]
    v_pu = sorted((float(np.abs(flow.x[node])) / nominal_v[bus], bus) for bus, node in fed if nominal_v[bus])
    if not v_pu:
        return {"failure": "no source is in service"}
    supplied = {bus for bus, _ in fed}
    return {
        "lowest": {"v_pu": v_pu[0][0], "bus": v_pu[0][1]},
        "highest": {"v_pu": v_pu[-1][0], "bus": v_pu[-1][1]},
        "without_supply": [bus for bus in nominal_v if bus not in supplied],
    }


def describe_records(report: dict[str, Any]) -> list[str]:
    flow, placed = report["power_flow"] or {}, report["buses_with_position"]
    extremes = [
        f"{flow[end]['v_pu']:.4f} at {flow[end]['bus']}" for end in ("lowest", "highest") if end in flow
    ]
    facts = {
        "Model": f"{report['path']} ({report['format']})",
        "Buses": f"{report['buses']:,}" + f", {placed:,} with coordinates" * bool(placed),
        "Levels": ", ".join(
            f"{level['line_v'] / 1e3:g} kV ({level['buses']:,})" for level in report["levels"]
        ),
        "Elements": ", ".join(f"{kind} ({number:,})" for kind, number in sorted(report["elements"].items())),
        "Fed at": some_of(report["sources"]),
        "Length": report["length_m"] and f"{report['length_m'] / 1e3:,.2f} km",
        "Load": report["load_w"] and f"{report['load_w'] / 1e3:,.0f} kW",
        "Generation": report["generation_w"] and f"{report['generation_w'] / 1e3:,.0f} kW",
        "Open": some_of(report["open"]),
        "Power flow": flow.get("failure") or (extremes and f"per unit from {' to '.join(extremes)}"),
        "Without supply": some_of(flow.get("without_supply", [])),
        "Not in the recording": some_of(report["meters_not_recorded"]),
    }
    taps = [
        [one["name"], ", ".join(dict.fromkeys(f"{tap:.5g}" for tap in one["taps"]))]
        for one in report["regulators"]
    ]
    meters = [[meter["device"], meter["bus"], meter["element"] or "injection"] for meter in report["meters"]]
    sections = {
        "Regulators": table(taps, ["Name", "Tap"]),
        "Meters": [] if report["problems"] else table(meters, ["Device", "Bus", "Current"]),
        "Left out or simplified": report["notes"],
    }
    return [*table([[label, fact] for label, fact in facts.items() if fact]), *in_sections(sections)]
