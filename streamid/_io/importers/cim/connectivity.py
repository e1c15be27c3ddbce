"""CIM's buses and phases."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from streamid._io.importers.cim.rdf_document import Document, Resource
from streamid._io.importers.windings import NEUTRAL
from streamid._network.network import Bus

# s1 and s2 are the halves of a centre-tapped secondary, which OpenDSS has on conductors 1 and 2.
_CONDUCTORS = {"A": 1, "B": 2, "C": 3, "N": NEUTRAL, "s1": 1, "s2": 2}


def conductors_of(resource: Resource, name: str) -> tuple[int, ...]:
    """From a phase code such as `A`, `CA`, `s12` or `Ns2`."""
    code = resource.choice(name).replace("s12", "s1s2").replace("s21", "s2s1")
    letters = re.findall("s[12]|.", code)
    if not letters or not set(letters) <= set(_CONDUCTORS):
        raise resource.fault(f"its {name} {code!r} is not a known code of phases")
    return tuple(_CONDUCTORS[letter] for letter in letters)


def labels(kind: str, resource: Resource) -> dict[str, Any]:
    """An element's `name`, as OpenDSS would call it, and its `identity`."""
    return {"name": f"{kind}.{resource.name}", "identity": resource.mrid}


class Connectivity:
    """A bus is a ConnectivityNode, called by its mRID where its name is shared."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._link = "ConnectivityNode" if document.all("ConnectivityNode") else "TopologicalNode"
        nodes = document.all(self._link)
        uses = Counter(node.name for node in nodes)
        self._names = {node.key: node.name if uses[node.name] == 1 else node.key for node in nodes}

    def bus(self, terminal: Resource) -> str:
        if (name := self._names.get(terminal.values.get(self._link, ""))) is None:
            raise terminal.fault(f"its {self._link} is not in this file")
        return name

    def buses_of(self, equipment: Resource, count: int) -> list[str]:
        return [self.bus(terminal) for terminal in self._document.terminals(equipment, count)]

    def is_connected(self, equipment: Resource) -> bool:
        terminals = self._document.pointing_at(equipment.key, "Terminal", "ConductingEquipment")
        in_service = equipment.flag("inService", True) and equipment.flag("normallyInService", True)
        return in_service and all(terminal.flag("connected", True) for terminal in terminals)

    def buses(self) -> Iterator[Bus]:
        """With the base voltage and the position of the equipment at each."""
        document = self._document
        for key, name in self._names.items():
            nominal_v, position = 0.0, None
            for terminal in document.pointing_at(key, "Terminal", self._link):
                equipment = document.follow(terminal, "ConductingEquipment")
                if base := document.optional(equipment, "BaseVoltage"):
                    nominal_v = nominal_v or base.number("nominalVoltage") / math.sqrt(3)
                position = position or self._position(terminal, equipment)
            yield Bus(name, nominal_v, position)

    def _position(self, terminal: Resource, equipment: Resource) -> tuple[float, float] | None:
        points = self._document.pointing_at(equipment.values.get("Location", ""), "PositionPoint", "Location")
        if not points or equipment.kind == "PowerTransformer":
            return None
        point = points[0 if terminal.number("sequenceNumber", 1) == 1 else -1]
        position = point.number("xPosition"), point.number("yPosition")
        # OpenDSS puts a bus without coordinates at the origin.
        return position if any(position) else None
