"""Which kind of network the data show, and when to search for it from nothing.

Where I = Y V holds among the readings, the likelihood decides between lines among the metered buses and a
tree with hidden junctions. With unmetered load or smart meters only the tree is sought.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.wording import listed
from streamid._estimation.goodness_of_fit import Allowance, fits
from streamid._estimation.likelihood.gauss_newton import Data, Fit
from streamid._estimation.likelihood.ratios import without_regulators
from streamid._estimation.likelihood.structure import Edge
from streamid._estimation.radial.grouping import HOPELESS, best_grouping
from streamid._estimation.radial.junctions import Radial
from streamid._estimation.readiness import MARGIN, Doubt, doubts_about
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.spanning_trees import voltage_distances
from streamid._estimation.search.local_search import (
    cold_search,
    inverse_start,
    is_exhausted,
    rank,
    refined,
    search,
    tree_start,
)
from streamid._estimation.search.score_tests import ScoreTests, penalty
from streamid._measurement.moments.scatter import Moments

_WARM_MOVES = 8
_GROWTH_BEFORE_COLD_SEARCH = 1.6
# Two minutes at the usual pace, and ten where nothing came near to fitting.
_REFRESHES_BEFORE_COLD_SEARCH, _REFRESHES_WHEN_HOPELESS = 12, 60
# A junction of three lines and a loop of three are the same to any meter. Feeders have more junctions.
_RADIAL_ADVANTAGE = MARGIN
# Beyond so many terminals a search for loops is too slow to run beside a tree that wants none.
_MOST_TERMINALS_DOUBLE_CHECKED = 40
# Up to this misfit, a large tree is first taken to have a few lines in the wrong place.
_NEARLY_RIGHT = 3.0


@dataclass(frozen=True)
class Selection:
    """A candidate model: a likelihood fit, a tree from the impedance regression, or a fit of that tree."""

    regression: ImpedanceRegression
    score_tests: ScoreTests | None
    radial: Radial | None
    doubts: list[Doubt]
    exhausted: bool = False  # the search used up its budget of work before the model was ready

    @property
    def rank(self) -> float:
        return rank(self.score_tests) - (_RADIAL_ADVANTAGE if self.radial else 0) if self.score_tests else 0.0

    @property
    def is_hopeless(self) -> bool:
        """Whether it is so far from fitting that a little more data will not help."""
        found = self.score_tests.fit if self.score_tests else self.radial and self.radial.grouping
        return bool(found and found.misfit > HOPELESS and any(doubt.fundamental for doubt in self.doubts))


def _has_loops(score_tests: ScoreTests) -> bool:
    topology = score_tests.fit.network.topology
    return len(topology.lines) >= len(topology.layout.buses)


def _is_a_mesh(score_tests: ScoreTests) -> bool:
    """Whether a loop has a line in no triangle.

    The loops that stand in for a junction consist of triangles.
    """
    topology = score_tests.fit.network.topology
    a, b = topology.ends[topology.lines[~topology.beyond[topology.lines].any(axis=1)]].T
    return not ((topology.hops[a] == 1) & (topology.hops[b] == 1)).any(axis=1).all()


def _banks(found: Selection) -> int:
    """The shunts that are clearly there."""
    if found.score_tests is None:
        return 0
    return int(
        (
            found.score_tests.fit.network.topology.is_shunt & (found.score_tests.significance > 5 * MARGIN)
        ).sum()
    )


def _wants_lines(score_tests: ScoreTests) -> bool:
    return not fits(score_tests.fit, Allowance.SEARCH) or bool(
        (score_tests.scores > penalty(score_tests.candidates, 1e-3)).any()
    )


@dataclass(frozen=True)
class _Round:
    """The ways to a topology at one refresh. `settled` holds the lines of the last ready model."""

    regression: ImpedanceRegression
    accuracy_class: float
    settled: frozenset[Edge]

    def judged(self, score_tests: ScoreTests | None, radial: Radial | None) -> Selection:
        found = score_tests.fit if score_tests else radial
        settled = found is not None and found.network.topology.state == self.settled
        doubts = (
            doubts_about(score_tests, self.regression, self.accuracy_class, settled) if score_tests else []
        )
        if radial and not doubts:
            doubts = radial.doubts(settled, score_tests.fit if score_tests else None)
        if radial and not score_tests and self.regression.unmetered_share and self.regression.unloaded.any():
            buses = listed(
                t.bus
                for t, idle in zip(self.regression.layout.terminals, self.regression.unloaded, strict=True)
                if idle
            )
            text = f"the currents do not sum to zero, and none is read at bus {buses}: perhaps a dead channel"
            doubts.insert(0, Doubt(text))
        exhausted = bool(doubts and score_tests and is_exhausted(score_tests.fit))
        return Selection(self.regression, score_tests, radial, doubts, exhausted)

    def radial(self, last: Selection | None = None) -> Radial:
        start = last.radial.grouping.shape if last and last.radial else None
        return Radial(best_grouping(self.regression, self.accuracy_class, start))

    def with_junctions(self, data: Data, last: Selection | None = None) -> Selection | None:
        radial = self.radial(last)
        if not (radial.fits and radial.network.topology.layout.hidden):
            return None
        start: Fit | None = None
        if last and last.score_tests and last.radial and last.radial.grouping.shape == radial.grouping.shape:
            start = last.score_tests.fit
        return self.judged(
            refined(self.regression, data, self.accuracy_class, start or radial.network), radial
        )

    def warm(self, last: Selection, data: Data | None, resting: bool = False) -> Selection | None:
        if data is None:
            return self.judged(None, self.radial(last))
        if last.radial or not last.score_tests:
            return self.with_junctions(data, last)
        fit = replace(last.score_tests.fit, data=data).converged()
        if resting and last.exhausted and fits(fit):
            # What is left to mend is nearly within the noise, and will be cheaper to find with more data.
            rested = self.judged(ScoreTests(fit), None)
            return replace(rested, exhausted=bool(rested.doubts))
        return self.judged(search(fit, self.accuracy_class, _WARM_MOVES), None)

    def cold(self, data: Data | None) -> Selection:
        """A capacitor raises the voltage as a regulator does, so one that needs no regulator is preferred."""
        found, level = self._at_these_levels(data), without_regulators(self.regression.level)
        if not (_banks(found) and self.accuracy_class) or np.array_equal(level, self.regression.level):
            return found
        if found.exhausted:
            return found
        plain = replace(self, regression=replace(self.regression, level=level))._at_these_levels(data)
        simpler = 0 < _banks(plain) <= _banks(found) and len(plain.doubts) <= len(found.doubts)
        return replace(plain, regression=self.regression) if simpler else found

    def _at_these_levels(self, data: Data | None) -> Selection:
        if data is None:
            return self.judged(None, self.radial())
        tree = tree_start(self.regression, data, self.accuracy_class)
        large = self.regression.layout.size > _MOST_TERMINALS_DOUBLE_CHECKED
        if large and tree.misfit >= _NEARLY_RIGHT:
            start = inverse_start(self.regression, data, self.accuracy_class)
            tree = start if start and start.misfit < _NEARLY_RIGHT else tree
        if large and not fits(tree, Allowance.SEARCH) and tree.misfit < _NEARLY_RIGHT:
            mended = search(tree, self.accuracy_class, _WARM_MOVES, fresh_starts=0)
            tree = mended.fit if fits(mended.fit, Allowance.SEARCH) else tree
        tried = not fits(tree, Allowance.SEARCH)
        hidden = self.with_junctions(data) if tried else None
        if (
            hidden
            and hidden.score_tests
            and (large or hidden.doubts)
            and not _wants_lines(hidden.score_tests)
        ):
            return hidden
        score_tests = cold_search(self.regression, tree, self.accuracy_class)
        metered = self.judged(score_tests, None)
        # A loop that was seen to close is no junction.
        if score_tests.fit.network.topology.state == self.settled:
            return metered
        if large and not metered.doubts and not hidden and _is_a_mesh(score_tests):
            return metered
        if not tried and (_has_loops(score_tests) or score_tests.hints_at_more):
            hidden = self.with_junctions(data)
        return min(filter(None, [metered, hidden]), key=lambda found: found.rank)


class Search:
    """Continues each refresh from the last topology (a warm start), and at times from scratch (cold).

    A cold search also precedes the first `ready`. One that ended far from any fit is not repeated until the
    data have changed much.
    """

    def __init__(self) -> None:
        self._last: Selection | None = None
        self._cold_blocks, self._refreshes_since_cold = 0.0, 0

    @property
    def blocks_for_another_try(self) -> float:
        """The data with which a search from nothing is worth repeating, if the last one got nowhere."""
        return (
            _GROWTH_BEFORE_COLD_SEARCH * self._cold_blocks
            if self._last and (self._last.is_hopeless or self._last.exhausted)
            else 0.0
        )

    def again(
        self,
        regression: ImpedanceRegression,
        moments: Moments,
        accuracy_class: float,
        settled: frozenset[Edge],
    ) -> Selection:
        ways, last = _Round(regression, accuracy_class, settled), self._last
        self._refreshes_since_cold += 1
        growth = moments.blocks / max(self._cold_blocks, 1)
        due = max(growth, 1 / growth) > _GROWTH_BEFORE_COLD_SEARCH
        alike = last and (last.regression.exact, last.regression.source) == (
            regression.exact,
            regression.source,
        )
        resting = not due and self._refreshes_since_cold <= _REFRESHES_WHEN_HOPELESS
        if last and alike and resting and last.is_hopeless:
            return last
        data = Data.of(moments, regression.noise) if regression.exact else None
        warm = last and last.regression.agrees_with(regression) and _dead_ends_hold(last, regression)
        found = ways.warm(last, data, resting) if last and warm else None
        if last and alike and last.exhausted and (found or resting):
            # A search that had to stop goes on from where it was, since a new one would get no further.
            self._last = found or last
            if not resting:
                self._cold_blocks, self._refreshes_since_cold = moments.blocks, 0
            return self._last
        due |= self._refreshes_since_cold > _REFRESHES_BEFORE_COLD_SEARCH
        if found is None or (due if found.doubts else _lines(found) != settled):
            self._cold_blocks, self._refreshes_since_cold = moments.blocks, 0
            fresh = ways.cold(data)
            found = (
                found
                if found and _dead_ends(found) == _dead_ends(fresh) and found.rank < fresh.rank
                else fresh
            )
        self._last = found
        return found


def _lines(found: Selection) -> frozenset[Edge]:
    fitted = found.score_tests.fit if found.score_tests else found.radial
    return fitted.network.topology.state if fitted else frozenset()


def _dead_ends(found: Selection) -> frozenset[Edge]:
    return found.score_tests.fit.network.topology.idle if found.score_tests else frozenset()


def _dead_ends_hold(found: Selection, regression: ImpedanceRegression) -> bool:
    """More data may show that a bus which was taken for a dead end has a voltage of its own."""
    if found.radial or not (lines := _dead_ends(found)):
        return True
    alike = voltage_distances(regression)[1]
    return all(alike[line.a, line.b] for line in lines)
