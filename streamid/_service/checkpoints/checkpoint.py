"""What is stored of a grid and of a partition."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from functools import cache

from streamid._core.messages import Event, Model
from streamid._core.settings import Settings
from streamid._engine.engine import Engine
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.records import Records
from streamid._service.checkpoints.catalogue import Catalogue, engine_classes
from streamid._service.metrics.figures import Tally


@dataclass
class GridState:
    """All that decides a grid's further models and events."""

    settings: Settings
    reference: Records
    aligner: Aligner
    engine: Engine
    tally: Tally = field(default_factory=Tally)
    recent_s: deque[float] = field(default_factory=lambda: deque(maxlen=8))
    model: Model | None = None
    stale: bool = False
    stale_event: Event | None = None


@dataclass(frozen=True)
class Checkpoint:
    """A grid once it has had all its records before `offset`, and none after."""

    offset: int
    state: GridState


@dataclass(frozen=True)
class Bookmark:
    """How far a partition has come.

    What the records before `published` led to has been published. The records before `saved` are all in
    their grids' newest checkpoints.

    The grids in `behind` are the exception to the first: some of their frames were still waiting. Each is
    listed with the number of its models and events, since its start, that have been published.
    """

    published: int
    saved: int
    behind: dict[str, int] = field(default_factory=dict)


@cache
def catalogue() -> Catalogue:
    return Catalogue([*engine_classes(), Tally, GridState, Checkpoint, Bookmark])
