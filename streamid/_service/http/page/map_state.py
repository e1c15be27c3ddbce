"""What changes on a grid's map: the newest model's states, brought up to date by the alarms since."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from streamid._core.messages import Candidate, Event, Line, Model
from streamid._detection.hypotheses.explanation import Cause
from streamid._service.http.page.feeder_map import FeederMap

MOST_LINE_ROWS = 100
LINE_FIELDS = {"name", "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm", "ratio"}


class Position(NamedTuple):
    """Of a switch, line or capacitor. Only a model gives a `probability`."""

    closed: bool
    probability: float | None = None
    open_phases: str = ""


def map_state(
    feeder: FeederMap,
    model: Model | None,
    switchings: Iterable[Event],
    alarm: Event | None,
    faults: Mapping[str, Event],
) -> dict[str, Any]:
    """`switchings` are oldest first. Equipment that is left out is known only from the records."""
    index = feeder.network.bus_index
    branches = dict(_branch_positions(feeder, model)) if model else {}
    banks = {one.name: Position(one.closed, one.probability) for one in model.capacitors} if model else {}
    unsupplied = set(model.unsupplied if model else ())
    for event in switchings:
        if model is None or event.detected_at >= model.time:
            for k, closed in _switched(feeder, event):
                branches[k] = _after(feeder, k, branches.get(k), closed, event.phases)
            for (among, k, _), chance in _chances(feeder, event).items():
                if among == "branches" and (old := branches.get(k)) and old.probability:
                    branches[k] = old._replace(probability=min(old.probability, 1 - chance))
            if event.cause in (Cause.CAPACITOR_ON, Cause.CAPACITOR_OFF):
                banks |= dict.fromkeys(event.names, Position(event.cause == Cause.CAPACITOR_ON))
            unsupplied = unsupplied.difference(event.regained_supply).union(event.lost_supply)

    listed = {meter.device for meter in feeder.meters}
    others = [one for one in model.meters if one.device not in listed and one.bus in index] if model else []
    return {
        "id": feeder.document["id"],
        "branches": [[k, *position] for k, position in sorted(branches.items())],
        "capacitors": [[k, *banks[one.name]] for k, one in enumerate(feeder.capacitors) if one.name in banks],
        "taps": [tap.model_dump(exclude={"ratio"}) for tap in model.taps] if model else [],
        "unsupplied": sorted(index[bus] for bus in unsupplied if bus in index),
        "meters": [[one.device, index[one.bus]] for one in others],
        "faults": [[device, fault.summary] for device, fault in faults.items()],
        "marks": list(_marks(feeder, alarm)) if alarm else [],
    }


def line_rows(feeder: FeederMap, model: Model | None, wanted: str) -> dict[str, Any]:
    """Of the lines with `wanted` in their name or ends, those that are furthest from the records."""
    if model is None:
        return {"lines": [], "line_count": 0, "matching_lines": 0}

    def change(line: Line) -> float | None:
        recorded_ohm = feeder.recorded_ohm.get(line.name or "")
        return abs(complex(line.r_ohm, line.x_ohm) / recorded_ohm) - 1 if recorded_ohm else None

    every, wanted = [*model.lines, *model.transformers], wanted.strip().lower()
    matching = [line for line in every if wanted in f"{line.from_}–{line.to} {line.name or ''}".lower()]
    rows = [
        {
            "ends": (line.from_, line.to),
            "state": "closed" if model.status == "ready" else "tentative",
            "phases": "".join(line.phase_matrix.phases) if line.phase_matrix else "",
            "estimate": line.model_dump(include=LINE_FIELDS),
            "change": change(line),
        }
        # In whole percent, so that the rows do not swap places with every model.
        for line in sorted(matching, key=lambda line: -abs(round(change(line) or 0, 2)))[:MOST_LINE_ROWS]
    ]
    return {"lines": rows, "line_count": len(every), "matching_lines": len(matching)}


def _branch_positions(feeder: FeederMap, model: Model) -> Iterator[tuple[int, Position]]:
    for switch in model.switches:
        for k in feeder.find((switch.from_, switch.to), [switch.name]):
            yield k, Position(switch.closed, switch.probability, "".join(switch.open_phases))
    for difference in model.differences or ():
        for k in feeder.find(difference.ends, [difference.name]):
            if difference.kind == "missing" and feeder.branches[k].switch is None:
                yield k, _of_broken_line(feeder, k, model)


def _of_broken_line(feeder: FeederMap, branch: int, model: Model) -> Position:
    """One that is still in the model is open on the phases that it lacks there."""
    name = feeder.branches[branch].element.name
    line = next((line for line in model.lines if line.name == name), None)
    if line is None:
        return Position(False)
    lacking = _phases(feeder, branch).difference(line.phase_matrix.phases if line.phase_matrix else ())
    return Position(True, None, "".join(sorted(lacking)))


def _phases(feeder: FeederMap, branch: int) -> set[str]:
    return set(map(feeder.network.phase_name, feeder.branches[branch].element.ports[0].conductors)) - {"n"}


def _after(feeder: FeederMap, branch: int, old: Position | None, closed: bool, phases: list[str]) -> Position:
    if not phases:
        return Position(closed)
    old, every = old or Position(feeder.branches[branch].element.in_service), _phases(feeder, branch)
    before = set(old.open_phases) if old.closed else every
    now = before.difference(phases) if closed else before.union(every.intersection(phases))
    return Position(False) if now == every else Position(True, None, "".join(sorted(now)))


def _switched(feeder: FeederMap, switching: Event | Candidate) -> Iterator[tuple[int, bool]]:
    for closed, pairs in ((True, switching.closed), (False, switching.opened)):
        for ends in pairs:
            yield from ((k, closed) for k in feeder.find(ends, switching.names))


def _chances(feeder: FeederMap, alarm: Event) -> dict[tuple[str, int, str], float]:
    """Of each operation, the summed probability of the candidates that hold it."""
    chances: dict[tuple[str, int, str], float] = {}
    for candidate in alarm.candidates:
        for operation in _named(feeder, candidate):
            chances[operation] = chances.get(operation, 0.0) + (candidate.probability or 0.0)
    return chances


def _marks(feeder: FeederMap, alarm: Event) -> Iterator[dict[str, Any]]:
    """What the alarm names, and what only some of its candidates do."""
    certain = dict.fromkeys(_named(feeder, alarm))
    for (among, k, verb), probability in (_chances(feeder, alarm) | certain).items():
        yield {"among": among, "index": k, "verb": verb, "probability": probability}


def _named(feeder: FeederMap, switching: Event | Candidate) -> Iterator[tuple[str, int, str]]:
    yield from (
        ("branches", k, "closed" if closed else "opened") for k, closed in _switched(feeder, switching)
    )
    for k, bank in enumerate(feeder.capacitors):
        if bank.name in switching.names:
            yield "capacitors", k, "switched"
