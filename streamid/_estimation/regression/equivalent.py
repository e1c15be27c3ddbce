"""Equivalent quantities for the regression, where the phasors of each phase cannot be used directly.

A delta-wye transformer mixes the phases and blocks the zero sequence, but in the positive sequence it is just
a complex ratio. Clock jitter (a *loose clock*) rotates a device's voltages and currents together, but leaves
|V|, P and Q unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import Terminal
from streamid._core.order_statistics import median
from streamid._estimation.regression.partial_regression import SPARE_BLOCKS, Regression
from streamid._measurement.moments.blocks import Blocks, against_own_voltage
from streamid._measurement.moments.scatter import Moments

# Loads and regulators move a voltage by less than this share; a power transformer moves it by more.
SAME_LEVEL = 0.2
# The angles' noise over the magnitudes', as deviations. Synchronised instruments stay below about two.
_LOOSE_CLOCK = 5.0
# Chance gives a correlation of so many deviations about three times in 10⁵.
_REVERSAL_DEVIATIONS = 4.0
# A line that is not transposed couples the sequences by about 5 %, and about a tenth of an unbalanced
# current's movement runs with the positive sequence. More data do not average that away.
_COUPLING = 0.005


@dataclass(frozen=True, eq=False)
class Equivalent:
    """m `terminals` in the place of the n `measured_terminals`.

    `weights` (m, n) give their voltages. `sign` (n,) is −1 for a current that is counted against its device's
    other two. `shift` (m,) is the turn by transformers' windings, where the terminals have no angles for it.
    """

    measured_terminals: tuple[Terminal, ...]
    terminals: tuple[Terminal, ...]
    weights: Complexes
    sign: Reals
    shift: Complexes

    @property
    def angles(self) -> bool:
        return self.terminals[0].angles

    @property
    def in_positive_sequence(self) -> bool:
        return len(self.terminals) < len(self.measured_terminals)

    def measured(self, terminals: Indices) -> Indices:
        """The measured terminals that these stand for."""
        return np.flatnonzero(self.weights[terminals].any(axis=0))

    @cached_property
    def _mix(self) -> Complexes:
        """(2m, 2n). Against their own voltages, the three phases of a positive sequence are alike."""
        weights = self.weights if self.angles else np.abs(self.weights) + 0j
        return _on_the_diagonal(weights * self.sign, weights)

    @cached_property
    def _mix_of_parts(self) -> NDArray[Any]:
        """(4m, 4n): from the measured real channels to these terminals', without the voltages' angles."""
        currents = np.arange(len(self._mix))[:, None] < len(self.terminals)
        return _on_the_diagonal(self._mix.real, self._mix.real * currents)

    @cached_property
    def _joining(self) -> Complexes:
        """(2m, 4m): from these terminals' real channels to their complex ones."""
        unit = np.eye(len(self._mix))
        return np.concatenate([unit, 1j * unit], axis=1)

    def moments(self, measured: Moments) -> Moments:
        if self.angles:
            return measured.mapped(self._mix)
        parts = _polar(measured).mapped(self._mix_of_parts)
        return parts.mapped(self._joining, parts)

    @cached_property
    def _mix_for_mean(self) -> Complexes:
        mix = self._mix if self.angles else self._joining @ self._mix_of_parts
        return np.asarray(mix * np.append(self.shift, self.shift)[:, None])

    def mean_and_variance(self, measured: Moments) -> tuple[Complexes, Reals]:
        """(2m,) each: all that most refreshes need of `moments`. The mean is turned by `shift`."""
        mix, moments = (self._mix, measured) if self.angles else (self._mix_of_parts, _polar(measured))
        variance = np.vecdot(mix, mix.dot(moments.scatter)).real / moments.frames
        if not self.angles:
            variance = variance[: len(self._mix)] + variance[len(self._mix) :]
        return self._mix_for_mean.dot(moments.mean), variance

    def coupling(self, measured: Moments) -> float:
        """The share by which an impedance may be off, for the currents of the other two sequences."""
        scatter, weights = measured.scatter[: measured.size, : measured.size], self.weights * self.sign
        kept = ((weights @ scatter) * weights.conj()).sum(axis=1).real
        share = kept / (np.abs(weights) @ scatter.diagonal().real + 1e-300)
        return _COUPLING * float(np.sqrt(max(1 - median(share), 0)))

    def rows(self, z: Complexes) -> Complexes:
        """(rows, 2m), from frames (rows, 2n)."""
        return (z if self.angles else against_own_voltage(z)) @ self._mix.T

    def steps(self, blocks: Blocks, before: Moments) -> tuple[Complexes, Moments]:
        """The blocks' steps and the moments of the earlier steps, in parts where there are no angles."""
        if self.angles:
            return blocks.step.dot(self._mix.T), before.of_steps(self._mix)
        return blocks.in_parts.step.dot(self._mix_of_parts.T), _polar(before).of_steps(self._mix_of_parts)


def _on_the_diagonal(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """The block-diagonal matrix of two of one shape."""
    rows, columns = first.shape
    both = np.zeros((2 * rows, 2 * columns), first.dtype)
    both[:rows, :columns], both[rows:, columns:] = first, second
    return both


def _polar(measured: Moments) -> Moments:
    if measured.in_parts is None:
        raise ValueError("these moments were gathered without the magnitudes")
    return measured.in_parts


def _same_level(volts: Complexes) -> Mask:
    size = np.abs(volts)
    return np.asarray(np.abs(size[:, None] - size) < SAME_LEVEL * size)


def _twelfths(ratio: Complexes) -> Indices:
    """Angles as the nearest multiple of 30°, by which windings shift: the clock number of a vector group."""
    return np.asarray(np.round(np.angle(ratio) * 6 / np.pi) % 12, int)


def _positive_sequence(terminals: tuple[Terminal, ...], volts: Complexes) -> Complexes | None:
    """The weights (devices, n), if every device has three phases. Their order is read from the voltages."""
    devices = dict.fromkeys(terminal.bus for terminal in terminals)
    owns = np.array([[terminal.bus == device for terminal in terminals] for device in devices])
    if (owns.sum(axis=1) != 3).any():
        return None
    if not terminals[0].angles:
        return np.asarray(owns / 3, complex)
    thirds = np.round(np.angle(volts / volts[owns.argmax(axis=1), None]) * 1.5 / np.pi)
    turns = owns * np.exp(-2j * np.pi / 3 * thirds)
    if not np.abs(turns.sum(axis=1)).max() < 1e-8:
        return None
    # Devices on one level that lie a third of a turn apart have different labels, and no transformer.
    own = turns @ volts
    apart = _twelfths(own[:, None] / own)
    first = (_same_level(own) & (apart % 4 == 0)).argmax(axis=1)
    return np.asarray(turns * np.exp(-1j * np.pi / 6 * apart[range(len(own)), first, None]) / 3)


def _signs(weights: Complexes, moments: Moments) -> Reals:
    """−1 for a phase whose current both flows and moves against its device's other two.

    A generator on one phase flows against them too, but its movements show in the supply as theirs do.
    """
    size, sign = moments.size, np.ones(moments.size)
    turn = np.exp(-1j * np.angle(moments.mean[size:]))
    mean, steps = moments.mean[:size] * turn, moments.step_scatter[:size, :size] * np.outer(turn, turn.conj())
    owns = weights != 0
    by_power = np.argsort(-(owns @ np.abs(mean * moments.mean[size:])), kind="stable")
    for device, phases in enumerate(map(np.flatnonzero, owns)):
        opposed = (mean[phases, None] * mean[phases].conj()).real < 0
        if not opposed.any():
            continue
        other = owns[by_power[int(device == by_power[0])]]
        spread = np.sqrt(np.abs(steps[phases, phases] * (other @ steps @ other)) / max(moments.steps, 1))
        moves = (steps[phases] @ other).real / (spread + 1e-300)
        against = opposed & (moves[:, None] * moves < 0)
        sign[phases[(against.sum(axis=1) == 2) & (np.abs(moves) > _REVERSAL_DEVIATIONS)]] = -1
    return sign


def _has_loose_clocks(candidate: Equivalent, in_parts: Moments) -> bool:
    """Whether, of the steps that no current explains, some voltage's are far larger in angle than in size."""
    size, parts = len(candidate.terminals), in_parts.mapped(_on_the_diagonal(*[candidate._mix.real] * 2))
    first = np.array([terminal.bus == candidate.terminals[0].bus for terminal in candidate.terminals])
    others = np.flatnonzero(~first)
    on = np.concatenate([np.arange(size), 2 * size + np.arange(size), size + np.flatnonzero(first)])
    if parts.steps < len(on) + 3 * SPARE_BLOCKS:
        return False
    fit = Regression.on_currents(
        parts.step_scatter + 0j, np.append(size + others, 3 * size + np.append(0, others)), on
    )
    of_size, (reference,), of_angle = np.split(fit.residual, [len(others), len(others) + 1])
    in_size, in_angle = (
        ((rows @ parts.step_scatter) * rows).sum(axis=1).real
        for rows in (of_size / parts.mean[size + others, None], of_angle - reference)
    )
    return bool((in_angle > _LOOSE_CLOCK**2 * np.maximum(in_size, 1e-16 * parts.steps)).any())


def equivalent_of(terminals: tuple[Terminal, ...], moments: Moments) -> Equivalent | None:
    """The equivalent to regress on; None if the readings are usable as they are, or none would help."""
    size, volts, angles = moments.size, moments.mean[moments.size :], terminals[0].angles
    weights = _positive_sequence(terminals, volts)
    sign = np.ones(size) if weights is None else _signs(weights, moments)
    if weights is None:
        names, weights = terminals, np.eye(size, dtype=complex)
    else:
        names = tuple(dict.fromkeys(terminal._replace(phase="") for terminal in terminals))
    own = weights @ volts
    top = int(np.argmax(np.abs(own)))
    stepped = ~_same_level(own)[:, top] & (len({terminal.phase for terminal in names}) == 1)
    clock_numbers = _twelfths(own / own[top]) * stepped
    found = Equivalent(terminals, names, weights, sign, np.ones(len(names), complex))
    if angles and moments.in_parts:
        meters = tuple(terminal._replace(angles=False) for terminal in names)
        loose = Equivalent(terminals, meters, weights, sign, np.exp(1j * np.pi / 6 * clock_numbers))
        if _has_loose_clocks(loose, moments.in_parts):
            return loose
    # Without angles, any transformer may be one that mixes the phases.
    mixes = (clock_numbers % 4).any() if angles else stepped.any()
    return found if found.in_positive_sequence and mixes else None


def as_regressed(measured: Moments, equivalent: Equivalent | None, angles: bool) -> Moments:
    """The moments of the regression's terminals, which are `in_parts` only if those have no `angles`."""
    if equivalent:
        return equivalent.moments(measured)
    return replace(measured, in_parts=None) if angles and measured.in_parts else measured
