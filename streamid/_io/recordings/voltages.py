"""Voltages that were measured between phases, as voltages from phase to neutral."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping

from streamid._core.errors import InputError
from streamid._io.decoding.column_layout import Channel
from streamid._io.decoding.header import column_name, is_line_unit, split_unit
from streamid._io.text.read_options import Voltage

_BETWEEN = re.compile(r"(?<![a-z])v(ab|bc|ca)(?=[_ -](?:mag|ang))", re.IGNORECASE)
_PHASE_BEFORE = {"a": "c", "b": "a", "c": "b"}
_HINT = "give --voltage line to have it converted"


def by_first_phase(name: str) -> str:
    """
    >>> by_first_phase("7_vca_mag [kV]")
    '7_vc_mag [kV]'
    """
    return _BETWEEN.sub(lambda found: f"v{found[1][0]}", name)


def to_neutral(
    channels: Iterable[Channel], titles: Mapping[str, str], stated: Voltage | None
) -> list[Channel]:
    """`titles` are the names that the channels' columns have in the files.

    The three phasors between phases give those to their star point exactly: Va = (Vab − Vca) / 3.
    Any other is taken for a phase's voltage that was written √3 times as large.
    """
    channels = list(channels)
    voltages = {channel.terminal: channel for channel in channels if channel.quantity == "v"}
    converted = [channel for channel in channels if channel.quantity == "i"]
    for terminal, channel in voltages.items():
        title = titles[channel.magnitude]
        if channel.magnitude == column_name(terminal, "v", "mag") and _BETWEEN.search(title):
            if stated is not Voltage.LINE:
                raise InputError(f"column {title!r} is a voltage between phases; {_HINT}")
            before = voltages.get(terminal._replace(phase=_PHASE_BEFORE[terminal.phase]))
            if not terminal.angles or not before or not _BETWEEN.search(titles[before.magnitude]):
                raise InputError(f"column {title!r} needs all of vab, vbc and vca, each with its angle")
            converted += [channel._replace(scale=1 / 3), before._replace(terminal=terminal, scale=-1 / 3)]
        elif stated is None and is_line_unit(split_unit(title)[1]):
            raise InputError(
                f"column {title!r} is in volts between phases; {_HINT}, "
                "or --voltage phase to take it as it is"
            )
        else:
            converted.append(
                channel._replace(scale=channel.scale / math.sqrt(3 if stated is Voltage.LINE else 1))
            )
    return converted
