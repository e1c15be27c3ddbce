"""The gauges of each PMU and line, as text.

A hundred feeders have 20,000 of them, on which prometheus_client spends half a second of every scrape.
A gauge is written alike in Prometheus's format and in OpenMetrics.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from functools import lru_cache

from streamid._service.http.page.sketch import branches_of
from streamid._service.status import GridView

_OF_LINES = {
    "r_ohm": ("resistance", "A line's resistance, while the model is ready."),
    "x_ohm": ("reactance", "A line's reactance, while the model is ready."),
    "r_std_ohm": ("resistance_stddev", "The standard deviation of the resistance."),
    "x_std_ohm": ("reactance_stddev", "The standard deviation of the reactance."),
}


def detail_text(views: Mapping[str, GridView]) -> str:
    return "".join([*_of_meters(views), *_of_lines(views)])


def _of_meters(views: Mapping[str, GridView]) -> Iterator[str]:
    ages_s, shares = {}, {}
    for grid, view in views.items():
        silent_s = time.monotonic() - view.observed.heard_at_s
        for bus, meter in view.observed.attendance.meters().items():
            labels = f"bus={_quoted(bus)},grid={_quoted(grid)}"
            ages_s[labels], shares[labels] = round(meter.behind_s + silent_s, 3), meter.completeness
    yield _gauge("streamid_pmu_data_age_seconds", "Time since the meter's last reading.", ages_s)
    yield _gauge("streamid_pmu_completeness_ratio", "The share of recent frames with its reading.", shares)


def _of_lines(views: Mapping[str, GridView]) -> Iterator[str]:
    lines = {
        f"from={_quoted(a)},grid={_quoted(grid)},to={_quoted(b)}": line
        for grid, view in views.items()
        # A model that is learning tries other lines at each refresh, and every one would be a new series.
        if view.model and view.model.status == "ready"
        for (a, b), line in branches_of(view.model).items()
    }
    for field, (name, meaning) in _OF_LINES.items():
        values = {labels: getattr(line, field) for labels, line in lines.items()}
        yield _gauge(f"streamid_line_{name}_ohms", meaning, values)


def _gauge(name: str, meaning: str, values: Mapping[str, float | None]) -> str:
    samples = [f"{name}{{{labels}}} {value}\n" for labels, value in values.items() if value is not None]
    return "".join([f"# HELP {name} {meaning}\n# TYPE {name} gauge\n", *samples])


@lru_cache(maxsize=8192)
def _quoted(label: str) -> str:
    return '"{}"'.format(label.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n"))
