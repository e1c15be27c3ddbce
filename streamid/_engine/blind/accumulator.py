"""From cleared frames to the moments of the window."""

from __future__ import annotations

from itertools import pairwise

from streamid._core.arrays import Complexes, Reals
from streamid._core.frames import Terminal
from streamid._core.settings import Memory, Settings
from streamid._detection.drift.mean_shift import has_shifted
from streamid._detection.unmetered.step_outliers import StepOutliers
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._measurement.moments.blocks import Averager, Blocks
from streamid._measurement.moments.sample import Sample
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.moments.window import Forgetting, Window

_DAY_S = 86400.0


class Accumulator:
    """`frames` counts all that have come in, and `sample` holds some blocks if `samples` are wanted."""

    def __init__(
        self, terminals: tuple[Terminal, ...], settings: Settings, period_s: float, samples: bool
    ) -> None:
        self._channels, self._settings, self._period_s = 2 * len(terminals), settings, period_s
        self._averager = Averager(len(terminals), period_s, all(terminal.angles for terminal in terminals))
        self._memory, self._step_outliers = self._new_memory(), StepOutliers()
        self.sample = Sample(self._channels, self.window_frames) if samples else None
        self.frames, self._unwatched = 0, False

    @property
    def window_frames(self) -> float:
        return (self._settings.window_s or _DAY_S * (30 if self._period_s >= 1 else 1)) / self._period_s

    @property
    def moments(self) -> Moments:
        return self._memory.moments

    def _new_memory(self) -> Window | Forgetting:
        kind = Window if self._settings.memory is Memory.WINDOW else Forgetting
        return kind(self._channels, self.window_frames)

    def configure(self, settings: Settings, samples: bool) -> None:
        """Goes on from the same moments under other settings."""
        old, moments, self._settings = self._settings, self.moments, settings
        if (old.memory, old.window_s) != (settings.memory, settings.window_s):
            self._memory = self._new_memory()
            self._memory.start_from(moments.faded(min(1, self.window_frames / max(moments.frames, 1))))
        self.sample = (self.sample or Sample(self._channels, self.window_frames)) if samples else None

    def start_from(self, moments: Moments) -> None:
        self._memory.start_from(moments)
        self._averager.line_up(moments.mean[moments.size :])
        self.frames = int(moments.frames)

    def add(self, time_s: Reals, z: Complexes, watched: bool) -> None:
        """Frames that were not `watched` may hold spikes."""
        self._averager.add(time_s, z)
        self.frames += len(z)
        self._unwatched |= not watched

    def take_unfolded(self, other: Accumulator) -> None:
        """Goes on with the frames that have come to another since its last fold."""
        for time_s, z in other._averager.waiting:
            self.add(time_s, z, watched=not other._unwatched)

    def take(self) -> Blocks:
        """The blocks of the frames that have come since the last call."""
        blocks = self._averager.take(despike=self._unwatched)
        self._unwatched = bool(self._averager.waiting)
        return blocks

    def fold(self, blocks: Blocks, steady: Fit | None, inexact: ImpedanceRegression | None) -> Moments:
        """Moves blocks into the window, and gives what they added to it.

        There is a gap where their mean has left the `steady` fit, or a step defies the `inexact` regression.
        """
        if self.sample:
            self.sample.add(blocks)
        outliers = self._step_outliers.among(blocks, self.moments, inexact) if inexact else []
        if not outliers:
            return self._remember(blocks, steady, after_outlier=False)
        blocks.has_step[outliers] = False
        added = Moments.empty(self._channels)
        for piece, (start, stop) in enumerate(pairwise([0, *outliers, len(blocks)])):
            added += self._remember(blocks[start:stop], steady, after_outlier=piece > 0)
        return added

    def _remember(self, blocks: Blocks, steady: Fit | None, after_outlier: bool) -> Moments:
        moments = added = Moments.of(blocks)
        if after_outlier or (steady and has_shifted(steady, self.moments, moments)):
            gap = Moments.gap(self._channels, not blocks.has_parts)
            self._memory.add_gap(gap)
            added = gap + moments
        self._memory.add(blocks, moments)
        return added
