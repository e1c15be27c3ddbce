"""What `plan` predicts, as data and as an engineer reads it."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from typing import Any

from streamid._cli.rendering.model_text import count, in_sections, table
from streamid._estimation.records.states.operations import Operation
from streamid._io.importers.assembly import some_of
from streamid._measurement.records import Meter
from streamid._network.elements import Line
from streamid._network.network import Network
from streamid._network.switch_states import all_poles
from streamid._planning.impedance_forecast import ImpedanceForecast
from streamid._planning.placement_plan import Plan
from streamid._planning.switch_forecast import SwitchForecast, Visibility


def _meter(network: Network, meter: Meter) -> dict[str, Any]:
    """With a name of the element that the meters file finds it by."""
    name = None
    if meter.element is not None:
        element = network.elements[meter.element]
        name = element.name or element.identity
        if len(network.find_elements(name)) > 1:
            name = f"{element.kind}.{name}"
    return {"device": meter.device, "bus": meter.bus, "element": name}


def _operation(network: Network, operation: Operation) -> dict[str, Any]:
    element = network.elements[operation.element]
    name = element.name or element.identity or "–".join(element.buses)
    some = operation.poles if operation.poles != all_poles(element) else ()
    return {
        "name": element.switch or name if isinstance(element, Line) else name,
        "element": name,
        "buses": element.buses,
        "action": "opens" if operation.poles else "closes",
        "phases": sorted(network.phase_name(element.ports[0].conductors[pole]) for pole in some),
    }


def _switch(network: Network, forecast: SwitchForecast) -> dict[str, Any]:
    rivals = [[_operation(network, one) for one in rival] for rival, _ in forecast.rivals.most_common()]
    return _operation(network, forecast.operation) | {
        "verdict": forecast.visibility.value,
        "rough": forecast.rough,
        "draws": forecast.draws,
        "alarms": forecast.alarms,
        "named": forecast.named,
        "confused_with": rivals,
    }


def _impedance(network: Network, forecast: ImpedanceForecast) -> dict[str, Any]:
    figures = {"ohm": forecast.z_ohm, "prior_std_ohm": forecast.prior_std_ohm, "std_ohm": forecast.std_ohm}
    return {
        "from": forecast.ends[0],
        "to": forecast.ends[1],
        "lines": [network.elements[index].name for index in forecast.lines],
        **{f"r_{name}": ohm.real for name, ohm in figures.items()},
        **{f"x_{name}": ohm.imag for name, ohm in figures.items()},
    }


def plan_report(plan: Plan) -> dict[str, Any]:
    network = plan.records.network
    return {
        "assumptions": asdict(plan.assumptions) | {"draws": plan.draws},
        "meters": [_meter(network, meter) for meter in plan.records.meters],
        "added": [
            _meter(network, site.meter) | {key: getattr(site, key) for key in site._fields[1:]}
            for site in plan.sites
        ],
        "switches": [_switch(network, forecast) for forecast in plan.switches],
        "paths": [_impedance(network, forecast) for forecast in plan.paths],
        "sections": [_impedance(network, forecast) for forecast in plan.sections],
    }


def _told(operation: dict[str, Any]) -> str:
    phases = f" on {'+'.join(operation['phases'])}" if operation["phases"] else ""
    return f"{operation['name']} {operation['action']}{phases}"


def _switch_row(switch: dict[str, Any]) -> list[str]:
    shares = (
        ["rough", ""]
        if switch["rough"]
        else [f"{switch[key]} of {switch['draws']}" for key in ("alarms", "named")]
    )
    rivals = some_of([" with ".join(map(_told, rival)) for rival in switch["confused_with"]])
    note = rivals if switch["draws"] else "(the power flow after it has no solution)"
    return [_told(switch), "–".join(switch["buses"]), switch["verdict"], *shares, note]


def _impedance_table(rows: list[dict[str, Any]]) -> list[str]:
    def cells(row: dict[str, Any], part: str) -> list[str]:
        ohm = row[f"{part}_ohm"]
        shares = (
            f"{100 * row[f'{part}_{key}_ohm'] / abs(ohm):.1f} %" if ohm else ""
            for key in ("prior_std", "std")
        )
        return [f"{ohm:.4g}", *shares]

    return table(
        [
            [f"{row['from']}–{row['to']}", str(len(row["lines"])), *cells(row, "r"), *cells(row, "x")]
            for row in rows
        ],
        ["Buses", "Lines", "R (Ω)", "Records ±", "Fitted ±", "X (Ω)", "Records ±", "Fitted ±"],
    )


def describe_plan(report: dict[str, Any]) -> list[str]:
    verdicts = Counter(switch["verdict"] for switch in report["switches"])
    added = [
        [
            *(site[key] for key in ("device", "bus", "element")),
            *(f"{site[key]:+.1f}" for key in ("more_alarms", "more_named")),
            f"{100 * site['between_share']:.0f} %",
        ]
        for site in report["added"]
    ]
    sections = {
        "PMUs to add, the best first, with the search's rough estimate of each one's gain": table(
            added, ["Device", "Bus", "Line", "Alarms", "Named", "Impedance between PMUs"]
        ),
        "Switches, over draws of the loads": table(
            list(map(_switch_row, report["switches"])),
            ["Operation", "Buses", "Verdict", "Alarm", "Named", "Confused with"],
        ),
        "Paths between neighbouring PMUs, with one standard deviation": _impedance_table(report["paths"]),
        "Sections, with one standard deviation": _impedance_table(report["sections"]),
    }
    return [
        f"With {count(len(report['meters']), 'PMU')}, after {report['assumptions']['hours']:g} h, of "
        f"{count(len(report['switches']), 'operation')}: "
        + ", ".join(f"{verdicts[one.value]:,} {one.value}" for one in Visibility),
        *(
            ["Verdicts marked rough are first-order estimates; --draws 1 solves them all."]
            * any(switch["rough"] for switch in report["switches"])
        ),
        *in_sections(sections),
    ]
