"""What the monitor would say of each switch's operation: its own verdict on the predicted jump."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from streamid._core.arrays import Complexes
from streamid._detection.records.jump import Jump
from streamid._detection.records.jump_monitor import MARGIN, View, Windows
from streamid._detection.records.jump_verdict import Kind, Trial, Verdict
from streamid._engine.records.alarms.open_alarms import NAMING_PROBABILITY
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.states.operations import Operation, Repertoire, Switching, is_switch
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.elements import Capacitor, Line
from streamid._network.network import Network
from streamid._network.power_flow import NoSolutionError
from streamid._network.switch_states import all_poles, closed_branches, open_poles
from streamid._planning.assumptions import Assumptions
from streamid._planning.rough_jumps import RoughJumps

# A candidate less likely than this would not by itself keep the true one from being named.
_RIVAL_PROBABILITY = 1 - NAMING_PROBABILITY
_MOST_ROUGH_RIVALS = 8  # as many as the monitor solves
# A draw of heavy loads may have no power flow. So few draws fail that this many tries are ample.
_TRIES_PER_DRAW = 4


class Visibility(StrEnum):
    NAMED = "named"
    DETECTED = "detected"
    UNSEEN = "unseen"


@dataclass
class SwitchForecast:
    """Of the `draws` whose power flow has a solution, those with an alarm, and those that it `named` rightly.

    `rivals` counts the other switchings that the alarms listed or named. One that is `rough` has a single
    draw, at the records' own loads, and is judged to first order.
    """

    operation: Operation
    rough: bool = False
    draws: int = 0
    alarms: int = 0
    named: int = 0
    rivals: Counter[Switching] = field(default_factory=Counter)

    @property
    def visibility(self) -> Visibility:
        """As in most draws."""
        if 2 * self.named > self.draws:
            return Visibility.NAMED
        return Visibility.DETECTED if 2 * self.alarms > self.draws else Visibility.UNSEEN

    @property
    def is_unanimous(self) -> bool:
        return self.draws in (self.named, self.alarms - self.named) or not self.alarms

    def add(self, verdict: Verdict) -> None:
        self.draws += 1
        self.alarms += verdict.kind in (Kind.SWITCHING, Kind.CAPACITOR_OR_MOTOR, Kind.NO_SUPPLY)
        chances = {one.switching: p for one, p in zip(verdict.outcomes, verdict.probabilities, strict=True)}
        if chances.pop((self.operation,), 0) >= NAMING_PROBABILITY:
            self.named += 1
        else:
            least = min(_RIVAL_PROBABILITY, max(chances.values(), default=0))
            self.rivals.update(switching for switching, chance in chances.items() if chance >= least)


def planned_operations(network: Network) -> list[Operation]:
    """Each switch and capacitor leaves its recorded state; a fuse also blows on each phase alone."""
    operations = []
    for index, element in enumerate(network.elements):
        if is_switch(element) or isinstance(element, Capacitor):
            every = all_poles(element)
            operations.append(Operation(index, frozenset() if open_poles(element) else every))
            if isinstance(element, Line) and element.switch and not element.opened and len(every) > 1:
                operations += [Operation(index, frozenset({pole})) for pole in sorted(every)]
    return operations


def rough_forecasts(
    at: Linearisation, operations: Sequence[Operation], assumptions: Assumptions
) -> Iterator[SwitchForecast]:
    chances = RoughJumps.of(at, operations, assumptions).chances(range(len(at.channels.devices)))
    for operation, alarm, named, odds in zip(operations, *chances, strict=True):
        forecast = SwitchForecast(operation, rough=True, draws=1, alarms=int(alarm > 0.5))
        forecast.named = int(forecast.alarms and named > alarm / 2)
        if forecast.visibility is Visibility.DETECTED:
            nearest = np.argsort(-odds, kind="stable")[:_MOST_ROUGH_RIVALS]
            least = min(_RIVAL_PROBABILITY, odds.max())
            forecast.rivals.update((operations[k],) for k in nearest if odds[k] >= least)
        yield forecast


def _true_grids(model: CorrectedModel, rng: np.random.Generator, tries: int) -> Iterator[Linearisation]:
    """With each load off its record, and the corrections off by what the steps leave unknown of them."""
    at, spread = model.at, model.evidence.without_mean.spread
    load = np.unique(at.channels.equations.legs.element, return_inverse=True)[1]
    for _ in range(tries):
        factors = rng.lognormal(-(priors.LOAD**2) / 2, priors.LOAD, load.max() + 1)
        point = replace(at.point, power_va=at.point.power_va * factors[load])
        try:
            yield at.moved_to(point, spread @ rng.standard_normal(len(spread)))
        except NoSolutionError:
            continue


def _verdict(view: View, before: Complexes, after: Complexes, rng: np.random.Generator) -> Verdict:
    windows, steps = view.windows, view.model.step_model
    movement = windows.movement(windows.wait + windows.gap)
    background = movement**0.5 * steps.scaled @ rng.standard_normal(steps.scaled.shape[1])
    background += np.sqrt((windows.noise - movement) * steps.noise) * rng.standard_normal(len(steps.noise))
    jump = Jump(view.model, before, after + background.view(complex), movement, windows.noise)
    if np.sum((view.trigger @ jump.d) ** 2) <= view.threshold:
        return Verdict(Kind.ORDINARY)
    none = np.zeros(len(before) // 2, bool)  # no meter falls silent or comes back
    try:
        return Trial(jump, view.signatures, view.loads, MARGIN, None, none, none, exhaustive=True).verdict
    except NUMERICAL_FAILURES:
        return Verdict(Kind.UNEXPLAINED)


def forecast_switches(
    model: CorrectedModel, operations: Sequence[Operation], windows: Windows, draws: int
) -> list[SwitchForecast]:
    """The draws are seeded, so the same input gives the same plan."""
    forecasts, repertoire = [SwitchForecast(one) for one in operations], Repertoire.of(model.at, {})
    grids = _true_grids(model, np.random.default_rng(0), _TRIES_PER_DRAW * draws)
    rng = np.random.default_rng(1)
    for _, truth in zip(range(draws), grids, strict=False):
        view = View(model.explaining(truth.predicted), repertoire, windows)
        for forecast in forecasts:
            closed = closed_branches(truth.channels.equations, dict([forecast.operation]))
            try:
                after = truth.moved_to(replace(truth.point, closed=closed, x=np.empty(0, complex)))
            except NoSolutionError:
                continue
            forecast.add(_verdict(view, truth.z, after.z, rng))
    return forecasts
