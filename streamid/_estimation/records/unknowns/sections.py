"""Which of the records' branches the meters can see, gathered into sections that are fitted as one.

Only a branch on a path between meters and sources, or in a loop, changes what the meters read. So the number
of unknowns follows the meters and the ties, and not the buses.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid._network.elements import Line, Source, Switch, Transformer
from streamid._network.network import Network
from streamid._network.topology import joined_pairs, on_paths_between

# A run of lines between two junctions is cut at its loads into pieces of about this share of all runs.
_PIECES = 40
# Beyond so many sections, those that carry current to a meter only after a switching are not fitted.
_MOST_SECTIONS = 160

_Graph = dict[str, dict[int, str]]  # from each bus, along each element, to the bus at its other end


class Section(NamedTuple):
    """Lines in series on the same conductors. A direction is −1 where a line runs against the others."""

    lines: tuple[int, ...]
    directions: tuple[int, ...]
    ends: tuple[str, str]
    run: int  # those of one run follow each other, with no junction or meter between them


@dataclass(frozen=True)
class Backbone:
    """`upstream` transformers lie between a source and all the meters, which see them as part of it."""

    sections: tuple[Section, ...]
    transformers: tuple[int, ...]
    upstream: frozenset[int]
    elements: frozenset[int]


def _pruned(network: Network, branches: Iterable[int], kept: Collection[str]) -> _Graph:
    """Without the dead ends that lead to no bus in `kept`."""
    graph: _Graph = {bus.name: {} for bus in network.buses}
    for index in branches:
        first, *others = dict.fromkeys(network.elements[index].buses)
        for number, other in enumerate(others):
            # A third winding on a bus of its own is one more edge, under a key that is no element's.
            key = index + number * len(network.elements)
            graph[first][key], graph[other][key] = other, first
    ends = list(graph)
    while ends:
        bus = ends.pop()
        if bus in graph and bus not in kept and len(set(graph[bus].values())) <= 1:
            for key, other in graph.pop(bus).items():
                del graph[other][key]
                ends.append(other)
    return graph


def _upstream(graph: _Graph, sources: Iterable[str], metered: Collection[str]) -> Iterator[int]:
    for bus in sources:
        passed = {bus}
        while bus not in metered and len(onward := set(graph[bus].values()) - passed) == 1:
            (following,) = onward
            yield from (key for key, other in graph[bus].items() if other == following)
            passed.add(bus := following)


def _runs(network: Network, graph: _Graph, kept: Collection[str]) -> Iterator[list[tuple[int, str, str]]]:
    """Lines in series, each with the bus that it is entered at and the one that it is left at."""
    lines = network.all(Line)

    def passes(bus: str) -> bool:
        own = [lines.get(key) for key in graph[bus]]
        conductors = {frozenset(line.start.conductors) if line and not line.opened else None for line in own}
        return bus not in kept and len(own) == 2 and len(conductors) == 1 and None not in conductors

    used: set[int] = set()
    for start in (bus for bus in graph if not passes(bus)):
        for key in graph[start]:
            run, bus = [], start
            while key in lines and key not in used:
                used.add(key)
                run.append((key, bus, graph[bus][key]))
                if passes(bus := graph[bus][key]):
                    key = next(other for other in graph[bus] if other != key)
            if run:
                yield run


def find_backbone(network: Network, metered: Collection[str]) -> Backbone:
    """For meters at these buses, under any state of the switches."""
    sources = [source.port.bus for source in network.all(Source).values()]
    kept, lines = {*metered, *sources}, network.all(Line)
    branches = [k for k, element in enumerate(network.elements) if len(element.ports) > 1]
    graph = _pruned(network, branches, kept)
    now = _pruned(network, (k for k in branches if network.elements[k].in_service), kept)
    keys = {key % len(network.elements) for edges in graph.values() for key in edges}
    tapped = {bus for k, element in enumerate(network.elements) if k not in keys for bus in element.buses}

    def size(index: int) -> float:
        volts = network.buses[network.bus_index[lines[index].start.bus]].nominal_v
        return float(np.abs(lines[index].z_ohm.diagonal()).mean()) / volts**2

    runs = list(_runs(network, graph, kept))
    piece = sum(size(index) for run in runs for index, _, _ in run) / _PIECES
    sections = []
    for number, run in enumerate(runs):
        start, length = 0, 0.0
        for stop, (index, _, end) in enumerate(run, 1):
            length += size(index)
            if stop == len(run) or (end in tapped and length >= piece):
                if own := [(k, at) for k, at, _ in run[start:stop] if not isinstance(lines[k], Switch)]:
                    directions = tuple(1 if lines[k].start.bus == at else -1 for k, at in own)
                    sections.append(
                        Section(tuple(k for k, _ in own), directions, (run[start][1], end), number)
                    )
                start, length = stop, 0.0
    live = {key for edges in now.values() for key in edges}
    spare = [section for section in sections if section.lines[0] not in live]
    left_out = set(spare[max(_MOST_SECTIONS - len(sections) + len(spare), 0) :])
    transformers = tuple(k for k in network.all(Transformer) if k in keys)
    return Backbone(
        tuple(section for section in sections if section not in left_out and any(map(size, section.lines))),
        transformers,
        frozenset(_upstream(now, sources, metered)).intersection(transformers),
        frozenset(keys),
    )


def dead_ends(
    network: Network, backbone: Backbone, closed: Collection[int], metered: Collection[str]
) -> set[int]:
    """The backbone's elements that are on no path between the meters and sources, along those `closed`."""
    place, sources = network.bus_index, (source.port.bus for source in network.all(Source).values())
    edges = [
        (index, place[a], place[b]) for index in closed for a, b in joined_pairs(network.elements[index])
    ]
    owners, ends = np.hsplit(np.array(edges, int).reshape(-1, 3), [1])
    kept = np.array([place[bus] for bus in {*metered, *sources}])
    return set(backbone.elements) - set(owners[on_paths_between(len(place), ends, kept), 0].tolist())
