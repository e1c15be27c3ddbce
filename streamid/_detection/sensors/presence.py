"""Which devices have fallen silent."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals


class Presence:
    """A terminal is silent after `missing` frames without it, and back after `present` frames with it.

    Frames are counted, not seconds, so an outage of the whole stream blames no device.
    """

    def __init__(self, terminals: int, missing: int, present: int) -> None:
        self.silent = np.zeros(terminals, bool)
        self.since_s: Reals = np.zeros(terminals)  # when each terminal's present state began
        self._run = np.zeros(terminals, int)
        self._run_start_s: Reals = np.zeros(terminals)
        self._missing, self._present = missing, present

    def among(self, terminals: int, places: Indices) -> Presence:
        """The same, with these terminals at `places` among more."""
        wider = Presence(terminals, self._missing, self._present)
        wider.silent[places], wider.since_s[places] = self.silent, self.since_s
        wider._run[places], wider._run_start_s[places] = self._run, self._run_start_s
        return wider

    def take_all_present(self) -> bool:
        """Follows frames that lack no reading, if no terminal is silent; else that is left to `follow`."""
        if self.silent.any():
            return False
        self._run = np.zeros(len(self._run), int)
        return True

    def follow(self, time_s: Reals, reported: Mask) -> int:
        """Follows frames (rows, terminals) up to the first at which `silent` changes; gives how many."""
        against = reported == self.silent
        if not against.any():
            self._run = np.zeros(len(self._run), int)
            return len(time_s)
        row = np.arange(len(time_s))[:, None]
        run = row - np.maximum.accumulate(np.where(against, -1 - self._run, row), axis=0)
        due = run >= np.where(self.silent, self._present, self._missing)
        last = int(np.argmax(due.any(axis=1))) if due.any() else len(time_s) - 1
        began = last + 1 - run[last]
        self._run_start_s = np.where(began >= 0, time_s[np.clip(began, 0, last)], self._run_start_s)
        self.since_s = np.where(due[last], self._run_start_s, self.since_s)
        self.silent, self._run = self.silent ^ due[last], np.where(due[last], 0, run[last])
        return last + 1
