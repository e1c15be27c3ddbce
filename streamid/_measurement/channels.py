"""The measurement model: each channel as a sparse row on the unknowns of a network's equations.

A terminal of a device has two channels, and a frame is z = (the n currents, the n voltages). Its *parts* are
the 4n real numbers `z.view(float)`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import PHASES, Terminal
from streamid._measurement.records import Meter, Records
from streamid._network.elements import GROUND, Load, Source
from streamid._network.load_model import CONSTANT_IMPEDANCE, VoltageResponse
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations, Sparse
from streamid._network.power_flow import as_real
from streamid._network.sequences import BALANCED

_THREE_PHASES = (1, 2, 3)
_PASSIVE = VoltageResponse(CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE, edge_exponent=2)


class Hookup(NamedTuple):
    """How a terminal is connected: to one conductor, or to three for their positive sequence."""

    meter: Meter
    conductors: tuple[int, ...]
    reversed: bool = False  # its current is counted the other way

    @property
    def weights(self) -> Complexes:
        return np.asarray(BALANCED.conj() / 3 if len(self.conductors) == 3 else np.ones(1, complex))


def _loads_at(network: Network) -> dict[str, list[int]]:
    loads: dict[str, list[int]] = {}
    for index, load in network.all(Load).items():
        loads.setdefault(load.bus, []).append(index)
    return loads


def recorded_hookups(records: Records, terminals: Sequence[Terminal]) -> dict[Terminal, Hookup | str]:
    """Each terminal's connection as the records have it, or why it has none."""
    network = records.network
    meters = {meter.device.casefold(): meter for meter in records.meters}
    loads = _loads_at(network)

    def hookup(terminal: Terminal) -> Hookup | str:
        if (meter := meters.get(terminal.bus.casefold())) is None:
            if (bus := network.find_bus(terminal.bus)) is None:
                return f"device {terminal.bus} is neither in the list of meters nor a bus of the records"
            meter = Meter(terminal.bus, bus)
        meter = meter._replace(device=terminal.bus)
        phases = tuple(c for c in network.conductors[meter.bus] if c in _THREE_PHASES)
        if terminal.phase:
            conductor = PHASES.index(terminal.phase) + 1
            missing = f"device {terminal.bus} reads phase {terminal.phase}, which bus {meter.bus} lacks"
            return Hookup(meter, (conductor,)) if conductor in phases else missing
        here = loads.get(meter.bus, [])
        namesakes = [k for k in network.find_elements(terminal.bus) if k in here]
        if meter.element is None and len(here) > 1 and len(namesakes) == 1:
            meter = meter._replace(element=namesakes[0])
        if read := [meter.element] if meter.element is not None else here:
            ports = (port for index in read for port in network.elements[index].ports)
            own = {c for port in ports if port.bus == meter.bus for c in port.conductors}
            phases = tuple(c for c in phases if c in own)
        unnamed = f"device {terminal.bus} names no phase, and bus {meter.bus} has {len(phases)}"
        return Hookup(meter, phases) if len(phases) in (1, 3) else unnamed

    return {terminal: hookup(terminal) for terminal in terminals}


def loads_read(network: Network, meters: Sequence[Meter]) -> list[dict[int, Load]]:
    """For each meter, the loads whose current it reads; none if it reads a line's."""
    loads, at_bus = network.all(Load), _loads_at(network)
    return [
        {index: loads[index] for index in at_bus.get(meter.bus, []) if meter.element in (None, index)}
        for meter in meters
    ]


def _reads_injection(network: Network, meter: Meter) -> bool:
    return meter.element is None or isinstance(network.elements[meter.element], Load)


def _branches_at(network: Network) -> Counter[str]:
    return Counter(bus for element in network.elements if len(element.ports) > 1 for bus in element.buses)


def _with_unrecorded_loads(network: Network, hookups: Sequence[Hookup]) -> Network:
    """With a load of no size wherever a meter can read one that the records lack.

    That is at a meter of the injection, and at a meter where the records end, as on a transmission line.
    """
    branches = _branches_at(network)
    supplied = {source.port.bus for source in network.all(Source).values()}
    loaded = {(load.bus, leg) for load in network.all(Load).values() for leg in load.legs}
    has_load = {bus for bus, _ in loaded}
    wanted = dict.fromkeys(
        (meter.bus, (conductor, GROUND))
        for meter, conductors, _ in hookups
        if meter.element is None or (branches[meter.bus] == 1 and meter.bus not in has_load)
        for conductor in conductors
    )
    added = (
        Load("", bus, (leg,), 0j, network.buses[network.bus_index[bus]].nominal_v, _PASSIVE)
        for bus, leg in wanted
        if (bus, leg) not in loaded and bus not in supplied
    )
    return replace(network, elements=(*network.elements, *added))


@dataclass(frozen=True, eq=False)
class Channels:
    """A network's `equations`, and the `rows` (2n, size) that give its terminals' true readings."""

    terminals: tuple[Terminal, ...]
    hookups: tuple[Hookup, ...]
    equations: NodalEquations
    rows: Sparse

    @classmethod
    def of(cls, network: Network, connected: Mapping[Terminal, Hookup]) -> Channels:
        hookups = tuple(connected.values())
        network = _with_unrecorded_loads(network, hookups)
        at_bus: dict[str, list[int]] = {}
        for index, element in enumerate(network.elements):
            if len(element.ports) == 1:
                at_bus.setdefault(element.buses[0], []).append(index)

        def ports(meter: Meter) -> Iterator[tuple[int, int]]:
            for index in at_bus.get(meter.bus, []) if meter.element is None else [meter.element]:
                yield index, network.elements[index].buses.index(meter.bus)

        equations = NodalEquations.of(network, (port for hookup in hookups for port in ports(hookup.meter)))
        rows = sparse.lil_array((2 * len(hookups), equations.size), dtype=complex)
        for k, hookup in enumerate(hookups):
            # Like an injection, a load's current counts as positive into the network.
            sign = (-1) ** (_reads_injection(network, hookup.meter) + hookup.reversed)
            for conductor, weight in zip(hookup.conductors, hookup.weights, strict=True):
                rows[len(hookups) + k, equations.nodes[hookup.meter.bus, conductor]] = weight
                for index, port in ports(hookup.meter):
                    for branch, contact in equations.placements[index].contacts.items():
                        if contact == (port, conductor):
                            rows[k, equations.node_count + branch] = sign * weight
        return cls(tuple(connected), hookups, equations, rows.tocsr())

    @property
    def network(self) -> Network:
        return self.equations.network

    @property
    def size(self) -> int:
        return len(self.terminals)

    @cached_property
    def devices(self) -> list[str]:
        return list(dict.fromkeys(terminal.bus for terminal in self.terminals))

    @cached_property
    def device(self) -> Indices:
        """(2n,): each channel's place among the `devices`."""
        return np.tile([self.devices.index(terminal.bus) for terminal in self.terminals], 2)

    @cached_property
    def has_angles(self) -> Mask:
        return np.array([terminal.angles for terminal in self.terminals])

    @cached_property
    def nominal_v(self) -> Reals:
        buses, index = self.network.buses, self.network.bus_index
        return np.array([buses[index[hookup.meter.bus]].nominal_v for hookup in self.hookups])

    @cached_property
    def _read_loads(self) -> dict[tuple[int, int], int]:
        """From a (load, conductor) to the first terminal that reads its current, with no other bus's."""
        network, found = self.network, dict[tuple[int, int], int]()
        supplied = {source.port.bus for source in network.all(Source).values()}
        loads, branches = _loads_at(network), _branches_at(network)
        for k, (meter, conductors, _) in enumerate(self.hookups):
            here = [] if meter.bus in supplied else loads.get(meter.bus, [])
            ends = branches[meter.bus] == 1
            read = [
                index
                for index in here
                if meter.element in (None, index) or (ends and not _reads_injection(network, meter))
            ]
            own = [
                (index, c)
                for index in read
                for c in conductors
                if c in network.elements[index].ports[0].conductors
            ]
            if not any(key in found for key in own):
                found |= dict.fromkeys(own, k)
        return found

    @cached_property
    def leg_terminal(self) -> Indices:
        """For each leg of a load, the terminal that reads its current; else −1."""
        network, read = self.network, self._read_loads
        found = []
        for index, load in network.all(Load).items():
            for leg in load.legs:
                own = [read.get((index, conductor), -1) for conductor in leg if conductor != GROUND]
                found.append(min(own, default=-1))
        return np.array(found, int)

    @cached_property
    def recorded_tangents(self) -> Reals:
        """(n,): Q over P of the consumers that each terminal reads."""
        power_va, read = (
            self.equations.legs.power_va,
            (self.leg_terminal >= 0) & (self.equations.legs.power_va.real > 0),
        )
        p, q = (
            np.bincount(self.leg_terminal[read], part[read], self.size)
            for part in (power_va.real, power_va.imag)
        )
        return np.asarray(q / np.where(p > 0, p, 1))

    @cached_property
    def load_currents(self) -> Sparse:
        """(size, n): for each terminal that reads loads alone, an ampere drawn by one of them."""
        columns = sparse.lil_array((self.equations.size, self.size), dtype=complex)
        drawn = {(k, conductor): index for (index, conductor), k in self._read_loads.items()}
        for (k, conductor), index in drawn.items():
            node = self.equations.placements[index].nodes[
                self.network.elements[index].ports[0].conductors.index(conductor)
            ]
            weights, conductors = self.hookups[k].weights, self.hookups[k].conductors
            columns[node, k] = weights[conductors.index(conductor)].conjugate() * len(conductors)
        return columns.tocsc()

    def as_reported(self, z: Complexes) -> tuple[Complexes, Sparse]:
        """True phasors (2n,) as the devices report them, and the real derivative (4n, 4n) of that.

        A smart meter turns its current and voltage back by that voltage's angle.
        """
        size, meters = self.size, np.flatnonzero(~self.has_angles)
        volts = z[size + meters] + 1e-12
        turn = np.ones(2 * size, complex)
        turn[meters] = turn[size + meters] = np.abs(volts) / volts
        reported = z * turn
        # A change δv of the voltage turns both by −Im(δv / v).
        rows, columns = np.append(meters, size + meters), np.tile(size + meters, 2)
        linear, conjugate = (
            sparse.csr_array((sign * reported[rows] / np.tile(v, 2) / 2, (rows, columns)), (2 * size,) * 2)
            for sign, v in ((-1, volts), (1, volts.conj()))
        )
        return reported, as_real(sparse.diags_array(turn) + linear, conjugate).tocsr()
