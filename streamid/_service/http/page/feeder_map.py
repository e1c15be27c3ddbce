"""What never changes of a grid's map: the records' buses and equipment, which the page fetches once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from streamid._core.caching import cached_property
from streamid._core.ids import stable_id
from streamid._core.messages import Pair
from streamid._estimation.records.states.operations import is_switch
from streamid._measurement.records import Meter, Records
from streamid._network.elements import Capacitor, Element, Line, Switch, Transformer
from streamid._network.network import Network
from streamid._network.phase_wires import positive_sequence_ohm
from streamid._network.topology import joined_pairs, source_bus, spanning_forest
from streamid._service.http.page.bus_positions import completed, given_positions, usual_length
from streamid._service.http.page.lattice import placed


class Branch(NamedTuple):
    """An element between two buses. If it is or has a switch, `switch` is a model's name for that."""

    element: Element
    ends: Pair
    switch: str | None

    @property
    def kind(self) -> str:
        if isinstance(self.element, Transformer):
            return "regulator" if self.element.tap_changer else "transformer"
        return "switch" if self.switch is not None else "line"


@dataclass(frozen=True, eq=False)
class FeederMap:
    """The page refers to buses, branches and capacitors by their places in these lists."""

    network: Network
    meters: tuple[Meter, ...]

    @staticmethod
    def of(records: Records) -> FeederMap:
        return _MAPS.setdefault(records, FeederMap(records.network, records.meters))

    @cached_property
    def branches(self) -> list[Branch]:
        return [
            Branch(element, ends, _switch_name(element))
            for element in self.network.elements
            for ends in joined_pairs(element)
        ]

    @cached_property
    def capacitors(self) -> list[Capacitor]:
        return list(self.network.all(Capacitor).values())

    @cached_property
    def recorded_ohm(self) -> dict[str, complex]:
        lines = self.network.all(Line).values()
        return {line.name: positive_sequence_ohm(line) for line in lines if line.has_impedance}

    def find(self, ends: Pair, names: Iterable[str | None]) -> list[int]:
        """The branches between two buses; of parallel ones, those with one of these names, if any has."""
        between, names = self._between.get(frozenset(ends), []), set(filter(None, names))
        named = [k for k in between if names & {self.branches[k].element.name, self.branches[k].switch}]
        return named or between

    @cached_property
    def document(self) -> dict[str, Any]:
        """Positions are in usual line lengths, to the right and down."""
        network, index = self.network, self.network.bus_index
        given, pairs = given_positions(network), [branch.ends for branch in self.branches]
        at = completed(given, list(index), pairs) if given else self._on_lattice()
        unit, first = usual_length(at, pairs) if given else 1.0, next(iter(at.values()))
        at = {bus: (one - first).conjugate() / unit for bus, one in at.items()}
        document = {
            "schematic": not given,
            "source": index.get(source_bus(network) or ""),
            "buses": [
                [bus, round(at[bus].real, 3), round(at[bus].imag, 3), self._phases(conductors), bus in given]
                for bus, conductors in network.conductors.items()
            ],
            "branches": [
                [
                    branch.element.name,
                    [index[bus] for bus in branch.ends],
                    branch.kind,
                    self._phases(branch.element.ports[0].conductors),
                    branch.element.in_service,
                    branch.switch,
                ]
                for branch in self.branches
            ],
            "capacitors": [[bank.name, index[bank.port.bus], bank.in_service] for bank in self.capacitors],
            "meters": [[meter.device, index[meter.bus]] for meter in self.meters],
        }
        return document | {"id": stable_id(repr(document))}

    @cached_property
    def _between(self) -> Mapping[frozenset[str], list[int]]:
        between = defaultdict(list)
        for k, branch in enumerate(self.branches):
            between[frozenset(branch.ends)].append(k)
        return between

    def _on_lattice(self) -> dict[str, complex]:
        closed_first = sorted(self.branches, key=lambda branch: not branch.element.in_service)
        tree = spanning_forest(branch.ends for branch in closed_first)
        places = placed(frozenset(self.network.bus_index), tree, source_bus(self.network))
        return {bus: complex(column, -row) for bus, (column, row) in places.items()}

    def _phases(self, conductors: Iterable[int]) -> str:
        return "".join(sorted(map(self.network.phase_name, filter(None, conductors)))).replace("n", "")


_MAPS: WeakKeyDictionary[Records, FeederMap] = WeakKeyDictionary()


def _switch_name(element: Element) -> str | None:
    if not (isinstance(element, Line) and is_switch(element)):
        return None
    return element.name if isinstance(element, Switch) else element.switch or element.name
