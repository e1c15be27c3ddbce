"""The archive as the service and `replay` use it."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable
from pathlib import Path

from streamid._core.frames import Frames
from streamid._core.messages import Event, Model
from streamid._io.archive.folders import VERSION, folder_of
from streamid._io.archive.journal import add_messages
from streamid._io.archive.recorder import Recorder
from streamid._io.archive.retention import Retention, sweep

_SWEEP_EVERY_S = 600.0
_SWEEP_EVERY_SHARE = 0.02  # of the limit on size, written


class Archive:
    """Takes a grid's frames before the engine does, and then what the engine returned, even if nothing.

    Messages are on the disk when the call returns, and giving anything again changes nothing. The calls
    block, may come from any thread, and raise `OSError` if the disk refuses.
    """

    def __init__(self, folder: Path, retention: Retention | None = None) -> None:
        self._folder, self._retention = folder, retention or Retention()
        self._recorders: dict[str, Recorder] = {}
        self._lock = threading.Lock()
        (folder / VERSION).mkdir(parents=True, exist_ok=True)
        self._sweep()

    def add_frames(self, grid: str, frames: Frames) -> None:
        """The frames are held as they are, so they must not be changed afterwards."""
        if len(frames):
            with self._lock:
                if grid not in self._recorders:
                    folder = folder_of(self._folder, "frames", grid)
                    self._recorders[grid] = Recorder(folder, self._retention.window_s)
                self._count(self._recorders[grid].add(frames))

    def add_messages(self, grid: str, messages: Iterable[object]) -> None:
        """Whatever is neither a model nor an event is passed over."""
        messages = list(messages)
        models = [message for message in messages if isinstance(message, Model)]
        events = [message for message in messages if isinstance(message, Event)]
        with self._lock:
            if grid in self._recorders:
                self._count(self._recorders[grid].note(events))
            if events:
                self._count(add_messages(folder_of(self._folder, "events", grid), events))
            if models:
                self._count(add_messages(folder_of(self._folder, "models", grid), models))

    def close(self, grid: str | None = None) -> None:
        """Writes the windows that are still open and frees the frames: of one grid that leaves, or of all."""
        with self._lock:
            for name in [name for name in self._recorders if grid in (None, name)]:
                self._count(self._recorders.pop(name).close())
            if grid is None:
                self._sweep()

    def _count(self, written_bytes: int) -> None:
        self._unswept_bytes += written_bytes
        grown = self._unswept_bytes > _SWEEP_EVERY_SHARE * self._retention.mb * 1e6
        if grown or time.monotonic() > self._swept_s + _SWEEP_EVERY_S:
            self._sweep()

    def _sweep(self) -> None:
        self._unswept_bytes: int = 0
        self._swept_s: float = time.monotonic()
        sweep(self._folder, self._retention)
