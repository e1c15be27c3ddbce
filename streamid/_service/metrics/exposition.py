"""The board in Prometheus's terms.

A series with `grid` as its only label is one of the grid's figures, and is on the metrics topic too.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from itertools import accumulate, chain

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from streamid._core.giving_way import give_way
from streamid._core.messages import Pair
from streamid._service.metrics.figures import MEANINGS, PROCESS_MEANINGS
from streamid._service.metrics.line_gauges import detail_text
from streamid._service.metrics.watch_state import blindness, model_age_s
from streamid._service.scheduling.threads.precedence import Background
from streamid._service.status import DURATION_BOUNDS_S, GridView, ServiceStatus

# An event's text can reach a notification only as labels, so these series are few and short-lived.
EVENT_LIFE_S = 600.0
EVENT_SERIES_PER_KIND = 5
MAX_LABEL_CHARACTERS = 500
PEAK_WINDOW_S = 60
# A scrape gives way to watching, but must answer in a backlog or a hang too: Prometheus waits for 10 s.
SCRAPE_PATIENCE_S = 1.0

_VERSION = version("streamid")

Views = Mapping[str, GridView]


def exposition(service_status: ServiceStatus, accept: str = "", detail: bool = True) -> tuple[bytes, str]:
    """A scrape in the format that the Accept header asks for, and its content type."""
    encode, content_type = choose_encoder(accept)
    with Background(SCRAPE_PATIENCE_S).running():
        # The detail goes first, because OpenMetrics closes with a mark.
        text = detail_text(service_status.grids.copy(), service_status.line_samples) if detail else ""
        return text.encode(errors="replace") + encode(registry_for(service_status)), content_type


def registry_for(service_status: ServiceStatus) -> CollectorRegistry:
    """All but the series of each PMU and line."""
    registry = CollectorRegistry()
    registry.register(_BoardCollector(service_status))
    ProcessCollector(registry=registry)
    return registry


class _BoardCollector(Collector):
    def __init__(self, service_status: ServiceStatus) -> None:
        self._status = service_status

    def collect(self) -> Iterator[Metric]:
        views = self._status.grids.copy()
        build = GaugeMetricFamily(
            "streamid_build_info", "1, with the version as a label.", labels=["version"]
        )
        build.add_metric([_VERSION], 1)
        yield build
        yield from _of_process(self._status)
        others = (family_of(views) for family_of in (_durations, _peaks, _events, _faults, _differences))
        for family in chain(_figures(views), _watch(self._status, views), others):
            give_way()
            yield family


def _family(name: str, meaning: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    return (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
        name, meaning, labels=labels
    )


def _of_process(service_status: ServiceStatus) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "streamid_ready", "1 while input is being read and no fault stands.", service_status.trouble is None
    )
    faults = _family("streamid_fault", "1 while this fault stands.", "fault")
    for fault in service_status.faults.copy():
        faults.add_metric([fault], 1)
    yield faults
    yield GaugeMetricFamily("streamid_grids", "Grids that this process follows.", len(service_status.grids))
    yield CounterMetricFamily("streamid_input_records", "Records read, of all grids.", service_status.records)
    yield CounterMetricFamily(
        "streamid_input_rejected_records", "Records that could not be used.", service_status.rejected_records
    )
    lag = _family("streamid_consumer_lag_records", "Records yet to be read.", "partition")
    for partition, records in service_status.lag_records.copy().items():
        lag.add_metric([str(partition)], records)
    yield lag
    figures = service_status.figures.copy()
    for name, meaning in PROCESS_MEANINGS.items():
        family = _family(name, meaning)
        # A counter starts at 0, or Prometheus would not see its first increase.
        if name in figures or name.endswith("_total"):
            family.add_metric([], figures.get(name, 0))
        yield family


def _figures(views: Views) -> Iterator[Metric]:
    for name, meaning in MEANINGS.items():
        family = _family(name, meaning, "grid")
        for grid, view in views.items():
            if name in view.figures:
                family.add_metric([grid], view.figures[name])
        yield family


def _watch(service_status: ServiceStatus, views: Views) -> Iterator[Metric]:
    watched = _family(
        "streamid_watched", "1 while a switching would be reported; else 0, with the cause.", "grid", "cause"
    )
    age = _family("streamid_model_age_seconds", "How far the newest model is behind.", "grid", "status")
    limit = _family("streamid_model_age_limit_seconds", "The age at which it is overdue.", "grid", "status")
    for grid, view in views.items():
        blind = blindness(service_status, view)
        watched.add_metric([grid, blind.cause if blind else "none"], blind is None)
        if view.model:
            age.add_metric([grid, view.model.status], model_age_s(view))
            limit.add_metric([grid, view.model.status], view.progress.model_limit_s)
    configured = _family("streamid_configured_grid", "1 for each grid that the configuration names.", "name")
    for grid in service_status.configured_grids:
        configured.add_metric([grid], 1)
    most = _family("streamid_max_grids", "The most grids that this process will follow.")
    if service_status.max_grids:
        most.add_metric([], service_status.max_grids)
    yield from (watched, age, limit, configured, most)


def _durations(views: Views) -> Metric:
    family = HistogramMetricFamily(
        "streamid_engine_duration_seconds",
        "The engine's time for a batch that it only watches, or per model for one with a refresh.",
        labels=["grid", "step"],
    )
    bounds = [*map(str, DURATION_BOUNDS_S), "+Inf"]
    for grid, view in views.items():
        for step, (counts, sum_s) in (
            ("watch", view.observed.watching),
            ("refresh", view.observed.refreshing),
        ):
            family.add_metric([grid, step], list(zip(bounds, accumulate(counts), strict=True)), sum_s)
    return family


def _peaks(views: Views) -> Metric:
    family = _family(
        "streamid_detector_peak_statistic", "The highest statistic of late, in stream time.", "grid", "window"
    )
    for grid, view in views.items():
        since_s = view.observed.attendance.newest_s - PEAK_WINDOW_S
        recent = [value for time_s, value in view.observed.trace if time_s > since_s and value is not None]
        if recent:
            family.add_metric([grid, f"{PEAK_WINDOW_S}s"], max(recent))
    return family


def _events(views: Views) -> Metric:
    family = _family(
        "streamid_event_timestamp_seconds",
        "Stream time of the onset of an event that was raised in the last ten minutes.",
        *("grid", "kind", "event_id", "closed", "opened", "summary", "expected", "refers_to"),
    )
    since_s = time.monotonic() - EVENT_LIFE_S
    for grid, view in views.items():
        shown: Counter[tuple[str, str]] = Counter()
        for event, at_s in reversed(view.observed.events):
            # Counted apart, so that planned work cannot push a trip off the list.
            expected = "" if event.expected is None else str(event.expected).lower()
            shown[event.kind, expected] += 1
            if at_s > since_s and shown[event.kind, expected] <= EVENT_SERIES_PER_KIND:
                texts = map(_shortened, (_listed(event.closed), _listed(event.opened), event.summary))
                labels = [grid, event.kind.value, event.id, *texts, expected, event.refers_to or ""]
                family.add_metric(labels, event.time)
    return family


def _listed(lines: Iterable[Pair]) -> str:
    return ", ".join(f"{a}–{b}" for a, b in lines)


def _shortened(text: str) -> str:
    return text if len(text) <= MAX_LABEL_CHARACTERS else f"{text[: MAX_LABEL_CHARACTERS - 1]}…"


def _faults(views: Views) -> Metric:
    family = _family(
        "streamid_sensor_fault", "1 while a sensor is held to be faulty.", "grid", "bus", "cause"
    )
    for grid, view in views.items():
        for bus, fault in view.observed.faults.items():
            family.add_metric([grid, bus, fault.cause or "unknown"], 1)
    return family


def _differences(views: Views) -> Metric:
    family = _family(
        "streamid_record_differences", "Lines that differ from the utility's records.", "grid", "kind"
    )
    for grid, view in views.items():
        if view.model and view.model.differences is not None:
            counts = Counter(missing=0, extra=0, impedance=0)
            counts.update(difference.kind for difference in view.model.differences)
            for kind, count in counts.items():
                family.add_metric([grid, kind], count)
    return family
