"""Watches one fixed set of terminals with a finished model, and gathers their moments for the next."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._core.frames import Terminal
from streamid._core.settings import Settings
from streamid._detection.detector import Detector
from streamid._detection.drift.cumulative_drift import LEAST_CHANGE, Drifted
from streamid._detection.hypotheses.explanation import Cause
from streamid._detection.limits import Limits
from streamid._detection.tap_steps import last_tap_step
from streamid._detection.unmetered.impedance_change import ImpedanceChangeTest, Shift
from streamid._detection.unmetered.supply import Supply, SupplyWatch
from streamid._detection.verdict import Change, Cleared, Finding, Lost, Outcome, Recovery
from streamid._engine.blind.accumulator import Accumulator
from streamid._engine.blind.blind_learner import Gathered, Learner, Learnt
from streamid._estimation.likelihood.structure import Edge
from streamid._measurement.moments.blocks import BLOCK_S
from streamid._measurement.moments.scatter import Moments


@dataclass(frozen=True)
class Cut:
    """Older moments were dropped, since they do not fit one network together with the newer."""


@dataclass(frozen=True)
class Restart:
    """The moments start afresh, so a fit should not wait for the next refresh. No later frame was taken."""

    decided_s: float


Happening = Change | Recovery | Lost | Drifted | Shift | Supply | Cut | Restart


class Monitor:
    """`awaits_fit` holds from `ask` until `adopt`, or until something happens that outdates the fit."""

    def __init__(
        self, terminals: tuple[Terminal, ...], settings: Settings, period_s: float, samples: bool
    ) -> None:
        self._samples = samples
        self.terminals, self._settings, self._period_s = terminals, settings, period_s
        self.detector = Detector(Limits(period_s, len(terminals), settings.false_alarms_per_year))
        self.learner = Learner(terminals, settings, self._evidence)
        self.newest_s: float | None = None
        self.accepted = self.incomplete = 0
        self._supply: SupplyWatch | None = None
        self._folded_s = 0.0
        self._gather_afresh()

    @property
    def _evidence(self) -> float:
        return self.detector.limits.evidence

    def _gather_afresh(self) -> None:
        self.gathered = Accumulator(self.terminals, self._settings, self._period_s, self._samples)
        self._impedance_change: ImpedanceChangeTest | None = None
        self._paused_frames, self.awaits_fit = 0, False

    def _start_from(self, moments: Moments | None) -> None:
        """Forgets all but these moments."""
        self.learner.begin((), self.detector.ignored, self._evidence)
        self._gather_afresh()
        if moments:
            self.gathered.start_from(moments)

    def configure(self, settings: Settings, samples: bool) -> None:
        """Goes on from the same moments under other settings."""
        self._settings, self._samples = settings, samples
        self.gathered.configure(settings, samples)
        self.detector.limits = replace(
            self.detector.limits, false_alarms_per_year=settings.false_alarms_per_year
        )
        self.learner.configure(settings, self._evidence)
        if self._impedance_change:
            self._impedance_change.configure(self.detector.limits.chance)

    def take_over(self, other: Monitor) -> None:
        """Starts from the moments of a monitor that has these terminals and more."""
        other.fold(other._folded_s)
        kept = np.array([other.terminals.index(terminal) for terminal in self.terminals])
        self._start_from(other.gathered.moments.of_terminals(kept))
        self.newest_s, self.learner.was_ready = other.newest_s, other.learner.was_ready

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(terminal.bus for terminal in self.terminals))

    @property
    def armed(self) -> bool:
        """Whether a switching would be noticed."""
        return self.detector.posterior is not None or bool(
            self._impedance_change and self._impedance_change.armed
        )

    @property
    def watches_frames(self) -> bool:
        """Whether any frame may bring a topology alarm."""
        return self.detector.posterior is not None or self._supply is not None

    @property
    def has_model(self) -> bool:
        return self.learner.was_ready or self.armed

    @property
    def unsupplied(self) -> list[str]:
        """The terminals without supply, where no model covers for them."""
        return [str(self.terminals[k]) for k in self._supply.dead] if self._supply else []

    @property
    def suspects(self) -> list[str]:
        """The buses whose devices report, but wrongly."""
        return [self.buses[bus] for bus in self.detector.suspects]

    def push(self, time_s: Reals, z: Complexes, whole: bool) -> tuple[int, list[Happening]]:
        """Takes frames (rows, 2n) up to a `Restart`, and gives how many.

        Those that lack a reading of a device that is not silent are skipped.
        """
        excused = None if whole else np.tile(self.detector.silent, 2) & (self.detector.posterior is not None)
        kept = slice(None) if excused is None else (np.isfinite(z) | excused).all(axis=1)
        happenings, rows = self._handled(self.detector.watch(time_s[kept], z[kept])), len(time_s)
        if happenings and isinstance(happenings[-1], Restart):
            rows = int(np.searchsorted(time_s, happenings[-1].decided_s, side="right"))
        if not isinstance(kept, slice):
            self.incomplete += rows - int(kept[:rows].sum())
        return rows, happenings

    def release(self) -> list[Happening]:
        return self._handled(self.detector.release())

    def _handled(self, outcomes: Iterable[Outcome]) -> list[Happening]:
        happenings: list[Happening] = []
        restart: list[Happening] = []
        for outcome in outcomes:
            if isinstance(outcome, Cleared):
                happenings += self._clear(outcome)
            elif isinstance(outcome, Recovery):
                happenings.append(outcome)
            elif isinstance(outcome, Lost) or not self._is_creep(outcome):
                happenings.append(
                    Change(outcome, self.detector.doubted) if isinstance(outcome, Finding) else outcome
                )
                if self._begins_anew(outcome):
                    self.detector.withdraw_after(outcome.decided_s)
                    restart = [Restart(outcome.decided_s)]
        return happenings + restart

    def _begins_anew(self, outcome: Finding | Lost) -> bool:
        if isinstance(outcome, Lost):
            self.learner.trusted = False
            self._start_from(None)
            return True
        if posteriors := tuple(one.posterior for one in outcome.explanations if one.posterior):
            self.learner.after_change(posteriors, self.detector.ignored, self._evidence)
            self._gather_afresh()
        return bool(posteriors)

    def _is_creep(self, finding: Finding) -> bool:
        """Takes a small step of one impedance as part of a drift, which is reported as it adds up."""
        found, topology = finding.explanations[0], finding.before
        if found.cause is not Cause.IMPEDANCE:
            return False
        line = Edge.line(topology.layout, *found.buses)
        if abs(found.amount) >= LEAST_CHANGE:
            self.learner.forget_drift(line)
            return False
        self.awaits_fit = False
        if self.learner.follow_creep(line, self.detector.ignored, self._evidence):
            self._gather_afresh()
        return True

    def _clear(self, cleared: Cleared) -> list[Supply]:
        changes = []
        for seen in self._supply.watch(cleared.time_s, cleared.z) if self._supply else [cleared]:
            if isinstance(seen, Supply):
                changes.append(seen)
                self.awaits_fit = False
            elif self.detector.ignores_any and (self.detector.ignored & ~self.learner.left_out).any():
                self._paused_frames += len(seen.z)
            else:
                self.gathered.add(seen.time_s, seen.z, watched=self.detector.posterior is not None)
                self.accepted += len(seen.z)
                self.newest_s, self._paused_frames = float(seen.time_s[-1]), 0
        return changes

    @property
    def _is_unprotected(self) -> bool:
        """Whether a change of the grid could enter the moments unseen, though the frames show it sharply."""
        return self._period_s < BLOCK_S and not (self.learner.trusted or self.learner.inexact)

    def fold(self, now_s: float) -> list[Happening]:
        """Moves the frames accepted so far into the moments."""
        since_s, self._folded_s, inexact = self._folded_s, now_s, self.learner.inexact
        blocks = self.gathered.take()
        if self._is_unprotected and (step := last_tap_step(blocks, self.terminals)):
            buses = [self.terminals[k].bus for k in step.terminals]
            self.learner.after_tap_step(buses, self.detector.ignored, self._evidence)
            self._gather_afresh()
            if len(
                after := blocks[step.row + 2 :]
            ):  # the meter's filter spreads the step into the next block
                self.gathered.start_from(Moments.of(after))
            return [Cut()]
        moments = self.gathered.fold(blocks, self.learner.steady_fit, inexact)
        self.learner.add(moments)
        test = self._impedance_change
        if test and inexact and (shift := test.add(moments, inexact, since_s, now_s)):
            self._start_from(shift.since)
            return [shift]
        return []

    def ask(self) -> Gathered:
        """What has been folded, for a fit that is awaited from now on."""
        self.awaits_fit, gathered = True, self.gathered
        return Gathered(
            gathered.moments,
            gathered.frames,
            gathered.window_frames,
            self.detector.ignored,
            self._paused_frames * self._period_s,
            self._evidence,
        )

    def adopt(self, learnt: Learnt, now_s: float) -> list[Happening]:
        """Goes on with the outcome of the fit that is awaited."""
        before, self.learner, self.awaits_fit = self.learner, learnt.learner, False
        estimate, since = learnt.estimate, self.gathered
        happenings: list[Happening] = [Cut()] if learnt.cut else []
        if learnt.cut or learnt.afresh:
            self._gather_afresh()
            if not learnt.afresh:
                self.gathered.start_from(estimate.moments)
            # Frames with a stand-in for a sensor that now counts again would bias the new moments.
            if not (before.left_out & ~self.learner.left_out).any():
                self.gathered.take_unfolded(since)
        if learnt.is_exact:
            self._impedance_change = self._supply = None
        elif regression := learnt.inexact:
            limits, earlier = self.detector.limits, self._impedance_change and before.inexact
            if not (earlier and earlier.regressors.size == regression.regressors.size):
                self._impedance_change = ImpedanceChangeTest(2 * len(self.terminals), limits.chance)
            if self._supply is None:
                source = regression.measured(regression.layout.at(regression.source))
                self._supply = SupplyWatch(estimate.moments.mean, source, limits.verdict_frames)
            happenings += self.detector.disarm(now_s)
        if estimate.moments.frames and (noise := self.learner.noise):
            if learnt.posterior and not self.detector.knows_more(learnt.unsettled, since.frames):
                unsettled_on = None if self.learner.trusted else estimate.moments
                self.detector.arm(
                    learnt.posterior, noise, estimate.moments.mean, unsettled_on, learnt.unsettled
                )
            else:
                self.detector.rearm(noise)
        return [*happenings, *learnt.drifted]

    def rearm(self) -> None:
        """Brings the detector's own model up to the newest frames."""
        if self.learner.noise:
            self.detector.rearm(self.learner.noise)
