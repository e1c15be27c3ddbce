"""All that one device sends, as configurations and readings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from streamid._core.errors import InputError
from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.counts import Counts
from streamid._io.c37118.data_frames import Readings
from streamid._io.c37118.framing import Frame, Kind, Splitter
from streamid._io.c37118.stream import Stream

MAX_STREAMS = 64


class Problem(NamedTuple):
    """Why a configuration with a right checksum was not taken."""

    id_code: int
    cause: str


Event = Configuration | Readings | Problem


class Parser:
    """No input makes it raise or grow without limit, and how the bytes are cut changes no reading.

    A configuration is given when it is new, and always before the readings that depend on it.
    """

    def __init__(self, counts: Counts | None = None, *, keep_unsynchronised: bool = False) -> None:
        self.counts = counts or Counts()
        self._keep_unsynchronised = keep_unsynchronised
        self._splitters: dict[Hashable, Splitter] = {}
        self._streams: dict[int, Stream] = {}

    def wants_configuration(self, id_code: int) -> bool:
        """Whether the device should be asked for this stream's configuration."""
        streams = [self._streams[id_code]] if id_code in self._streams else self._streams.values()
        # Some devices answer to any ID code, under their own.
        return not streams or any(stream.wants_configuration for stream in streams)

    def feed(self, data: bytes, connection: Hashable = None) -> list[Event]:
        """`connection` keeps the bytes apart where configurations come by TCP and data by UDP."""
        splitter = self._splitters.setdefault(connection, Splitter())
        frames = splitter.feed(data)
        self._count_skipped(splitter)
        return self.take(frames)

    def take(self, frames: Iterable[Frame]) -> list[Event]:
        """For frames that have been cut out already."""
        events: list[Event] = []
        for frame in frames:
            if frame.kind not in (Kind.DATA, Kind.CONFIGURATION_2, Kind.CONFIGURATION_3):
                continue
            if frame.id_code not in self._streams and len(self._streams) >= MAX_STREAMS:
                events += self._streams.pop(next(iter(self._streams))).finish()
            stream = self._streams.pop(frame.id_code, None) or Stream(self.counts, self._keep_unsynchronised)
            self._streams[frame.id_code] = stream  # at the end, so that the first is the longest unheard
            if frame.kind is Kind.DATA:
                stream.take(frame)
                continue
            try:
                events += stream.configure(frame)
            except InputError as error:
                stream.distrust()
                self.counts.bad_configurations += 1
                events.append(Problem(frame.id_code, str(error)))
        return events + [readings for stream in self._streams.values() for readings in stream.readings()]

    def finish(self) -> list[Event]:
        """At the end of the input."""
        events: list[Event] = []
        for splitter in self._splitters.values():
            events += self.take(splitter.finish())
            self._count_skipped(splitter)
        return events + [readings for stream in self._streams.values() for readings in stream.finish()]

    def _count_skipped(self, splitter: Splitter) -> None:
        self.counts.skipped_bytes += splitter.skipped_bytes
        splitter.skipped_bytes = 0
