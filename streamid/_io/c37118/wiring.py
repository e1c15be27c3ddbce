"""Readings to frames of terminals, by their names or through a channel map."""

from __future__ import annotations

from collections.abc import Collection

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.data_frames import Readings
from streamid._io.c37118.naming import ABSENT, Naming
from streamid._io.decoding.column_layout import QUANTITY_NAMES, Channel, Layout


class Wiring:
    """For one configuration. A map may also hold the terminals of other devices, which are left out."""

    def __init__(self, configuration: Configuration, channels: Collection[Channel] | None = None) -> None:
        naming = Naming(configuration)
        if channels is None:
            channels, self.doubts = naming.channels, naming.doubts
        else:
            channels, self.doubts = _own_channels(naming, channels), []
        if not channels:
            raise InputError("the stream has no phase or positive-sequence phasors")
        self._layout = Layout(channels, needs_currents=False)
        self._places = [naming.places[column] for column in self._layout.columns]
        self.terminals = self._layout.terminals

    def frames(self, readings: Readings) -> Frames:
        return self._layout.frames(readings.time_s, Naming.values(readings)[:, self._places])


def _own_channels(naming: Naming, channels: Collection[Channel]) -> list[Channel]:
    columns = [column for column in naming.places if column != ABSENT]
    spelt = {column.casefold(): column for column in columns}
    here = {c.terminal for c in channels if c.magnitude.casefold() in spelt or c.angle.casefold() in spelt}
    examples = ", ".join(map(repr, columns[:4])) or "none"
    if not here:
        raise InputError(f"the channel map names none of the stream's columns, which are such as {examples}")

    def column(name: str, channel: Channel) -> str:
        if name.casefold() not in spelt:
            raise InputError(
                f"the channel map gives terminal {str(channel.terminal)!r} the column {name!r}, "
                f"which is not in the stream that has its others; columns are such as {examples}"
            )
        return name if name in naming.places else spelt[name.casefold()]

    own = []
    for channel in (channel for channel in channels if channel.terminal in here):
        magnitude, angle = column(channel.magnitude, channel), column(channel.angle, channel)
        if naming.quantities.get(magnitude) != channel.quantity or angle in naming.quantities:
            raise InputError(
                f"the channel map takes {magnitude!r} and {angle!r} for the magnitude and the angle of a "
                f"{QUANTITY_NAMES[channel.quantity]}, which the stream says they are not"
            )
        own.append(channel._replace(magnitude=magnitude, angle=angle))
    return own
