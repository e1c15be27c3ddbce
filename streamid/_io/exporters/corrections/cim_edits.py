"""Corrections as changed values of the utility's CIM file."""

from __future__ import annotations

from itertools import combinations_with_replacement
from pathlib import Path
from uuid import NAMESPACE_OID, uuid5

from streamid._core.frames import PHASES
from streamid._io.exporters.corrections.rdf_text import Link, RdfText
from streamid._io.exporters.corrections.record_edits import Edit, ImpedanceEdit, PhaseEdit, StateEdit
from streamid._io.importers.cim.cim_lines import SWITCHES
from streamid._io.importers.cim.connectivity import conductors_of
from streamid._io.importers.cim.rdf_document import Document, Resource
from streamid._io.importers.windings import NEUTRAL

# The objects that hold an equipment's phases, with their link to it.
_PHASE_KINDS = {
    "ACLineSegmentPhase": "ACLineSegment",
    "EnergyConsumerPhase": "EnergyConsumer",
    "PowerElectronicsConnectionPhase": "PowerElectronicsConnection",
    "SynchronousMachinePhase": "SynchronousMachine",
}


class EditedCim:
    def __init__(self, document: Document, path: Path, encoding: str | None) -> None:
        self._document, self._text = document, RdfText(path, encoding)
        self._by_mrid = {one.mrid: one for one in document.all(*document.by_kind)}
        self._remarks: dict[str, list[str]] = {}

    def obstacle(self, edit: Edit) -> str | None:
        equipment = self._by_mrid[edit.recorded.identity]
        if isinstance(edit, StateEdit) and edit.is_partial and not self._poles(equipment):
            return f"{equipment.name} has no SwitchPhase objects with which to open single phases"
        if isinstance(edit, PhaseEdit) and not self._phases(equipment, edit.old):
            return f"{equipment.name} has no object for its phase"
        return None

    def remark(self, *texts: str) -> None:
        """Only the objects that change get a description."""

    def make(self, edit: Edit) -> None:
        equipment = self._by_mrid[edit.recorded.identity]
        if isinstance(edit, ImpedanceEdit):
            is_shared = {"PerLengthImpedance", "WireSpacingInfo"} & equipment.values.keys()
            (self._give_own_code if is_shared else self._change_sequences)(equipment, edit)
        elif isinstance(edit, PhaseEdit):
            self._move(equipment, edit)
        else:
            self._switch(equipment, edit)
        remarks = self._remarks.setdefault(equipment.key, [equipment.values.get("description", "")])
        remarks.append(f"streamid: {edit.remark}.")
        remark = "".join(filter(str.isprintable, " ".join(remarks[1:])))
        self._text.set(equipment.key, "IdentifiedObject.description", f"{remarks[0]} {remark}".strip())

    def content(self) -> bytes:
        return self._text.content()

    def _terminals(self, equipment: Resource) -> list[Resource]:
        return self._document.pointing_at(equipment.key, "Terminal", "ConductingEquipment")

    def _poles(self, switch: Resource) -> list[Resource]:
        return self._document.pointing_at(switch.key, "SwitchPhase", "Switch")

    def _phases(self, equipment: Resource, conductor: int) -> list[Resource]:
        own = (self._document.pointing_at(equipment.key, *link) for link in _PHASE_KINDS.items())
        letter = "N" if conductor == NEUTRAL else PHASES[conductor - 1].upper()
        return [phase for phases in own for phase in phases if phase.choice("phase") == letter]

    def _change_sequences(self, line: Resource, edit: ImpedanceEdit) -> None:
        sequences = ("", "0") if line.pair("r0", "x0", 0) else ("",)
        for mark, change in zip(sequences, edit.sequence_changes_ohm, strict=False):
            for name, ohms in ((f"r{mark}", change.real), (f"x{mark}", change.imag)):
                self._text.set(line.key, f"{line.kind}.{name}", f"{line.number(name, 0) + ohms:.12g}")

    def _give_own_code(self, line: Resource, edit: ImpedanceEdit) -> None:
        """Other lines share its code or its wires, so those stay as they are."""
        z, length_m, charging_s = edit.z_ohm, line.positive("length"), edit.recorded.charging_s
        mrid = uuid5(NAMESPACE_OID, f"{line.mrid} {z.tolist()}")
        named: dict[str, str | Link] = {
            "IdentifiedObject.mRID": str(mrid),
            "IdentifiedObject.name": f"{line.name}_corrected",
            "PerLengthPhaseImpedance.conductorCount": str(len(z)),
        }
        code = self._text.add("PerLengthPhaseImpedance", str(mrid), named, like=line.key)
        for column, row in combinations_with_replacement(range(len(z)), 2):
            ohms = z[row, column] / length_m
            siemens = 0j if charging_s is None else charging_s[row, column] / length_m
            numbers = {"row": row + 1, "column": column + 1, "r": ohms.real, "x": ohms.imag}
            numbers |= {"g": siemens.real, "b": siemens.imag}
            values: dict[str, str | Link] = {
                f"PhaseImpedanceData.{k}": f"{x:z.12g}" for k, x in numbers.items()
            }
            values["PhaseImpedanceData.PhaseImpedance"] = code
            self._text.add("PhaseImpedanceData", str(uuid5(mrid, f"{row} {column}")), values, like=line.key)
        self._text.set(line.key, "ACLineSegment.PerLengthImpedance", code)
        if "PerLengthImpedance" not in line.values:
            # The matrix of a line that was given by its wires has the neutral reduced into it.
            self._text.remove(line.key, "WireSpacingInfo")
            for neutral in self._phases(line, NEUTRAL):
                self._text.remove(neutral.key)

    def _move(self, equipment: Resource, edit: PhaseEdit) -> None:
        old, new = (PHASES[conductor - 1].upper() for conductor in (edit.old, edit.new))
        holders = [(phase, "phase") for phase in self._phases(equipment, edit.old)]
        holders += [
            (one, "phases") for one in self._terminals(equipment) if one.choice("phases") in (old, f"{old}N")
        ]
        for holder, name in holders:
            kind, _, code = self._text.target(holder.key, name).rpartition(".")
            self._text.set(holder.key, f"{holder.kind}.{name}", Link(f"{kind}.{code.replace(old, new)}"))

    def _switch(self, equipment: Resource, edit: StateEdit) -> None:
        closed = edit.is_partial or not edit.poles
        if equipment.kind in SWITCHES:
            name = "open" if "open" in equipment.values else "normalOpen"
            self._text.set(equipment.key, f"Switch.{name}", str(not closed).lower())
            opened = {edit.recorded.start.conductors[pole] for pole in edit.poles}
            for pole in self._poles(equipment):
                if edit.is_partial or "closed" in pole.values:
                    is_closed = opened.isdisjoint(conductors_of(pole, "phaseSide1"))
                    self._text.set(pole.key, "SwitchPhase.closed", str(is_closed).lower())
        elif not closed:
            self._text.set(self._terminals(equipment)[0].key, "ACDCTerminal.connected", "false")
        if closed:
            flags = [(equipment, "Equipment.inService"), (equipment, "Equipment.normallyInService")]
            flags += [(terminal, "ACDCTerminal.connected") for terminal in self._terminals(equipment)]
            for holder, tag in flags:
                if not holder.flag(tag.partition(".")[2], True):
                    self._text.set(holder.key, tag, "true")
