"""Short turns between two polls: at the grids that have rested, and at the fits that are overdue.

In a backlog, stream time runs faster than any fit, so each grid comes to a stop at every adoption. Waiting
here, and not for the next poll, lets it go on the moment that its fit ends.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from operator import attrgetter

from streamid._service.scheduling.fleet import Fleet

TURN_S = 0.015


def wake_some(fleets: Sequence[Fleet], due_s: float, turn_s: float = TURN_S) -> None:
    """Watch the grids whose turns are due, until the time is up or there is an event to publish.

    With a `due_s` of 0, only those with a sign of a change, the plainest first.
    """
    until_s = time.monotonic() + turn_s
    while fleets and (fleet := min(fleets, key=attrgetter("next_turn_s"))).next_turn_s <= due_s:
        fleet.wake()
        if fleet.has_event or time.monotonic() >= until_s:
            return


def refresh_some(fleets: Sequence[Fleet], turn_s: float = TURN_S) -> None:
    """Adopt overdue fits as they end, until the time is up or an alarm may be waiting."""
    until_s = time.monotonic() + turn_s
    while any(fleet.stalled for fleet in fleets):
        for fleet in fleets:
            fleet.take_back()
        if any(fleet.has_event or fleet.next_turn_s <= 0 for fleet in fleets) or time.monotonic() >= until_s:
            return
        wait([fit for fleet in fleets for fit in fleet.overdue], until_s - time.monotonic(), FIRST_COMPLETED)
