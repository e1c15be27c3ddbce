"""The plan for a grid: the PMUs to add, and the forecast for all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from streamid._core.errors import UnsupportedError
from streamid._core.wording import listed
from streamid._estimation.records.states.operations import Operation
from streamid._estimation.records.unknowns.preparation import on_three_phases
from streamid._measurement.records import Records
from streamid._network.elements import Capacitor, Load, Source, Switch
from streamid._network.network import Network
from streamid._planning.assumptions import Assumptions
from streamid._planning.expected_model import expected_model, terminals_of
from streamid._planning.impedance_forecast import ImpedanceForecast, of_paths, of_sections
from streamid._planning.siting import Site, next_sites
from streamid._planning.supply_tree import SupplyTree
from streamid._planning.switch_forecast import (
    SwitchForecast,
    forecast_switches,
    planned_operations,
    rough_forecasts,
)

# A verdict takes several power flows: about 2 s at 3,000 buses. Unless draws are asked for, this product of
# buses and verdicts is not passed.
_USUAL_DRAWS, _BUSES_TIMES_VERDICTS = 5, 45_000


@dataclass(frozen=True)
class Plan:
    """The meters of the `records` end with those of the `sites`."""

    records: Records
    assumptions: Assumptions
    draws: int
    sites: list[Site]
    switches: list[SwitchForecast]
    paths: list[ImpedanceForecast]
    sections: list[ImpedanceForecast]


def _check(records: Records, tree: SupplyTree) -> None:
    network = records.network
    if not (network.all(Source) and all(bus.nominal_v for bus in network.buses if bus.name in tree.above)):
        raise UnsupportedError("a plan needs the source and the voltage levels, which these records lack")
    if not any(load.power_va and load.bus in tree.above for load in network.all(Load).values()):
        raise UnsupportedError("a plan needs the loads, and these records have none with supply")
    if idle := [m.device for m in records.meters if m.bus not in tree.above or not terminals_of(network, m)]:
        raise UnsupportedError(f"device {listed(idle)} is on no phase that has supply in the records")


def _fuses_last(network: Network, operations: list[Operation]) -> list[Operation]:
    return sorted(
        operations, key=lambda one: not isinstance(network.elements[one.element], Switch | Capacitor)
    )


def make_plan(records: Records, assumptions: Assumptions, add: int = 0, draws: int | None = None) -> Plan:
    """Raises `UnsupportedError` for records or meters that the method could not work with."""
    records = on_three_phases(records)
    tree, operations = SupplyTree(records.network), planned_operations(records.network)
    _check(records, tree)
    sites = list(next_sites(records, tree, operations, assumptions, add))
    records = replace(records, meters=(*records.meters, *(site.meter for site in sites)))
    if len({meter.bus for meter in records.meters}) < 2:
        raise UnsupportedError("the method needs PMUs at two buses or more; list them, or have more added")
    model, verdicts = (
        expected_model(records, assumptions),
        _BUSES_TIMES_VERDICTS // len(records.network.buses),
    )
    judged = operations if draws else _fuses_last(records.network, operations)[:verdicts]
    draws = draws or next((odd for odd in range(_USUAL_DRAWS, 1, -2) if odd * len(operations) <= verdicts), 1)
    rough = rough_forecasts(model.at, operations, assumptions) if len(judged) < len(operations) else ()
    forecasts = [*rough, *forecast_switches(model, judged, assumptions.windows, draws)]
    by_operation = {forecast.operation: forecast for forecast in forecasts}
    switches = [by_operation[operation] for operation in operations]
    return Plan(records, assumptions, draws, sites, switches, list(of_paths(model, tree)), of_sections(model))
