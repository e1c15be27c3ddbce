"""What a grid's diagram remembers from model to model, so that it stays put."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from streamid._core.frames import Terminal
from streamid._core.messages import Event, EventKind, Line, Model, Pair

MAX_SWITCHED_LINES = 200


def ends_of(a: str, b: str) -> Pair:
    """A line's one name, whichever way it is fed.

    >>> ends_of("21", "8")
    ('8', '21')
    """
    return (a, b) if (len(a), a) <= (len(b), b) else (b, a)


def branches_of(model: Model) -> dict[Pair, Line]:
    """The lines and transformers."""
    return {ends_of(line.from_, line.to): line for line in chain(model.lines, model.transformers)}


class Switched(NamedTuple):
    closed: bool
    event: Event


class Sketch(NamedTuple):
    """The buses are placed along `tree`, which spans them.

    A line that opens stays in the tree and one that closes stays out of it, so a switching moves no bus.
    Only a ready model can correct a tree that a ready model gave, which `settled` holds.
    """

    buses: frozenset[str] = frozenset()
    source: str | None = None
    tree: frozenset[Pair] = frozenset()
    settled: frozenset[Pair] = frozenset()
    switched: Mapping[Pair, Switched] = {}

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
        branches = branches_of(model)
        buses = frozenset(chain((Terminal.parse(name).bus for name in model.terminals), *branches))
        same = buses == self.buses and branches.keys() == self.settled == self.tree
        if same and model.status == "ready" and self.source in buses and not self.switched:
            return self
        # Ties tend to be long, so the shortest lines give the usual shape even to a grid first seen meshed.
        lines = sorted(branches, key=lambda ends: abs(complex(branches[ends].r_ohm, branches[ends].x_ohm)))
        if model.status != "ready":
            if self.settled:
                tree = _spanning(chain(self.settled, (ends for ends in lines if ends in self.tree), lines))
                return self._replace(buses=buses.union(*tree), tree=tree)
            tree = _spanning(chain(self.tree & branches.keys(), lines))
            return self._replace(buses=buses, source=model.source, tree=tree)

        switched = {
            ends: one
            for ends, one in self.switched.items()
            if buses.issuperset(ends)
            and (one.closed == (ends in branches) or one.event.phases or model.time <= one.event.detected_at)
        }
        known = sorted(ends for ends in self.settled if buses.issuperset(ends))
        explained = (ends for ends in known if ends in branches or ends in switched)
        # Last come lines that have only gone out of sight, such as those of a section without supply.
        tree = _spanning(chain(explained, lines, known))
        source = self.source if self.settled and self.source in buses else model.source
        return Sketch(buses, source, tree, tree, switched)


class Islands:
    """The sets of buses that lines connect."""

    def __init__(self, lines: Iterable[Pair] = ()) -> None:
        self._leader: dict[str, str] = {}
        for ends in lines:
            self.join(ends)

    def of(self, bus: str) -> str:
        """A bus that stands for the island."""
        while (above := self._leader.get(bus, bus)) != bus:
            self._leader[bus] = self._leader.get(above, above)
            bus = above
        return bus

    def join(self, ends: Pair) -> bool:
        """False if the ends were connected already."""
        a, b = map(self.of, ends)
        self._leader[a] = b
        return a != b


def _spanning(lines: Iterable[Pair]) -> frozenset[Pair]:
    """The lines that close no loop with those before them."""
    return frozenset(filter(Islands().join, lines))
