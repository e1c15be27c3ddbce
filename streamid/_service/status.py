"""What the service shows of itself over HTTP."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from streamid._core.messages import Event, Model
from streamid._measurement.records import Records
from streamid._service.http.page.sketch import Sketch
from streamid._service.metrics.attendance import Attendance
from streamid._service.metrics.progress import Progress

DURATION_BOUNDS_S = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Durations(NamedTuple):
    """A histogram: a count up to each of `DURATION_BOUNDS_S`, not cumulative, and one for the rest."""

    counts: tuple[int, ...] = (0,) * (len(DURATION_BOUNDS_S) + 1)
    sum_s: float = 0.0


class TracePoint(NamedTuple):
    """The detector's highest statistic over a short stretch of stream time; None while it is not armed."""

    time_s: float
    statistic: float | None


class Noted(NamedTuple):
    """An event, and the monotonic clock when it was raised."""

    event: Event
    at_s: float


class Observed(NamedTuple):
    """What this process has seen of a grid. Sequences are oldest first."""

    attendance: Attendance = Attendance()
    heard_at_s: float = 0.0  # the monotonic clock at the newest frame
    trace: tuple[TracePoint, ...] = ()
    events: tuple[Noted, ...] = ()
    faults: Mapping[str, Event] = {}
    sketch: Sketch = Sketch()
    watching: Durations = Durations()
    refreshing: Durations = Durations()


@dataclass(frozen=True)
class GridView:
    """A grid as it was after its last input."""

    model: Model | None
    figures: Mapping[str, float]
    observed: Observed = field(default_factory=Observed)
    records: Records = field(default_factory=Records)
    progress: Progress = field(default_factory=Progress)


class LineSamples(NamedTuple):
    """A model's lines and transformers, and the text of each of their gauges."""

    branches: object
    texts: list[str]


@dataclass
class ServiceStatus:
    """The worker writes and the event loop reads, with no lock: a view is only ever replaced whole."""

    grids: dict[str, GridView] = field(default_factory=dict)
    lag_records: dict[int, int] = field(default_factory=dict)
    records: int = 0
    rejected_records: int = 0
    figures: dict[str, float] = field(default_factory=dict)  # of the process, named in PROCESS_MEANINGS
    unready_reason: str | None = "starting"
    # Standing faults: a short fixed key, which becomes a label, and a sentence for the operator.
    # Whoever finds one removes it only once the thing has been seen to work again.
    faults: dict[str, str] = field(default_factory=dict)
    blind_partitions: dict[int, str] = field(default_factory=dict)  # of the input, each with a fault's key
    configured_grids: tuple[str, ...] = ()
    max_grids: int | None = None
    line_samples: dict[str, LineSamples] = field(default_factory=dict)  # as at the last scrape

    @property
    def trouble(self) -> str | None:
        """All that keeps the process from being ready, a line each."""
        return "\n".join(filter(None, (*self.faults.copy().values(), self.unready_reason))) or None
