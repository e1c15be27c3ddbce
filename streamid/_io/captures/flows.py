"""One direction of a captured connection, put back in order and cut into C37.118 frames."""

from __future__ import annotations

import heapq

from streamid._io.c37118.framing import Frame, Splitter
from streamid._io.captures.packets import Segment

# A segment that has not come by then was missed by the capture, and will not be sent again.
_MAX_EARLY_SEGMENTS = 100
_MAX_EARLY_BYTES = 1 << 20
_SEQUENCES = 1 << 32
# Further back than any retransmission: the connection was opened anew while the capture was not looking.
_MAX_REPEAT_BYTES = 16 << 20


class Reassembler:
    def __init__(self) -> None:
        self.splitter = Splitter()
        self._next: int | None = None  # a sequence number that does not wrap
        self._early: list[tuple[int, bytes]] = []

    def add(self, segment: Segment) -> list[Frame]:
        if segment.sequence is None:
            return self.splitter.feed(segment.data)
        frames = []
        ahead = (segment.sequence - (self._next or 0) + _SEQUENCES // 2) % _SEQUENCES - _SEQUENCES // 2
        if self._next is None or segment.opens or ahead < -_MAX_REPEAT_BYTES:
            frames = self.finish()
            self._next, ahead = segment.sequence, 0
        if segment.data:
            heapq.heappush(self._early, (self._next + ahead, segment.data))
        while self._early and (self._early[0][0] <= self._next or self._has_waited_enough()):
            frames += self._take_first()
        return frames

    def finish(self) -> list[Frame]:
        frames = []
        while self._early:
            frames += self._take_first()
        return frames + self.splitter.finish()

    def _has_waited_enough(self) -> bool:
        early = self._early
        return len(early) > _MAX_EARLY_SEGMENTS or sum(len(data) for _, data in early) > _MAX_EARLY_BYTES

    def _take_first(self) -> list[Frame]:
        assert self._next is not None
        start, data = heapq.heappop(self._early)
        before_gap = self.splitter.finish() if start > self._next else []
        unseen = data[max(self._next - start, 0) :]
        self._next = max(self._next, start + len(data))
        return before_gap + self.splitter.feed(unseen)
