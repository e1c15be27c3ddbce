"""Where further PMUs should go: a greedy search on the first-order signatures of all candidates' channels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Reals
from streamid._estimation.records.states.operations import Operation
from streamid._measurement.records import Meter, Records
from streamid._network.elements import Line, Switch
from streamid._network.network import Network
from streamid._planning.assumptions import Assumptions
from streamid._planning.expected_model import recorded_flow, terminals_of
from streamid._planning.rough_jumps import RoughJumps
from streamid._planning.supply_tree import SupplyTree

# Each candidate costs twelve rows as long as the network is large, so a large one has fewer.
_FEWEST_CANDIDATES, _MOST_CANDIDATES, _CANDIDATES_TIMES_BUSES = 12, 96, 200_000


class Site(NamedTuple):
    """By the search's rough measure: the operations that it adds to those with an alarm and to those named.

    `between_share` is the share of all lines' impedance that then lies between meters.
    """

    meter: Meter
    more_alarms: float
    more_named: float
    between_share: float


def candidate_places(network: Network, tree: SupplyTree, operations: Sequence[Operation]) -> list[Meter]:
    """The first line of the feeder, then the lines that cut it into parts with like shares of buses and
    switches. Each is read at its supply end."""
    lines = {
        far: Meter("", near, index)
        for far, (near, index) in tree.above.items()
        if isinstance(line := network.elements[index], Line) and not isinstance(line, Switch)
    }
    lines = {far: meter for far, meter in lines.items() if terminals_of(network, meter)}
    switches = Counter(network.elements[index].buses[-1] for index, _ in operations)
    shares = {bus: 1 / len(tree.above) + switches[bus] / max(len(operations), 1) for bus in tree.above}
    most = np.clip(_CANDIDATES_TIMES_BUSES // len(network.buses), _FEWEST_CANDIDATES, _MOST_CANDIDATES)
    below, cuts = dict.fromkeys(tree.above, 1), []
    for far, (near, _) in reversed(tree.above.items()):
        if near in below:
            below[near] += below[far]
        if far in lines and (len(lines) <= most or shares[far] >= 2 / most):
            cuts.append(far)
        elif near in shares:
            shares[near] += shares[far]
    head = sorted(lines, key=lambda far: -below[far])[:1]
    return [lines[far] for far in dict.fromkeys([*head, *reversed(cuts)])]


def _unused_names(meters: Sequence[Meter]) -> Iterator[str]:
    taken = {meter.device.casefold() for meter in meters}
    return (name for number in count(1) if (name := f"new{number}") not in taken)


def next_sites(
    records: Records, tree: SupplyTree, operations: Sequence[Operation], assumptions: Assumptions, most: int
) -> Iterator[Site]:
    """The best first; fewer than `most` where the candidates run out.

    An alarm counts as one and its naming as one more. All the lines' impedance between meters counts as one
    too, so it decides only where the switches do not.
    """
    network, present = records.network, len(records.meters)
    taken = {meter[1:] for meter in records.meters}
    places = [one for one in candidate_places(network, tree, operations) if one[1:] not in taken]
    if not (most and places):
        return
    named = zip(places, _unused_names(records.meters), strict=False)
    meters = (*records.meters, *(place._replace(device=name) for place, name in named))
    signatures = RoughJumps.of(recorded_flow(Records(network, meters), assumptions), operations, assumptions)
    sizes = {
        index: np.abs(line.z_ohm.diagonal()).mean()
        / network.buses[network.bus_index[line.start.bus]].nominal_v ** 2
        for index, line in network.all(Line).items()
    }

    def merits(devices: list[int]) -> Reals:
        between = {index for *_, path in tree.paths([meters[k].bus for k in devices]) for index in path}
        share = sum(sizes.get(index, 0) for index in between) / (sum(sizes.values()) or 1)
        chances = signatures.chances(devices)
        return np.array([chances.alarm.sum(), chances.named.sum(), share])

    chosen, names = list(range(present)), _unused_names(records.meters)
    now = merits(chosen)
    for _ in range(min(most, len(places))):
        # The first PMU goes to the head: only there does all that is switched change a current.
        free = [k for k in range(present, len(meters)) if k not in chosen] if chosen else [0]
        trials = [merits([*chosen, k]) for k in free]
        best = int(np.argmax(np.sum(trials, axis=1)))
        (more_alarms, more_named, _), now = (trials[best] - now).tolist(), trials[best]
        chosen.append(free[best])
        yield Site(meters[free[best]]._replace(device=next(names)), more_alarms, more_named, float(now[2]))
