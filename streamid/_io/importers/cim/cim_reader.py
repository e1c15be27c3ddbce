"""A whole CIM file as a network."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamid._core.errors import InputError
from streamid._io.importers.assembly import Notes, assemble, three_phases
from streamid._io.importers.cim.cim_lines import SWITCHES, Lines
from streamid._io.importers.cim.cim_transformers import Transformers
from streamid._io.importers.cim.connectivity import Connectivity, conductors_of, labels
from streamid._io.importers.cim.rdf_document import Document, Resource
from streamid._io.importers.windings import NEUTRAL
from streamid._network.elements import (
    DELTA,
    GROUND,
    WYE,
    Capacitor,
    Element,
    Legs,
    Load,
    Port,
    Shunt,
    Source,
    across_legs,
)
from streamid._network.load_model import Terms, VoltageResponse, zip_terms
from streamid._network.network import Network
from streamid._network.sequences import BALANCED, from_sequences

_CONSUMERS = ("EnergyConsumer", "ConformLoad", "NonConformLoad")
_GENERATORS = ("SynchronousMachine", "PowerElectronicsConnection")
_LOST_IN_EXPORT = (
    "OpenDSS's CIM export omits some of a circuit, such as fixed taps, disabled elements and loads' own "
    "voltage ratings; give the master file if you have it"
)


def read_cim(path: Path, encoding: str | None = None) -> Network:
    return _Reader(Document(path, encoding)).network()


class _Reader:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._notes = Notes([_LOST_IN_EXPORT] if document.is_from_opendss else [])
        self._connectivity = Connectivity(document)
        self._lines = lines = Lines(document, self._connectivity, self._notes)
        self._makers: dict[str, Callable[[Resource], Iterable[Element]]] = {
            "EnergySource": self._source,
            "PowerTransformer": Transformers(document, self._connectivity).of,
            "ACLineSegment": lambda line: [lines.segment(line)],
            "SeriesCompensator": lambda series: [lines.compensator(series)],
            **dict.fromkeys(SWITCHES, lambda switch: [lines.switch(switch)]),
            "LinearShuntCompensator": self._capacitor,
            **dict.fromkeys((*_CONSUMERS, *_GENERATORS), self._loads),
        }

    def network(self) -> Network:
        document = self._document
        elements = [one for equipment in document.all(*self._makers) for one in self._elements(equipment)]
        if not elements:
            raise InputError(
                "this CIM file has no lines, transformers or loads; give the one with the equipment"
            )
        connected = (
            document.follow(terminal, "ConductingEquipment") for terminal in document.all("Terminal")
        )
        for equipment in dict.fromkeys(connected):
            if equipment.kind not in (*self._makers, "BusbarSection", "Junction"):
                self._notes.add(f"left out, since streamid has no model of {equipment.kind}", equipment.name)
        for taps in document.all(*(kind for kind in document.by_kind if kind.startswith("PhaseTapChanger"))):
            self._notes.add("these phase shifters are taken to be at neutral", taps.name)
        network = assemble(self._connectivity.buses(), elements, "CIM", self._lines.catalogue(), self._notes)
        nominal_v = {bus.name: bus.nominal_v or 1.0 for bus in network.buses}
        loads = network.all(Load).items()
        return network.with_elements({k: replace(x, rated_v=x.rated_v * nominal_v[x.bus]) for k, x in loads})

    def _elements(self, equipment: Resource) -> list[Element]:
        try:
            with np.errstate(divide="raise", invalid="raise"):
                elements = list(self._makers[equipment.kind](equipment))
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise equipment.fault("its ratings, impedances or dimensions are not possible") from error
        return (
            elements if self._connectivity.is_connected(equipment) else [x.switched(False) for x in elements]
        )

    def _source(self, source: Resource) -> Iterator[Element]:
        line_v = source.number("voltageMagnitude", 0) or source.positive("nominalVoltage")
        emf_v = cmath.rect(line_v / math.sqrt(3), source.number("voltageAngle", 0)) * BALANCED
        z_ohm = source.pair("r", "x", 0)
        yield Source(
            port=three_phases(self._connectivity.buses_of(source, 1)[0]),
            emf_v=emf_v,
            z_ohm=from_sequences(z_ohm, source.pair("r0", "x0", 0) or z_ohm),
            **labels("vsource", source),
        )

    def _parts(self, equipment: Resource, kind: str, link: str) -> list[tuple[Resource, Legs]]:
        """What holds the values of each leg: the equipment's phases, or else itself for all three."""
        is_delta = equipment.choice("phaseConnection") == "D"
        parts: list[tuple[Resource, Legs]] = []
        for phase in self._document.pointing_at(equipment.key, kind, link):
            start, *others = conductors_of(phase, "phase")
            if start != NEUTRAL:
                # In a delta, a phase stands for the leg from it to the next.
                parts.append(
                    (phase, ((start, others[0] if others else start % 3 + 1 if is_delta else GROUND),))
                )
        return parts or [(equipment, DELTA if is_delta else WYE)]

    def _capacitor(self, bank: Resource) -> Iterator[Element]:
        parts = self._parts(bank, "LinearShuntCompensatorPhase", "ShuntCompensator")
        sections = bank.number("sections", bank.number("normalSections", 1))
        legs_s = [part.pair("gPerSection", "bPerSection", 0) for part, _ in parts]
        legs = tuple(leg for _, own in parts for leg in own)
        if parts[0][0] is bank:
            # A whole bank states its positive sequence. An ungrounded wye then acts as a delta.
            legs = legs if bank.flag("grounded", True) else DELTA
            legs_s = [legs_s[0] / (3 if legs == DELTA else 1)] * 3
        port = Port.of_legs(self._connectivity.buses_of(bank, 1)[0], legs)
        across = across_legs(port, legs)
        y_s = (sections or bank.number("maximumSections", 1)) * across.T @ np.diag(legs_s) @ across
        kind = Capacitor if legs_s[0].imag > 0 else Shunt
        yield kind(port=port, y_s=y_s, **labels(kind.kind, bank)).switched(sections > 0)

    def _loads(self, equipment: Resource) -> Iterator[Element]:
        """One load, or one per phase where they differ. `rated_v` is still in per unit."""
        is_consumer = equipment.kind in _CONSUMERS
        link = "EnergyConsumer" if is_consumer else equipment.kind
        # CIM counts what a generator consumes, and OpenDSS's export what it produces.
        sign = -1 if self._document.is_from_opendss and not is_consumer else 1
        named = labels("load" if is_consumer else self._generator_kind(equipment), equipment)
        alike: dict[tuple[complex, float], Legs] = {}
        for part, legs in self._parts(equipment, f"{link}Phase", link):
            rated_pu = 1 if legs[0][1] == GROUND else 2 if part.choice("phase") == "s12" else math.sqrt(3)
            rating = sign * part.pair("p", "q", 0) / len(legs), rated_pu
            alike[rating] = alike.get(rating, ()) + legs
        bus, response = self._connectivity.buses_of(equipment, 1)[0], VoltageResponse()
        if characteristic := self._document.optional(equipment, "LoadResponse"):
            response = VoltageResponse(_terms(characteristic, "p"), _terms(characteristic, "q"))
        for (power_va, rated_pu), legs in alike.items():
            name = named["name"] + (f".{'abc'[legs[0][0] - 1]}" if len(alike) > 1 else "")
            yield Load(name, bus, legs, power_va, rated_pu, response, identity=named["identity"])

    def _generator_kind(self, generator: Resource) -> str:
        unit = self._document.optional(generator, "PowerElectronicsUnit")
        return {"PhotovoltaicUnit": "pvsystem", "BatteryUnit": "storage"}.get(
            unit.kind if unit else "", "generator"
        )


def _terms(characteristic: Resource, part: str) -> Terms:
    if characteristic.flag("exponentModel", False):
        return ((1.0, characteristic.number(f"{part}VoltageExponent", 0)),)
    shares = [characteristic.number(f"{part}Constant{kind}", 0) for kind in ("Impedance", "Current", "Power")]
    return zip_terms(*(share / (sum(shares) or 1) for share in shares))
