"""One stream's state: its configuration, and the data frames that wait for one."""

from __future__ import annotations

from collections import deque

from streamid._io.c37118.cfg_frames import Configuration, Fragments, read_configuration
from streamid._io.c37118.clock import Clock
from streamid._io.c37118.counts import Counts
from streamid._io.c37118.data_frames import DataReader, Readings
from streamid._io.c37118.framing import Frame, Kind

MAX_HELD_BYTES = 4 << 20
_FRAME_OVERHEAD_BYTES = 256


class Stream:
    """The frames of one ID code.

    Data frames do not say how they are laid out or scaled. So they are held, and not read, from the moment
    that their size or STAT shows the configuration to be out of date until the next one comes.
    """

    def __init__(self, counts: Counts, keep_unsynchronised: bool) -> None:
        self.wants_configuration = True
        self._counts, self._keep_unsynchronised = counts, keep_unsynchronised
        self._fragments = Fragments()
        self._reader: DataReader | None = None
        self._clock: Clock | None = None
        self._outdated = self._just_configured = False
        self._flagged: bool | None = None
        self._held: deque[Frame] = deque()
        self._held_bytes = 0
        self._stamped: list[tuple[Frame, float]] = []

    def configure(self, frame: Frame) -> list[Configuration | Readings]:
        """Gives the readings that end here and the new configuration, if it differs from the last."""
        extended = frame.kind is Kind.CONFIGURATION_3
        body = self._fragments.add(frame.body) if extended else frame.body
        if body is None:
            return []
        configuration = read_configuration(frame.id_code, body, extended=extended)
        events: list[Configuration | Readings] = []
        if self._reader is None or configuration != self._reader.configuration:
            events = [*self._last_readings(), configuration]
            self._reader = DataReader(configuration, self._keep_unsynchronised)
            self._clock = Clock(configuration, self._counts)
        self._release_held()
        self.wants_configuration = self._outdated = False
        self._just_configured = True
        return events

    def distrust(self) -> None:
        """After a configuration that could not be read, and which may have been another one."""
        self.wants_configuration = self._outdated = True

    def take(self, frame: Frame) -> None:
        """A data frame."""
        if self._reader is None or len(frame.body) != self._reader.body_bytes:
            self.distrust()
        elif not self._outdated:
            flagged = self._reader.flags_change(frame)
            if self._flagged is not None and flagged != self._flagged:
                self.wants_configuration = True
                self._outdated = _marks_change(frame, flagged) and not self._just_configured
            self._flagged = flagged
        self._just_configured = False
        if self._outdated or self._clock is None:
            self._hold(frame)
        else:
            self._stamped += self._clock.stamp(frame)

    def readings(self) -> list[Readings]:
        """What has been taken since the last call."""
        stamped, self._stamped = self._stamped, []
        if not stamped or self._reader is None:
            return []
        frames, time_s = zip(*stamped, strict=True)
        return [self._reader.read(frames, time_s, self._counts)]

    def finish(self) -> list[Readings]:
        self._counts.unconfigured_frames += len(self._empty_held())
        return self._last_readings()

    def _last_readings(self) -> list[Readings]:
        self._stamped += self._clock.finish() if self._clock else []
        return self.readings()

    def _hold(self, frame: Frame) -> None:
        self._held.append(frame)
        self._held_bytes += len(frame.body) + _FRAME_OVERHEAD_BYTES
        while self._held_bytes > MAX_HELD_BYTES:
            self._held_bytes -= len(self._held.popleft().body) + _FRAME_OVERHEAD_BYTES
            self._counts.unconfigured_frames += 1

    def _empty_held(self) -> deque[Frame]:
        held, self._held, self._held_bytes = self._held, deque(), 0
        return held

    def _release_held(self) -> None:
        """The configuration holds for the frames since the last sign of a change."""
        assert self._reader is not None
        assert self._clock is not None
        held = self._empty_held()
        covered: list[Frame] = []
        for frame in held:
            if len(frame.body) != self._reader.body_bytes:
                covered = []
                continue
            flagged = self._reader.flags_change(frame)
            if flagged != self._flagged and _marks_change(frame, flagged):
                covered = []
            covered.append(frame)
            self._flagged = flagged
        self._counts.unconfigured_frames += len(held) - len(covered)
        for frame in covered:
            self._stamped += self._clock.stamp(frame)


def _marks_change(frame: Frame, flagged: bool) -> bool:
    """In 2005 the bit is set for a minute after a change, and in 2011 for a minute before it."""
    return flagged == (frame.version == 1)
