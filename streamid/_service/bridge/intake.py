"""What the parsers of all sources give, as frames of one grid in the outbox."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Terminal
from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.data_frames import Readings
from streamid._io.c37118.parser import Event, Problem
from streamid._io.c37118.wiring import Wiring
from streamid._io.decoding.column_layout import Channel
from streamid._service.bridge.outbox import Outbox
from streamid._service.logs import log


class Intake:
    """A configuration that cannot be used raises `InputError` until frames have flowed, so that a wrong
    map stops the start. Later it costs only that stream's frames, since the others should go on.
    """

    def __init__(self, outbox: Outbox, channels: Collection[Channel] | None) -> None:
        self.unmapped_frames = 0
        self._outbox, self._channels = outbox, channels
        self._wirings: dict[tuple[str, int], Wiring] = {}
        self._flowing = False

    @property
    def unheard_terminals(self) -> list[str]:
        """Those of the channel map that no stream has."""
        heard = {terminal for wiring in self._wirings.values() for terminal in wiring.terminals}
        return sorted({str(c.terminal) for c in self._channels or () if c.terminal not in heard})

    def take(self, source: str, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Problem):
                log.warning("configuration not read", source=source, id_code=event.id_code, cause=event.cause)
            elif not isinstance(event, Readings):
                self._configure(source, event)
            elif wiring := self._wirings.get((source, event.configuration.id_code)):
                self._outbox.put(wiring.frames(event))
                self._flowing = True
            else:
                self.unmapped_frames += len(event.time_s)

    def forget(self, source: str) -> None:
        """Frees a source's terminals, since it may come back under another address or ID code."""
        self._wirings = {key: wiring for key, wiring in self._wirings.items() if key[0] != source}

    def _configure(self, source: str, configuration: Configuration) -> None:
        self._wirings.pop((source, configuration.id_code), None)
        try:
            wiring = Wiring(configuration, self._channels)
            self._check_room(wiring.terminals)
        except InputError as error:
            if not self._flowing:
                raise InputError(f"{source}: {error}") from error
            log.error("stream not used", source=source, id_code=configuration.id_code, cause=str(error))
            return
        self._wirings[source, configuration.id_code] = wiring
        log.info(
            "configured",
            source=source,
            id_code=configuration.id_code,
            stations=len(configuration.stations),
            terminals=len(wiring.terminals),
            rate_hz=configuration.rate_hz,
        )
        for doubt in wiring.doubts:
            log.warning("phasors not paired", source=source, cause=doubt)

    def _check_room(self, terminals: tuple[Terminal, ...]) -> None:
        owners = {terminal: key for key, wiring in self._wirings.items() for terminal in wiring.terminals}
        for terminal in terminals:
            if terminal in owners:
                raise InputError(
                    f"terminal {str(terminal)!r} also comes from {owners[terminal][0]}; give the stations "
                    "different names, or tell them apart by #ID in a map with --channels FILE"
                )
        if len(owners) + len(terminals) > MAX_TERMINALS:
            raise InputError(f"the streams have more than the limit of {MAX_TERMINALS} terminals per grid")
