"""What is learnt about one set of terminals from one fit to the next. It never sees a frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.copying import shallow_copy
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._detection.drift.cumulative_drift import LEAST_CHANGE, CumulativeDrift, Drifted
from streamid._detection.drift.drift_test import DriftWatch
from streamid._engine.reporting.network_description import Description
from streamid._estimation.estimator import Estimate, Estimator, Inheritance
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.regression.impedance_regression import ImpedanceRegression, regress_impedances
from streamid._estimation.regression.noise import Noise
from streamid._estimation.settled_lines import unsettled_buses
from streamid._measurement.moments.scatter import Moments

# While a sensor is out the moments stand still; after so long they start afresh without it.
_LONG_FAULT_S = 300.0
# A topology that is not settled may be wrong by about this many of its parameters' deviations.
_UNSETTLED_SPREAD = 3.0
# Moments with so many times the noise of their newer part hold more than one state of the grid.
_MIXED_NOISE = 3.0


@dataclass(frozen=True)
class Gathered:
    """What the monitor has when a fit is asked for.

    `frames` counts all that have entered the moments, those that have left the window again too. The
    `ignored` terminals have kept frames out of them for `paused_s`.
    """

    moments: Moments
    frames: int
    window_frames: float
    ignored: Mask
    paused_s: float
    evidence: float


@dataclass(frozen=True)
class Learnt:
    """The outcome of a fit, and the learner as it is afterwards.

    The monitor is to hold frames against `posterior`, whose lines are in doubt at the `unsettled` buses. It
    keeps only the estimate's moments if they were `cut`, and none if it is to gather `afresh`.
    """

    learner: Learner
    estimate: Estimate
    posterior: Posterior | None
    unsettled: frozenset[int]
    cut: bool
    drifted: list[Drifted]
    afresh: bool

    @property
    def is_exact(self) -> bool:
        """Whether I = Y V holds among the readings, without which no frame can be held against a model."""
        regression = self.estimate.regression
        return self.estimate.predictive or bool(regression and regression.exact)

    @property
    def inexact(self) -> ImpedanceRegression | None:
        """The regression, if it shows that I = Y V does not hold."""
        return None if self.is_exact else self.estimate.regression


def _measured_noise(regression: ImpedanceRegression) -> Reals:
    """Of each voltage, and of the sum of the currents. A current's share of that only follows its load."""
    currents, voltages = regression.noise.variance.reshape(2, -1)
    return np.append(voltages, currents @ np.abs(regression.ratio) ** 2)


class Learner:
    """Hands what is known from one state of the grid to the next."""

    stepped: Sequence[str] = ()  # the buses whose voltages stepped, if that is why the moments began afresh

    def __init__(self, terminals: tuple[Terminal, ...], settings: Settings, evidence: float) -> None:
        self.terminals, self._settings = terminals, settings
        self.noise: Noise | None = None
        self.trusted = self.was_ready = False
        self._cumulative_drift = CumulativeDrift()
        self._fitted: Posterior | None = None
        self._unplaced = frozenset[Edge]()  # the lines on which the rivals for the last switching differ
        self.begin((), np.zeros(len(terminals), bool), evidence)

    @cached_property
    def description(self) -> Description | None:
        """That of the last model, once it is set. It only saves work, so a restored learner has none."""
        return None

    def begin(
        self, posteriors: tuple[Posterior, ...], ignored: Mask, evidence: float, moving: bool = False
    ) -> None:
        """Starts on fresh moments, with these posteriors to stand for the earlier ones.

        None is taken that rests on a guess at the last switching, since its rivals would be forgotten.
        """
        states = [posterior.topology.state for posterior in posteriors]
        if any(state & self._unplaced for state in states):
            posteriors, states, self.trusted = (), [], False
        self._unplaced = frozenset().union(*(state ^ states[0] for state in states))
        size = len(self.terminals)
        inheritance = Inheritance(posteriors, self.noise, ignored) if posteriors and self.noise else None
        self.left_out: Mask = ignored if inheritance else np.zeros(size, bool)
        self._estimator = Estimator(self.terminals, self._settings, inheritance)
        self._newer = Moments.empty(2 * size)
        self._drift = DriftWatch(2 * size, evidence, moving)
        self.steady_fit: Fit | None = None
        self.inexact: ImpedanceRegression | None = None
        self._inherits, self.stepped = inheritance is not None, ()

    def configure(self, settings: Settings, evidence: float) -> None:
        self._settings = settings
        self._estimator.configure(settings)
        self._drift.configure(evidence)

    def add(self, moments: Moments) -> None:
        """Notes what has just entered the window."""
        self._drift.add(moments)
        self._newer += moments

    def after_change(self, posteriors: tuple[Posterior, ...], ignored: Mask, evidence: float) -> None:
        """The detector has found that the grid is now one of these."""
        self._fitted = None
        self.begin(posteriors if self.trusted else (), ignored, evidence)

    def after_tap_step(self, buses: list[str], ignored: Mask, evidence: float) -> None:
        """The voltages of these buses have stepped, and there is no model to carry over."""
        earlier = self._estimator
        self.begin((), ignored, evidence)
        self._estimator.resume_after(earlier)
        self.stepped = buses

    def forget_drift(self, line: Edge) -> None:
        self._cumulative_drift.forget(line)

    def follow_creep(self, line: Edge, ignored: Mask, evidence: float) -> bool:
        """Begins afresh with a line loosened that has made a small step, if the line is known."""
        # The detector's own posterior has put the drift so far down to the gains.
        if not (self.trusted and self._fitted and line in self._fitted.topology.elements):
            return False
        index = self._fitted.topology.elements.index(line)
        self._cumulative_drift.follow(self._fitted, index)
        self.begin((self._fitted.with_element_loosened(index, LEAST_CHANGE),), ignored, evidence, moving=True)
        return True

    def detached(self) -> Learner:
        """A copy that can change apart from this one. Fits and moments are immutable, and so are shared."""
        other = shallow_copy(self)
        other._estimator, other._drift = self._estimator.detached(), shallow_copy(self._drift)
        other._cumulative_drift = self._cumulative_drift.detached()
        return other

    def fit(self, gathered: Gathered) -> Learnt:
        """Leaves this learner as it is."""
        return self.detached()._learn(gathered)

    def _learn(self, gathered: Gathered) -> Learnt:
        if self._inherits and gathered.frames > gathered.window_frames:
            self._inherits = False
            self._estimator.outgrow_inheritance()
        estimate = self._estimator.refresh(gathered.moments, gathered.frames)
        if newer := self._cleaner_moments(estimate):
            self.begin((), gathered.ignored, gathered.evidence)
            gathered = replace(gathered, moments=newer, frames=int(newer.frames), paused_s=0.0)
            estimate = self._estimator.refresh(newer, gathered.frames)
        if estimate.ready:
            self.was_ready, self._unplaced = True, frozenset()
        posterior = self._posterior_to_watch(estimate)
        unsettled = unsettled_buses(estimate) if posterior else frozenset()
        learnt = Learnt(self, estimate, posterior, unsettled, newer is not None, [], False)
        if learnt.is_exact:
            self.inexact = None
        elif learnt.inexact:
            self.inexact, self.trusted = learnt.inexact, False
            self._drift = DriftWatch(2 * len(self.terminals), gathered.evidence)
        self.steady_fit = estimate.fit if estimate.predictive and self.was_ready else None
        if not ((self.trusted or self._drift.anchored) and self.noise):
            return learnt
        fitted = self._fitted if estimate.predictive and self.trusted else None
        drifted = list(self._cumulative_drift.review(fitted)) if fitted else []
        afresh = self._follow_slow_change(estimate, fitted, self.noise, gathered)
        return replace(learnt, drifted=drifted, afresh=afresh)

    def _posterior_to_watch(self, estimate: Estimate) -> Posterior | None:
        if not (estimate.fit and estimate.predictive):
            return None
        posterior = self._fitted = Posterior.of(estimate.fit)
        self.trusted = estimate.ready or estimate.inherited
        if not (estimate.inherited and self.left_out.any()):
            self.noise = estimate.fit.data.noise
        return posterior if self.trusted else replace(posterior, spread=posterior.spread * _UNSETTLED_SPREAD)

    def _follow_slow_change(
        self, estimate: Estimate, fitted: Posterior | None, noise: Noise, gathered: Gathered
    ) -> bool:
        """Begins afresh, and says so, if the grid or its gains are no longer those behind the moments."""
        if drift := self._drift.test(noise.ignoring(self.left_out), urgent=not estimate.ready):
            if drift.line is not None:
                self._cumulative_drift.follow(drift.before, drift.line)
            self.begin((drift.posterior,), gathered.ignored, gathered.evidence, moving=True)
            return True
        if fitted and (gathered.paused_s > _LONG_FAULT_S or (self.left_out & ~gathered.ignored).any()):
            self.begin((fitted.with_gains_loosened(),), gathered.ignored, gathered.evidence)
            return True
        if fitted and estimate.fit and estimate.ready:
            self._drift.offer(estimate.fit, min(gathered.frames, gathered.window_frames))
        return False

    def _cleaner_moments(self, estimate: Estimate) -> Moments | None:
        """The newer moments, where they are much cleaner than the whole.

        A switching or a fault from before the detector was armed would otherwise spoil a whole window.
        """
        newer, size = self._newer, len(self.terminals)
        if newer.blocks < max(4 * size + 40, min(estimate.moments.blocks / 2, 20 * size + 600)):
            return None
        self._newer = Moments.empty(2 * size)
        if estimate.ready or self.left_out.any() or newer.frames > 0.9 * estimate.moments.frames:
            return None
        try:
            clean = regress_impedances(self.terminals, newer, self._settings)
        except (UnsupportedError, np.linalg.LinAlgError, ValueError):
            return None
        whole = estimate.regression
        if not clean.exact or clean.noise.absent:
            return None
        if whole and whole.exact and (_measured_noise(whole) < _MIXED_NOISE * _measured_noise(clean)).all():
            return None
        return newer
