"""Estimates the bus impedance matrix Z by regressing voltages on currents, which needs no topology.

The model is V = ratio * V_source + Z I. Currents are the regressors because they vary far more than their
noise, while voltage drops often vary less than theirs. The regression also gives each bus's voltage level,
the noise, each current's sign convention, and whether some load is unmetered.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.order_statistics import median, quantile
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._estimation.regression.current_balance import (
    lacks_active_current,
    shares_of,
    signs_of,
    varies_like_load,
)
from streamid._estimation.regression.equivalent import SAME_LEVEL, Equivalent, as_regressed, equivalent_of
from streamid._estimation.regression.magnitudes import bias_without_angles
from streamid._estimation.regression.noise import Noise, estimate_noise
from streamid._estimation.regression.partial_regression import SPARE_BLOCKS, Regression
from streamid._estimation.regression.phase_layout import Layout
from streamid._estimation.regression.regressors import Channels
from streamid._estimation.regression.transformer_bias import bias_behind_transformers
from streamid._measurement.moments.scatter import Moments

# A load is told from the others by the share of its variance that they do not explain.
_LEAST_OWN_SHARE = 1e-10
_STEADY = 1e-9
_SAME_RATIO = 1e-5  # levels nearer than this differ only by rounding


@dataclass(frozen=True)
class ImpedanceRegression:
    """What the regression found. Vectors are (n,) and matrices (n, n), over the terminals."""

    layout: Layout
    source: int
    regressors: Indices  # the terminals that have a column in z_ohm
    unloaded: Mask
    sign: Reals  # -1 where a current is counted as consumed
    ratio: Complexes  # the voltage at no load, over the source's
    level: Complexes  # the part of `ratio` that is due to power transformers and regulators
    z_ohm: Complexes
    row_covariance: Complexes  # the error of z_ohm has covariance row_covariance ⊗ column_covariance
    column_covariance: Complexes
    own_share: Reals  # of each current's variance, the share that the other currents do not explain
    unmetered_share: float  # of the loads' variance; zero where the currents add up
    noise: Noise
    blocks: float
    # Without angles this takes the place of `column_covariance`: over the regressors' real parts, and then
    # their imaginary ones, each against its own voltage.
    real_covariance: Complexes | None = None
    # With unmetered load: each current's factor (phases, n) in the source's, and the share of the block
    # before that was taken off each block.
    in_sum: Complexes | None = None
    differencing: float = 0.0
    # Where the terminals of `layout` are not the measured ones, how they are made from those.
    equivalent: Equivalent | None = None

    def own(self, measured: Moments) -> Moments:
        """The moments of the terminals of `layout`."""
        return as_regressed(measured, self.equivalent, self.layout.angles)

    def measured(self, terminals: Indices) -> Indices:
        """The measured terminals that these of `layout` stand for."""
        return self.equivalent.measured(terminals) if self.equivalent else terminals

    @property
    def exact(self) -> bool:
        """Whether I = Y V holds among the readings: with angles, all loads metered, and no equivalent."""
        return self.layout.angles and not self.unmetered_share and self.equivalent is None

    @property
    def bare(self) -> Mask:
        """The buses without load."""
        bare = np.bincount(self.layout.bus, ~self.unloaded) == 0
        return np.asarray(bare & (np.arange(len(bare)) != self.source))

    @property
    def supply_is_hidden(self) -> bool:
        """Whether `source` is only the reference for the voltages, and has a load like the other buses."""
        return bool((self.layout.bus[self.regressors] == self.source).any())

    @property
    def widest_ohm(self) -> float:
        """The prior's width on an impedance, which only holds those that the currents do not excite."""
        return 10 * float(np.abs(self.z_ohm / np.outer(self.level, self.level)).max()) + 1e-12

    def agrees_with(self, other: ImpedanceRegression) -> bool:
        """Whether a fit that was based on the `other` regression can be continued with this one."""
        return (
            self.source == other.source
            and self.exact == other.exact
            and self.layout.terminals == other.layout.terminals
            and self.supply_is_hidden == other.supply_is_hidden
            and np.array_equal(self.layout.phase, other.layout.phase)
            and np.array_equal(self.sign, other.sign)
            and np.array_equal(self.unloaded, other.unloaded)
            and bool((np.abs(self.level - other.level) <= 1e-3 * np.abs(other.level)).all())
        )


def _unloaded(moments: Moments) -> Mask:
    """Terminals whose current is noise about zero."""
    size = moments.size
    steady, varying = np.abs(moments.mean[:size]) ** 2, moments.covariance.diagonal()[:size].real
    power = (steady + varying) * np.abs(moments.mean[size:]) ** 2
    usual = quantile(power, 0.9)
    return np.asarray((power <= 1e-14 * usual) | ((steady < varying) & (power < 1e-6 * usual)))


def _source(layout: Layout, moments: Moments, named: str | None) -> int:
    if named is not None:
        if named not in layout.buses:
            raise UnsupportedError(f"the configured source, bus {named}, is not among the buses that report")
        source = layout.buses.index(named)
    else:
        size = layout.size
        amperes = np.sqrt(np.abs(moments.mean[:size]) ** 2 + moments.covariance.diagonal()[:size].real)
        source = int(np.argmax(np.bincount(layout.bus, amperes * np.abs(moments.mean[size:]))))
    if (layout.slots[source, layout.phase] < 0).any():
        raise UnsupportedError(f"the source, bus {layout.buses[source]}, lacks a phase that other buses have")
    return source


def _levels(ratio: Complexes, source: Indices, alike: Mask) -> Complexes:
    """The no-load voltages, each replaced by the mean of those that a chain of `alike` pairs joins it to."""
    if alike.all():
        return np.ones(len(ratio), complex)
    group = connected_components(alike, directed=False)[1]
    centre = np.array([ratio[group == k].mean() for k in range(group.max() + 1)])
    return np.asarray(centre[group] / centre[group[source[0]]])


def _check_variation(layout: Layout, moments: Moments, on: Indices) -> Reals:
    """Each regressor's share of variance that the others leave; refuses constant or collinear currents."""
    scatter = moments.scatter[on[:, None], on]
    deviation = np.sqrt(scatter.diagonal().real)
    still = deviation <= _STEADY * np.abs(moments.mean[on]) * np.sqrt(moments.frames)
    if still.any():
        buses = listed(layout.terminals[k].bus for k in on[still])
        raise UnsupportedError(
            f"the current never varies at bus {buses}: a dead or frozen channel, or loads that are constant"
        )
    values, vectors = np.linalg.eigh(scatter / np.outer(deviation, deviation))
    own = 1 / (np.abs(vectors) ** 2 / np.maximum(values, 1e-15)).sum(axis=1)
    if (own < _LEAST_OWN_SHARE).any():
        buses = listed(layout.terminals[k].bus for k in on[own < _LEAST_OWN_SHARE])
        raise UnsupportedError(f"the loads at bus {buses} move together, so their lines cannot be told apart")
    return np.asarray(own)


def _check_readings(terminals: tuple[Terminal, ...], moments: Moments) -> None:
    size = len(terminals)
    if len({terminal.bus for terminal in terminals}) < 2:
        raise UnsupportedError("a line needs two buses that report voltage and current")
    if moments.blocks < (needed := (1 if terminals[0].angles else 2) * size + SPARE_BLOCKS):
        raise UnsupportedError(
            f"too little data: {moments.blocks:.0f} blocks of frames, "
            f"and {size} terminals need at least {needed}"
        )
    power = np.abs(moments.mean[size:]) ** 2
    if (dead := power <= moments.covariance.diagonal()[size:].real + 1e-12 * power.max()).any():
        buses = listed(terminals[k].bus for k in np.flatnonzero(dead))
        raise UnsupportedError(
            f"no steady voltage at bus {buses}: no supply, a dead or frozen channel, or a free-running clock"
        )


def _impedances(
    layout: Layout,
    channels: Channels,
    fit: Regression,
    on: Indices,
    every: Indices,
    sign: Reals,
    memory: float,
) -> dict[str, Any]:
    """The fields that hold Z and its errors, from a regression on the currents of `every`."""
    z_ohm, columns = np.zeros((2, layout.size, layout.size), complex)
    z_ohm[:, on] = channels.coefficients(fit)[:, on] * sign[on]
    # `every` begins with `on`. Without angles, the imaginary parts follow all the real ones.
    parts = 1 if channels.angles else 2
    inverse = fit.inverse.reshape(2 * (parts, len(every)))[:, : len(on), :, : len(on)]
    inverse = inverse * (sign[on, None, None] * sign[on] * ((1 + memory) / (1 - memory)))
    columns[on[:, None], on] = inverse.trace(axis1=0, axis2=2)
    return {
        "z_ohm": z_ohm if channels.angles else z_ohm * (layout.turn[:, None] * layout.turn.conj()),
        "row_covariance": channels.row_covariance(fit, on),
        "column_covariance": columns,
        "real_covariance": None if channels.angles else inverse.reshape(2 * len(on), -1),
    }


def _regressed(layout: Layout, source: int, channels: Channels, on: Indices) -> Regression:
    size = layout.size
    return channels.regress(size + np.arange(size), on, size + layout.slots[source, layout.phase])


def regressed_again(
    regression: ImpedanceRegression, moments: Moments, *, with_memory: bool = False
) -> ImpedanceRegression:
    """The impedances that other moments give, under the same wiring and regression.

    Their errors allow for the correlation between blocks if `with_memory`, or if the blocks are differenced.
    """
    layout, on, feeding = regression.layout, regression.regressors, regression.layout.at(regression.source)
    channels, every = Channels.of(regression.own(moments)).differenced(regression.differencing), on
    if regression.in_sum is not None:
        channels, every = (
            channels.with_sums(feeding, regression.in_sum),
            np.append(on, feeding[~regression.unloaded[feeding]]),
        )
    fit = _regressed(layout, regression.source, channels, every)
    memory = fit.memory(channels.moments, moments.blocks - len(fit.inverse) - 1) if with_memory else 0
    found = _impedances(layout, channels, fit, on, every, regression.sign, memory)
    return replace(regression, blocks=moments.blocks, **found)


def regress_impedances(
    terminals: tuple[Terminal, ...], moments: Moments, settings: Settings
) -> ImpedanceRegression:
    """Runs the regression, or says why it cannot be run."""
    _check_readings(terminals, moments)
    equivalent = equivalent_of(terminals, moments)
    terminals, coupling = (
        (equivalent.terminals, equivalent.coupling(moments)) if equivalent else (terminals, 0)
    )
    moments, size = as_regressed(moments, equivalent, terminals[0].angles), len(terminals)
    layout, channels = Layout.from_voltages(terminals, moments.mean[size:]), Channels.of(moments)
    source = _source(layout, moments, settings.source)
    feeding, unloaded = layout.at(source), _unloaded(moments)
    every = on = np.flatnonzero(~unloaded & (layout.bus != source))
    if not on.size:
        raise UnsupportedError("no current flows at any bus but the source: dead channels, or no load")
    own_share = np.ones(size)
    own_share[on] = _check_variation(layout, moments, on)

    fed = channels.currents(feeding)
    balance = channels.regress(fed, on, np.resize(size + feeding, len(fed)))
    imbalance = balance.spread(channels.moments.scatter).diagonal().real.reshape(-1, len(feeding)).sum(axis=0)
    imbalance /= (freedom := moments.blocks - len(balance.inverse) - 1)
    power, variance = np.abs(moments.mean[size:]) ** 2, moments.scatter.diagonal().real / moments.blocks
    share = float(imbalance @ power[feeding] / (variance[on] @ power[on]))
    fit = _regressed(layout, source, channels, on)

    def ratio_and_level(exact: bool) -> tuple[Complexes, Complexes]:
        ratio = np.where(
            layout.bus == source, 1, -fit.residual[range(size), size + layout.slots[source, layout.phase]]
        )
        if exact:
            alike = np.abs(ratio[:, None] / ratio - 1) < 0.03 * max(settings.accuracy_class, 0.5)
        else:  # unmetered load drops voltage too, so only a power transformer stands out
            loaded = moments.mean[size:] / moments.mean[size + layout.slots[source, layout.phase]]
            loaded = loaded * equivalent.shift if equivalent else loaded
            alike = np.abs(loaded[:, None] / loaded - 1) < SAME_LEVEL
        return ratio, _levels(ratio, feeding, alike)

    ratio, level = ratio_and_level(channels.angles)
    shares = shares_of(channels, balance, layout, source, on, level)
    unmetered = varies_like_load(channels, share, balance, fit) or lacks_active_current(
        layout, source, moments.mean, shares * level.conj(), settings.accuracy_class
    )
    if unmetered:
        every = np.append(on, feeding[~unloaded[feeding]])
        fit = _regressed(layout, source, channels, every)
        ratio, level = ratio_and_level(False)
    memory, differencing, in_sum = (
        fit.memory(channels.moments, moments.blocks - len(fit.inverse) - 1),
        0.0,
        None,
    )
    if unmetered:
        # Loads are autocorrelated, so differences between blocks are more informative than the blocks. The
        # currents' sum is differenced by its own autocorrelation; otherwise a daily cycle that the loads
        # share would decide their signs.
        quick = channels.differenced(balance.memory(channels.moments, freedom, most=1))
        shares = shares_of(quick, quick.regress(feeding, on, size + feeding), layout, source, on, level)
        channels, differencing, memory = channels.differenced(memory), memory, 0.0
        in_sum = (
            (layout.phase == layout.phase[feeding, None]) * (layout.bus != source) * shares * level.conj()
        )
        channels = channels.with_sums(feeding, in_sum)
        fit = _regressed(layout, source, channels, every)

    def impedances(layout: Layout, sign: Reals) -> dict[str, Any]:
        return _impedances(layout, channels, fit, on, every, sign, memory)

    if not channels.angles and layout.width > 1:
        # The order of the phases is the one that makes Z symmetric.
        orders = {one: impedances(one, -shares)["z_ohm"] for one in (layout, replace(layout, rotation=-1))}
        layout = min(orders, key=lambda one: float(np.linalg.norm(orders[one] - orders[one].T)))
    found = impedances(layout, np.ones(size))
    sign = signs_of(layout, found["z_ohm"], found["row_covariance"], found["column_covariance"], shares)
    if (sign < 0).any():
        found = impedances(layout, sign)
    if not channels.angles:
        # The bias is worked out at the source's voltage level.
        turn = np.outer(layout.turn * level, layout.turn.conj() * level)
        factors = channels.coefficients(fit) * sign / level[:, None]
        inwards = moments.mean * np.append(sign * level, 1 / level)
        bias = bias_without_angles if np.abs(level - 1).max() < _SAME_RATIO else bias_behind_transformers
        found["z_ohm"] -= turn * bias(layout, feeding, found["z_ohm"] / turn, factors[:, feeding], inwards)
    noise = estimate_noise(
        layout, source, moments, found["row_covariance"], imbalance, ratio, unloaded, memory, settings
    )
    if coupling:
        row_ohm = np.abs(found["z_ohm"] / level).max(axis=1)
        precision = median(np.abs(level[on]) ** 2 / found["column_covariance"][on, on].real)
        found["row_covariance"] = found["row_covariance"] + np.diag((coupling * row_ohm) ** 2 * precision)
    return ImpedanceRegression(
        layout=layout,
        source=source,
        blocks=moments.blocks,
        regressors=on,
        unloaded=unloaded,
        sign=sign,
        ratio=ratio,
        level=level,
        own_share=own_share,
        unmetered_share=max(share, 1e-12) if unmetered else 0.0,
        in_sum=in_sum,
        differencing=differencing,
        equivalent=equivalent,
        noise=noise,
        **found,
    )
