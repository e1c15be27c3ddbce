"""The order in which a process makes the refreshes that its grids wait for.

Grids with the same `refresh_s` are all due at the same instant, and a grid is not watched again until it has
been refreshed. So the refreshes are made a few at a time, between polls, and a grid whose waiting frames do
not fit its model goes first. The order changes when messages are published, and never what they say.
"""

from __future__ import annotations

import time
from collections.abc import Iterable

from streamid._service.scheduling.fleet import Fleet

TURN_S = 0.025


def refresh_some(fleets: Iterable[Fleet], turn_s: float = TURN_S) -> None:
    """At least one refresh, and more until the time is up or there is an event to publish."""
    until_s = time.monotonic() + turn_s
    queued = [(rank, grid, fleet) for fleet in fleets for grid, rank in fleet.queued()]
    for _, grid, fleet in sorted(queued, key=lambda entry: entry[0]):
        fleet.refresh(grid)
        if fleet.has_event or time.monotonic() >= until_s:
            return
