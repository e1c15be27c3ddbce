"""The client of one PMU or concentrator.

A connection goes: ask for the configuration, turn the data on, and read until it ends or falls silent.
Nothing is carried from one connection to the next, because the device may have been changed in between.
"""

from __future__ import annotations

import asyncio
import time
from dataclasses import dataclass
from itertools import cycle

from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.counts import Counts
from streamid._io.c37118.framing import Command, command_frame
from streamid._io.c37118.parser import Parser
from streamid._service.bridge.address import Address
from streamid._service.bridge.intake import Intake
from streamid._service.bridge.link import Link, Received, open_link
from streamid._service.kafka.clients import describe
from streamid._service.logs import log

ASK_AGAIN_S = 1.5
MAX_RETRY_PAUSE_S = 5.0
MAX_SENDERS = 1024

_SILENT_STEPS = 3
_LOOK_UP_S = 0.25


@dataclass(slots=True)
class DeviceCounts(Counts):
    """The parsers' totals and the connections'."""

    connections: int = 0
    overflowed_datagrams: int = 0


class Device:
    def __init__(
        self,
        address: Address,
        intake: Intake,
        counts: DeviceCounts,
        stale_s: float,
        keep_unsynchronised: bool,
    ) -> None:
        self._address, self._intake, self._counts = address, intake, counts
        self._stale_s, self._keep_unsynchronised = stale_s, keep_unsynchronised
        # CFG-3 states the phases and has no limit of size, but it is optional and was unknown in 2005.
        self._requests = cycle((Command.SEND_CONFIGURATION_3, Command.SEND_CONFIGURATION_2))
        self._request = next(self._requests)
        self._unanswered = False
        self._parsers: dict[str, Parser] = {}
        self._retry_pause_s = 0.0

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            try:
                async with open_link(self._address, self._count_overflow) as link:
                    self._counts.connections += 1
                    log.info("connected" if self._address.device else "listening", source=self._address.text)
                    await (self._converse(link) if self._address.device else self._listen(link))
            except OSError as error:
                self._retry_pause_s = min(MAX_RETRY_PAUSE_S, 2 * self._retry_pause_s + 0.25)
                log.warning(
                    "no working connection to the device",
                    source=self._address.text,
                    cause=describe(error),
                    retry_in_s=self._retry_pause_s,
                )
            finally:
                for source in list(self._parsers):
                    self._end(source)
            await asyncio.sleep(self._retry_pause_s)

    async def _converse(self, link: Link) -> None:
        source, id_code = self._address.text, self._address.id_code
        parser = self._parser(source)
        patience_s, heard_s, ask_at_s = self._stale_s, time.monotonic(), 0.0
        turned_on = False
        try:
            while (now_s := time.monotonic()) < heard_s + patience_s:
                if not parser.wants_configuration(id_code):
                    self._unanswered, ask_at_s = False, min(ask_at_s, now_s + _LOOK_UP_S)
                    if not turned_on:
                        self._command(link, Command.DATA_ON)
                        turned_on, heard_s = True, now_s
                elif now_s >= ask_at_s:
                    self._ask_for_configuration(link)
                    ask_at_s = now_s + ASK_AGAIN_S
                if received := await link.receive(_LOOK_UP_S):
                    frames_before = parser.counts.data_frames
                    events = parser.feed(received.data, received.by_tcp)
                    self._intake.take(source, events)
                    for event in events:
                        if isinstance(event, Configuration):
                            patience_s = max(self._stale_s, _SILENT_STEPS / (event.rate_hz or 1))
                            turned_on = False  # many devices stop sending when they are changed
                    if parser.counts.data_frames > frames_before:
                        heard_s, self._retry_pause_s = time.monotonic(), 0.0
        finally:
            if turned_on:  # over UDP, nothing else tells the device that nobody listens
                self._command(link, Command.DATA_OFF)
        awaited = "configuration" if parser.wants_configuration(id_code) else "data"
        raise TimeoutError(f"no {awaited} for {patience_s:g} s; is the stream's ID code {id_code}?")

    async def _listen(self, link: Link) -> None:
        silent = False
        while True:
            received = await link.receive(self._stale_s)
            if received:
                self._overhear(received)
            elif not silent:
                log.warning("no datagrams", source=self._address.text, waited_s=self._stale_s)
            silent = received is None

    def _overhear(self, received: Received) -> None:
        source = f"{self._address.text} from {received.sender}"
        self._intake.take(source, self._parser(source).feed(received.data))
        if len(self._parsers) > MAX_SENDERS:
            self._end(next(iter(self._parsers)))

    def _parser(self, source: str) -> Parser:
        parser = self._parsers.pop(source, None)
        # Put back at the end, so that the first is the longest unheard.
        self._parsers[source] = parser or Parser(self._counts, keep_unsynchronised=self._keep_unsynchronised)
        return self._parsers[source]

    def _end(self, source: str) -> None:
        self._intake.take(source, self._parsers.pop(source).finish())
        self._intake.forget(source)

    def _ask_for_configuration(self, link: Link) -> None:
        """Keeps to the kind that was last answered, also where the other makes the device hang up."""
        if self._unanswered:
            self._request = next(self._requests)
        self._unanswered = True
        self._command(link, self._request)

    def _command(self, link: Link, command: Command) -> None:
        link.send(command_frame(command, self._address.id_code, int(time.time())))

    def _count_overflow(self) -> None:
        self._counts.overflowed_datagrams += 1
