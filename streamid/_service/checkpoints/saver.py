"""When each of a partition's grids is saved, and on which thread. No I/O."""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from concurrent.futures import Future

from streamid._core.settings import Method, Settings
from streamid._service.checkpoints.checkpoint import Checkpoint
from streamid._service.checkpoints.codec import pack
from streamid._service.checkpoints.plain_data import outlined
from streamid._service.checkpoints.store import Store, Write
from streamid._service.configuration.config import Config
from streamid._service.logs import log
from streamid._service.metrics.figures import count
from streamid._service.scheduling.fleet import Fleet
from streamid._service.scheduling.threads.fit_threads import Timed, timed
from streamid._service.status import ServiceStatus

# How long a checkpoint that is due waits for a better moment: of `checkpoint_s`, and for an overdue fit.
_PUT_OFF_SHARE = 0.1
_LONGEST_FIT_S = 120.0
# Most of a checkpoint with records is the fit of the corrections, which changes every ten minutes. At this
# interval, checkpoints of a feeder with six three-phase PMUs come to a twentieth of its input.
_RECORDS_CHECKPOINT_S = 300.0
_SECONDS = "streamid_checkpoint_seconds_total"


def longest_unsaved_s(config: Config, settings: Settings) -> float:
    """For a grid with these settings. A `checkpoint_s` that is given holds for every grid."""
    if settings.method is Method.RECORDS and "checkpoint_s" not in config.model_fields_set:
        return _RECORDS_CHECKPOINT_S
    return config.checkpoint_s


class Saver:
    """`checkpoint` gives a grid's as it is now. Times are on a monotonic clock."""

    def __init__(
        self,
        fleet: Fleet,
        store: Store,
        config: Config,
        service_status: ServiceStatus,
        checkpoint: Callable[[str], Checkpoint],
    ) -> None:
        self._fleet, self._store, self._checkpoint = fleet, store, checkpoint
        self._config, self._status = config, service_status
        self._due_s: dict[str, float] = {}
        # A grid's checkpoint on its way to bytes, and the grid's first offset after its last one.
        self._packing: dict[str, tuple[int, Future[Timed]]] = {}
        self._spread: set[str] = set()  # the grids whose first checkpoint here has been given its time

    @property
    def unsaved(self) -> list[tuple[str, int]]:
        """Grids, each with an offset from which its records are in no written checkpoint."""
        return [*self._fleet.unsaved.items(), *((grid, own[0]) for grid, own in self._packing.items())]

    @property
    def packed(self) -> list[str]:
        """The grids whose bytes are ready. They give way to an alarm."""
        return [] if self._fleet.has_event else [g for g, (_, data) in self._packing.items() if data.done()]

    def due(self, now_s: float, save_all: bool) -> set[str]:
        for grid in self._fleet.unsaved.keys() - self._due_s.keys():
            self._put_off(grid, now_s)
        return {*self._due_s, *self._packing} if save_all else self._next_to_save(now_s)

    def save(self, grids: set[str], position: int, at_once: bool, now_s: float) -> list[list[Write]]:
        """The writes of each of these grids, and of those that have been packed meanwhile."""
        packed, started_s = [grid for grid in self.packed if grid not in grids], time.perf_counter()
        saved = [self._save(grid, position, at_once, now_s) for grid in sorted(grids)]
        if grids:
            count(self._status.figures, _SECONDS, time.perf_counter() - started_s)
        return saved + [self._write_packed(grid, now_s) for grid in packed]

    def _next_to_save(self, now_s: float) -> set[str]:
        """The grids whose periodic checkpoint is due: while that can wait, one at a time, at a lull."""
        fleet, stalled, overdue, convenient = self._fleet, set(self._fleet.stalled), set(), []
        for grid, due_s in self._due_s.items():
            patience_s = _LONGEST_FIT_S if grid in stalled else _PUT_OFF_SHARE * self._config.checkpoint_s
            if now_s >= due_s + patience_s:
                overdue.add(grid)
            elif now_s >= due_s and not (grid in stalled or fleet.has_event):
                convenient.append(grid)
        return overdue or set(convenient[:1])

    def _put_off(self, grid: str, now_s: float) -> None:
        # Grids that start together would otherwise be saved together for ever, and hold alarms up.
        share = random.uniform(0.7 if grid in self._spread else 0.1, 1 - _PUT_OFF_SHARE)
        self._due_s[grid] = now_s + longest_unsaved_s(self._config, self._config.settings_for(grid)) * share
        self._spread.add(grid)

    def _save(self, grid: str, position: int, at_once: bool, now_s: float) -> list[Write]:
        fleet, both_slots = self._fleet, grid in self._fleet.unrepeatable
        fleet.unrepeatable.discard(grid)
        self._due_s.pop(grid, None)
        overtaken = self._packing.pop(grid, None)
        if grid not in fleet.pipelines:
            self._spread.discard(grid)
            return self._store.erase(grid)
        offset = fleet.unsaved.pop(grid, position)
        offset = overtaken[0] if overtaken else offset
        try:
            checkpoint = self._checkpoint(grid)
            if fleet.aside and not (at_once or both_slots or overtaken):
                flat = fleet.pipelines[grid].copied(outlined(checkpoint._asdict()))
                self._packing[grid] = offset, fleet.aside.submit(timed, lambda: pack(flat()))
                return []
            return self._store.checkpoint(grid, checkpoint, both_slots)
        except Exception:
            return self._note_failure(grid, offset, now_s)

    def _write_packed(self, grid: str, now_s: float) -> list[Write]:
        offset, data = self._packing.pop(grid)
        try:
            count(self._status.figures, _SECONDS, data.result().seconds)
            return self._store.packed(grid, data.result().result, both_slots=False)
        except Exception:
            return self._note_failure(grid, offset, now_s)

    def _note_failure(self, grid: str, unsaved_offset: int, now_s: float) -> list[Write]:
        """The grid's older checkpoint stays, and the other grids' outputs must not wait."""
        log.exception("checkpoint failed", grid=grid)
        count(self._status.figures, "streamid_failed_checkpoints_total")
        self._fleet.unsaved[grid] = unsaved_offset
        self._put_off(grid, now_s)
        return []
