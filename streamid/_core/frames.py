"""Phasors as they travel between the stages: arrays with a row per instant and a column per terminal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.errors import InputError

PHASES = ("a", "b", "c")
MAX_TERMINALS = 1024
MISSING = complex(np.nan, np.nan)


class Terminal(NamedTuple):
    """One conductor of a bus. The phase is empty in a single-phase equivalent.

    A smart meter has no `angles`: its voltage is real, and its current is (P − jQ) / |V|.
    """

    bus: str
    phase: str = ""
    angles: bool = True

    @classmethod
    def parse(cls, name: str) -> Terminal:
        """
        >>> Terminal.parse("632.a")[:2], Terminal.parse("pole.7")[:2]
        (('632', 'a'), ('pole.7', ''))
        """
        bus, _, phase = name.rpartition(".")
        return cls(bus, phase) if bus and phase in PHASES else cls(name)

    def __str__(self) -> str:
        return f"{self.bus}.{self.phase}" if self.phase else self.bus


def in_order(terminals: Iterable[Terminal]) -> tuple[Terminal, ...]:
    """The one order of terminals, however they arrived: bus 2 before bus 10, then by phase."""

    def key(terminal: Terminal) -> tuple[list[str], str, str, bool]:
        parts = re.split(r"([0-9]+)", terminal.bus)
        return [part.zfill(20) if k % 2 else part for k, part in enumerate(parts)], *terminal

    return tuple(sorted(set(terminals), key=key))


def check_kinds(terminals: Iterable[Terminal]) -> None:
    """Refuses a bus that has both a PMU's terminals and a smart meter's."""
    has_angles: dict[str, bool] = {}
    for terminal in terminals:
        if has_angles.setdefault(terminal.bus, terminal.angles) != terminal.angles:
            raise InputError(
                f"bus {terminal.bus!r} is given both as a PMU, with angles, and as a smart meter, "
                "with P and Q; keep one of the two"
            )


@dataclass(frozen=True)
class Frames:
    """Phasors of some terminals at some instants. NaN is a missing reading.

    `time_s` is (rows,), Unix seconds. `v` and `i` are (rows, terminals), complex volts and amperes.
    """

    time_s: Reals
    terminals: tuple[Terminal, ...]
    v: Complexes
    i: Complexes

    @classmethod
    def of(cls, time_s: ArrayLike, terminals: Sequence[str | Terminal], v: ArrayLike, i: ArrayLike) -> Frames:
        """Frames from plain arrays and names such as `"7"` or `"632.a"`, checked."""
        names = tuple(t if isinstance(t, Terminal) else Terminal.parse(str(t)) for t in terminals)
        try:
            frames = cls(np.asarray(time_s, float), names, np.asarray(v, complex), np.asarray(i, complex))
        except (TypeError, ValueError) as error:
            raise InputError(f"times and phasors must be arrays of numbers: {error}") from error
        shape = (frames.time_s.size, len(names))
        if frames.time_s.ndim != 1 or frames.v.shape != shape or frames.i.shape != shape:
            raise InputError(
                f"v and i need a row per time and a column per terminal, {shape}, "
                f"but they are {frames.v.shape} and {frames.i.shape}"
            )
        if len(set(names)) < len(names):
            raise InputError(f"terminal {next(t for t in names if names.count(t) > 1)} is listed twice")
        check_kinds(names)
        if len(names) > MAX_TERMINALS:
            raise InputError(f"{len(names)} terminals are more than the limit of {MAX_TERMINALS} per grid")
        if not np.isfinite(frames.time_s).all():
            raise InputError(f"row {np.argmin(np.isfinite(frames.time_s))} has no time")
        return frames

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Indices | Mask) -> Frames:
        return Frames(self.time_s[rows], self.terminals, self.v[rows], self.i[rows])

    def on(self, terminals: tuple[Terminal, ...]) -> Frames:
        """The same readings under other columns; a terminal that is new is missing throughout."""
        if terminals == self.terminals:
            return self
        column = {terminal: k for k, terminal in enumerate(self.terminals)}
        to = [k for k, terminal in enumerate(terminals) if terminal in column]
        source = [column[terminals[k]] for k in to]
        v, i = np.full((2, len(self), len(terminals)), MISSING)
        v[:, to], i[:, to] = self.v[:, source], self.i[:, source]
        return Frames(self.time_s, terminals, v, i)


def joined(chunks: Sequence[Frames]) -> Frames:
    """The rows of some frames of the same terminals, one after another."""
    if len(chunks) == 1:
        return chunks[0]
    time_s, v, i = map(np.concatenate, zip(*[(f.time_s, f.v, f.i) for f in chunks], strict=True))
    return Frames(time_s, chunks[0].terminals, v, i)
