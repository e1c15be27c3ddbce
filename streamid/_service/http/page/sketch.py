"""What a grid's diagram remembers from model to model, so that it stays put."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

from streamid._core.frames import Terminal
from streamid._core.messages import Event, EventKind, Line, Model, Pair
from streamid._core.settings import Method
from streamid._network import elements
from streamid._network.from_model import network_of
from streamid._network.network import Network
from streamid._network.phase_wires import positive_sequence_ohm
from streamid._network.topology import spanning_forest

MAX_SWITCHED_LINES = 200


def ends_of(a: str, b: str) -> Pair:
    """A line's one name, whichever way it is fed.

    >>> ends_of("21", "8")
    ('8', '21')
    """
    return (a, b) if (len(a), a) <= (len(b), b) else (b, a)


def branches_of(model: Model) -> dict[Pair, Line]:
    """The published figures of the lines and transformers."""
    return {ends_of(line.from_, line.to): line for line in chain(model.lines, model.transformers)}


def links_of(network: Network) -> dict[Pair, elements.Line]:
    """What is drawn between each two buses. Of parallel elements, one in service."""
    lines = sorted(network.all(elements.Line).values(), key=lambda line: line.in_service)
    return {ends_of(line.start.bus, line.end.bus): line for line in lines}


class Switched(NamedTuple):
    closed: bool
    event: Event


class Sketch(NamedTuple):
    """The newest model's `network`, whose buses are placed along `tree`.

    A line that opens stays in the tree and one that closes stays out of it, so a switching moves no bus.
    Only a ready model can correct a tree that a ready model gave, which `settled` holds.
    """

    buses: frozenset[str] = frozenset()
    source: str | None = None
    tree: frozenset[Pair] = frozenset()
    settled: frozenset[Pair] = frozenset()
    switched: Mapping[Pair, Switched] = {}
    network: Network = Network()
    mapped: bool = False  # there are records, whose models are drawn on their map instead

    def with_event(self, event: Event) -> Sketch:
        switched = dict(self.switched)
        if event.kind is EventKind.RETRACTION:
            switched = {ends: one for ends, one in switched.items() if one.event.id != event.refers_to}
        else:
            for closed, pairs in ((True, event.closed), (False, event.opened)):
                for pair in pairs:
                    switched.pop(ends_of(*pair), None)
                    switched[ends_of(*pair)] = Switched(closed, event)
        return self._replace(switched=dict(list(switched.items())[-MAX_SWITCHED_LINES:]))

    def with_model(self, model: Model) -> Sketch:
        if self.mapped and model.method == Method.RECORDS:
            return self
        network = network_of(model).network
        return self._laid_out(network, model)._replace(network=network)

    def _laid_out(self, network: Network, model: Model) -> Sketch:
        links = links_of(network)
        branches = {ends: line for ends, line in links.items() if line.in_service}
        metered = {Terminal.parse(name).bus for name in model.terminals} - {
            one.device for one in model.meters
        }
        buses = frozenset(chain(metered, (meter.bus for meter in model.meters), *links))
        same = buses == self.buses and branches.keys() == self.settled == self.tree
        if same and model.status == "ready" and self.source in buses and not self.switched:
            return self
        # Ties tend to be long, so the shortest lines give the usual shape even to a grid first seen meshed.
        lines = sorted(branches, key=lambda ends: abs(positive_sequence_ohm(branches[ends])))
        lines += [ends for ends in links if ends not in branches]
        if model.status != "ready":
            if self.settled:
                tree = spanning_forest(
                    chain(self.settled, (ends for ends in lines if ends in self.tree), lines)
                )
                return self._replace(buses=buses.union(*tree), tree=tree)
            tree = spanning_forest(chain(self.tree & links.keys(), lines))
            return self._replace(buses=buses, source=model.source, tree=tree)

        switched = {
            ends: one
            for ends, one in self.switched.items()
            if buses.issuperset(ends)
            and (one.closed == (ends in branches) or one.event.phases or model.time <= one.event.detected_at)
        }
        known = sorted(ends for ends in self.settled if buses.issuperset(ends))
        explained = (ends for ends in known if ends in links or ends in switched)
        # Last come lines that have only gone out of sight, such as those of a section without supply.
        tree = spanning_forest(chain(explained, lines, known))
        source = self.source if self.settled and self.source in buses else model.source
        return Sketch(buses, source, tree, tree, switched)
