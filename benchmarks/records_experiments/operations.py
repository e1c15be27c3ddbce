"""Operations of every kind on three circuits with 3, 6 and 12 PMUs, and what the alarms made of them."""

from __future__ import annotations

import tempfile
from collections import Counter
from itertools import product

import numpy as np
from streamid_sim import circuits

from benchmarks.reporting import table
from tests.records.grids import Run, network_of

CIRCUITS = {
    "60 buses": (60, 1, False),
    "120 buses": (120, 2, False),
    "300 buses with secondaries": (300, 3, True),
}
PAIRS = {"sectionaliser": 7, "tie": 6, "capacitor": 4, "fuse": 6, "plain line": 5}
FIRST_S, APART_S, LATEST_S = 120, 30, 29
RESULTS = ("named", "among candidates", "seen, not named", "missed", "misnamed, but a candidate", "misnamed")


def schedule_for(circuit, plant, rng):
    """Each element is switched, and then switched back."""
    network = network_of(circuit.master)
    choices = {
        "sectionaliser": [name for name, closed in plant.switches.items() if closed],
        "tie": [name for name, closed in plant.switches.items() if not closed],
        "capacitor": list(plant.capacitors),
        "fuse": plant.fuses,
        "plain line": [
            name for name in plant.lines if name not in plant.fuses and name not in plant.switches
        ],
    }
    kinds = rng.permutation([kind for kind, count in PAIRS.items() for _ in range(count) if choices[kind]])
    for k, kind in enumerate(kinds):
        name, at_s = str(rng.choice(choices[kind])), FIRST_S + 2 * APART_S * k
        element = network.elements[network.find_elements(name)[0]]
        phase = "abc"[rng.choice(element.ports[0].conductors) - 1] if kind == "fuse" else ""
        first = circuits.Open if element.in_service else circuits.Close
        yield kind, name, first(at_s, name, phase, until_s=at_s + APART_S)


def outcome(name, alarms):
    if not alarms:
        return "missed"
    alarm = alarms[0]
    offered = any(name in one.names for one in alarm.candidates)
    if alarm.names:
        return "named" if name in alarm.names else "misnamed, but a candidate" if offered else "misnamed"
    return "among candidates" if offered else "misnamed" if alarm.candidates else "seen, not named"


def trial(size, pmus, seed=1, show=None):
    """Each operation's kind, result and delay; and the number of alarms beside those."""
    buses, circuit_seed, secondaries = size
    with tempfile.TemporaryDirectory() as folder:
        circuit = circuits.random_circuit(folder, buses, circuit_seed, secondaries=secondaries, pmus=pmus)
        plant = circuits.as_built(circuit.master, seed + pmus)
        plan = list(schedule_for(circuit, plant, np.random.default_rng([seed, buses, pmus])))
        run = Run.of(
            circuit,
            FIRST_S + 2 * APART_S * len(plan),
            [one for _, _, one in plan],
            seed=seed + pmus,
            plant=plant,
        )
    results, alarms = [], run.events("topology_change")
    for (kind, name, happening), back in product(plan, (False, True)):
        at_s = happening.until_s if back else happening.at_s
        own = [alarm for alarm in alarms if -0.2 < run.second(alarm.detected_at) - at_s < LATEST_S]
        delay_s = run.second(own[0].detected_at) - at_s if own else None
        results.append((kind, outcome(name, own), delay_s))
        if show:
            show(run, at_s, kind, happening, results[-1], own)
    return results, len(alarms) - sum(delay_s is not None for _, _, delay_s in results)


def _row(label, results, extra=""):
    counts, delays = Counter(result for _, result, _ in results), [x for _, _, x in results if x is not None]
    shares = (f"{counts[result] / len(results):.1%}" for result in RESULTS)
    return [label, len(results), *shares, f"{np.mean(np.array(delays) <= 0.3):.0%}", extra]


def run() -> None:
    found = {(name, pmus): trial(size, pmus) for (name, size), pmus in product(CIRCUITS.items(), (3, 6, 12))}
    everything = [result for results, _ in found.values() for result in results]
    rows = [
        _row(
            f"{count} PMUs",
            [result for (_, pmus), (results, _) in found.items() if pmus == count for result in results],
            sum(extra for (_, pmus), (_, extra) in found.items() if pmus == count),
        )
        for count in (3, 6, 12)
    ]
    rows += [
        _row(kind.capitalize(), [result for result in everything if result[0] == kind]) for kind in PAIRS
    ]
    rows.append(_row("All", everything, sum(extra for _, extra in found.values())))
    table(
        ", ".join(CIRCUITS),
        ["", "Operations", *map(str.capitalize, RESULTS), "Alarms within 0.3 s", "Other alarms"],
        rows,
    )
