"""Many switchings, each on a copy of an engine that has learned the feeder in field conditions."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import streamid_sim as sim

from benchmarks.reporting import table
from streamid import Engine, Event, Model
from tests.engine.support import frames_of, pairs

LEARNT_S, SWITCHED_S, END_S = 900, 903.3, 914
Case = sim.Switching | sim.BlownFuse


def _singles(lines: Sequence[sim.Line]) -> list[Case]:
    return [sim.Switching(SWITCHED_S, [line.ends]) for line in lines]


def _swaps(feeder: sim.Feeder, count: int) -> list[Case]:
    """A tie closes and a line of its loop opens in one instant, so that every bus keeps its supply."""
    ties = [line for line in feeder.all_lines if not line.closed]
    swaps = [[tie.ends, line.ends] for tie in ties for line in feeder.lines]

    def supplies_all(swap: list) -> bool:
        y = feeder.toggled(*swap).admittance()
        return np.linalg.matrix_rank(y) == np.linalg.matrix_rank(feeder.admittance())

    shuffled = (swaps[k] for k in np.random.default_rng(1).permutation(len(swaps)))
    chosen = zip(filter(supplies_all, shuffled), range(count), strict=False)
    return [sim.Switching(SWITCHED_S, swap) for swap, _ in chosen]


def _feeders() -> Iterator[tuple[str, sim.Feeder, float, dict[str, list[Case]]]]:
    feeder = sim.load_feeder("ieee33")
    yield (
        "IEEE 33",
        feeder,
        5e-5,
        {"every line and tie": _singles(feeder.all_lines), "swaps": _swaps(feeder, 50)},
    )
    feeder = sim.load_feeder("ieee13")
    fuses = [sim.BlownFuse(SWITCHED_S, line.ends, phase) for line in feeder.lines for phase in line.phases]
    yield "IEEE 13, three phases", feeder, 5e-5, {"every line": _singles(feeder.lines), "every fuse": fuses}
    feeder = sim.random_feeder(20, 1, three_phase=True, ties=4)
    cases = {"every line and tie": _singles(feeder.all_lines), "swaps": _swaps(feeder, 15)}
    yield "Random, 20 buses, three phases", feeder, 2e-5, cases
    feeder = sim.random_feeder(100, 1, ties=6)
    singles = _singles([*feeder.lines[::5], *feeder.all_lines[-6:]])
    yield "Random, 100 buses", feeder, 1e-5, {"lines and ties": singles, "swaps": _swaps(feeder, 20)}


def _outcome(engine: Engine, scenario: sim.Scenario, case: Case) -> tuple[Counter, float | None]:
    frames = frames_of(sim.simulate(replace(scenario, schedule=[case]), 1))
    messages = copy.deepcopy(engine).push(frames[scenario.row_at(LEARNT_S) :])
    events = [message for message in messages if isinstance(message, Event)]
    alarms = [event for event in events if event.kind == "topology_change"]
    if not alarms:
        return Counter(extra=len(events)), None
    switched = pairs(case.lines if isinstance(case, sim.Switching) else [case.line])
    was_closed = {line.key for line in scenario.feeder.lines}
    truth = switched - was_closed, switched & was_closed
    alarm, last = alarms[0], [message for message in messages if isinstance(message, Model)][-1]
    closed, opened = pairs(alarm.closed), pairs(alarm.opened)
    phases_right = not isinstance(case, sim.BlownFuse) or alarm.phases in (
        [case.phase],
        [] if len(scenario.feeder.line(*case.line).phases) == 1 else None,
    )
    named = (closed, opened) == truth and phases_right
    counts = Counter(
        detected=1,
        named=named,
        listed=not named and any((pairs(c.closed), pairs(c.opened)) == truth for c in alarm.candidates),
        misnamed=not (closed <= truth[0] and opened <= truth[1] and (phases_right or not opened)),
        extra=len(events) - 1,
        ready=last.status == "ready",
    )
    return counts, alarm.detected_at - scenario.start_s - SWITCHED_S


def _rows() -> Iterator[list[object]]:
    for name, feeder, noise, groups in _feeders():
        scenario, engine = replace(sim.Scenario(feeder, END_S).in_field_conditions(), noise=noise), Engine()
        engine.push(frames_of(sim.simulate(scenario, 1))[: scenario.row_at(LEARNT_S)])
        for kind, cases in groups.items():
            outcomes = [_outcome(engine, scenario, case) for case in cases]
            total = sum((counts for counts, _ in outcomes), Counter())
            delays_s = [delay_s for _, delay_s in outcomes if delay_s is not None]
            counts = (total[key] for key in ("detected", "named", "listed", "misnamed", "extra", "ready"))
            delay = f"{np.median(delays_s):.2f}, {max(delays_s):.2f}"
            yield [f"{name}: {kind}", f"{noise:.0e}", len(cases), *counts, delay]


def run() -> None:
    header = ["Cases", "Noise", "Count", "Detected", "Named", "Among candidates", "Misnamed", "Other events"]
    header += ["Ready 10 s later", "Delay, s: median, longest"]
    table(f"Switchings after {LEARNT_S} s of learning", header, _rows())
