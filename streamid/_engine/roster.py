"""A grid's terminals: which report, and which the model is of."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._detection.limits import Limits
from streamid._detection.sensors.presence import Presence
from streamid._detection.sensors.screening import Screen
from streamid._engine.tracker import Happening, Tracker
from streamid._estimation.estimator import Estimate

# Where no model covers for a silent device, it is waited for so long; then the grid is learned without it.
_PATIENCE_S = 60.0
_PATIENCE_ROWS = 12


class Roster:
    """When a device is added, the model of the others goes on while a `successor` learns all of them."""

    def __init__(
        self, terminals: tuple[Terminal, ...], settings: Settings, period_s: float, samples: bool
    ) -> None:
        self.terminals, self.period_s = terminals, period_s
        self._settings, self._samples = settings, samples
        limits = Limits(period_s, len(terminals), settings.false_alarms_per_year)
        self.presence = Presence(
            len(terminals), 2 * limits.check_frames, limits.recovery_checks * limits.check_frames
        )
        self.screen = Screen(len(terminals), terminals[0].angles)
        self.tracker, self.accepted_earlier = self._tracker_for(terminals), 0
        self.successor: Tracker | None = None
        self.retired: frozenset[Terminal] = frozenset()  # fell silent after they had been part of a model

    def _tracker_for(self, terminals: tuple[Terminal, ...]) -> Tracker:
        return Tracker(terminals, self._settings, self.period_s, self._samples)

    def configure(self, settings: Settings, samples: bool) -> None:
        self._settings, self._samples = settings, samples
        for tracker in filter(None, (self.tracker, self.successor)):
            tracker.configure(settings, samples)

    def places(self, terminals: tuple[Terminal, ...]) -> Indices:
        if terminals == self.terminals:
            return np.arange(len(terminals))
        place = {terminal: k for k, terminal in enumerate(self.terminals)}
        return np.array([place[terminal] for terminal in terminals], int)

    @property
    def used(self) -> Mask:
        return np.isin(np.arange(len(self.terminals)), self.places(self.tracker.terminals))

    def buses(self, terminals: Mask) -> list[str]:
        return list(dict.fromkeys(self.terminals[k].bus for k in np.flatnonzero(terminals)))

    def _live(self) -> tuple[Terminal, ...]:
        return tuple(self.terminals[k] for k in np.flatnonzero(~self.presence.silent))

    def _switch_to(self, tracker: Tracker) -> None:
        self.accepted_earlier += self.tracker.accepted
        self.tracker, self.successor = tracker, None

    def extend(self, terminals: tuple[Terminal, ...]) -> None:
        """Takes in new terminals beside the old."""
        old, self.terminals = self.terminals, terminals
        self.presence = self.presence.among(len(terminals), self.places(old))
        self.screen = Screen(len(terminals), terminals[0].angles)
        self.review_presence()

    def review_presence(self) -> None:
        """To be called when a terminal has come, fallen silent or come back."""
        live = self._live()
        if set(live) <= set(self.tracker.terminals):
            self.successor = None
        elif not self.tracker.has_model:
            self._switch_to(self._tracker_for(live))
        elif self.successor is None or self.successor.terminals != live:
            self.successor = self._tracker_for(live)
        self.tracker.detector.set_silent(self.presence.silent[self.places(self.tracker.terminals)])

    def push(self, time_s: Reals, z: Complexes, whole: bool = False) -> Iterator[Happening]:
        """Frames (rows, 2n) over all the terminals; `whole` if they are known to lack no reading."""
        if self.successor:
            for _ in self.successor.push(time_s, self._columns(self.successor, z), whole):
                pass
        return self.tracker.push(time_s, self._columns(self.tracker, z), whole)

    def _columns(self, tracker: Tracker, z: Complexes) -> Complexes:
        if len(tracker.terminals) == len(self.terminals):
            return z
        places = self.places(tracker.terminals)
        return z.take(np.append(places, places + len(self.terminals)), axis=1)

    def drop_silent(self, now_s: float) -> None:
        """Goes on from the other terminals' moments where no model can cover for a silent one."""
        old = self.tracker
        if old.detector.posterior or not self.presence.silent.any():
            return
        gone, live = self.presence.silent & self.used, set(self._live())
        kept = tuple(terminal for terminal in old.terminals if terminal in live)
        if not (gone.any() and kept):
            return
        waited_s = now_s - self.presence.since_s[gone].min()
        if not old.gathered.frames or waited_s > max(_PATIENCE_S, _PATIENCE_ROWS * self.period_s):
            self.retired |= set(old.terminals) - live if old.has_model else set()
            self._switch_to(self._tracker_for(kept))
            self.tracker.take_over(old)
            self.review_presence()

    def refresh(self, now_s: float) -> tuple[Estimate, list[Happening]]:
        if successor := self.successor:
            estimate, _ = successor.refresh(now_s)
            if (
                estimate.ready
                or not self.tracker.has_model
                or successor.gathered.frames > self.tracker.gathered.frames / 2
            ):
                self._switch_to(successor)
                return estimate, []
        return self.tracker.refresh(now_s)
