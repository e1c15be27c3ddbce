"""What a recording holds, gathered in one pass and in constant memory."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.frames import Frames, Terminal

LISTED_GAPS = 10

_GAP_STEPS = 1.5
_ROWS_PER_UNKNOWN = 10
_EXPLAINED_SHARE = 0.9
_IDLE_SHARE = 1e-3

Direction = Literal["flipped", "generates or flipped"]


class Gap(NamedTuple):
    length_s: float
    after_s: float


@dataclass(frozen=True)
class Means:
    """Of one terminal. None where it has no such reading."""

    terminal: Terminal
    v_mag: float | None
    i_mag: float | None
    p_w: float | None
    missing_share: float
    current: Direction | None


class Overview:
    def __init__(self, terminals: tuple[Terminal, ...]) -> None:
        self.terminals = terminals
        self.rows = self.gap_count = 0
        self.first_s = self.last_s = math.nan
        self.longest_gaps: list[Gap] = []
        self._steps: Counter[float] = Counter()
        self._usual_s, self._usual_count = 0.0, 0
        self._sums, self._counts = np.zeros((2, 3, len(terminals)))
        self._changes = np.zeros((len(terminals), len(terminals)))
        self._change_count = 0

    @property
    def step_s(self) -> float | None:
        """The mean of the steps that are no gaps, since stamps may be rounded."""
        return self._usual_s / self._usual_count if self._usual_count else None

    def add(self, frames: Frames) -> None:
        self._add_times(frames.time_s)
        # A smart meter without Q has a current of which only the real part is known.
        amperes = frames.i.copy()
        amperes.imag[np.isnan(amperes.imag) & [not terminal.angles for terminal in self.terminals]] = 0
        power_w = (frames.v * amperes.conj()).real
        figures = np.array([np.abs(frames.v), np.abs(amperes), power_w])
        self._sums += np.nansum(figures, axis=1)
        self._counts += np.isfinite(figures).sum(axis=1)
        heard = np.isfinite(power_w).any(axis=0)
        complete = np.nan_to_num(power_w[np.isfinite(power_w[:, heard]).all(axis=1)])
        changes = np.diff(complete, axis=0)
        self._changes += changes.T @ changes
        self._change_count += len(changes)

    def source(self) -> str | None:
        """The bus through which the most power passes; of two, the one with the higher voltage."""
        v_mag, _, p_w = self._means()
        buses = {t.bus: np.array([other.bus == t.bus for other in self.terminals]) for t in self.terminals}
        power_w = {bus: np.nansum(np.abs(p_w[own])) for bus, own in buses.items()}
        if len(buses) < 2 or not max(power_w.values()) > 0:
            return None
        # Customers' meters that all consume do not include their supply.
        if not any(terminal.angles for terminal in self.terminals) and not (p_w > 0).any():
            return None
        busiest = [bus for bus in buses if power_w[bus] > 0.9 * max(power_w.values())]
        source = max(busiest, key=lambda bus: np.nanmax(v_mag[buses[bus]]))
        # Among customers' meters alone, the busiest is only the largest load.
        of_meters = not any(terminal.angles for terminal in self.terminals)
        return None if of_meters and np.nansum(p_w[buses[source]]) < 0 else source

    def means(self, on_element: Mapping[str, bool]) -> list[Means]:
        """`on_element` says, of the devices whose place is known, whether they read an element's current.

        Its keys are in lower case. A smart meter that it lacks reads an injection, and a PMU may read either.
        """
        missing = 1 - np.where(self._counts[1] > 0, self._counts[2], self._counts[0]) / self.rows
        rows = zip(
            self.terminals,
            self._means().T.tolist(),
            missing.tolist(),
            self._directions(on_element),
            strict=True,
        )
        return [
            Means(terminal, _number(v_mag), _number(i_mag), _number(p_w), share, direction)
            for terminal, (v_mag, i_mag, p_w), share, direction in rows
        ]

    def _means(self) -> Reals:
        return np.asarray(self._sums / np.where(self._counts > 0, self._counts, np.nan))

    def _add_times(self, time_s: Reals) -> None:
        edges_s = np.append(self.last_s, time_s) if self.rows else time_s
        self.first_s = self.first_s if self.rows else float(time_s[0])
        self.rows, self.last_s = self.rows + len(time_s), float(time_s[-1])
        steps_s = np.diff(edges_s)
        if not len(steps_s):
            return
        self._steps[float(f"{np.quantile(steps_s, 0.5, method='lower'):.2g}")] += len(steps_s)
        is_gap = steps_s > _GAP_STEPS * self._steps.most_common(1)[0][0]
        self._usual_s += float(steps_s[~is_gap].sum())
        self._usual_count += int((~is_gap).sum())
        self.gap_count += int(is_gap.sum())
        gaps = map(Gap, steps_s[is_gap].tolist(), edges_s[:-1][is_gap].tolist())
        self.longest_gaps = sorted([*self.longest_gaps, *gaps], reverse=True)[:LISTED_GAPS]

    def _directions(self, on_element: Mapping[str, bool]) -> list[Direction | None]:
        """The source makes up for each change in a load, so the two move against each other unless one is
        flipped. That holds for a generator too, which the sign of its power alone would leave in doubt.

        Power may flow either way in a line, so its sign says nothing unless the current is an injection.
        """
        directions: list[Direction | None] = [None] * len(self.terminals)
        if (source := self.source()) is None:
            return directions
        v_mag, _, p_w = self._means()
        at_source = np.array([terminal.bus == source for terminal in self.terminals])
        places = [on_element.get(t.bus.casefold(), None if t.angles else False) for t in self.terminals]
        in_line = np.array(places, bool)
        others = np.flatnonzero(~at_source & ~in_line & (np.abs(p_w) > _IDLE_SHARE * np.nanmax(np.abs(p_w))))
        if not others.size:
            return directions
        # Power flows from the higher voltage to the lower. But a source below the others' voltage may either
        # export or feed a regulator, so there the direction is the one that needs the fewest flipped
        # currents.
        is_highest = np.nanmean(v_mag[at_source]) >= np.median(v_mag[others])
        importing = 1 if is_highest else np.sign(np.nansum(p_w[at_source]))
        signs = np.where(at_source, np.sign(np.nan_to_num(p_w)) * importing, 0)
        among, with_source = self._changes[np.ix_(others, others)], self._changes[others] @ signs
        shares = np.linalg.lstsq(among, with_source, rcond=None)[0]
        explained = shares @ with_source > _EXPLAINED_SHARE * (signs @ self._changes @ signs)
        telling = explained and self._change_count > _ROWS_PER_UNKNOWN * len(others)
        if telling and not is_highest and np.median(shares) > 0:
            signs, shares = -signs, -shares
        for k in np.flatnonzero((signs < 0) & ~in_line).tolist():
            directions[k] = "flipped"
        for k, share in zip(others.tolist(), shares.tolist(), strict=True):
            if telling and 0.5 < abs(share) < 1.5:
                directions[k] = "flipped" if share > 0 else None
            elif p_w[k] > 0 and places[k] is False:
                directions[k] = "generates or flipped"
        return directions


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value
