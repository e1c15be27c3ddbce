"""The corrected records at one operating point, from which alarms and published models are made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.fitting.fisher_scoring import prior_precision
from streamid._estimation.records.fitting.state_estimation import MeanFit, first_point
from streamid._estimation.records.fitting.step_model import StepModel, Variances
from streamid._estimation.records.gaussian import Information, Normal, Whitener
from streamid._estimation.records.tap_tracking import tap_estimator
from streamid._estimation.records.unknowns.corrections import Corrections
from streamid._estimation.records.unknowns.linearisation import Linearisation

_BEYOND_TAPS_PU = 0.25  # more than a regulator's whole range: a meter has lost its supply or got it back


@dataclass(frozen=True, eq=False)
class Evidence:
    """The last fit's corrections `u`, with the information about them in the data.

    `of_steps` is the information from all steps between blocks, and `mean_root` a square root of that from
    one mean reading.
    """

    u: Reals
    of_steps: Information
    mean_root: Reals
    steps: float = 0.0  # under all states of the switches
    misfit: float = 1.0
    converged: bool = False

    def renamed(self, old: tuple[str, ...], new: tuple[str, ...]) -> Evidence:
        """The evidence for the unknowns `new` in place of `old`. Those that are dropped are marginalised."""
        if old == new:
            return self
        place = {name: k for k, name in enumerate(old)}
        source = np.array([place.get(name, len(old)) for name in new])
        kept = self.of_steps.loosened(np.eye(len(old))[:, np.setdiff1d(np.arange(len(old)), source)])
        information = Information(np.vstack([kept.root, np.zeros(kept.root.shape[1])])[source], kept.target)
        return replace(
            self,
            u=np.append(self.u, 0)[source],
            of_steps=information,
            mean_root=np.zeros((len(new), 0)),
            converged=False,
        )

    def joined(self, other: Information) -> Evidence:
        """The evidence combined with other meters' information about the same unknowns."""
        own = self.of_steps
        both = Information(np.hstack([own.root, other.root]), np.append(own.target, other.target))
        spread = replace(self, of_steps=both).posterior.spread
        return replace(self, u=self.u - spread @ (spread.T @ other.gradient(self.u)), of_steps=both)

    @cached_property
    def without_mean(self) -> Normal:
        return self.of_steps.posterior(prior_precision(self.u))

    @cached_property
    def posterior(self) -> Normal:
        root = np.hstack([self.of_steps.root, self.mean_root])
        return Normal(self.u, Whitener.of(root @ root.T + np.diag(prior_precision(self.u))).matrix.T)

    @cached_property
    def deviations(self) -> Reals:
        """Of each correction. Unlike the `posterior`, they are small enough to keep."""
        return np.asarray(np.linalg.norm(self.posterior.spread, axis=1))


@dataclass(frozen=True, eq=False)
class CorrectedModel:
    """A network linearised `at` the loads that explain the mean `reading`.

    `tracked` marks the taps whose position is estimated in every block.
    """

    at: Linearisation
    reading: Reals
    tracked: Mask
    variances: Variances
    evidence: Evidence

    @classmethod
    def starting(
        cls,
        corrections: Corrections,
        closed: Mask,
        used: Mask,
        reading: Reals,
        earlier: CorrectedModel | None,
    ) -> CorrectedModel:
        """A first model, with loads estimated from `reading` and whatever still applies of `earlier`."""
        moved: Reals
        nothing, taps = Information.none(corrections.size), len(corrections.taps)
        evidence, moved = Evidence(np.zeros(corrections.size), nothing, nothing.root), np.zeros(taps)
        variances, tracked = None, np.ones(taps, bool)
        if earlier and earlier.at.corrections is corrections:
            evidence, moved = earlier.evidence, earlier.at.point.moved
            variances, tracked = earlier.variances if evidence.steps else None, earlier.tracked
        elif earlier:
            old = earlier.at.corrections
            evidence = earlier.evidence.renamed(old.names, corrections.names)
            steps = {
                old.names[tap.unknown]: steps
                for tap, steps in zip(old.taps, earlier.at.point.moved, strict=True)
            }
            if old.channels.terminals == corrections.channels.terminals and evidence.steps:
                variances, tracked = earlier.variances, earlier.tracked if len(old.taps) == taps else tracked
            moved = np.array([steps.get(corrections.names[tap.unknown], 0.0) for tap in corrections.taps])
        at = first_point(corrections, evidence.u, closed, moved, reading, used)
        at = MeanFit.of(at, reading, np.zeros(len(reading)), tracked, evidence.without_mean).converged().at
        return cls(at, reading, tracked, StepModel.first(at, variances).variances, evidence)

    @cached_property
    def step_model(self) -> StepModel:
        return StepModel.of(self.at, self.variances)

    def mean_fit(self, at: Linearisation, reading: Reals) -> MeanFit:
        """The state estimate for any point and reading, with this model's corrections and noise."""
        noise = at.per_part(self.variances.noise_shares * self.variances.full_scale**2) / 2
        return MeanFit.of(at, reading, noise, self.tracked, self.evidence.without_mean)

    @cached_property
    def mean(self) -> MeanFit:
        return self.mean_fit(self.at, self.reading)

    @cached_property
    def tap_estimator(self) -> tuple[Reals, Mask]:
        return tap_estimator(self.step_model, self.mean)

    def explaining(self, reading: Reals, start: Linearisation | None = None) -> CorrectedModel:
        """With the loads estimated anew."""
        return replace(self, at=self.mean_fit(start or self.at, reading).converged().at, reading=reading)

    def tap_steps_to(self, reading: Reals) -> Reals:
        """The whole steps that the resolved taps have made since the model's own reading."""
        moved_pu = (np.abs(reading - self.reading) / self.at.per_part(self.at.magnitudes))[self.at.is_voltage]
        if not (len(self.tracked) and self.evidence.steps) or (moved_pu > _BEYOND_TAPS_PU).any():
            return np.zeros(len(self.tracked))
        estimator, resolved = self.tap_estimator
        return np.asarray(np.round(estimator @ (reading - self.reading)) * resolved)

    def at_taps_of(self, reading: Reals) -> Linearisation:
        steps, point = self.tap_steps_to(reading), self.at.point
        return self.at.moved_to(replace(point, moved=point.moved + steps)) if steps.any() else self.at

    def following(self, reading: Reals) -> CorrectedModel:
        """With the taps and the loads estimated anew."""
        return self.explaining(reading, self.at_taps_of(reading))

    def of_parts(self, used: Mask) -> CorrectedModel:
        return self.reconfigured(
            replace(self.at, used=used), self.at.as_phasors(self.reading).view(float)[used]
        )

    def reconfigured(self, at: Linearisation, reading: Reals) -> CorrectedModel:
        """Under other switch states or with other channels."""
        return replace(
            self,
            at=at,
            reading=reading,
            variances=StepModel.first(at, self.variances if self.evidence.steps else None).variances,
        )
