"""A whole pandapower network, on three phases."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import InputError
from streamid._io.importers.assembly import Notes, assemble, three_phases
from streamid._io.importers.pandapower.net_lines import bus_switch_of, line_of
from streamid._io.importers.pandapower.net_tables import Net, Record, parse
from streamid._io.importers.pandapower.net_transformers import Transformers
from streamid._io.importers.windings import Nameplate, three_phase_windings
from streamid._network.elements import DELTA, WYE, Capacitor, Element, Line, Load, Shunt, Source, Transformer
from streamid._network.load_model import Terms, VoltageResponse, zip_terms
from streamid._network.network import Bus, Network
from streamid._network.sequences import BALANCED, from_sequences

_NO_EQUIPMENT = ("bus", "measurement", "poly_cost", "pwl_cost", "group", "bus_geodata", "line_geodata")
_UNIT = np.eye(3, dtype=complex)


def read_pandapower(net: Net) -> Network:
    return _Reader(net).network()


class _Reader:
    def __init__(self, net: Net) -> None:
        self._net, self._notes = net, Notes()
        self._held: dict[str, Source] = {}  # by the identity of the generator
        transformers = Transformers(net, self._notes)
        self._makers: dict[str, Callable[[Record], Iterable[Element]]] = {
            "switch": lambda record: [bus_switch_of(net, record)] if record.text("et") == "b" else [],
            **dict.fromkeys(("trafo", "trafo3w"), lambda record: [transformers.of(record)]),
            "impedance": self._impedance,
            "ext_grid": lambda record: [self._source(record)],
            "gen": self._generator,
            **dict.fromkeys(("load", "sgen", "storage"), self._load),
            **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), self._asymmetric),
            "motor": self._motor,
            "shunt": self._shunt,
            **dict.fromkeys(("ward", "xward"), self._ward),
        }

    def network(self) -> Network:
        net = self._net
        frequency_hz = Record("net", 0, net.entries).number("f_hz", 50)
        lines = [line_of(net, record, frequency_hz) for record in net.table("line")]
        for line in lines:
            if not line.has_impedance:
                self._notes.add("these lines have no impedance", line.name)
        elements = [*lines, *self._other_elements()]
        if not elements:
            raise InputError("the network has no elements")
        network = assemble(self._buses(), elements, "pandapower", self._catalogue(), self._notes)
        return self._with_voltages_held(network)

    def _other_elements(self) -> Iterator[Element]:
        """A fault among these is a note, so that the rest can still be used."""
        for table, make in self._makers.items():
            for record in self._rows(table):
                try:
                    yield from list(make(record))
                except InputError as error:
                    self._notes.add(f"left out of table {table!r}", str(error).partition(", ")[2])
                except (ArithmeticError, ValueError):
                    self._notes.add(
                        f"left out of table {table!r}", f"index {record.index}: impossible ratings"
                    )
        for table, entry in self._net.entries.items():
            known = table in ("line", *self._makers, *_NO_EQUIPMENT) or table.startswith(("res_", "_"))
            if (
                not known
                and isinstance(entry, dict)
                and entry.get("_class") == "DataFrame"
                and self._rows(table)
            ):
                self._notes.add("these tables are not read", table)

    def _rows(self, table: str) -> list[Record]:
        try:
            return self._net.table(table)
        except InputError:
            self._notes.add("these tables are not read", table)
            return []

    def _buses(self) -> Iterator[Bus]:
        drawn = {record.index: record for record in self._rows("bus_geodata")}  # before pandapower 3
        for bus in self._net.table("bus"):
            name = self._net.bus_names[bus.index]
            try:
                position = _position(bus, drawn.get(bus.index))
            except (InputError, KeyError, TypeError, ValueError):
                position = None
                self._notes.add("the coordinates of these buses are not understood", name)
            yield Bus(name, 1e3 / math.sqrt(3) * bus.number("vn_kv", 0), position)

    def _catalogue(self) -> dict[str, Complexes]:
        types = self._net.entries.get("std_types")
        lines = types.get("line") if isinstance(types, dict) else None
        found = {}
        for code, cells in lines.items() if isinstance(lines, dict) else ():
            record = Record("std_types", 0, cells if isinstance(cells, dict) else {})
            try:
                positive = record.pair("r_ohm_per_km", "x_ohm_per_km")
                zero = record.pair("r0_ohm_per_km", "x0_ohm_per_km", 0) or positive
                found[code] = from_sequences(positive, zero) / 1e3
            except InputError:
                self._notes.add("these line types have no impedance", code)
        return found

    def _with_voltages_held(self, network: Network) -> Network:
        """Of several generators at a bus, the first holds its voltage."""
        taken = {source.port.bus for source in network.all(Source).values() if source.in_service}
        held = {}
        for k, load in network.all(Load).items():
            source = self._held.get(load.identity)
            if source and load.in_service and (source.z_ohm.any() or load.bus not in taken):
                held[k] = source
                taken |= set() if source.z_ohm.any() else {load.bus}
        if not held:
            return network
        from streamid._network.power_flow import NoSolutionError
        from streamid._network.voltage_control import with_voltages_held

        try:
            network, cause = with_voltages_held(network, held), ""
        except NoSolutionError as error:
            cause = f"{error}, so these give no reactive power"
        for k, source in held.items():
            fixed = "reactive power" if isinstance(network.elements[k], Load) else "angle"
            self._notes.add(cause or f"these generators keep the {fixed} of the power flow", source.name)
        return replace(network, notes=self._notes.lines())

    def _is_connected(self, record: Record) -> bool:
        return not self._net.open_ports(record, "bus")

    def _source(self, record: Record, z_ohm: complex = 0j) -> Source:
        volts = record.number("vm_pu", 1) * self._net.line_v(record) / math.sqrt(3)
        emf_v = cmath.rect(volts, math.radians(record.number("va_degree", 0))) * BALANCED
        port = three_phases(self._net.bus_name(record))
        source = Source(port=port, emf_v=emf_v, z_ohm=z_ohm * _UNIT, **self._net.labels(record))
        return source.switched(self._is_connected(record))

    def _consumer(self, record: Record, total_mva: complex) -> Load:
        is_delta = record.text("type") == "delta"
        return Load(
            bus=self._net.bus_name(record),
            legs=DELTA if is_delta else WYE,
            power_va=1e6 / 3 * total_mva * record.number("scaling", 1) * (-1 if "gen" in record.table else 1),
            rated_v=self._net.line_v(record) / (1 if is_delta else math.sqrt(3)),
            response=VoltageResponse(_terms(record, "p"), _terms(record, "q")),
            **self._net.labels(record),
        ).switched(self._is_connected(record))

    def _load(self, record: Record) -> Iterator[Element]:
        yield self._consumer(record, record.pair("p_mw", "q_mvar", 0))

    def _motor(self, record: Record) -> Iterator[Element]:
        p_mw = (
            record.number("pn_mech_mw")
            * record.number("loading_percent")
            / record.positive("efficiency_percent")
        )
        yield self._consumer(record, p_mw * complex(1, math.tan(math.acos(record.positive("cos_phi")))))

    def _asymmetric(self, record: Record) -> Iterator[Element]:
        for k, phase in enumerate("abc"):
            if mva := record.pair(f"p_{phase}_mw", f"q_{phase}_mvar", 0):
                load = self._consumer(record, 3 * mva)
                yield replace(load, name=f"{load.name}.{phase}", legs=load.legs[k : k + 1])

    def _generator(self, record: Record) -> Iterator[Element]:
        if record.cells.get("slack"):
            yield self._source(record)
        else:
            self._held[record.identity] = self._source(record)
            yield self._consumer(record, record.number("p_mw"))

    def _admittance(self, record: Record, mva: complex, line_v: float, kind: type[Shunt] = Shunt) -> Shunt:
        y_s = 1e6 * mva.conjugate() / line_v**2 * _UNIT
        shunt = kind(port=three_phases(self._net.bus_name(record)), y_s=y_s, **self._net.labels(record))
        return shunt.switched(self._is_connected(record))

    def _shunt(self, record: Record) -> Iterator[Element]:
        mva, steps = record.pair("p_mw", "q_mvar", 0), record.number("step", 1)
        line_v = 1e3 * record.positive("vn_kv", self._net.line_v(record) / 1e3)
        shunt = self._admittance(record, mva * (steps or 1), line_v, Capacitor if mva.imag < 0 else Shunt)
        if record.cells.get("step_dependency_table"):
            self._notes.add("read by their nominal step, not by their table of steps", shunt.name)
        yield shunt if steps else shunt.switched(False)

    def _ward(self, record: Record) -> Iterator[Element]:
        load = self._consumer(record, record.pair("ps_mw", "qs_mvar", 0))
        yield load
        yield self._admittance(record, record.pair("pz_mw", "qz_mvar", 0), self._net.line_v(record))
        if record.table == "xward":
            name, identity = f"{load.name}.source", f"{record.identity} source"
            source = self._source(record, record.pair("r_ohm", "x_ohm"))
            self._held[identity] = replace(source, name=name, identity=identity)
            yield replace(load, name=name, identity=identity, power_va=0j)

    def _impedance(self, record: Record) -> Iterator[Element]:
        net, ends = self._net, ("from_bus", "to_bus")
        labels, rated_va = net.labels(record), 1e6 * record.positive("sn_mva")
        z_pu, z0_pu = record.pair("rft_pu", "xft_pu"), record.pair("rft0_pu", "xft0_pu", 0)
        if not cmath.isclose(z_pu, record.pair("rtf_pu", "xtf_pu")):
            self._notes.add("their impedance from `from_bus` is taken for both directions", labels["name"])
        plates = [Nameplate(net.bus_name(record, end), net.line_v(record, end)) for end in ends]
        closed, branch = not net.open_ports(record, *ends), Element("")
        if plates[0].line_v == plates[1].line_v:
            z_ohm = from_sequences(z_pu, z0_pu or z_pu) * plates[0].line_v ** 2 / rated_va
            start, end = (three_phases(plate.bus) for plate in plates)
            branch = Line(start=start, end=end, z_ohm=z_ohm, has_zero_sequence=bool(z0_pu), **labels)
        else:
            windings = tuple(three_phase_windings(plates, rated_va / 3))
            branch = Transformer(
                windings=windings, rated_va=rated_va / 3, leakage_pu=np.array([[z_pu]]), **labels
            )
        yield branch.switched(closed)
        for plate, side in zip(plates, "ft", strict=True):
            if y_pu := record.pair(f"g{side}_pu", f"b{side}_pu", 0):
                y_s = y_pu * rated_va / plate.line_v**2 * _UNIT
                shunt = Shunt(f"{branch.name}.{side}", three_phases(plate.bus), y_s, identity=record.identity)
                yield shunt.switched(closed)


def _terms(load: Record, part: str) -> Terms:
    """Before pandapower 3.1, P and Q had the same shares."""
    impedance, current = (
        load.number(f"const_{kind}_{part}_percent", load.number(f"const_{kind}_percent", 0)) / 100
        for kind in "zi"
    )
    return zip_terms(impedance, current, 1 - impedance - current)


def _position(bus: Record, drawn: Record | None) -> tuple[float, float] | None:
    if bus.has("geo") and (point := parse(bus.cells["geo"], "")):
        drawn = Record("bus", bus.index, dict(zip("xy", point["coordinates"], strict=False)))
    return (drawn.number("x"), drawn.number("y")) if drawn and drawn.has("x", "y") else None
