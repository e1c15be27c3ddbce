"""Exports in which one column says that others are not to be trusted."""

from __future__ import annotations

import re
from collections.abc import Generator, Sequence

import numpy as np

from streamid._core.arrays import Mask
from streamid._core.errors import InputError
from streamid._io.c37118.data_frames import DATA_ERROR, UNSYNCHRONISED
from streamid._io.decoding.header import TimeColumn
from streamid._io.tables.source import Block, Source, Words
from streamid._io.tables.tags import TESTER, read_tag

_HEXADECIMAL = re.compile(r"(?:0x)?[0-9a-f]{1,8}", re.IGNORECASE)


class FlaggedSource:
    """Makes missing what the PMU Connection Tester's status flags, and BTrDB's means of angles that wrap."""

    def __init__(self, source: Source) -> None:
        self.path, self.names, self.header_place = source.path, source.names, source.header_place
        self.description, self.descriptions = source.description, source.descriptions
        self.warnings: list[str] = []
        self._source = source
        places = {name.casefold(): position for position, name in enumerate(self.names)}
        self._statuses: dict[int, int] = {}
        self._extremes: dict[int, list[int]] = {}
        for position, name in enumerate(map(str.casefold, self.names)):
            if (found := TESTER.fullmatch(name)) and f"{found['device']} status" in places:
                self._statuses[position] = places[f"{found['device']} status"]
            elif name.endswith("(mean)") and (tag := read_tag(name)) and tag.is_angle:
                extremes = [name.removesuffix("(mean)") + kind for kind in ("(min)", "(max)")]
                if all(extreme in places for extreme in extremes):
                    self._extremes[position] = [places[extreme] for extreme in extremes]

    @property
    def is_needed(self) -> bool:
        return bool(self._statuses or self._extremes)

    def check_name(self, name: str) -> None:
        self._source.check_name(name)

    def blocks(
        self, time: TimeColumn, positions: Sequence[int], rows: int, texts: Sequence[int] = ()
    ) -> Generator[Block, None, None]:
        stations: dict[int, list[int]] = {}
        for k, position in enumerate(positions):
            if position in self._statuses:
                stations.setdefault(self._statuses[position], []).append(k)
        means = [k for k, position in enumerate(positions) if position in self._extremes]
        extremes = [extreme for k in means for extreme in self._extremes[positions[k]]]
        flagged = wrapped = 0
        for block in self._source.blocks(time, [*positions, *extremes], rows, list(stations)):
            values, spans = np.hsplit(block.values.copy(), [len(positions)])
            for (status, columns), words in zip(stations.items(), block.texts, strict=True):
                unusable = _is_flagged(words, f"from {block.place}, column {self.names[status]!r}")
                values[np.flatnonzero(unusable)[:, None], columns] = np.nan
                flagged += int(unusable.sum())
            wraps = spans[:, 1::2] - spans[:, ::2] > 180
            values[:, means] = np.where(wraps, np.nan, values[:, means])
            wrapped += int(wraps.sum())
            causes = {
                "readings flagged as invalid or not synchronised": flagged,
                "means of angles that pass through the end of their range": wrapped,
            }
            self.warnings = [f"left out {cause}: {count:,}" for cause, count in causes.items() if count]
            yield block._replace(values=values, texts=())


def _is_flagged(status: Words, place: str) -> Mask:
    for word in status.words:
        if word and not _HEXADECIMAL.fullmatch(word):
            raise InputError(f"{place}: {word[:40]!r} is not a status word in hexadecimal")
    flags = [bool(int(word or "0", 16) & (DATA_ERROR | UNSYNCHRONISED)) for word in status.words]
    return np.array(flags, bool)[status.codes]
