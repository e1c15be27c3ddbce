"""The detector for grids without records, where every load has a PMU.

Each frame's residual of I = Y V is tested against a threshold. Frames that pass are *cleared*, that is,
released to the estimator. When the test fails, frames are held back until there are enough to choose among
the hypotheses for the cause. `states` lists the transitions, and docs/blind-alarms.md explains the method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._detection.baseline import Baseline
from streamid._detection.hypotheses.explanation import PASSING_CAUSES, SENSOR_CAUSES, Cause, Explanation
from streamid._detection.limits import Limits
from streamid._detection.residual import Residual
from streamid._detection.sensors.suspects import Suspect, checked
from streamid._detection.states import TRANSITIONS, Signal, State
from streamid._detection.tap_steps import is_tap_step
from streamid._detection.verdict import (
    UNEXPLAINED,
    Cleared,
    Finding,
    Lost,
    Outcome,
    Recovery,
    Verdict,
    explain,
)
from streamid._estimation.likelihood.posterior import GAIN_WANDER, Posterior
from streamid._estimation.regression.noise import Noise
from streamid._measurement.moments.scatter import Moments

# Frames are scanned so many at a time, so that a jump early in a long batch wastes little work.
_SCAN_ROWS = 512
_LARGEST_STATISTIC = 1e30
_BETWEEN_GUESSES_S = 30.0
_LOAD_MOVE = 0.03
# A smaller jump of a voltage gain is not reported as a sensor fault: a drifting line impedance could cause it
# too. The limit is ten times higher while the topology is unconfirmed, since the model is then less accurate.
_LEAST_GAIN_JUMP = 3 * GAIN_WANDER


class Detector:
    """Detects and classifies changes in one grid. The outcomes do not depend on how frames are batched."""

    _tolerated = 0.0  # a raised threshold: twice the last statistic that the model's uncertainty explained

    def __init__(self, limits: Limits) -> None:
        self.state, self.limits = State.LEARNING, limits
        self.peak = 0.0  # the highest statistic since this was last set to zero
        self.silent = np.zeros(limits.terminals, bool)
        self.doubted = frozenset[int]()  # the buses whose lines the model has not confirmed
        self._guessed_s, self._shunt_s, self._tolerated = -np.inf, 0.0, 0.0
        self._baseline: Baseline | None = None
        self._suspects: dict[int, Suspect] = {}
        self._time_s: Reals = np.empty(0)
        self._held = self._recent = np.empty((0, 2 * limits.terminals), complex)
        self._scanned = self._unchecked = self._disturbed_frames = 0
        self._onset_s, self._disturbance_reported = 0.0, False

    @property
    def posterior(self) -> Posterior | None:
        return self._baseline.posterior if self._baseline else None

    @property
    def suspects(self) -> list[int]:
        return list(self._suspects)

    @property
    def waiting(self) -> int:
        """The number of frames that are held back."""
        return len(self._held)

    @property
    def ignores_any(self) -> bool:
        return self._baseline.ignores_any if self._baseline else bool(self.silent.any())

    @property
    def ignored(self) -> Mask:
        """The terminals of devices that are silent or suspected of a fault."""
        if not (self._baseline and self._suspects):
            return self.silent
        bus = self._baseline.posterior.topology.layout.bus[: len(self.silent)]
        return self.silent | np.isin(bus, list(self._suspects))

    def knows_more(self, doubted: frozenset[int], frames: int) -> bool:
        """Whether the present model is better than a new one, fitted to `frames` frames.

        `doubted` holds the buses whose lines the new model has not confirmed. An unconfirmed model cannot
        serve as a prior, so after a change the grid is learned afresh. The old model, with the change
        applied, stays in use until the new one has caught up.
        """
        earlier = self._baseline and self._baseline.unsettled_on
        return bool(earlier and frames < earlier.frames and len(self.doubted) < len(doubted))

    def arm(
        self,
        posterior: Posterior,
        noise: Noise,
        mean: Complexes,
        unsettled_on: Moments | None,
        doubted: frozenset[int],
    ) -> None:
        """Adopts a model to test frames against, unless the grid is disturbed.

        The model is first updated with the newest frames, so that slow drift never accumulates into a jump.
        """
        if (self.state, Signal.MODEL) not in TRANSITIONS or not len(self._recent):
            return
        mean = self._baseline.mean if self._baseline else mean
        baseline = Baseline(posterior.after_wander, noise, mean, self.ignored, unsettled_on)
        recent = self._recent[np.isfinite(self._recent[:, ~np.tile(self.ignored, 2)]).all(axis=1)]
        if not len(recent):
            return
        if self.state is State.LEARNING:
            # These frames were never cleared, so they may hold spikes.
            spread = np.linalg.norm(baseline.whitened(recent), axis=1) ** 2
            recent = recent[spread <= 3 * np.median(spread)]
        self._baseline, self.doubted, self._tolerated = baseline.nudged(recent), doubted, 0.0
        self._go(Signal.MODEL)

    def rearm(self, noise: Noise) -> None:
        """Updates the present model, if there is one, with the newest frames.

        This is skipped while a tie's impedance is unmeasured. The updates would wrongly narrow its error bar,
        and they are not needed, since only jumps of the residual are tested then.
        """
        if (baseline := self._baseline) and not baseline.unmeasured_ties(self.doubted).size:
            self.arm(baseline.posterior, noise, baseline.mean, baseline.unsettled_on, self.doubted)

    def disarm(self, now_s: float) -> list[Recovery]:
        """Discards the model. No sensor can be suspected without one, so all reported faults are cleared."""
        cleared = [Recovery(now_s, now_s, bus) for bus, one in self._suspects.items() if one.reported]
        if self._baseline:
            self._go(Signal.LOST)
            whole = np.isfinite(self._held).all(axis=1)
            self._time_s, self._held, self._scanned = self._time_s[whole], self._held[whole], 0
        self._baseline, self._suspects, self._recent = None, {}, self._recent[:0]
        self._shunt_s = 0.0
        return cleared

    def set_silent(self, silent: Mask) -> None:
        """A device that has fallen silent is no longer a suspect, unless it was reported as one."""
        self.silent = silent
        if self._baseline and self._suspects:
            layout = self._baseline.posterior.topology.layout
            self._suspects = {
                bus: one
                for bus, one in self._suspects.items()
                if one.reported or not silent[layout.at(bus)].any()
            }
        self._update_ignored()

    def watch(self, time_s: Reals, z: Complexes) -> Iterator[Outcome]:
        """Tests frames (rows, 2n), and yields the outcomes. Only silent terminals may lack a reading."""
        if len(self._held):
            time_s, z = np.concatenate([self._time_s, time_s]), np.concatenate([self._held, z])
        self._time_s, self._held = time_s, z
        while True:
            waiting = len(self._held)
            if self._baseline is None:
                yield from self._clear(waiting)
                return
            if self.state is State.WATCHING:
                if self._scanned == waiting:
                    return
                yield from self._scan(self._baseline)
            elif waiting >= self.limits.verdict_frames:
                yield from self._decide(self._baseline)
            else:
                return

    def withdraw_after(self, decided_s: float) -> None:
        """Discards the held frames after `decided_s`, so that `watch` ends there. Submit them again later."""
        kept = int(np.flatnonzero(self._time_s <= decided_s).max(initial=-1)) + 1
        self._time_s, self._held = self._time_s[:kept], self._held[:kept]

    def would_clear(self, i: Complexes, v: Complexes) -> bool:
        """Whether frames (rows, n), such as those that the model was fitted to, would all pass the test."""
        if self._baseline is None:
            return False
        span = self.limits.scan_frames
        for start in range(0, len(i), _SCAN_ROWS):
            whitened = self._baseline.whitened(
                np.hstack([i[start : start + _SCAN_ROWS], v[start : start + _SCAN_ROWS]])
            )
            sums = np.add.reduceat(whitened, np.arange(0, len(whitened), span)) if span > 1 else whitened
            if (np.vecdot(sums.view(float), sums.view(float)) > self._expected * self.limits.residual).any():
                return False
        return True

    def glance(self, z: Complexes) -> Reals | None:
        """The residual's sum over the last of some frames (rows, 2n), scaled so that noise alone sets two
        such sums less than 1 apart.

        None without a model, and while a change or a sensor is in doubt.
        """
        if self._baseline is None or self.state is not State.WATCHING or self._suspects:
            return None
        z = z[-self.limits.scan_frames :]
        total = np.add.reduce(self._baseline.whitened(z)).view(float)
        return np.asarray(total / math.sqrt(2 * len(z) * max(self.limits.residual, self._tolerated)))

    @property
    def _expected(self) -> float:
        """The variance of the whitened residual's moving sum, including the noise in the baseline's mean."""
        return self.limits.scan_frames * (1 + self.limits.scan_frames / self.limits.check_frames)

    def release(self) -> Iterator[Outcome]:
        """Clears the held frames unless a change is suspected, as at the end of a recording."""
        if self.state is State.WATCHING:
            yield from self._clear(len(self._held))

    def _go(self, signal: Signal) -> None:
        self.state = TRANSITIONS[self.state, signal]

    def _update_ignored(self) -> None:
        if self._baseline:
            self._baseline = replace(self._baseline, ignored=self.ignored)

    def _drop(self, count: int) -> None:
        self._time_s, self._held = self._time_s[count:], self._held[count:]
        self._scanned = max(self._scanned - count, 0)

    def _clear(self, count: int, kept: Mask | slice = slice(None)) -> Iterator[Outcome]:
        time_s, z = self._time_s[:count][kept], self._held[:count][kept]
        self._drop(count)
        if len(z):
            count, baseline = self.limits.check_frames, self._baseline
            self._recent = np.concatenate([self._recent, z[-count:]])[-count:]
            self._unchecked += len(z)
            yield Cleared(time_s, baseline.prepared(z) if baseline and baseline.ignores_any else z)

    def _scan(self, baseline: Baseline) -> Iterator[Outcome]:
        """Tests the residual's moving sum. At a jump, estimates the onset and clears what precedes it."""
        span, limits = self.limits.scan_frames, self.limits
        stop = min(len(self._held), self._scanned + _SCAN_ROWS)
        if self._suspects:
            stop = min(stop, max(limits.check_frames - self._unchecked + span - 1, self._scanned + 1))
        sums = np.zeros((span + stop, limits.terminals), complex)
        np.add.accumulate(baseline.whitened(self._held[:stop]), out=sums[span:])
        moving = (sums[span + self._scanned :] - sums[self._scanned : -span]).view(float)
        statistic = np.vecdot(moving, moving) / self._expected
        peak = float(statistic.max())
        self.peak = max(self.peak, min(peak, _LARGEST_STATISTIC))
        threshold = max(limits.residual, self._tolerated)
        if peak <= threshold:
            self._scanned, now_s = stop, float(self._time_s[stop - 1])
            yield from self._clear(max(stop - span + 1, 0))
            if self._suspects and self._unchecked >= limits.check_frames:
                self._baseline, outcomes = checked(
                    self._suspects, baseline, self._recent, self.silent, limits, now_s
                )
                self._unchecked = 0
                self._update_ignored()
                yield from outcomes
            return
        last = self._scanned + int(np.argmin(statistic <= threshold))
        starts = np.arange(max(last - span + 1, 0), last + 1)
        since = np.linalg.norm(sums[last + span] - sums[starts + span - 1], axis=1) ** 2 / (last + 1 - starts)
        yield from self._clear(int(starts[np.argmax(since)]))
        self._onset_s, self._disturbed_frames, self._disturbance_reported = float(self._time_s[0]), 0, False
        self._go(Signal.JUMP)

    def _steady(self, baseline: Baseline, z: Complexes) -> Mask:
        """The frames that agree with the median of their later half: no spikes, and no initial transient."""
        whitened, late = baseline.whitened(z).view(float), slice(len(z) // 2, None)
        middle = np.median(whitened[late], axis=0)
        away = ((whitened - middle) ** 2).sum(axis=1)
        usual = np.sort(away[late])[(len(away[late]) - 1) // 2]
        # A large residual varies with the loads, so the tolerance grows with it.
        return np.asarray(away <= max(2 * self.limits.residual, 4 * usual, _LOAD_MOVE**2 * (middle @ middle)))

    def _before(self, baseline: Baseline) -> Complexes:
        """The frames just before the onset, so recent that the loads have hardly changed since."""
        last = baseline.prepared(self._recent[-self.limits.verdict_frames :])
        last = last[np.isfinite(last).all(axis=1)]
        return last if len(last) else baseline.mean[None]

    def _explained(self, baseline: Baseline, residual: Residual) -> Verdict:
        self._shunt_s = max(self._shunt_s, baseline.posterior.shunt_s)
        residual, before = residual.knowing_of(self._shunt_s), self._before(baseline)
        if (ties := baseline.unmeasured_ties(self.doubted)).size:
            return explain(residual.of_jump(before, baseline.mean, ties), baseline.mean, self.limits)
        return explain(residual, np.median(before.view(float), axis=0).view(complex), self.limits)

    def _finding(self, baseline: Baseline, onset_s: float, found: tuple[Explanation, ...]) -> Finding:
        return Finding(
            onset_s, float(self._time_s[self.limits.verdict_frames - 1]), baseline.posterior.topology, found
        )

    def _disturbance(self, baseline: Baseline, found: tuple[Explanation, ...]) -> Iterator[Outcome]:
        if found and found[0].cause in PASSING_CAUSES and not self._disturbance_reported:
            self._disturbance_reported = True
            yield self._finding(baseline, self._onset_s, found)

    def _decide(self, baseline: Baseline) -> Iterator[Outcome]:
        """Classifies the frames held since the onset: noise, a passing disturbance or a lasting change."""
        count = self.limits.verdict_frames
        z, self._scanned = self._held[:count], 0
        steady = self._steady(baseline, z)
        lead = int(np.argmax(steady))
        if lead >= 2 and self.state is State.SUSPECTING:
            first = self._explained(baseline, baseline.residual(z[:lead]))
            yield from self._disturbance(baseline, first.found)
        residual = baseline.residual(z[steady])
        found, after = self._explained(baseline, residual)
        if found and found[0].cause is not Cause.REGULATOR and self._is_unplaced_tap(baseline, z[steady]):
            decided_s = float(self._time_s[count - 1])
            yield from self.disarm(decided_s)
            yield Lost(self._onset_s, decided_s, baseline.posterior.topology, alarm=False, terminals=())
            return
        if (
            found
            and found[0].cause not in PASSING_CAUSES
            and not (2 * steady.sum() >= count and steady[-2:].any())
        ):
            found = UNEXPLAINED
        if found and self._is_second_guess(found):
            found = UNEXPLAINED
        if not found:
            if (
                self.state is State.DISTURBED
                and not self._disturbance_reported
                and self._disturbed_frames > count
            ):
                yield self._finding(baseline, self._onset_s, UNEXPLAINED)
            if baseline.unsettled_on and steady.all():
                # An unconfirmed model's residual exceeds the noise. Raise the threshold, or the same residual
                # would be examined again and again.
                missed = np.linalg.norm(baseline.whitened(z).mean(axis=0) * self.limits.scan_frames) ** 2
                self._tolerated = 2 * float(missed) / self._expected
            # Frames that stand out at the end may be the start of something else.
            through = count - int(np.argmax(steady[::-1]))
            yield from self._clear(through, steady[:through])
            self._go(Signal.PASSED)
        elif found[0].cause in PASSING_CAUSES or found[0].cause is Cause.UNKNOWN:
            yield from self._disturbance(baseline, found)
            yield from self._wait(baseline, found[0].cause, residual)
        else:
            onset_s = float(self._time_s[lead]) if self._disturbance_reported else self._onset_s
            yield from self._adopt(
                baseline, self._finding(baseline, onset_s, found), steady, after or residual
            )
            self._go(Signal.EXPLAINED)

    def _is_unplaced_tap(self, baseline: Baseline, z: Complexes) -> bool:
        """Whether this is a tap step. An unconfirmed model may lack that line, and would blame another."""
        metered = baseline.posterior.topology.layout.terminals[: self.limits.terminals]
        after = baseline.prepared(z).mean(axis=0)
        return baseline.unsettled_on is not None and is_tap_step(
            self._before(baseline).mean(axis=0), after, metered
        )

    def _is_guess(self, found: tuple[Explanation, ...]) -> bool:
        sure = len(found) == 1 and self.doubted.isdisjoint(found[0].buses)
        return found[0].cause is Cause.SWITCHING and not sure

    def _is_second_guess(self, found: tuple[Explanation, ...]) -> bool:
        """Whether this is an uncertain switching that closely follows another; else notes its time.

        A wrong guess leaves a model that soon fails again, and each failure would raise one more alarm.
        """
        if not self._is_guess(found):
            return False
        if abs(self._onset_s - self._guessed_s) < _BETWEEN_GUESSES_S:
            return True
        self._guessed_s = self._onset_s
        return False

    def _wait(self, baseline: Baseline, cause: Cause, residual: Residual) -> Iterator[Outcome]:
        """Drops frames during a disturbance, and gives up the model if that has lasted too long."""
        limits, passed = self.limits, (self.limits.verdict_frames + 1) // 2
        decided_s = float(self._time_s[limits.verdict_frames - 1])
        self._go(Signal.UNEXPLAINED)
        self._disturbed_frames += passed
        self._drop(passed)
        if self._disturbed_frames >= (
            limits.disturbance_frames if self._disturbance_reported else limits.unexplained_frames
        ):
            yield from self.disarm(decided_s)
            alarm, strays = cause is Cause.UNKNOWN, residual.strays
            yield Lost(self._onset_s, decided_s, baseline.posterior.topology, alarm, strays)

    def _adopt(
        self, baseline: Baseline, finding: Finding, steady: Mask, residual: Residual
    ) -> Iterator[Outcome]:
        """Applies the best hypothesis: a small gain drift, a suspect sensor, or a changed network."""
        count, best = self.limits.verdict_frames, finding.explanations[0]
        least = _LEAST_GAIN_JUMP * (10 if self.doubted else 1)
        if best.cause is Cause.VOLTAGE_GAIN and abs(best.amount) < least:
            wandered = baseline.posterior.with_gains_loosened(least)
            self._baseline = baseline.changed_to(wandered, self._held[:count][steady], residual)
            yield from self._clear(count, steady)
        elif best.cause in SENSOR_CAUSES:
            for own in best.by_device():
                self._suspects.setdefault(own.buses[0], Suspect(replace(finding, explanations=(own,))))
            self._update_ignored()
            self._drop(count)
            self._unchecked = 0
        elif best.posterior:
            self._baseline = baseline.changed_to(best.posterior, self._held[:count][steady], residual)
            self._recent, self._unchecked, self._tolerated = self._recent[:0], 0, 0.0
            yield finding
            if baseline.unsettled_on and self._is_guess(finding.explanations):
                self.doubted = frozenset(range(len(finding.before.layout.buses)))
            yield from self._clear(count, steady)
