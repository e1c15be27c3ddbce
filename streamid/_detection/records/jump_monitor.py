"""Finds the jumps in a stream of frames, and keeps frames from the learner until they are cleared.

    QUIET      a jump passes the threshold          -> GATHERING
    GATHERING  the filter has settled: ordinary     -> QUIET
                                       switching    -> QUIET, under the new state
                                       anything else -> HOLDING, with the readings from before the jump kept
    HOLDING    judged anew at intervals, until it is over, explained, or has lasted too long -> QUIET

The same frames give the same outcomes however they are batched.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import MISSING
from streamid._detection.records.jump import LIVE_PU, Jump
from streamid._detection.records.jump_verdict import Kind, Trial, Verdict
from streamid._detection.records.load_steps import LoadSteps
from streamid._detection.records.switching_scores import Outcome
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.scratch import drop_scratch
from streamid._estimation.records.states.operations import Repertoire, Signatures, Switching
from streamid._measurement.moments.blocks import BLOCK_S
from streamid._network.switch_states import SwitchStates

_TRIGGER_CHANCE, _TRIGGER_ALLOWANCE = 1e-4, 1.2
# The margin over the ordinary causes at 0.1 false alarms a year. It is that of a step 2.5 times the size of
# the largest load that could have made it.
MARGIN, _USUAL_FALSE_ALARMS = 4.5, 0.1
_SCAN_ROWS = 256
_UNSTEADY_SHARE = 0.15
# How long each kind of verdict must persist before it is accepted, or its new level is taken as normal.
_HOLD_S = {Kind.DEVICE: 0.5, Kind.NO_SUPPLY: 1.0, Kind.UNEXPLAINED: 2.0, Kind.SAG: 3.0}
_MAY_HIDE_A_SWITCHING = (Kind.POSSIBLE_SWITCHING, Kind.SAG, Kind.UNEXPLAINED, Kind.NO_SUPPLY)
_LONGEST_GAP_S, _INRUSH_S, _LONGEST_START_S = 1.0, 5.0, 15.0


@dataclass(frozen=True)
class Windows:
    """In frames. A jump is the mean of the newest `recent` less that of `before` frames `gap` earlier.

    A PMU's filter spreads a step over up to nine frames at 50 a second. So the verdict comes `wait` frames
    after the first sign, and is on the newest `after` of them.
    """

    period_s: float

    def _frames(self, seconds: float) -> int:
        return max(round(seconds / self.period_s), 1)

    @cached_property
    def recent(self) -> int:
        return self._frames(0.06)

    @cached_property
    def before(self) -> int:
        return self._frames(0.1)

    @cached_property
    def gap(self) -> int:
        return self._frames(0.14)

    @cached_property
    def after(self) -> int:
        return self._frames(0.08)

    @cached_property
    def wait(self) -> int:
        return max(int(0.24 / self.period_s + 1e-6), 1)

    @property
    def noise(self) -> float:
        """Of a jump, over that of a step between blocks."""
        return max(BLOCK_S / self.period_s, 1) / self.after

    def movement(self, frames: int) -> float:
        """Of the loads over so many frames, over that between blocks."""
        return max(frames * self.period_s / max(BLOCK_S, self.period_s), 1)


def _running_means(parts: Reals, count: int) -> Reals:
    """Of each row from the `count`th on, with those before it. Each is summed in one order."""
    return reduce(np.add, (parts[count - 1 - k : len(parts) - k] for k in range(count))) / count


@dataclass(frozen=True, eq=False)
class View:
    """A model of some channels under some switch states, with all that judging a jump needs of it."""

    model: CorrectedModel
    repertoire: Repertoire
    windows: Windows
    known: Signatures | None = None  # the learner's, which only save work

    @cached_property
    def signatures(self) -> Signatures:
        if self.known and self.known.at is self.model.at:
            return self.known
        return Signatures(self.model.at, self.repertoire)

    @cached_property
    def loads(self) -> LoadSteps:
        return LoadSteps.of(self.model.at)

    @cached_property
    def trigger(self) -> Reals:
        steps = self.model.step_model
        return self.model.at.regressors.whitener(
            steps.covariance + np.diag(1.2 * self.windows.noise * steps.noise)
        ).matrix

    @cached_property
    def threshold(self) -> float:
        freedom = len(self.model.at.regressors.remainder)
        return _TRIGGER_ALLOWANCE * 2 * float(gammainccinv(freedom / 2, _TRIGGER_CHANCE))

    @cached_property
    def _narrowed(self) -> dict[bytes, View]:
        return {}

    def of_parts(self, used: Mask) -> View:
        if used.tobytes() == self.model.at.used.tobytes():
            return self
        if used.tobytes() not in self._narrowed:
            self._narrowed.clear()
            self._narrowed[used.tobytes()] = replace(self, model=self.model.of_parts(used))
        return self._narrowed[used.tobytes()]


class Cleared(NamedTuple):
    time_s: Reals
    z: Complexes


class Finding(NamedTuple):
    """`z` (2n,) is the mean of the newest frames."""

    onset_s: float
    decided_s: float
    verdict: Verdict
    z: Complexes


class Unwatched(NamedTuple):
    """A switching could have passed unseen up to this time."""

    until_s: float


@dataclass(frozen=True, eq=False)
class Suspicion:
    """The frames `before` a jump that began at `onset_s`, and the `frames` that have come since."""

    onset_s: float
    before: Complexes
    frames: int
    due: int
    judged: bool = False


@dataclass(frozen=True, eq=False)
class Deferred:
    """A capacitor's `switching`, if the readings stay `change` (2n,) away from `before`."""

    onset_s: float
    switching: Switching
    before: Complexes
    change: Complexes


def _mean(z: Complexes) -> Complexes:
    """Of frames, with NaN for a channel that most of them lack.

    The others are averaged over the same frames.
    """
    present = np.isfinite(z.view(float))
    read = present.sum(axis=0) * 2 > len(z)
    whole = present[:, read].all(axis=1)
    read = read if whole.any() else present[-1]
    return np.where(read, z.view(float)[whole if whole.any() else slice(-1, None)].mean(axis=0), np.nan).view(
        complex
    )


@dataclass(eq=False)
class JumpMonitor:
    """`z` (rows, 2n) are the newest frames, of which the first `cleared` have gone to the learner.

    `usual` (2n,) is a mean from some seconds ago, and `restored` the time and the legs' powers of the load
    that last got its supply back. The model is watched with the `watched` (4n,) parts.
    """

    windows: Windows
    time_s: Reals
    z: Complexes
    cleared: int = 0
    model: CorrectedModel | None = None
    states: SwitchStates = field(default_factory=dict)
    watched: Mask | None = None
    usual: Complexes | None = None
    suspicion: Suspicion | None = None
    deferred: Deferred | None = None
    restored: tuple[float, Reals] | None = None
    has_supply: bool = True
    peak: float = 0.0
    _view: View | None = None

    @classmethod
    def of(cls, terminals: int, period_s: float) -> JumpMonitor:
        return cls(Windows(period_s), np.empty(0), np.empty((0, 2 * terminals), complex))

    @property
    def view(self) -> View | None:
        if self.model is not None and self.watched is not None and self._view is None:
            self._view = View(self.model, Repertoire.of(self.model.at, self.states), self.windows)
        return None if self._view is None or self.watched is None else self._view.of_parts(self.watched)

    def arm(
        self,
        model: CorrectedModel,
        states: SwitchStates,
        watched: Mask,
        usual: Complexes | None,
        known: Signatures | None = None,
    ) -> None:
        old = self._view
        if old and old.model.at.corrections is model.at.corrections and states == self.states:
            self._view = old if old.model is model else View(model, old.repertoire, self.windows)
        else:
            self._view, self.deferred = None, self.deferred if states == self.states else None
        is_new = self._view is None or self._view.known is not known
        if is_new and known and known.at is model.at and known.repertoire.states == states:
            self._view = View(model, known.repertoire, self.windows, known)
        self.model, self.states, self.watched, self.usual = model, states, watched, usual

    def disarm(self) -> None:
        self.model = self.watched = self.suspicion = self.deferred = self.restored = self._view = None

    def forget_frames(self) -> None:
        """Those from before a correction of the readings cannot be held against those after it."""
        self._restart(0)
        self.deferred = None

    @property
    def recent(self) -> Complexes:
        return _mean(self.z) if len(self.z) else np.full(self.z.shape[1], MISSING)

    def release(self) -> Iterator[Cleared]:
        if self.suspicion is None:
            yield from self._clear(len(self.z))

    def watch(
        self, time_s: Reals, z: Complexes, false_alarms_per_year: float
    ) -> tuple[int, list[Cleared | Finding | Unwatched]]:
        """Takes frames up to the first finding, and says how many. A missing reading is NaN."""
        margin = MARGIN + math.log(_USUAL_FALSE_ALARMS / false_alarms_per_year) / 4
        outcomes: list[Cleared | Finding | Unwatched] = []
        if not len(time_s):
            return 0, outcomes
        steps = time_s - np.concatenate([self.time_s[-1:] if len(self.time_s) else time_s[:1], time_s[:-1]])
        gaps = ((steps < 0) | (steps > max(_LONGEST_GAP_S, 3 * self.windows.period_s))).nonzero()[0].tolist()
        taken = 0
        while taken < len(time_s) and not (outcomes and isinstance(outcomes[-1], Finding)):
            if gaps and gaps[0] == taken:
                outcomes += [*self.release(), Unwatched(float(time_s[gaps.pop(0)]))]
                self.forget_frames()
            stop = min(gaps[0] if gaps else len(time_s), taken + self._room(time_s[taken:]))
            count = self._take(time_s[taken:stop], z[taken:stop])
            outcomes += self._after_frames(margin)
            taken += count
        return taken, outcomes

    def _room(self, time_s: Reals) -> int:
        """The frames that may be taken before anything is due."""
        if self.suspicion:
            return self.suspicion.due - self.suspicion.frames
        if self.deferred:
            return min(int(np.searchsorted(time_s, self.deferred.onset_s + _LONGEST_START_S)) + 1, _SCAN_ROWS)
        return _SCAN_ROWS if self.model else len(time_s)

    def _take(self, time_s: Reals, z: Complexes) -> int:
        """Up to the first frame that passes the threshold."""
        windows, old = self.windows, len(self.z)
        self.time_s, self.z = np.concatenate([self.time_s, time_s]), np.concatenate([self.z, z])
        if self.suspicion:
            self.suspicion = replace(self.suspicion, frames=self.suspicion.frames + len(z))
            return len(z)
        first = max(old, windows.after + windows.recent - 1)
        if (view := self.view) is None or first >= len(self.z):
            return len(z)
        parts, lag = self.z.view(float), windows.recent + windows.gap
        # After a restart the frames from before are fewer, and the first stands in for those that lack.
        ends = np.maximum(np.arange(first - lag, len(parts) - lag), windows.after - 1)
        earliest = np.maximum(np.arange(ends[0] + 1 - windows.before, ends[-1] + 1), 0)
        earlier = _running_means(parts.take(earliest, axis=0), windows.before).take(ends - ends[0], axis=0)
        recent = _running_means(parts[first + 1 - windows.recent :], windows.recent)
        jumps = (recent - earlier).compress(view.model.at.used, axis=1)
        whitened = np.where(np.isfinite(jumps), jumps, 0) @ view.trigger.T
        statistic = np.vecdot(whitened, whitened).tolist()
        if (peak := max(statistic)) > view.threshold:
            passing, peak = next(one for one in enumerate(statistic) if one[1] > view.threshold)
            last, end = first + passing, int(ends[passing])
            self.time_s, self.z = self.time_s[: last + 1], self.z[: last + 1]
            self.suspicion = Suspicion(
                float(self.time_s[last]), self.z[max(end + 1 - windows.before, 0) : end + 1], 0, windows.wait
            )
        self.peak = max(self.peak, min(peak, 1e30))
        return len(self.z) - old

    def _clear(self, count: int) -> Iterator[Cleared]:
        if count > self.cleared:
            if self.has_supply:
                yield Cleared(self.time_s[self.cleared : count], self.z[self.cleared : count])
            self.cleared = count

    def _keep(self, count: int) -> None:
        dropped = max(len(self.z) - count, 0)
        self.time_s, self.z, self.cleared = (
            self.time_s[dropped:],
            self.z[dropped:],
            max(self.cleared - dropped, 0),
        )

    def _restart(self, kept: int) -> None:
        """With the newest frames as the level that the next jump starts from."""
        self._keep(kept)
        self.suspicion = None

    def _after_frames(self, margin: float) -> Iterator[Cleared | Finding | Unwatched]:
        windows, suspicion = self.windows, self.suspicion
        if suspicion is None or not suspicion.frames:
            yield from self._clear(len(self.z) - (windows.recent + windows.gap) * (self.model is not None))
            self._keep(windows.recent + windows.gap + windows.before)
            if (
                suspicion is None
                and self.deferred
                and self.time_s[-1] >= self.deferred.onset_s + _LONGEST_START_S
            ):
                yield from self._confirm(self.deferred, margin)
        elif suspicion.frames >= suspicion.due:
            yield from self._decide(suspicion, margin)

    def _trial(self, before: Complexes, after: Complexes, frames: int, margin: float) -> Trial | None:
        view, size = self.view, len(before) // 2
        if view is None:
            return None
        had, has = (np.isfinite(z.view(float)) & view.model.at.used for z in (before, after))
        if not (had & has)[2 * size :].any():
            return None
        returned = (np.isnan(before) & (np.abs(after) > LIVE_PU * view.model.at.magnitudes))[size:]
        silent = (had & ~has)[2 * size :: 2]
        view = (self._view or view).of_parts(had & has)
        before, after = (np.where(had & has, z.view(float), 0).view(complex) for z in (before, after))
        jump = Jump(view.model, before, after, self.windows.movement(frames), self.windows.noise)
        # That takes many power flows, so it is done once for each jump.
        exhaustive = self.suspicion is not None and not self.suspicion.judged
        recovering = self.restored and self.time_s[-1] < self.restored[0] + _INRUSH_S
        restored_va = self.restored[1] if self.restored and recovering else None
        return Trial(jump, view.signatures, view.loads, margin, restored_va, silent, returned, exhaustive)

    def _is_steady(self, before: Complexes) -> bool:
        view, count = self.view, self.windows.after
        if view is None or count < 2:
            return True
        half = count // 2
        late, middle = _mean(self.z[-half:]), _mean(self.z[-count - 1 : -half - 1])
        moved, moved_earlier, jumped = (
            np.nan_to_num((late - z).view(float)[view.model.at.used]) @ view.trigger.T
            for z in (middle, _mean(self.z[-count - 1 - half : -count - 1]), before)
        )
        # A second step may have come during the wait, and its ramp must be over before the last frames begin.
        # That shows as a bend, which an inrush's decay does not. A bend has twice the noise of a move.
        bend = moved_earlier - 2 * (count + 1) / (count + 2) * moved
        noise, share = 1.5 * view.threshold, _UNSTEADY_SHARE**2 * (jumped @ jumped)
        return bool(moved @ moved < max(noise, share) and bend @ bend < max(2 * noise, share))

    def _decide(self, suspicion: Suspicion, margin: float) -> Iterator[Cleared | Finding | Unwatched]:
        windows, now_s = self.windows, float(self.time_s[-1])
        before, after = _mean(suspicion.before), _mean(self.z[-windows.after :])
        if suspicion.frames < 2 * windows.wait and not self._is_steady(before):
            self.suspicion = replace(suspicion, due=suspicion.frames + 1)
            return
        verdict = self._verdict(before, after, suspicion.frames + windows.gap, margin)
        if verdict.kind in _HOLD_S and now_s - suspicion.onset_s < _HOLD_S[verdict.kind]:
            self.suspicion = replace(suspicion, due=suspicion.frames + windows.wait, judged=True)
            self._keep(windows.after + 2)
            return
        if verdict.kind is Kind.CAPACITOR_OR_MOTOR:
            self._defer(suspicion.onset_s, verdict.outcomes[0], before, after)
        elif self.deferred and self._share(self.deferred, after) < 0.5:
            self.deferred = None
        if verdict.kind in (Kind.ORDINARY, Kind.CAPACITOR_OR_MOTOR):
            yield from self._clear(len(self.z))
        self._restart(windows.after)
        if self.model:
            drop_scratch(self.model)
        if verdict.kind in _MAY_HIDE_A_SWITCHING or not self.has_supply:
            yield Unwatched(now_s)
        if verdict.kind is Kind.SWITCHING:
            self._adopt(verdict.outcomes[0], after, now_s)
        changed = self.has_supply == (verdict.kind is Kind.NO_SUPPLY)
        self.has_supply = verdict.kind is not Kind.NO_SUPPLY
        if changed or verdict.kind in (Kind.SWITCHING, Kind.DEVICE, Kind.UNEXPLAINED):
            yield Finding(suspicion.onset_s, now_s, verdict, after)

    def _verdict(self, before: Complexes, after: Complexes, frames: int, margin: float) -> Verdict:
        try:
            trial = self._trial(before, after, frames, margin)
            if trial and not self.has_supply:
                return Verdict(Kind.ORDINARY if trial.has_supply else Kind.NO_SUPPLY)
            return trial.verdict if trial else Verdict(Kind.ORDINARY)
        except NUMERICAL_FAILURES:
            return Verdict(Kind.UNEXPLAINED)

    def _adopt(self, outcome: Outcome, after: Complexes, now_s: float) -> None:
        assert self.model
        assert self.watched is not None
        if outcome.restored_va.any():
            self.restored = now_s, outcome.restored_va
        self.arm(outcome.model_after(self.model, after), outcome.states, self.watched, None)

    def _share(self, deferred: Deferred, z: Complexes) -> float:
        """How far readings have gone from those before a deferred jump towards those after it."""
        view = self.view
        assert view
        change, moved = (
            np.nan_to_num(x.view(float)[view.model.at.used]) @ view.trigger.T
            for x in (deferred.change, z - deferred.before)
        )
        return float(change @ moved / (change @ change + 1e-30))

    def _defer(self, onset_s: float, outcome: Outcome, before: Complexes, after: Complexes) -> None:
        deferred = Deferred(onset_s, outcome.switching, before, after - before)
        # The end of a motor's start looks like a bank that comes on, but it only brings back the usual level.
        self.deferred = (
            deferred if self.usual is not None and abs(self._share(deferred, self.usual)) < 0.4 else None
        )

    def _confirm(self, deferred: Deferred, margin: float) -> Iterator[Finding]:
        after, now_s, self.deferred = _mean(self.z[-self.windows.after :]), float(self.time_s[-1]), None
        if abs(self._share(deferred, after) - 1) < 0.4:
            verdict = self._verdict(deferred.before, deferred.before + deferred.change, 0, margin)
            if verdict.outcomes and verdict.outcomes[0].switching == deferred.switching:
                self._adopt(verdict.outcomes[0], after, now_s)
                yield Finding(deferred.onset_s, now_s, replace(verdict, kind=Kind.SWITCHING), after)
