"""CIM's line segments, series compensators and switches."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes
from streamid._io.importers.assembly import Notes
from streamid._io.importers.cim.connectivity import Connectivity, conductors_of, labels
from streamid._io.importers.cim.rdf_document import Document, Resource
from streamid._io.importers.cim.wire_geometry import EARTH_OHM_M, line_constants
from streamid._io.importers.windings import NEUTRAL
from streamid._network.elements import Element, Line, Port, Shunt, Switch
from streamid._network.sequences import from_sequences

SWITCHES = (
    *("Switch", "LoadBreakSwitch", "Breaker", "Recloser", "Sectionaliser", "Fuse", "Disconnector", "Jumper"),
)
_MOST_CONDUCTORS = 24
_USUAL_FREQUENCY_HZ = 60.0  # of OpenDSS, whose export does not state it
# OpenDSS writes a sequence susceptance as if its farads were nanofarads. Susceptance over impedance is the
# inverse square of the surge impedance, so that of a real line is over a thousand times this.
_LEAST_S_PER_OHM = 1e-10

Constants = tuple[Complexes, Complexes]  # the series impedance and the charging


class Lines:
    def __init__(self, document: Document, connectivity: Connectivity, notes: Notes) -> None:
        self._document, self._connectivity, self._notes = document, connectivity, notes
        self._codes = {code.key: self._by_phase(code) for code in document.all("PerLengthPhaseImpedance")}

    def catalogue(self) -> dict[str, Complexes]:
        document = self._document
        found = {code.name: self._codes[code.key][0] for code in document.all("PerLengthPhaseImpedance")}
        return found | {
            c.name: self._by_sequence(c, 3)[0] for c in document.all("PerLengthSequenceImpedance")
        }

    def segment(self, line: Resource) -> Line:
        document = self._document
        phases = document.pointing_at(line.key, "ACLineSegmentPhase", "ACLineSegment")
        conductors = tuple(conductors_of(phase, "phase")[0] for phase in phases) or (1, 2, 3)
        code = document.optional(line, "PerLengthImpedance") or document.optional(line, "WireSpacingInfo")
        length_m = line.number("length", None if code else 0)
        if code is None:
            z_ohm, charging_s = self._by_sequence(line, len(conductors))
            # OpenDSS gives such a line the length 1.
            length_m = 0 if document.is_from_opendss else length_m
        else:
            if code.kind == "WireSpacingInfo":
                kept = [k for k, conductor in enumerate(conductors) if conductor != NEUTRAL]
                per_metre = self._by_geometry(line, code, phases, kept)
                conductors = tuple(conductors[k] for k in kept)
            else:
                per_metre = self._codes.get(code.key) or self._by_sequence(code, len(conductors))
            z_ohm, charging_s = (length_m * matrix for matrix in per_metre)
            if document.is_from_opendss and code.name == f"{line.name}_PUZ":
                self._notes.add(
                    "OpenDSS exports these lines' own matrices as if they were per mile", line.name
                )
        if len(z_ohm) != len(conductors):
            raise line.fault(f"it has {len(conductors)} phases, and its impedance has {len(z_ohm)}")
        start, end = (Port(bus, conductors) for bus in self._connectivity.buses_of(line, 2))
        return Line(
            start=start,
            end=end,
            z_ohm=z_ohm,
            charging_s=charging_s,
            has_zero_sequence=(code or line).kind in ("WireSpacingInfo", "PerLengthPhaseImpedance")
            or "x0" in (code or line).values,
            code=code.name if code else None,
            length_m=length_m or None,
            **labels("line", line),
        )

    def compensator(self, series: Resource) -> Element:
        """OpenDSS writes a shunt reactor as one with a single terminal."""
        count = min(len(self._document.pointing_at(series.key, "Terminal", "ConductingEquipment")), 2)
        ports = [Port(bus, (1, 2, 3)) for bus in self._connectivity.buses_of(series, count or 1)]
        start, end, z_ohm = ports[0], ports[-1], self._by_sequence(series, 3)[0]
        if start == end:
            return Shunt(
                port=start, y_s=np.asarray(np.linalg.inv(z_ohm), complex), **labels("reactor", series)
            )
        return Line(start=start, end=end, z_ohm=z_ohm, **labels("reactor", series))

    def switch(self, switch: Resource) -> Switch:
        is_open = switch.flag("open", switch.flag("normalOpen", False))
        poles = [
            (conductors_of(pole, "phaseSide1"), conductors_of(pole, "phaseSide2"), pole.flag("closed", True))
            for pole in self._document.pointing_at(switch.key, "SwitchPhase", "Switch")
        ] or [((1, 2, 3), (1, 2, 3), True)]
        start, end = self._connectivity.buses_of(switch, 2)
        near = tuple(conductor for own, _, _ in poles for conductor in own)
        far = tuple(conductor for _, own, _ in poles for conductor in own)
        return Switch(
            start=Port(start, near),
            end=Port(end, far),
            z_ohm=np.zeros((len(near), len(far)), complex),
            opened=frozenset((0, c) for own, _, closed in poles if is_open or not closed for c in own),
            **labels("line", switch),
        )

    def _by_sequence(self, values: Resource, size: int) -> Constants:
        z, y = values.pair("r", "x"), values.pair("gch", "bch", 0)
        z0, y0 = (
            values.pair("r0", "x0", 0) or z,
            values.pair("g0ch", "b0ch", 0) if "b0ch" in values.values else y,
        )
        if self._document.is_from_opendss and abs(y) < _LEAST_S_PER_OHM * abs(z):
            y, y0 = 1e9 * y, 1e9 * y0
        return from_sequences(z, z0, size), from_sequences(y, y0, size)

    def _by_phase(self, code: Resource) -> Constants:
        size = int(code.positive("conductorCount"))
        entries = self._document.pointing_at(code.key, "PhaseImpedanceData", "PhaseImpedance")
        if size > _MOST_CONDUCTORS or len(entries) < size:
            raise code.fault(f"{len(entries)} PhaseImpedanceData cannot describe {size} conductors")
        z, y = np.zeros((2, size, size), complex)
        for entry in entries:
            row, column = (int(entry.number(name)) - 1 for name in ("row", "column"))
            if not (0 <= row < size and 0 <= column < size):
                raise entry.fault(f"its row or column is not from 1 to {size}")
            z[row, column] = z[column, row] = entry.pair("r", "x")
            y[row, column] = y[column, row] = entry.pair("g", "b", 0)
        return z, y

    def _by_geometry(
        self, line: Resource, spacing: Resource, phases: list[Resource], kept: list[int]
    ) -> Constants:
        document = self._document
        positions = document.pointing_at(spacing.key, "WirePosition", "WireSpacingInfo")
        if not len(positions) == len(phases) <= _MOST_CONDUCTORS:
            raise line.fault(f"it has {len(phases)} wires, and its spacing has {len(positions)} positions")
        stated = (base.positive("frequency") for base in document.all("BaseFrequency"))
        frequency_hz = next(stated, _USUAL_FREQUENCY_HZ)
        cause = f"worked out from their wires, at {frequency_hz:g} Hz over earth of {EARTH_OHM_M:g} ohm m"
        self._notes.add(cause, line.name)
        return line_constants(
            [document.follow(phase, "WireInfo") for phase in phases], positions, kept, frequency_hz
        )
