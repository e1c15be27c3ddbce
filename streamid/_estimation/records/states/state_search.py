"""Searches for the switch states that best explain a mean reading: at the start, or after a gap or misfit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from streamid._core.arrays import Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.state_estimation import MeanFit, first_point
from streamid._estimation.records.states.operations import Repertoire, Signatures, applied, is_switch
from streamid._estimation.records.validation import largest_mean_cost
from streamid._network.elements import Capacitor, Line
from streamid._network.power_flow import NoSolutionError
from streamid._network.switch_states import SwitchStates, closed_branches

# Log prior odds against a state other than the assumed one: for a switch; for a capacitor, which its controls
# may have switched; and the addition if the monitor has run without a gap.
_SWITCH_ODDS, _CAPACITOR_ODDS, WATCHED_ODDS = 5.0, 3.0, 7.0
# An alternative whose first-order cost is within this much of the best gets a full power flow.
_PROMISING = 4.0
_MOST_STEPS, _HOPELESS = 5, 30.0
_MOST_RIVALS, _MOST_TIES, _MOST_ROUNDS = 5, 8, 4
_SETTLED_ODDS = 3.0
UNSEEN_PROBABILITY = round(float(expit(_SWITCH_ODDS)), 4)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Some switch `states`, with the loads that best explain the reading under them."""

    states: SwitchStates
    fit: MeanFit
    prior_cost: float

    @cached_property
    def cost(self) -> float:
        return self.fit.cost + self.fit.whitener.log_determinant / 2 + self.prior_cost

    @property
    def fits(self) -> bool:
        return self.fit.cost <= largest_mean_cost(len(self.fit.reading))


@dataclass(frozen=True, eq=False)
class StateSearch:
    """A greedy search from the `model`'s present states, whose operations are in `believed`.

    `surer` is added to the log prior odds in favour of the present states.
    """

    model: CorrectedModel
    believed: Signatures
    surer: float

    @cached_property
    def _start(self) -> Hypothesis:
        return Hypothesis(self.believed.repertoire.states, self.model.mean, 0.0)

    def _prior_costs(self, repertoire: Repertoire) -> Reals:
        elements = self.model.at.channels.network.elements
        is_bank = np.array(
            [isinstance(elements[one.element], Capacitor) for one in repertoire.operations], bool
        )
        return np.asarray(
            np.where(is_bank, _CAPACITOR_ODDS, _SWITCH_ODDS) + self.surer - repertoire.log_prior
        )

    def _expected(
        self, hypothesis: Hypothesis, signatures: Signatures, reading: Reals | None = None
    ) -> Reals:
        """To first order, what each operation would add to the cost: of the `reading`, or of the model's."""
        fit = hypothesis.fit
        jumps = fit.whitener.matrix @ signatures.jumps
        residual = fit.whitener.matrix @ (fit.residual if reading is None else fit.misses(reading))
        # The jumps are of the estimated loads, and those that were cut off would be back at their priors.
        return np.asarray(
            (jumps**2).sum(axis=0) / 2 - residual @ jumps + self._prior_costs(signatures.repertoire)
        )

    def has_rival(self, reading: Reals) -> bool:
        """Whether, to first order, some operation would make the states more probable for this reading."""
        return bool((self._expected(self._start, self.believed, reading) < 0).any())

    def odds(self) -> dict[int, float]:
        """For each switch and capacitor, the log odds in favour of its present state."""
        found: dict[int, float] = {}
        elements, operations = self.model.at.channels.network.elements, self.believed.repertoire.operations
        for (index, _), cost in zip(
            operations, self._expected(self._start, self.believed).tolist(), strict=True
        ):
            if is_switch(elements[index]) or isinstance(elements[index], Capacitor):
                found[index] = min(found.get(index, np.inf), cost)
        return found

    def _solved(self, states: SwitchStates, prior_cost: float) -> Hypothesis:
        at, reading = self.model.at, self.model.reading
        closed = closed_branches(at.channels.equations, states)
        start = first_point(at.corrections, at.u, closed, at.point.moved, reading, at.used)
        return Hypothesis(
            states,
            replace(self.model.mean, at=start).converged(_MOST_STEPS, self._start.fit.cost + _HOPELESS),
            prior_cost,
        )

    def _rivals(self, parent: Hypothesis, thorough: bool, ties: bool) -> Iterator[Hypothesis]:
        """The alternatives one operation away, and two away if the first closes a tie.

        A load transfer may fit although closing its tie alone does not.
        """
        network = self.model.at.channels.network
        own = (
            self.believed
            if parent is self._start
            else Signatures(parent.fit.at, Repertoire.of(parent.fit.at, parent.states))
        )
        operations, expected = own.repertoire.operations, self._expected(parent, own)
        order = np.argsort(expected, kind="stable").tolist()
        closings = [
            k
            for k in order
            if ties and not operations[k].poles and isinstance(network.elements[operations[k].element], Line)
        ]
        chosen = [k for k in order[:_MOST_RIVALS] if expected[k] < _PROMISING or (ties and not parent.fits)]
        if not parent.fits:
            # Far from the truth a first-order estimate is poor, so the switches get their turn in any case.
            chosen += [k for k in order if own.repertoire.log_prior[k] == 0][: _MOST_RIVALS if ties else 2]
        for number in dict.fromkeys(chosen + closings[:_MOST_TIES] * thorough):
            with suppress(NoSolutionError, np.linalg.LinAlgError, FloatingPointError):
                states = applied(network, parent.states, (operations[number],))
                child = self._solved(states, parent.prior_cost + self._prior_costs(own.repertoire)[number])
                yield child
                if number in closings:
                    yield from self._rivals(child, thorough=False, ties=False)

    def searched(self, thorough: bool) -> tuple[Hypothesis, list[SwitchStates]]:
        """The best hypothesis, and the states that are nearly as probable.

        A `thorough` search tries the ties even if the present states fit. Only the best keeps its power flow,
        which on a large feeder takes tens of megabytes.
        """
        best = self._start
        costs = {frozenset(best.states.items()): best.cost}
        for _ in range(_MOST_ROUNDS):
            parent = best
            for rival in self._rivals(parent, thorough or not parent.fits, ties=True):
                key = frozenset(rival.states.items())
                costs[key] = min(costs.get(key, np.inf), rival.cost)
                best = rival if rival.cost < best.cost else best
            if best is parent:
                break
            thorough = False
        return best, [dict(key) for key, cost in costs.items() if cost < best.cost + _SETTLED_ODDS]
