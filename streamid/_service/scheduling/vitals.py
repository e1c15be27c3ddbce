"""A grid's figures, and how far its line has come, as they follow from its state."""

from __future__ import annotations

from statistics import median
from typing import NamedTuple

import numpy as np

from streamid._measurement.alignment.instants import DAY_S
from streamid._service.metrics.figures import figures_of
from streamid._service.metrics.progress import Progress, Stages
from streamid._service.metrics.watch_state import SLOW_STEP_S
from streamid._service.scheduling.grid_state import GridState

STALE_STEPS = 3
# Head ends deliver once a day, so after this a whole delivery is lacking.
STALE_METERS_S = 2 * DAY_S
# The stream time that the slowest fit, one with smart meters, is given.
LONGEST_ADOPTION_S = 60.0


class Vitals(NamedTuple):
    """The `engine_figures` are from its last step. A grid may have smart `meters_alone`, and no PMU."""

    state: GridState
    engine_figures: dict[str, float]
    meters_alone: bool
    stale_s: float

    @property
    def last_s(self) -> float | None:
        """The time of the newest frame, or on a grid of smart meters alone of the newest reading."""
        if self.meters_alone:
            return self.state.readings.newest_s
        return self.state.recent_s[-1] if self.state.recent_s else None

    @property
    def patience_s(self) -> float:
        """The silence after which the stream is stale. A slow meter is not stale between its readings."""
        if self.meters_alone:
            return max(self.stale_s, STALE_METERS_S)
        step_s = median(np.diff(self.state.recent_s).tolist()) if len(self.state.recent_s) > 1 else 0.0
        return max(self.stale_s, STALE_STEPS * step_s)

    @property
    def is_slow(self) -> bool:
        engine = self.state.engine
        if self.meters_alone:
            return True
        if engine.period_s is None:
            return engine.at_meters_pace and bool(self.state.recent_s)
        return engine.period_s > SLOW_STEP_S

    @property
    def figures(self) -> dict[str, float]:
        state = self.state
        return figures_of(
            state.tally,
            state.aligner.counts,
            self.engine_figures,
            state.model,
            self.last_s,
            state.stale,
            state.probation.held,
        )

    @property
    def stages(self) -> Stages:
        tally, counts, figures = self.state.tally, self.state.aligner.counts, self.engine_figures
        dropped = counts.late + counts.duplicate + counts.bad_time
        used = figures["frames"] - figures["skipped_frames"]
        # Meters alone may deliver days of readings that are older than their newest.
        frames = tally.records if self.meters_alone else self.last_s or 0.0
        return Stages(tally.rejected_records, tally.records, dropped, frames, used)

    def progress(self, timed: Progress, record_age_s: float, *, has_failed: bool) -> Progress:
        """Adds to what the stopwatch has `timed`."""
        state, last_s = self.state, self.last_s or 0.0
        interval_s = max(state.settings.refresh_s, state.engine.period_s or 0.0)
        limit_s = STALE_METERS_S if self.meters_alone else STALE_STEPS * interval_s + LONGEST_ADOPTION_S
        return timed._replace(
            unarmed="engine_failed" if has_failed else self._unarmed,
            stale=state.stale,
            stale_after_s=self.patience_s,
            overdue_s=state.aligner.released_s - last_s if state.engine.stalled else None,
            record_age_s=record_age_s,
            model_behind_s=max(last_s - state.model.time, 0.0) if state.model else 0.0,
            model_limit_s=limit_s,
        )

    @property
    def _unarmed(self) -> str | None:
        if self.engine_figures["armed"]:
            return "slow_meters" if self.is_slow else None
        return "relearning" if self.state.was_watched else "slow_meters" if self.is_slow else "learning"
