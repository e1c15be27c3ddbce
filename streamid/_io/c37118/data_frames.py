"""Data frames to arrays, many frames and all their PMUs at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.frames import MISSING
from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.counts import Counts
from streamid._io.c37118.framing import Frame

DATA_ERROR = 0xC000
UNSYNCHRONISED = 0x3000  # synchronisation is lost, or the data was sorted by its arrival

_ABSENT = -0x8000
# The first codes that allow a time error over 100 µs, which is about two degrees.
_POOR_FRAME_TIME, _POOR_PMU_TIME = 7, 5


@dataclass(frozen=True)
class Readings:
    """Data frames of one configuration, in their order of arrival. NaN is absent or flagged.

    `phasors` is (rows, phasors of each station in turn), in V and A. `frequency_hz` is (rows, stations).
    """

    configuration: Configuration
    time_s: Reals
    phasors: Complexes
    frequency_hz: Reals


class _Group(NamedTuple):
    """The phasors that share a format."""

    is_float: bool
    polar: bool
    columns: Indices
    offsets: Indices


class DataReader:
    """Knows where each number lies in the data frames of one configuration."""

    def __init__(self, configuration: Configuration, keep_unsynchronised: bool) -> None:
        self.configuration, self.body_bytes = configuration, configuration.body_bytes
        self._keep_unsynchronised = keep_unsynchronised
        stations = configuration.stations
        counts = np.array([len(station.phasors) for station in stations])
        sizes = np.array([station.phasor_bytes for station in stations])
        self._starts = np.cumsum([0, *(station.block_bytes for station in stations[:-1])])
        self._start_list: list[int] = self._starts.tolist()
        self._owners = np.repeat(np.arange(len(stations)), counts)
        ranks = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[self._owners]
        offsets = self._starts[self._owners] + 2 + ranks * sizes[self._owners]
        self._groups = []
        for form in {(station.float_phasors, station.polar) for station in stations}:
            has_form = np.array([(station.float_phasors, station.polar) == form for station in stations])
            columns = np.flatnonzero(has_form[self._owners])
            self._groups.append(_Group(*form, columns, offsets[columns]))
        self._factors = np.array(
            [p.scale * np.exp(-1j * p.angle_offset_rad) for station in stations for p in station.phasors]
        )
        self._frequency_offsets = self._starts + 2 + counts * sizes
        self._float_frequency = np.array([station.float_frequency for station in stations])
        self._nominal_hz = np.array([station.nominal_hz for station in stations])

    def flags_change(self, frame: Frame) -> bool:
        """Whether any PMU has set STAT's bit for a change of configuration."""
        return any(frame.body[start] & 0x04 for start in self._start_list)

    def read(self, frames: Sequence[Frame], time_s: Sequence[float], counts: Counts) -> Readings:
        data = np.frombuffer(b"".join(frame.body for frame in frames), np.uint8).reshape(len(frames), -1)
        phasors = np.empty((len(frames), len(self._owners)), complex)
        with np.errstate(invalid="ignore"):
            for group in self._groups:
                phasors[:, group.columns] = _phasors(data, group)
            phasors *= self._factors
            frequency_hz = self._frequency_hz(data)

        status = _numbers(data, self._starts, ">u2")
        invalid = status & DATA_ERROR != 0
        unsynchronised = status & UNSYNCHRONISED != 0
        unsynchronised |= np.array([[frame.time_quality >= _POOR_FRAME_TIME] for frame in frames])
        # In 2005 these bits were reserved for another purpose.
        unsynchronised |= np.array([[f.version > 1] for f in frames]) & (status >> 6 & 7 >= _POOR_PMU_TIME)
        unsynchronised &= ~invalid & (not self._keep_unsynchronised)
        counts.data_frames += len(frames)
        counts.invalid_readings += int(invalid.sum())
        counts.unsynchronised_readings += int(unsynchronised.sum())
        unusable = invalid | unsynchronised
        phasors[unusable[:, self._owners] | ~np.isfinite(phasors)] = MISSING
        frequency_hz[unusable] = np.nan
        return Readings(self.configuration, np.array(time_s), phasors, frequency_hz)

    def _frequency_hz(self, data: NDArray[np.uint8]) -> Reals:
        """A float is the frequency itself, and an integer its deviation in millihertz."""
        deviation = _numbers(data, self._frequency_offsets, ">i2")
        from_integer = np.where(deviation == _ABSENT, np.nan, self._nominal_hz + deviation / 1000)
        return np.where(self._float_frequency, _numbers(data, self._frequency_offsets, ">f4"), from_integer)


def _numbers(data: NDArray[np.uint8], offsets: Indices, kind: str) -> NDArray[Any]:
    """(rows, offsets): the number of type `kind` at each offset of each row."""
    places = offsets[:, None] + np.arange(np.dtype(kind).itemsize)
    return np.ascontiguousarray(data[:, places.ravel()]).view(kind)


def _phasors(data: NDArray[np.uint8], group: _Group) -> Complexes:
    if group.is_float:
        first, second = (_numbers(data, group.offsets + k, ">f4").astype(float) for k in (0, 4))
    else:
        # A polar magnitude has no sign, so 0x8000 is a reading there and only the angle marks absence.
        first = _numbers(data, group.offsets, ">u2" if group.polar else ">i2").astype(float)
        second = _numbers(data, group.offsets + 2, ">i2").astype(float)
        first[(first == _ABSENT) | (second == _ABSENT)] = np.nan
        second *= 1e-4 if group.polar else 1
    return np.asarray(first * np.exp(1j * second) if group.polar else first + 1j * second)
