"""The frames that Kafka has not yet acknowledged, within a limit."""

from __future__ import annotations

import asyncio
from collections import deque

import numpy as np

from streamid._core.frames import Frames, Terminal

# What a batch takes beside its numbers, which counts where a device sends a few phasors at a time.
_BATCH_OVERHEAD_BYTES = 768


class Outbox:
    """Frames are gathered, sealed into batches, taken, and then settled or given back.

    Past the limit the oldest batches go, because the newest say most about the grid as it is.
    """

    def __init__(self, limit_bytes: int) -> None:
        self.sent_frames = self.dropped_frames = 0
        self.filled, self.drained = asyncio.Event(), asyncio.Event()
        self.drained.set()
        self._limit_bytes = limit_bytes
        self._gathered: dict[tuple[Terminal, ...], list[Frames]] = {}
        self._batches: deque[Frames] = deque()
        self._taken: list[Frames] = []
        self._bytes = 0

    @property
    def waiting_frames(self) -> int:
        gathered = (frames for parts in self._gathered.values() for frames in parts)
        return sum(map(len, (*gathered, *self._batches, *self._taken)))

    def put(self, frames: Frames) -> None:
        if len(frames):
            self._gathered.setdefault(frames.terminals, []).append(frames)

    def seal(self) -> None:
        """Makes one batch of what each stream has given since the last call."""
        gathered, self._gathered = self._gathered, {}
        for terminals, parts in gathered.items():
            time_s, v, i = map(np.concatenate, zip(*((p.time_s, p.v, p.i) for p in parts), strict=True))
            batch = Frames(time_s, terminals, v, i)
            # In pieces, so that a burst does not make the limit drop more than it has to.
            rows = max(1, len(batch) * self._limit_bytes // (8 * _size_bytes(batch)))
            for start in range(0, len(batch), rows):
                self._batches.append(batch[start : start + rows])
                self._bytes += _size_bytes(self._batches[-1])
        self._tidy()

    def take(self, most_bytes: int) -> list[Frames]:
        """The oldest batches. They are outside the limit until they are given back."""
        stop_bytes = self._bytes - most_bytes
        while self._batches and self._bytes > stop_bytes:
            self._taken.append(self._pop())
        self._tidy()
        return self._taken

    def settle(self) -> None:
        """The broker has what was taken."""
        self.sent_frames += sum(map(len, self._taken))
        self._taken = []
        self._tidy()

    def give_back(self) -> None:
        """The broker may not have what was taken."""
        self._batches.extendleft(reversed(self._taken))
        self._bytes += sum(map(_size_bytes, self._taken))
        self._taken = []
        self._tidy()

    def _pop(self) -> Frames:
        self._bytes -= _size_bytes(self._batches[0])
        return self._batches.popleft()

    def _tidy(self) -> None:
        while self._bytes > self._limit_bytes:
            self.dropped_frames += len(self._pop())
        (self.filled.set if self._batches else self.filled.clear)()
        (self.drained.clear if self._batches or self._taken else self.drained.set)()


def _size_bytes(frames: Frames) -> int:
    return frames.time_s.nbytes + frames.v.nbytes + frames.i.nbytes + _BATCH_OVERHEAD_BYTES
