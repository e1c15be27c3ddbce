"""From the records and a grid's terminals to the unknowns of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._estimation.records.unknowns.corrections import Corrections
from streamid._measurement.channels import Channels, Hookup, recorded_hookups
from streamid._measurement.records import Records
from streamid._network.elements import Legs, Line, Load, Port, Source
from streamid._network.equivalents import as_three_phase
from streamid._network.network import Network
from streamid._network.sequences import BALANCED

MOST_BUSES = 10_000

Wiring = Mapping[
    Terminal, tuple[tuple[int, ...], bool]
]  # the conductors, and whether the current is reversed


def on_three_phases(records: Records) -> Records:
    return (
        replace(records, network=as_three_phase(records.network)) if records.network.equivalent else records
    )


def _supplied(network: Network, source: str, volts: float) -> Network:
    """A list of lines has neither voltages nor a source."""
    buses = tuple(bus if bus.nominal_v else bus._replace(nominal_v=volts) for bus in network.buses)
    if network.all(Source):
        return replace(network, buses=buses)
    supply = Source("source", Port(source, (1, 2, 3)), volts * BALANCED, np.zeros((3, 3), complex))
    return replace(network, buses=buses, elements=(*network.elements, supply))


class LoadPlace(NamedTuple):
    """Where a load really is, and what each of its legs takes."""

    bus: str
    legs: Legs
    power_va: complex


@dataclass(frozen=True)
class Installation:
    """The `terminals` in use, a typical voltage, and the `wiring` and `loads` that are not as recorded.

    The lines to other `buses` are unknowns too, so that two kinds of meter can speak of the same ones.
    """

    terminals: tuple[Terminal, ...]
    volts: float
    wiring: Wiring = field(default_factory=dict)
    loads: Mapping[int, LoadPlace] = field(default_factory=dict)
    buses: tuple[str, ...] = ()

    def network(self, records: Records, settings: Settings) -> Network:
        """Raises `UnsupportedError` for records that no power flow can be set up from."""
        network = records.network
        if len(network.buses) > MOST_BUSES:
            raise UnsupportedError(
                f"the records have {len(network.buses):,} buses, and this method takes {MOST_BUSES:,}: "
                "give each feeder a grid of its own"
            )
        if unknown := ["–".join(line.buses) for line in network.all(Line).values() if not line.has_impedance]:
            raise UnsupportedError(f"the records give no impedance for line {listed(unknown)}")
        loads = network.all(Load)
        network = network.with_elements(
            {k: replace(loads[k], **place._asdict()) for k, place in self.loads.items()}
        )
        first = records.meters[0].bus if records.meters else network.buses[0].name
        return _supplied(network, network.find_bus(settings.source or "") or first, self.volts)

    def corrections(self, records: Records, settings: Settings) -> Corrections:
        network, recorded = self.network(records, settings), recorded_hookups(records, self.terminals)
        hookups = {terminal: one for terminal, one in recorded.items() if isinstance(one, Hookup)}
        for terminal, (conductors, is_reversed) in self.wiring.items():
            hookups[terminal] = hookups[terminal]._replace(conductors=conductors, reversed=is_reversed)
        return Corrections.of(Channels.of(network, hookups), settings.accuracy_class, self.buses)
