"""The gauges of each PMU, line, switch, capacitor and tap, as text.

A hundred feeders have 20,000 of them, on which prometheus_client spends half a second of every scrape.
A gauge is written alike in Prometheus's format and in OpenMetrics.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import chain, islice

from streamid._core.giving_way import give_way
from streamid._core.messages import CapacitorState, Model, SwitchState
from streamid._service.http.page.sketch import branches_of
from streamid._service.metrics.figures import is_unlike_records
from streamid._service.status import GridView, LineSamples

# Per grid. The records may have 30,000 lines, and Prometheus keeps some kilobytes for every series.
MOST_LINES = 2000
MOST_OF_A_KIND = 200

_OF_LINES = {
    "r_ohm": ("streamid_line_resistance_ohms", "A line's resistance, while the model is ready."),
    "x_ohm": ("streamid_line_reactance_ohms", "A line's reactance, while the model is ready."),
    "r_std_ohm": ("streamid_line_resistance_stddev_ohms", "The standard deviation of the resistance."),
    "x_std_ohm": ("streamid_line_reactance_stddev_ohms", "The standard deviation of the reactance."),
}


def detail_text(views: Mapping[str, GridView], known: dict[str, LineSamples]) -> str:
    """`known` is brought up to date. With records, a grid's lines stay as they are for ten minutes."""
    parts = _of_meters(views), _of_lines(views, known), _of_states(views), _of_taps_and_supply(views)
    return "".join(chain(*parts))


def _of_meters(views: Mapping[str, GridView]) -> Iterator[str]:
    ages_s, shares = {}, {}
    for grid, view in views.items():
        silent_s = time.monotonic() - view.observed.heard_at_s
        for bus, meter in view.observed.attendance.meters().items():
            labels = f"bus={_quoted(bus)},grid={_quoted(grid)}"
            ages_s[labels], shares[labels] = round(meter.behind_s + silent_s, 3), meter.completeness
    yield _gauge("streamid_pmu_data_age_seconds", "Time since the meter's last reading.", ages_s)
    yield _gauge("streamid_pmu_completeness_ratio", "The share of recent frames with its reading.", shares)


def _of_lines(views: Mapping[str, GridView], known: dict[str, LineSamples]) -> Iterator[str]:
    samples = []
    for grid, view in views.items():
        # A model that is learning tries other lines at each refresh, and every one would be a new series.
        if (model := view.model) and model.status == "ready":
            own, branches = known.get(grid), (model.lines, model.transformers)
            if own is None or own.branches != branches:
                give_way()
                own = known[grid] = LineSamples(branches, _line_samples(grid, model))
            samples.append(own.texts)
    for grid in known.keys() - views.keys():
        known.pop(grid, None)
    for k, (name, meaning) in enumerate(_OF_LINES.values()):
        yield _gauge(name, meaning, {})
        yield from (texts[k] for texts in samples)


def _line_samples(grid: str, model: Model) -> list[str]:
    lines = {
        f"from={_quoted(a)},grid={_quoted(grid)},to={_quoted(b)}": line
        for (a, b), line in islice(branches_of(model).items(), MOST_LINES)
    }
    return [
        _samples(name, {labels: getattr(line, field) for labels, line in lines.items()})
        for field, (name, _) in _OF_LINES.items()
    ]


def _of_states(views: Mapping[str, GridView]) -> Iterator[str]:
    """Where there are too many, those that differ from the records come first, and then the open ones."""
    for kind, field in (("switch", "switches"), ("capacitor", "capacitors")):
        states: dict[str, SwitchState | CapacitorState] = {}
        for grid, view in views.items():
            ranked = sorted(
                getattr(view.model, field, []), key=lambda x: (not is_unlike_records(x), x.closed)
            )
            states |= {f"grid={_quoted(grid)},name={_quoted(x.name)}": x for x in ranked[:MOST_OF_A_KIND]}
        for name, meaning, value in (
            ("closed", "1 while it is closed on any phase.", lambda x: int(x.closed)),
            ("unlike_records", "1 while its state is not as recorded.", lambda x: int(is_unlike_records(x))),
            ("state_probability", "That its state is as shown.", lambda x: x.probability),
        ):
            yield _gauge(f"streamid_{kind}_{name}", meaning, {own: value(x) for own, x in states.items()})


def _of_taps_and_supply(views: Mapping[str, GridView]) -> Iterator[str]:
    models = {_quoted(grid): view.model for grid, view in views.items() if view.model}
    taps = {
        f"grid={grid},name={_quoted(tap.name)},phases={_quoted(''.join(tap.phases))}": tap
        for grid, model in models.items()
        for tap in model.taps[:MOST_OF_A_KIND]
    }
    for name, field, meaning in (
        ("position", "position", "A regulator's tap, in steps from neutral."),
        ("position_stddev", "position_std", "Its standard deviation, in steps."),
        ("recorded_position", "recorded_position", "The tap as the records have it."),
    ):
        yield _gauge(f"streamid_tap_{name}", meaning, {own: getattr(tap, field) for own, tap in taps.items()})
    dead = {
        f"bus={_quoted(bus)},grid={grid}": 1
        for grid, model in models.items()
        for bus in model.unsupplied[:MOST_OF_A_KIND]
    }
    yield _gauge("streamid_bus_unsupplied", "1 while the bus lacks supply on some phase.", dead)


def _gauge(name: str, meaning: str, values: Mapping[str, float | None]) -> str:
    give_way()
    return f"# HELP {name} {meaning}\n# TYPE {name} gauge\n{_samples(name, values)}"


def _samples(name: str, values: Mapping[str, float | None]) -> str:
    return "".join([f"{name}{{{labels}}} {value}\n" for labels, value in values.items() if value is not None])


@lru_cache(maxsize=8192)
def _quoted(label: str) -> str:
    return '"{}"'.format(label.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n"))
