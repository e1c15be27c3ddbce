"""Watch, accumulate and refresh, for one fixed set of terminals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._detection.detector import Detector
from streamid._detection.drift.cumulative_drift import LEAST_CHANGE, CumulativeDrift, Drifted
from streamid._detection.drift.drift_test import DriftWatch
from streamid._detection.hypotheses.explanation import Cause
from streamid._detection.limits import Limits
from streamid._detection.unmetered.impedance_change import ImpedanceChangeTest, Shift
from streamid._detection.unmetered.supply import Supply, SupplyWatch
from streamid._detection.verdict import Cleared, Finding, Lost, Outcome, Recovery
from streamid._engine.accumulator import Accumulator
from streamid._estimation.estimator import Estimate, Estimator, Inheritance
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.regression.impedance_regression import ImpedanceRegression, regress_impedances
from streamid._estimation.regression.noise import Noise
from streamid._estimation.regression.phase_layout import UnsupportedError
from streamid._measurement.moments.scatter import Moments

# While a sensor is out the moments stand still; after so long they start afresh without it.
_LONG_FAULT_S = 300.0
# A topology that is not settled may be wrong by about this many of its parameters' deviations.
_UNSETTLED_SPREAD = 3.0
_MIXED_NOISE = 3.0


@dataclass(frozen=True)
class Change:
    """A finding, with the buses whose lines were in doubt when it was made."""

    finding: Finding
    doubted: frozenset[int]


@dataclass(frozen=True)
class Cut:
    """Older moments were dropped, since they do not fit one network together with the newer."""


@dataclass(frozen=True)
class Restart:
    """Fresh moments have their first frames, and the model should not wait for the next refresh."""

    decided_s: float


Happening = Change | Recovery | Lost | Drifted | Shift | Supply | Cut | Restart


class Tracker:
    """Keeps the moments of the grid as it now is, and hands what is known from one state to the next."""

    def __init__(
        self, terminals: tuple[Terminal, ...], settings: Settings, period_s: float, samples: bool
    ) -> None:
        self._samples = samples
        self.terminals, self._settings, self._period_s = terminals, settings, period_s
        self.detector = Detector(Limits(period_s, len(terminals), settings.false_alarms_per_year))
        self.newest_s: float | None = None
        self.accepted = self.incomplete = 0
        self.buses = list(dict.fromkeys(terminal.bus for terminal in terminals))
        self._noise: Noise | None = None
        self._trusted = False
        self._cumulative_drift = CumulativeDrift()
        self._fitted: Posterior | None = None
        self._supply: SupplyWatch | None = None
        self._was_ready, self._folded_s = False, 0.0
        self._begin(())

    def _begin(self, posteriors: tuple[Posterior, ...], moving: bool = False) -> None:
        """Starts fresh moments, with these beliefs to stand for the earlier ones."""
        size = len(self.terminals)
        inheritance = None
        self._left_out: Mask = np.zeros(size, bool)
        if posteriors and self._noise:
            self._left_out = self.detector.ignored
            inheritance = Inheritance(posteriors, self._noise, self._left_out)
        self._estimator = Estimator(self.terminals, self._settings, inheritance)
        self.gathered = Accumulator(self.terminals, self._settings, self._period_s, self._samples)
        self._newer = Moments.empty(2 * size)
        self._drift = DriftWatch(2 * size, self.detector.limits.evidence, moving)
        self._impedance_change: ImpedanceChangeTest | None = None
        self._steady_fit: Fit | None = None
        self._inexact: ImpedanceRegression | None = None
        self._paused_frames, self._inherits = 0, inheritance is not None

    def configure(self, settings: Settings, samples: bool) -> None:
        """Goes on from the same moments under other settings."""
        self._settings, self._samples = settings, samples
        self.gathered.configure(settings, samples)
        self.detector.limits = replace(
            self.detector.limits, false_alarms_per_year=settings.false_alarms_per_year
        )
        self._estimator.configure(settings)

    def take_over(self, other: Tracker) -> None:
        """Starts from the moments of a tracker that has these terminals and more."""
        other.fold(other._folded_s)
        kept = np.array([other.terminals.index(terminal) for terminal in self.terminals])
        self._start_from(other.gathered.moments.of_terminals(kept))
        self.newest_s, self._was_ready = other.newest_s, other._was_ready

    def _start_from(self, moments: Moments) -> None:
        self._begin(())
        self.gathered.start_from(moments)

    @property
    def armed(self) -> bool:
        """Whether a switching would be noticed."""
        return self.detector.posterior is not None or bool(
            self._impedance_change and self._impedance_change.armed
        )

    @property
    def has_model(self) -> bool:
        return self._was_ready or self.armed

    @property
    def unsupplied(self) -> list[str]:
        """The terminals without supply, where no model covers for them."""
        return [str(self.terminals[k]) for k in self._supply.dead] if self._supply else []

    @property
    def suspects(self) -> list[str]:
        """The buses whose devices report, but wrongly."""
        return [self.buses[bus] for bus in self.detector.suspects]

    def push(self, time_s: Reals, z: Complexes, whole: bool) -> Iterator[Happening]:
        """Takes frames (rows, 2n); those that lack a reading of a device that is not silent are skipped."""
        if not whole:
            excused = np.tile(self.detector.silent, 2) & (self.detector.posterior is not None)
            kept = (np.isfinite(z) | excused).all(axis=1)
            self.incomplete += len(kept) - int(kept.sum())
            time_s, z = time_s[kept], z[kept]
        return self._handled(self.detector.watch(time_s, z))

    def release(self) -> Iterator[Happening]:
        return self._handled(self.detector.release())

    def _handled(self, outcomes: Iterable[Outcome]) -> Iterator[Happening]:
        decided_s = None
        for outcome in outcomes:
            if isinstance(outcome, Cleared):
                for seen in self._supply.watch(outcome.time_s, outcome.z) if self._supply else [outcome]:
                    if isinstance(seen, Supply):
                        yield seen
                    else:
                        self._accept(seen)
                if decided_s is not None:
                    yield Restart(decided_s)
                    decided_s = None
            elif isinstance(outcome, Finding):
                if self._is_creep(outcome):
                    continue
                yield Change(outcome, self.detector.doubted)
                if posteriors := tuple(one.posterior for one in outcome.explanations if one.posterior):
                    decided_s, self._fitted = outcome.decided_s, None
                    self._begin(posteriors if self._trusted else ())
            else:
                yield outcome
                if isinstance(outcome, Lost):
                    self._trusted = False
                    self._begin(())
                    yield Restart(outcome.decided_s)

    def _is_creep(self, finding: Finding) -> bool:
        """Takes a small step of one impedance as part of a drift, which the ledger reports as it adds up."""
        found, topology = finding.explanations[0], finding.before
        if found.cause is not Cause.IMPEDANCE:
            return False
        line = Edge.line(topology.layout, *found.buses)
        if abs(found.amount) >= LEAST_CHANGE:
            self._cumulative_drift.forget(line)
            return False
        # The detector's own belief has put the drift so far down to the gains.
        if self._trusted and self._fitted and line in self._fitted.topology.elements:
            index = self._fitted.topology.elements.index(line)
            self._cumulative_drift.follow(self._fitted, index)
            self._begin((self._fitted.with_element_loosened(index, LEAST_CHANGE),), moving=True)
        return True

    def _accept(self, cleared: Cleared) -> None:
        if self.detector.ignores_any and (self.detector.ignored & ~self._left_out).any():
            self._paused_frames += len(cleared.z)
            return
        self.gathered.add(cleared.time_s, cleared.z, watched=self.detector.posterior is not None)
        self.accepted += len(cleared.z)
        self.newest_s, self._paused_frames = float(cleared.time_s[-1]), 0

    def fold(self, now_s: float) -> list[Happening]:
        """Moves the frames accepted so far into the moments."""
        since_s, self._folded_s = self._folded_s, now_s
        moments = self.gathered.fold(self._steady_fit, self._inexact)
        self._drift.add(moments)
        self._newer += moments
        if (
            self._impedance_change
            and self._inexact
            and (shift := self._impedance_change.add(moments, self._inexact, since_s, now_s))
        ):
            self._start_from(shift.since)
            return [shift]
        return []

    def refresh(self, now_s: float) -> tuple[Estimate, list[Happening]]:
        happenings = self.fold(now_s)
        if self._inherits and self.gathered.frames > self.gathered.window_frames:
            self._inherits = False
            self._estimator.outgrow_inheritance()
        estimate = self._estimator.refresh(self.gathered.moments, self.gathered.frames)
        if self._drop_mixed_moments(estimate):
            happenings.append(Cut())
            estimate = self._estimator.refresh(self.gathered.moments, self.gathered.frames)
        self._was_ready |= estimate.ready
        happenings += self._choose_watch(estimate, now_s)
        self._arm(estimate)
        self._steady_fit = estimate.fit if estimate.predictive and self._was_ready else None
        if (self._trusted or self._drift.anchored) and self._noise:
            happenings += self._follow_slow_change(estimate, self._noise)
        return estimate, happenings

    def _follow_slow_change(self, estimate: Estimate, noise: Noise) -> Iterator[Drifted]:
        """Starts fresh moments where the grid or its gains are no longer those behind the old ones."""
        fitted = self._fitted if estimate.predictive and self._trusted else None
        if fitted:
            yield from self._cumulative_drift.review(fitted)
        if drift := self._drift.test(noise.ignoring(self._left_out), urgent=not estimate.ready):
            if drift.line is not None:
                self._cumulative_drift.follow(drift.before, drift.line)
            self._begin((drift.posterior,), moving=True)
        elif fitted and estimate.fit:
            paused_s = self._paused_frames * self._period_s
            if paused_s > _LONG_FAULT_S or (self._left_out & ~self.detector.ignored).any():
                self._begin((fitted.with_gains_loosened(),))
            elif estimate.ready:
                self._drift.offer(estimate.fit, min(self.gathered.frames, self.gathered.window_frames))

    def _choose_watch(self, estimate: Estimate, now_s: float) -> list[Recovery]:
        """Single frames can be held against a model only where I = Y V holds among the readings."""
        regression, limits = estimate.regression, self.detector.limits
        if estimate.predictive or (regression and regression.exact):
            self._impedance_change = self._inexact = self._supply = None
        elif regression:
            if not (self._inexact and self._inexact.regressors.size == regression.regressors.size):
                self._impedance_change = ImpedanceChangeTest(2 * len(self.terminals), limits.chance)
            self._inexact, self._trusted = regression, False
            self._drift = DriftWatch(2 * len(self.terminals), limits.evidence)
            source = regression.layout.at(regression.source)
            self._supply = self._supply or SupplyWatch(estimate.moments.mean, source, limits.verdict_frames)
            return self.detector.disarm(now_s)
        return []

    def _arm(self, estimate: Estimate) -> None:
        if estimate.fit and estimate.predictive:
            posterior, self.detector.doubted = Posterior.of(estimate.fit), estimate.doubted
            self._trusted, self._fitted = estimate.ready or estimate.inherited, posterior
            if not (estimate.inherited and self._left_out.any()):
                self._noise = estimate.fit.data.noise
            if not self._trusted:
                posterior = replace(posterior, spread=posterior.spread * _UNSETTLED_SPREAD)
            if self._noise:
                self.detector.arm(posterior, self._noise, estimate.moments.mean)
        elif estimate.moments.frames:
            self.rearm()

    def rearm(self) -> None:
        """Brings the detector's own model up to the newest frames."""
        if self.detector.posterior and self._noise:
            self.detector.arm(self.detector.posterior, self._noise, self.gathered.moments.mean)

    def _drop_mixed_moments(self, estimate: Estimate) -> bool:
        """Starts from the newer moments where they are much cleaner than the whole.

        A switching or a fault from before the detector was armed would otherwise spoil a whole window.
        """
        newer, size = self._newer, len(self.terminals)
        if newer.blocks < max(4 * size + 40, min(estimate.moments.blocks / 2, 20 * size + 600)):
            return False
        self._newer = Moments.empty(2 * size)
        if estimate.ready or self._left_out.any() or newer.frames > 0.9 * estimate.moments.frames:
            return False
        try:
            clean = regress_impedances(self.terminals, newer, self._settings)
        except (UnsupportedError, np.linalg.LinAlgError, ValueError):
            return False
        whole = estimate.regression
        if not clean.exact or clean.noise.absent:
            return False
        if whole and whole.exact and (whole.noise.variance < _MIXED_NOISE * clean.noise.variance).all():
            return False
        self._start_from(newer)
        return True
