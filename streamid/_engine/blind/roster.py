"""A grid's terminals: which report, and which the model is of."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._detection.limits import Limits
from streamid._detection.sensors.presence import Presence
from streamid._detection.sensors.screening import Screen
from streamid._engine.blind.blind_monitor import Happening, Monitor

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
        self.monitor, self.accepted_earlier = self._monitor_for(terminals), 0
        self.successor: Monitor | None = None
        self.retired: frozenset[Terminal] = frozenset()  # fell silent after they had been part of a model

    def _monitor_for(self, terminals: tuple[Terminal, ...]) -> Monitor:
        return Monitor(terminals, self._settings, self.period_s, self._samples)

    def configure(self, settings: Settings, samples: bool) -> None:
        self._settings, self._samples = settings, samples
        for monitor in filter(None, (self.monitor, self.successor)):
            monitor.configure(settings, samples)

    def places(self, terminals: tuple[Terminal, ...]) -> Indices:
        if terminals == self.terminals:
            return np.arange(len(terminals))
        place = {terminal: k for k, terminal in enumerate(self.terminals)}
        return np.array([place[terminal] for terminal in terminals], int)

    @property
    def used(self) -> Mask:
        return np.isin(np.arange(len(self.terminals)), self.places(self.monitor.terminals))

    def buses(self, terminals: Mask) -> list[str]:
        return list({self.terminals[k].bus: None for k in terminals.nonzero()[0].tolist()})

    def _live(self) -> tuple[Terminal, ...]:
        return tuple(self.terminals[k] for k in np.flatnonzero(~self.presence.silent))

    def switch_to(self, monitor: Monitor) -> None:
        self.accepted_earlier += self.monitor.accepted
        self.monitor, self.successor = monitor, None

    def extend(self, terminals: tuple[Terminal, ...]) -> None:
        """Takes in new terminals beside the old."""
        old, self.terminals = self.terminals, terminals
        self.presence = self.presence.among(len(terminals), self.places(old))
        self.screen = Screen(len(terminals), terminals[0].angles)
        self.review_presence()

    def review_presence(self) -> None:
        """To be called when a terminal has come, fallen silent or come back."""
        live = self._live()
        if set(live) <= set(self.monitor.terminals):
            self.successor = None
        elif not self.monitor.has_model:
            self.switch_to(self._monitor_for(live))
        elif self.successor is None or self.successor.terminals != live:
            self.successor = self._monitor_for(live)
        self.monitor.detector.set_silent(self.presence.silent[self.places(self.monitor.terminals)])

    def push(self, time_s: Reals, z: Complexes, whole: bool = False) -> tuple[int, list[Happening]]:
        """As the monitor's, with frames (rows, 2n) of all terminals; `whole` if they lack no reading."""
        rows, happenings = self.monitor.push(time_s, self._columns(self.monitor, z), whole)
        start = 0
        while self.successor and start < rows:
            own = self._columns(self.successor, z[start:rows])
            start += self.successor.push(time_s[start:rows], own, whole)[0]
        return rows, happenings

    def _columns(self, monitor: Monitor, z: Complexes) -> Complexes:
        if len(monitor.terminals) == len(self.terminals):
            return z
        places = self.places(monitor.terminals)
        return z.take(np.append(places, places + len(self.terminals)), axis=1)

    def drop_silent(self, now_s: float) -> None:
        """Goes on from the other terminals' moments where no model can cover for a silent one."""
        old = self.monitor
        if old.detector.posterior or not np.count_nonzero(self.presence.silent):
            return
        gone, live = self.presence.silent & self.used, set(self._live())
        kept = tuple(terminal for terminal in old.terminals if terminal in live)
        if not (gone.any() and kept):
            return
        waited_s = now_s - self.presence.since_s[gone].min()
        if not old.gathered.frames or waited_s > max(_PATIENCE_S, _PATIENCE_ROWS * self.period_s):
            self.retired |= set(old.terminals) - live if old.has_model else set()
            self.switch_to(self._monitor_for(kept))
            self.monitor.take_over(old)
            self.review_presence()
