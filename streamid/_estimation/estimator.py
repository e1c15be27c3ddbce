"""The default method's estimator for one grid. Each refresh continues from the previous estimate.

From the moments it runs the impedance regression, searches for the topology, fits the impedances by maximum
likelihood, and tests whether the result is ready. docs/methods.md explains the method.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.copying import shallow_copy
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.settings import Method, Settings
from streamid._core.wording import listed
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES, Data, Fit, class_deviation
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.model_selection import Search
from streamid._estimation.radial.junctions import Radial
from streamid._estimation.readiness import (
    MARGIN,
    Doubt,
    doubts_about,
    doubts_about_data,
    doubts_about_one_line,
)
from streamid._estimation.regression.equivalent import Equivalent
from streamid._estimation.regression.hidden_supply import below_hidden_supply, evidence_of_feeding
from streamid._estimation.regression.impedance_regression import ImpedanceRegression, regress_impedances
from streamid._estimation.regression.noise import Noise
from streamid._estimation.regression.partial_regression import SPARE_BLOCKS
from streamid._estimation.search.score_tests import ScoreTests
from streamid._measurement.moments.scatter import Moments

# Blocks per terminal from which the data's own noise estimate replaces an inherited one.
_BLOCKS_FOR_NOISE = 30
# The share of the noise that comes from the regression's own errors must be small before tests mean much.
_BLOCKS_FOR_TESTS = 3
# The values are held against the data at every refresh. The noise and the topology are examined again when
# this share of the data is new, after so many refreshes, or when the misfit has grown by this much.
_NEW_SHARE, _MOST_REFITS, _MISFIT_GROWTH = 0.15, 60, 0.02
# A tree from the regression has no cheap refit. Where a refresh brings only a few rows, it stands until this
# share of the data is new, which moves its values by about a seventh of their error bars.
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class Estimate:
    """The result of one refresh. Parts that the data cannot support are None.

    `doubts` lists the reasons why it is not ready.
    """

    moments: Moments
    regression: ImpedanceRegression | None = None
    score_tests: ScoreTests | None = None
    doubts: list[Doubt] = field(default_factory=list)
    inherited: bool = False
    radial: Radial | None = None
    refit: Fit | None = None  # to newer moments than the rest, which is as the last examination left it

    @property
    def fit(self) -> Fit | None:
        return self.refit or (self.score_tests.fit if self.score_tests else None)

    @property
    def ready(self) -> bool:
        return self.network is not None and not self.doubts

    @property
    def network(self) -> Equations | None:
        found = self.fit or self.radial
        return found.network if found else None

    @property
    def predictive(self) -> bool:
        """Whether the fit predicts the readings, even if its topology is not yet confirmed."""
        return self.score_tests is not None and not any(doubt.fundamental for doubt in self.doubts)

    @property
    def equivalent(self) -> Equivalent | None:
        return self.regression.equivalent if self.regression else None

    @property
    def own_moments(self) -> Moments:
        """Those of the equivalent terminals, if there are any, in place of the measured ones."""
        if not (equivalent := self.equivalent):
            return self.moments
        own = equivalent.moments(self.moments)
        return replace(own, mean=self.own_mean_and_variance[0])

    @property
    def own_mean_and_variance(self) -> tuple[Complexes, Reals]:
        """(2n,) each, as in `own_moments`."""
        if not (equivalent := self.equivalent):
            return self.moments.mean, self.moments.scatter.diagonal().real / self.moments.frames
        return equivalent.mean_and_variance(self.moments)

    def differs_only_in_moments(self, other: Estimate) -> bool:
        return all(part is vars(other)[name] for name, part in vars(self).items() if name != "moments")

    def with_shifts(self, network: Equations) -> Equations:
        """The network with each transformer's phase shift, which a fit of magnitudes does not estimate."""
        if not self.equivalent or (self.equivalent.shift == 1).all():
            return network
        level, shift = network.topology.level, self.equivalent.shift
        # A junction has the level of one of the meters.
        meter = np.abs(level[:, None] - level[: len(shift)]).argmin(axis=1)
        return Equations(replace(network.topology, level=level * shift[meter]), network.values)


@dataclass(frozen=True)
class Inheritance:
    """The prior from before a change: a posterior for each topology now possible, and the noise.

    The readings of `ignored` terminals are not to be used.
    """

    posteriors: tuple[Posterior, ...]
    noise: Noise
    ignored: Mask


def _too_little(moments: Moments, least_blocks: float = 0) -> list[Doubt]:
    needed = max(_BLOCKS_FOR_TESTS * moments.size + 2 * SPARE_BLOCKS, round(least_blocks))
    text = f"too little data: {moments.blocks:.0f} blocks of frames, and tests of lines need {needed}"
    return [Doubt(text, fundamental=True)] if moments.blocks < needed else []


class Estimator:
    """Turns moments into an estimate. It never raises for want of data, or for bad data."""

    _least_blocks = 0.0  # with fewer, the search failed on earlier moments of the same grid

    def __init__(
        self, terminals: tuple[Terminal, ...], settings: Settings, inheritance: Inheritance | None = None
    ):
        self._terminals, self._settings, self._inheritance = terminals, settings, inheritance
        self._search, self._least_blocks = Search(), 0.0
        self._last: Estimate | None = None
        self._examined_frames = self._refits = 0
        self._continued: tuple[Equations, ...] = ()  # where the last fit from each inherited posterior ended
        self._settled = inheritance.posteriors[0].topology.state if inheritance else frozenset[Edge]()

    def detached(self) -> Estimator:
        """An independent copy."""
        other = shallow_copy(self)
        other._search = shallow_copy(self._search)
        return other

    def resume_after(self, earlier: Estimator) -> None:
        """Defers the search until there are more data than an `earlier` estimator of the grid failed on."""
        self._least_blocks = max(earlier._least_blocks, earlier._search.blocks_for_another_try)

    def configure(self, settings: Settings) -> None:
        """Takes other settings; a fit that rested on the old ones is searched for anew."""
        if settings.accuracy_class != self._settings.accuracy_class:
            self._search = Search()
        self._settings, self._last = settings, self._last if settings == self._settings else None

    def refresh(self, moments: Moments, frames: int) -> Estimate:
        """The new estimate. `frames` counts all frames ever added, including those since forgotten."""
        refitted, new_share = None, (frames - self._examined_frames) / max(moments.frames, 1)
        if new_share < _NEW_SHARE and self._refits < _MOST_REFITS:
            refitted = self._refitted(moments, new_share)
        self._examined_frames, self._refits = (
            (self._examined_frames, self._refits + 1) if refitted else (frames, 0)
        )
        self._last = refitted or self._examined(moments)
        return self._last

    def _refitted(self, moments: Moments, new_share: float) -> Estimate | None:
        last = self._last
        trickles = new_share * moments.blocks < SPARE_BLOCKS * (self._refits + 1)
        if last and last.regression and not last.fit and trickles and new_share < _NEGLIGIBLE_SHARE:
            return replace(last, moments=moments)
        if not (last and last.fit and last.score_tests and last.predictive and last.regression):
            return None
        if self._settings.method is Method.IMPEDANCE or (last.inherited and not last.ready):
            return None
        with suppress(*NUMERICAL_FAILURES), np.errstate(over="raise", invalid="raise", divide="raise"):
            fit = last.fit.refitted(Data.of(moments, last.fit.data.noise))
            if fit is last.fit:
                return replace(last, moments=moments)
            if fit.misfit < last.score_tests.fit.misfit + _MISFIT_GROWTH:
                return replace(last, moments=moments, refit=fit)
        return None

    def _examined(self, moments: Moments) -> Estimate:
        regression, estimate = None, Estimate(moments)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                try:
                    regression = self._regression(moments)
                except UnsupportedError as error:
                    estimate = Estimate(moments, doubts=[Doubt(str(error), fundamental=True)])
                if self._inheritance and moments.frames:
                    alike = None if regression and regression.equivalent else regression
                    estimate = self._from_inheritance(self._inheritance, moments, alike)
                if regression and not estimate.ready:
                    own = self._from_own_data(regression, moments)
                    if own.ready or not estimate.predictive:
                        estimate = own
                    if own.ready:
                        self._inheritance = None
        except NUMERICAL_FAILURES as error:
            self._search, self._continued = Search(), ()
            text = f"the fit failed ({error}): look for channels that are constant, copies or out of range"
            estimate = Estimate(
                moments, regression, doubts=_too_little(moments) or [Doubt(text, fundamental=True)]
            )
        if estimate.ready and estimate.network:
            self._settled = estimate.network.topology.state
        return estimate

    def outgrow_inheritance(self) -> None:
        """Widens the inherited prior on the gains and the lines in service, as a window forgets old data."""
        if self._inheritance and len(self._inheritance.posteriors) == 1:
            posterior = self._inheritance.posteriors[0]
            if posterior.topology.supplied.all() and not self._inheritance.ignored.any():
                loose = posterior.with_gains_loosened(class_deviation(self._settings.accuracy_class))
                self._inheritance = replace(self._inheritance, posteriors=(loose.with_lines_loosened(1.0),))
                self._last, self._continued = None, ()

    def _regression(self, moments: Moments) -> ImpedanceRegression:
        if self._inheritance and self._inheritance.ignored.any():
            buses = listed(self._terminals[k].bus for k in np.flatnonzero(self._inheritance.ignored))
            raise UnsupportedError(f"the sensor at bus {buses} is faulty")
        return regress_impedances(self._terminals, moments, self._settings)

    def _from_inheritance(
        self, inheritance: Inheritance, moments: Moments, regression: ImpedanceRegression | None
    ) -> Estimate:
        noise = inheritance.noise.ignoring(inheritance.ignored)
        if regression and regression.exact and moments.blocks > _BLOCKS_FOR_NOISE * moments.size:
            noise = regression.noise
        data = Data.of(moments, noise)
        starts = self._continued or [posterior.network for posterior in inheritance.posteriors]
        fits = {
            posterior: Fit(start, data, posterior.prior).converged()
            for posterior, start in zip(inheritance.posteriors, starts, strict=True)
        }
        ranked = sorted(fits, key=lambda posterior: fits[posterior].cost)
        kept = [posterior for posterior in ranked if fits[posterior].cost < fits[ranked[0]].cost + 2 * MARGIN]
        self._continued = tuple(fits[posterior].network for posterior in kept)
        self._inheritance = replace(inheritance, posteriors=tuple(kept))
        score_tests = ScoreTests(fits[ranked[0]])
        settled = score_tests.fit.network.topology.state == self._settled
        doubts = doubts_about(score_tests, None, self._settings.accuracy_class, settled)
        if len(kept) > 1:
            states = [posterior.topology.state for posterior in kept]
            lines = sorted(frozenset.union(*states) - frozenset.intersection(*states))
            labels = listed(map(ranked[0].topology.label, lines))
            text = f"the last switching is not yet placed: line {labels} in doubt"
            doubts.insert(0, Doubt(text, frozenset(bus for line in lines for bus in line.buses)))
        return Estimate(moments, regression, score_tests, doubts, inherited=True)

    def _from_own_data(self, regression: ImpedanceRegression, moments: Moments) -> Estimate:
        feeding = (
            np.inf if self._settings.source or regression.exact else evidence_of_feeding(regression, moments)
        )
        rooted = below_hidden_supply(regression, moments) if feeding < -MARGIN else regression
        doubts = [*doubts_about_data(rooted), *_too_little(moments, self._least_blocks)]
        if doubts:
            self._search = Search()
            return Estimate(moments, regression, doubts=doubts)
        last = self._last and self._last.regression
        if last and last.layout.terminals != regression.layout.terminals:
            self._search = Search()
        found = self._search.again(rooted, moments, self._settings.accuracy_class, self._settled)
        doubts = found.doubts or list(doubts_about_one_line(rooted, moments))
        if abs(feeding) <= MARGIN:
            text = (
                f"bus {regression.layout.buses[regression.source]} is not yet shown to feed the others, and "
                "the supply may have no meter: set source if it does"
            )
            doubts = [*doubts, Doubt(text)]
        return Estimate(moments, regression, found.score_tests, doubts, radial=found.radial)
