"""What has been learned of a grid with records, and how new blocks of frames add to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Indices, Mask, Reals
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.fitting.fisher_scoring import JointFit
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.fitting.step_model import StepModel
from streamid._estimation.records.tap_tracking import at_taps, held_positions, referral
from streamid._measurement.moments.block_means import BlockMeans

FIRST_STEPS = 30
# Until there are so many blocks they are all kept, and sorted anew by each better model.
_YOUNG_BLOCKS = 160
# The corrections are fitted again when the steps have grown by this factor, or by this many.
_GROWTH, _MOST_UNFITTED = 1.9, 1200
_FIRST_SCORING_STEPS, _SCORING_STEPS = 25, 6
_MEAN_BLOCKS = 64
FIRST_MEAN_BLOCKS = 4  # the taps are not yet followed, and may have moved in any more
# The power flow is linearised anew when the currents or the voltages have moved by these shares.
_CURRENTS_MOVED, _VOLTAGES_MOVED = 0.1, 0.01
# A step that needs more than this multiple of the usual noise power counts for that much less.
_OUTLIER = 5.0
# In a sag the voltages move by more than this, and loads no longer answer in proportion.
_SAG = 0.03


class TapStep(NamedTuple):
    time_s: float
    tap: int
    steps: int


@dataclass(frozen=True, eq=False)
class Stretch:
    """The steps since the switches or the channels last changed.

    The newest `blocks` are not yet in `scatter`.

    `unfitted` counts the steps since the corrections were fitted, and `fitted` those behind that fit.
    """

    blocks: BlockMeans
    scatter: Reals
    steps: float = 0.0
    unfitted: int = 0
    fitted: float = 0.0
    kept: float = 1.0  # the share of the earlier stretches' information that has not yet faded


@dataclass(frozen=True, eq=False)
class Learned:
    """`latest` is the newest mean reading, and `earlier` what the stretches before this one showed."""

    model: CorrectedModel
    latest: Reals
    stretch: Stretch
    earlier: Evidence

    @classmethod
    def starting_from(cls, model: CorrectedModel, period_s: float) -> Learned:
        """With a new stretch. What the model's last fit showed is kept."""
        width = len(model.reading)
        stretch = Stretch(BlockMeans.none(width, period_s), np.zeros((width, width)))
        return cls(model, model.reading, stretch, model.evidence)

    @property
    def period_s(self) -> float:
        return self.stretch.blocks.period_s

    def reverted(self) -> Learned:
        """The state without this stretch's data, which were fitted under wrong switch states or wiring."""
        model = self.model
        if self.earlier is not model.evidence:
            model = replace(
                model, evidence=self.earlier, at=model.at.moved_to(model.at.point, self.earlier.u)
            )
        return Learned.starting_from(model, self.period_s)

    def with_blocks(self, new: BlockMeans, window_steps: float, last: bool) -> tuple[Learned, list[TapStep]]:
        """Follows the taps, adds the steps, finds the loads, and fits again if that is due or the `last`
        time.
        """
        old, blocks = self.stretch, self.stretch.blocks + new
        positions, tracked = self._tap_positions(blocks)
        stretch = replace(old, blocks=blocks, unfitted=old.unfitted + len(new))
        if not (len(positions) and (len(new) or (last and old.unfitted))):
            return replace(self, stretch=stretch), []
        kept = float(np.exp(-len(new) / window_steps))
        edges = [0, *(1 + np.flatnonzero(np.diff(positions, axis=0).any(axis=1))).tolist(), len(positions)]
        end = at_taps(self.model.step_model, positions[-1])
        scatter, steps = self._with_steps(blocks, positions, edges, end, kept)
        if old.steps or len(blocks) >= _YOUNG_BLOCKS:
            stretch = replace(stretch, blocks=blocks[edges[-1] - 1 :], scatter=scatter, steps=steps)
        since = max(edges[-2] + (0 < edges[-2] < edges[-1] - 1), edges[-1] - self._mean_blocks(new))
        model, latest = self.model, blocks.readings[since : edges[-1]].mean(axis=0)
        due = (
            steps >= _GROWTH * old.fitted or stretch.unfitted >= min(_MOST_UNFITTED, window_steps / 2) or last
        )
        due = steps >= FIRST_STEPS and (due or not model.evidence.converged)
        if due or positions[-1].any() or (tracked != model.tracked).any() or self._has_moved(latest):
            model = replace(model, tracked=tracked).explaining(latest, end.directions.at)
        learned = Learned(model, latest, replace(stretch, kept=old.kept * kept), self.earlier)
        return learned._fitted(scatter, steps) if due else learned, self._news(blocks, positions)

    def _mean_blocks(self, new: BlockMeans) -> int:
        return min(max(len(new), 1), _MEAN_BLOCKS) if self.model.evidence.steps else FIRST_MEAN_BLOCKS

    def _has_moved(self, latest: Reals) -> bool:
        at = self.model.at
        volts = at.is_voltage
        moved = (latest - self.model.reading) * at.per_part(
            np.append(at.channels.nominal_v, 1 / at.channels.nominal_v)
        )
        power_va = np.linalg.norm((at.magnitudes * np.tile(at.channels.nominal_v, 2))[: at.channels.size])
        return bool(
            np.linalg.norm(moved[~volts]) > _CURRENTS_MOVED * power_va
            or (np.abs(moved[volts]) > _VOLTAGES_MOVED).any()
        )

    def _tap_positions(self, blocks: BlockMeans) -> tuple[Indices, Mask]:
        """Against the present ones, for the blocks whose taps are decided; and which taps can be followed."""
        model = self.model
        if not (len(model.tracked) and model.evidence.steps and len(blocks)):
            return np.zeros((len(blocks), len(model.tracked)), int), model.tracked
        estimator, resolved = model.tap_estimator
        estimates = (blocks.readings - self.latest) @ estimator.T * resolved
        positions, decided = held_positions(blocks.time_s, estimates, blocks.period_s)
        return positions[:decided], resolved | (model.at.corrections.tap_steps == 0)

    def _news(self, blocks: BlockMeans, positions: Indices) -> list[TapStep]:
        """A young stretch's blocks are gone through again, so only what follows the last mean is news."""
        changes = np.diff(positions, axis=0, prepend=np.zeros_like(positions[:1]))
        known = max(np.flatnonzero(~positions[: len(self.stretch.blocks)].any(axis=1)), default=-1) + 1
        rows, taps = np.nonzero(changes[known:])
        moves = blocks.time_s[known + rows].tolist(), taps.tolist(), changes[known + rows, taps].tolist()
        return list(map(TapStep, *moves))

    def _with_steps(
        self, blocks: BlockMeans, positions: Indices, edges: list[int], end: StepModel, kept: float
    ) -> tuple[Reals, float]:
        """The scatter of all steps and their number, each referred to the taps at the `end`."""
        now, scatter, steps = self.model.step_model, kept * self.stretch.scatter, kept * self.stretch.steps
        if end is not now:
            turn = referral(now, end)
            scatter = turn @ scatter @ turn.T
        for start, stop in pairwise(edges):
            model = end if (positions[start] == positions[-1]).all() else at_taps(now, positions[start])
            own = self._weighted(blocks[start:stop].steps, model)
            own = own if model is end else own @ referral(model, end).T
            scatter, steps = scatter + own.T @ own, steps + len(own)
        return scatter, steps

    def _weighted(self, steps: Reals, model: StepModel) -> Reals:
        """Without sags and foreign steps, and with those that no movement explains scaled down."""
        at = self.model.at
        volts = at.is_voltage & at.per_part(np.abs(at.z) > at.magnitudes / 2)
        relative = steps[:, volts] / at.per_part(at.magnitudes)[volts]
        is_calm = (relative**2).sum(axis=1) < _SAG**2 * max(volts.sum() / 2, 1)
        steps = steps[is_calm & ~model.foreign_steps.among(steps)]
        if not (self.model.evidence.steps and len(steps)):
            return np.asarray(steps)
        unexplained = model.unexplained(steps)
        limit = _OUTLIER * max(1.0, float(np.median(unexplained)))
        return np.asarray(steps * np.sqrt(limit / np.maximum(unexplained, limit))[:, None])

    def _fitted(self, scatter: Reals, steps: float) -> Learned:
        model, before = self.model, self.model.evidence.steps
        of_steps = StepFit(model.step_model, scatter, steps)
        start = JointFit(
            of_steps,
            replace(model.mean, corrections=None),
            self.earlier.of_steps.faded(self.stretch.kept * of_steps.room),
        )
        fit, information, mean_root, converged = start.converged(
            _SCORING_STEPS if before else _FIRST_SCORING_STEPS
        )
        evidence = Evidence(
            fit.u, information, mean_root, before + self.stretch.unfitted, fit.steps.misfit, converged
        )
        model = replace(model, at=fit.mean.at, variances=fit.steps.model.variances, evidence=evidence)
        return replace(self, model=model, stretch=replace(self.stretch, unfitted=0, fitted=steps))
