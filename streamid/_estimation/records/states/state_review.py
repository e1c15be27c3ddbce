"""Checks the assumed switch states and device wiring against new blocks, before those are fitted."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from streamid._core.arrays import Reals
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.learner import Learned
from streamid._estimation.records.states.device_checks import miswired, odd_device, rewired
from streamid._estimation.records.states.device_errors import DeviceError, Fault
from streamid._estimation.records.states.operations import Repertoire, Signatures
from streamid._estimation.records.states.state_search import WATCHED_ODDS, StateSearch
from streamid._estimation.records.validation import READY_STEPS, largest_mean_cost, mean_cost
from streamid._network.elements import Line
from streamid._network.power_flow import NoSolutionError
from streamid._network.switch_states import SwitchStates, closed_branches

# A search that finds nothing is repeated after 1, 2, 4 ... refreshes, and then once in so many.
_LONGEST_PAUSE = 32
# Loads are not independent Gaussians, so the steps' log likelihood is scaled by this factor when close
# alternatives are compared.
_TEMPERING = 0.25


@dataclass(frozen=True)
class Standing:
    """The progress of the search for switch states. `searched` is true once one has been made.

    `unsettled` holds the lines whose state differs in an alternative that fits nearly as well. `troubled`
    counts the refreshes since the readings stopped fitting, or since such an alternative was found.
    """

    searched: bool = False
    unsettled: tuple[int, ...] = ()
    troubled: int = 0


@dataclass(frozen=True, eq=False)
class Review:
    """The result of a check. If an error was `found`, the blocks that were checked must not be fitted."""

    learned: Learned
    states: SwitchStates
    standing: Standing
    miswired: dict[str, DeviceError] = field(default_factory=dict)
    odd_device: tuple[str, Fault] | None = None
    found: bool = False


def _at_own_taps(model: CorrectedModel, reading: Reals) -> Reals:
    return reading - model.at.per_tap_step @ model.tap_steps_to(reading)


def _fits(model: CorrectedModel, reading: Reals) -> bool:
    return mean_cost(model.mean, _at_own_taps(model, reading)) <= largest_mean_cost(len(reading))


def _with_free_taps(model: CorrectedModel) -> CorrectedModel:
    """The model with its tap positions estimated anew, in case a tap step was missed."""
    moved = model.at.point.moved
    free = replace(model.mean, tracked=model.at.corrections.tap_steps == 0).converged().at
    steps = np.where(model.tracked, moved + np.round(free.point.moved - moved), free.point.moved)
    return model.explaining(model.reading, free.moved_to(replace(free.point, moved=steps)))


def reviewed(
    learned: Learned, signatures: Signatures, standing: Standing, newest: Reals, watched: bool
) -> Review:
    """Checks the switch states, the wiring and the taps against the `newest` mean reading.

    `signatures` belong to the learned model. `watched` says that no switching can have gone unobserved.
    """
    model, states = learned.model, signatures.repertoire.states
    surer = WATCHED_ODDS * (standing.searched and watched and not standing.unsettled)
    calm = standing.searched and watched and not standing.unsettled and _fits(model, newest)
    if calm and not StateSearch(model, signatures, surer).has_rival(_at_own_taps(model, newest)):
        return Review(learned, states, Standing(searched=True))
    troubled = standing.troubled + 1
    if surer and not standing.troubled:
        # The monitor saw no jump, so this may be a passing load change. The data so far are kept apart from
        # what follows.
        apart = learned if calm else Learned.starting_from(model.following(newest), learned.period_s)
        return Review(apart, states, replace(standing, troubled=troubled))
    if troubled & standing.troubled and troubled % _LONGEST_PAUSE:
        return Review(learned, states, replace(standing, troubled=troubled))
    model = model.following(newest)
    errors = {} if standing.searched and _fits(model, newest) else miswired(model)
    # Voltages on the wrong phases are plain to see. A current that runs the other way may be a transfer's.
    if swapped := {device: error for device, error in errors.items() if error.moves_voltages}:
        return Review(learned.reverted(), states, standing, miswired=swapped, found=True)
    mended = rewired(model, states, errors) if errors else None
    search = StateSearch(model, replace(signatures, at=model.at), surer)
    # Until the corrections are known, a second search would find no more than the first.
    best, close = search.searched(
        not surer and (not standing.searched or model.evidence.steps >= READY_STEPS)
    )
    if mended and mended.fits and mended.cost < best.cost:
        return Review(learned.reverted(), states, standing, miswired=errors, found=True)
    elements = model.at.channels.network.elements
    differing = {index for rival in close for index, _ in rival.items() ^ best.states.items()}
    unsettled = tuple(sorted(index for index in differing if isinstance(elements[index], Line)))
    if best.states != states and best.fits:
        start = learned.reverted()
        model = start.model.reconfigured(best.fit.at, newest)
        model = replace(model, at=replace(model.at, u=model.evidence.u)).explaining(newest)
        return Review(
            Learned.starting_from(model, start.period_s), best.states, Standing(True, unsettled), found=True
        )
    if _fits(model, newest):
        return Review(learned, states, Standing(True, unsettled, troubled * (bool(unsettled) or calm)))
    if model.tracked.any() and _fits(retapped := _with_free_taps(model), newest):
        return Review(Learned.starting_from(retapped, learned.period_s), states, Standing(True), found=True)
    if model.evidence.steps >= READY_STEPS and (
        odd := odd_device(learned.reverted().model.following(newest))
    ):
        return Review(learned.reverted(), states, Standing(standing.searched), odd_device=odd, found=True)
    # What was learned while the readings fitted is kept apart from what follows.
    apart = (
        Learned.starting_from(learned.model, learned.period_s)
        if standing.searched and not standing.troubled
        else learned
    )
    return Review(apart, states, Standing(True, (), troubled))


def reweighed(learned: Learned, options: list[SwitchStates], probabilities: Reals) -> Reals:
    """Updates the probabilities of states that one jump could not tell apart, with the steps since then."""
    start, stretch, costs = learned.reverted().model, learned.stretch, np.full(len(options), np.inf)
    for k, states in enumerate(options):
        with suppress(NoSolutionError):
            closed = closed_branches(start.at.channels.equations, states)
            model = CorrectedModel.starting(start.at.corrections, closed, start.at.used, start.reading, start)
            fit = StepFit(model.step_model, stretch.scatter, stretch.steps)
            for _ in range(8):
                fit = fit.with_better_variances()
            costs[k] = fit.marginal_cost(start.evidence.without_mean.spread) - fit.model.prior_cost
    return np.asarray(softmax(np.log(probabilities) - _TEMPERING * (costs - costs.min())))


def signatures_for(model: CorrectedModel, states: SwitchStates, earlier: Signatures | None) -> Signatures:
    """With as much of the `earlier` as still holds."""
    if earlier and earlier.at.corrections is model.at.corrections and earlier.repertoire.states == states:
        return earlier if earlier.at is model.at else Signatures(model.at, earlier.repertoire)
    return Signatures(model.at, Repertoire.of(model.at, states))
