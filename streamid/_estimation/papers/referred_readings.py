"""The readings as the papers assume them: counted inwards, at one voltage level, with load everywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.errors import UnsupportedError
from streamid._core.wording import listed
from streamid._estimation.papers.method_inputs import Inputs
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.phase_layout import Layout
from streamid._network.kron import kron_reduced

# Per frame, as a share of the magnitude; taken where it is neither stated nor estimated.
USUAL_NOISE = 1e-4
_NO_LOAD = 1e-14
_STEADY = 1e-9
_LARGEST_DROP = 0.1
_CLOCK_HOUR_RAD = np.pi / 6


def require_angles(inputs: Inputs) -> None:
    if meters := [terminal.bus for terminal in inputs.terminals if not terminal.angles]:
        raise UnsupportedError(f"it needs phasors, and there are no angles at bus {listed(meters)}")


def require_one_phase(inputs: Inputs) -> None:
    if len({terminal.phase for terminal in inputs.terminals}) > 1:
        raise UnsupportedError("it is defined for a single-phase equivalent, and these readings have phases")


def require_at_most(count: int, most: int, things: str = "terminals") -> None:
    if count > most:
        raise UnsupportedError(f"it would take too long on {count} {things}: its limit is {most}")


def mean_squares(inputs: Inputs) -> Reals:
    """(2n,): of each channel of z = (I, V)."""
    return np.asarray(np.abs(inputs.moments.mean) ** 2 + inputs.moments.covariance.diagonal().real)


def layout_of(inputs: Inputs) -> Layout:
    if inputs.regression:
        return inputs.regression.layout
    if not all(terminal.angles for terminal in inputs.terminals):
        require_one_phase(inputs)
    return Layout.from_voltages(inputs.terminals, inputs.moments.mean[len(inputs.terminals) :])


def source_of(inputs: Inputs) -> int:
    """The bus that feeds the grid: the regression's, the configured one, or the one with most power."""
    if inputs.regression:
        return inputs.regression.source
    layout, named = layout_of(inputs), inputs.settings.source
    if named is None:
        return int(
            np.argmax(np.bincount(layout.bus, mean_squares(inputs).reshape(2, -1).prod(axis=0) ** 0.5))
        )
    if named not in layout.buses:
        raise UnsupportedError(f"the configured source, bus {named}, is not among the buses that report")
    return layout.buses.index(named)


def noise_variance(inputs: Inputs) -> Reals:
    """(2n,): the complex variance of each channel per frame."""
    if inputs.regression:
        return inputs.regression.noise.variance
    settings, squares = inputs.settings, mean_squares(inputs).reshape(2, -1)
    share = np.array([[settings.current_noise or USUAL_NOISE], [settings.voltage_noise or USUAL_NOISE]])
    # An instrument's noise follows its rating, which is not small where the load happens to be.
    rated = np.maximum(squares, 1e-4 * squares.mean(axis=1, keepdims=True))
    return np.asarray(2 * share**2 * rated).ravel()


def unloaded_of(inputs: Inputs) -> Mask:
    """(n,): the terminals away from the source that carry no current."""
    if inputs.regression:
        return np.asarray(
            inputs.regression.unloaded & (inputs.regression.layout.bus != inputs.regression.source)
        )
    power = mean_squares(inputs).reshape(2, -1).prod(axis=0)
    return np.asarray((power <= _NO_LOAD * power.max()) & (layout_of(inputs).bus != source_of(inputs)))


def _level(regression: ImpedanceRegression) -> Complexes:
    """(n,): the regression's levels, turned only by the multiples of 30° that windings give.

    Shunts and generators shift the no-load angles too, and a level that followed them would make a
    symmetric Y unsymmetric. Under load without a meter, a small step is that load's drop.
    """
    level = regression.level
    if regression.unmetered_share:
        level = np.where(np.abs(level - 1) < _LARGEST_DROP, 1, level)
    hours = np.round(np.angle(level) / _CLOCK_HOUR_RAD)
    return np.asarray(np.abs(level) * np.exp(1j * _CLOCK_HOUR_RAD * hours))


def _voltage_gains(inputs: Inputs) -> Complexes:
    """(n,): the errors of the voltage transformers, where the voltages at no load show them.

    The papers have none. Left in, they turn the source's movement into drops along the lines.
    """
    regression, settings = inputs.regression, inputs.settings
    if settings.shunts or not (settings.accuracy_class and regression and regression.exact):
        return np.ones(len(inputs.terminals), complex)
    return np.asarray(regression.ratio / _level(regression))


@dataclass(frozen=True, eq=False)
class Readings:
    """The m terminals that carry current, at `kept` among the inputs' n.

    Where a terminal has no load its voltage follows from the others', so Y is only fixed with that
    terminal Kron-reduced away. `level` (m,) is each one's voltage level over the source's, and
    `factor` (2m,) refers each channel to the source's level and direction.
    """

    inputs: Inputs
    layout: Layout
    kept: Indices
    level: Complexes
    factor: Complexes
    source: int

    @classmethod
    def of(cls, inputs: Inputs) -> Readings:
        """Refuses readings that do not vary, or that have fewer blocks than terminals."""
        regression, layout, source = inputs.regression, layout_of(inputs), source_of(inputs)
        sign = regression.sign if regression else np.ones(layout.size)
        level = _level(regression) if regression else np.ones(layout.size, complex)
        kept = np.flatnonzero(~unloaded_of(inputs))
        part = Layout(tuple(layout.terminals[k] for k in kept), layout.phase[kept], layout.rotation)
        if len(part.buses) < 2:
            raise UnsupportedError("a line needs two buses that carry current")
        if (blocks := inputs.moments.blocks) <= len(kept):
            raise UnsupportedError(
                f"too little data: {blocks:.0f} blocks of frames for {len(kept)} terminals"
            )
        varying = inputs.moments.covariance.diagonal().real[kept]
        if (still := kept[varying <= _STEADY**2 * mean_squares(inputs)[kept]]).size:
            raise UnsupportedError(
                f"the current never varies at bus {listed(layout.terminals[k].bus for k in still)}"
            )
        factor = np.append((sign * level.conj())[kept], 1 / (level * _voltage_gains(inputs))[kept])
        return cls(inputs, part, kept, level[kept], factor, part.buses.index(layout.buses[source]))

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def blocks(self) -> float:
        return self.inputs.moments.blocks

    @cached_property
    def _channels(self) -> Indices:
        return np.append(self.kept, self.kept + len(self.inputs.terminals))

    @cached_property
    def scatter(self) -> Complexes:
        """(2m, 2m), of z = (I, V) about its mean."""
        scatter = self.inputs.moments.scatter[np.ix_(self._channels, self._channels)]
        return np.asarray(scatter * np.outer(self.factor, self.factor.conj()))

    @cached_property
    def scatter_with_mean(self) -> Complexes:
        """With the mean as one more block, which fixes the row sums of Y where the source is steady.

        A balanced source never moves one phase alone, so on several phases that is added as a reading:
        the same voltage all along a phase drives no current.
        """
        mean = self.inputs.moments.mean_block[self._channels] * self.factor
        scatter, size, phase = self.scatter + np.outer(mean, mean.conj()), self.size, self.layout.phase
        if self.layout.width > 1:
            scatter[size:, size:] += (phase[:, None] == phase) * np.mean(np.abs(mean[size:]) ** 2)
        return scatter

    @cached_property
    def variance(self) -> Reals:
        """(2m,): the noise that one block brings to the diagonal of `scatter`."""
        return np.asarray(noise_variance(self.inputs)[self._channels] * np.abs(self.factor) ** 2)

    @cached_property
    def sample(self) -> Complexes:
        """(rows, 2m) block means."""
        return self.inputs.sample[:, self._channels] * self.factor

    @cached_property
    def differential(self) -> Reals:
        """(m, m − phases): an orthonormal basis of the vectors that sum to zero over each phase."""
        phase = self.layout.phase
        return np.asarray(null_space((np.unique(phase)[:, None] == phase).astype(float)))

    def referred(self, y: Complexes) -> Complexes:
        """An admittance (n, n) over all terminals, as (m, m) among these readings."""
        return np.asarray(kron_reduced(y, self.kept) * np.outer(self.level.conj(), self.level))

    def on_all_terminals(self, y: Complexes) -> Complexes:
        """An admittance (m, m) among these readings, as (n, n) at each terminal's own level."""
        whole = np.zeros((len(self.inputs.terminals),) * 2, complex)
        whole[np.ix_(self.kept, self.kept)] = y / np.outer(self.level.conj(), self.level)
        return whole

    @property
    def notes(self) -> list[str]:
        left_out = [str(t) for t in self.inputs.terminals if t not in self.layout.terminals]
        return [f"Reduced away for want of load: terminal {listed(left_out)}."] if left_out else []
