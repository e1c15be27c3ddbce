"""The optional archive, as the grids see it: it never raises."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from streamid._core.frames import Frames
from streamid._io.archive.retention import Retention
from streamid._service.configuration.config import Config
from streamid._service.logs import log
from streamid._service.metrics.figures import count

if TYPE_CHECKING:
    from streamid._io.archive.archiver import Archive

WARNING_INTERVAL_S = 60.0


class Archiving:
    """What the disk refuses is left out and counted, and the next call tries again."""

    def __init__(self, config: Config, figures: dict[str, float]) -> None:
        self._folder, self._figures = config.archive, figures
        self._retention = Retention(config.archive_days, config.archive_mb, config.archive_window_s)
        self._archive: Archive | None = None
        self._warned_at_s = -math.inf

    def add_frames(self, grid: str, frames: Frames) -> None:
        if self._folder:
            self._try(lambda archive: archive.add_frames(grid, frames))

    def add_messages(self, grid: str, outputs: Sequence[object]) -> None:
        if self._folder:
            self._try(lambda archive: archive.add_messages(grid, outputs))

    def close(self, grid: str | None = None) -> None:
        """Of one grid that leaves, or of all."""
        self._try(lambda archive: archive.close(grid))

    def _try(self, step: Callable[[Archive], None]) -> None:
        if not self._folder:
            return
        from streamid._io.archive.archiver import Archive  # Parquet's libraries take memory

        try:
            self._archive = self._archive or Archive(self._folder, self._retention)
            step(self._archive)
        except Exception as error:  # any other would be taken for the engine's, and cost the grid its model
            count(self._figures, "streamid_archive_failures_total")
            if time.monotonic() - self._warned_at_s >= WARNING_INTERVAL_S:
                self._warned_at_s = time.monotonic()
                log.error("archive not written", folder=str(self._folder), cause=str(error))
