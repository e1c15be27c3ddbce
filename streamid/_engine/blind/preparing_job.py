"""A fit that also does as much of the detector's work on the new model as needs no frames."""

from __future__ import annotations

from dataclasses import dataclass

from streamid._engine.blind.blind_job import BlindJob, Fitted
from streamid._estimation.likelihood.posterior import Posterior


@dataclass(frozen=True)
class PreparingJob(BlindJob):
    """It only fills caches, so that the thread that watches the frames need not. No result depends on it.

    `watching` is the detector's own posterior, with which it goes on if the fit gives no better one.
    """

    watching: Posterior | None = None

    def __call__(self) -> Fitted:
        fitted = super().__call__()
        for learnt in filter(None, (fitted.current, fitted.successor)):
            if learnt.posterior:
                _ = learnt.posterior.after_wander
        own = fitted.current
        if self.watching and own and not own.inexact and (own.unsettled or not own.posterior):
            _ = self.watching.after_wander
        return fitted
