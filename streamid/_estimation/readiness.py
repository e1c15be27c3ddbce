"""The tests that a fitted topology must pass to be `ready`, and the operator's text for each failure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.order_statistics import median
from streamid._core.wording import listed
from streamid._estimation.goodness_of_fit import fits
from streamid._estimation.likelihood.fitted_network import PART_OF_COMPLEX
from streamid._estimation.likelihood.gauss_newton import Fit, class_deviation
from streamid._estimation.likelihood.passivity import ABOUT_ZERO
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge, Topology, is_transformer
from streamid._estimation.radial.impedance_evidence import Response
from streamid._estimation.regression.impedance_regression import ImpedanceRegression, regressed_again
from streamid._estimation.regression.impedance_tree import impedance_between
from streamid._estimation.regression.partial_regression import SPARE_BLOCKS
from streamid._estimation.search.regulators import suspected_regulators
from streamid._estimation.search.score_tests import SPURIOUS, ScoreTests, penalty
from streamid._measurement.moments.scatter import Moments

# The log likelihood by which a topology must exceed every alternative. For any amount of data, a wrong one
# does so with a probability of at most Φ(−√(2 · 10)), which is 4 in a million.
MARGIN = 10.0
_LEAST_DEVIATIONS = 4.0
# An impedance is shown to be below a bound when it is so many deviations below.
RESOLVED_DEVIATIONS = 3.0
_TOGETHER = 0.02
# The least signal-to-noise power ratio of the regression's Z at which a search for a tree is useful.
_LEAST_RESPONSE = 4.0
# The relative accuracy of a ready model's impedances. A smaller error does not keep a model from being ready.
_TOLERANCE = 0.05
# Subtracting this share of the previous block is a high-pass filter: it leaves the fast changes and a little
# of the mean.
_QUICK = 0.9


class Doubt(NamedTuple):
    """One reason why a model is not ready.

    It makes every line that ends at one of `buses` unconfirmed, or all lines if `buses` is empty.
    """

    text: str
    buses: frozenset[int] = frozenset()
    fundamental: bool = False  # the model does not even predict the readings


def _about(topology: Topology, elements: list[Edge], text: str, shown: int | None = None) -> Iterator[Doubt]:
    if elements:
        buses = frozenset(bus for element in elements for bus in element.buses)
        yield Doubt(text.replace("{}", listed(map(topology.label, elements[:shown])), 1), buses)


def _of_channels(fit: Fit, accuracy_class: float) -> Iterator[Doubt]:
    """Reports the channel whose gain is furthest outside its accuracy class, if any is far outside."""
    layout, gains = fit.network.topology.layout, fit.network.gains
    off = np.abs(np.where(gains.real < 0, -1, 1) / gains - 1)
    wrong = np.flatnonzero(off > 0.03 * max(accuracy_class, 0.5))
    if wrong.size:
        worst = wrong[np.argmax(off[wrong])]
        quantity = "current" if worst < layout.size else "voltage"
        percent = f"{100 * off[worst]:.1f}" if off[worst] < 1 else "over 100"
        yield Doubt(
            f"the {quantity} at {layout.terminals[worst % layout.size]} reads {percent} % off "
            "the others: check its ratio and wiring, or set accuracy_class",
            frozenset(layout.bus[wrong % layout.size].tolist()),
        )


def is_faint(z_ohm: Complexes, deviation: Reals, strictness: float) -> Mask:
    """Which lines have an impedance that does not differ significantly from zero."""
    return np.asarray(np.abs(z_ohm) ** 2 < strictness * (_LEAST_DEVIATIONS * deviation) ** 2)


def is_rough(z_ohm: Complexes, deviation: Reals) -> Mask:
    """Which lines have a standard deviation above the accuracy that a ready model promises."""
    return np.asarray(deviation > _TOLERANCE * np.abs(z_ohm))


def is_active(z_ohm: Complexes, deviation: Reals) -> Mask:
    """Which lines are not passive: their resistance or reactance is significantly negative."""
    least = -_LEAST_DEVIATIONS * deviation - _TOLERANCE * np.abs(z_ohm)
    return np.asarray(np.minimum(z_ohm.real, z_ohm.imag) < least)


def is_about_zero(z_ohm: Complexes, deviation: Reals, strictness: float) -> Mask:
    """Which lines are shown to have a negligible impedance, as a closed switch has."""
    # Its length is taken along R = X, since a line cannot lie far from that direction.
    most_ohm = (np.maximum(z_ohm.real + z_ohm.imag, 0) + RESOLVED_DEVIATIONS * deviation) * PART_OF_COMPLEX
    short = strictness * most_ohm < ABOUT_ZERO * median(np.abs(z_ohm))
    return np.asarray(short & ~is_active(z_ohm, deviation))


def links_of(fit: Fit, strictness: float) -> frozenset[Edge]:
    """The near-zero lines. The data cannot show at which end of one a branch joins, nor does it matter."""
    topology = fit.network.topology
    lines = np.array([line for line, _, _, ratio in topology.outwards if not is_transformer(ratio)], int)
    if not lines.size:
        return frozenset()
    z_ohm, deviation = Posterior.of(fit).plain
    zero = is_about_zero(z_ohm[lines], deviation[lines], strictness)
    return frozenset(topology.elements[k] for k in lines[zero])


def _of_lines(fit: Fit, strictness: float, links: frozenset[Edge]) -> Iterator[Doubt]:
    topology, z, deviation = fit.network.topology, fit.network.scalars, Posterior.of(fit).scalar_deviations
    lines = topology.lines[~topology.is_idle[topology.lines]]
    faint, active = is_faint(z, deviation, strictness), is_active(z, deviation)
    faint &= not topology.layout.hidden  # those lines are tested as they are grouped
    yield from _about(
        topology,
        [topology.elements[k] for k in lines if faint[k] and topology.elements[k] not in links],
        "the impedance of line {} is still within its error of zero",
    )
    yield from _about(
        topology,
        [topology.elements[k] for k in lines if active[k] and topology.elements[k] not in links],
        "line {} has a negative resistance or reactance, so there may be a junction without a meter",
    )
    for k in np.flatnonzero(topology.is_idle).tolist():
        parent = topology.oriented(k)[0]
        around = lines[(topology.ends[lines] == parent).any(axis=1)]
        if around.size and deviation[around].max() > _TOLERANCE * median(np.abs(z[lines])):
            yield from _about(topology, [topology.elements[k]], "{} may be a dead end or a short line")


def _of_score_tests(score_tests: ScoreTests, strictness: float, links: frozenset[Edge]) -> Iterator[Doubt]:
    """Reports the swaps of a line that fit nearly as well, and the added lines that fit better."""
    topology, new = score_tests.fit.network.topology, score_tests.candidates
    linked = [{*link.buses} for link in links]
    # To the Wald test, a line of insignificant impedance may be absent, so any line seems able to replace it.
    # But its two ends have the same voltage, so only lines between their neighbours are real alternatives.
    faint = is_faint(
        score_tests.fit.network.scalars, Posterior.of(score_tests.fit).scalar_deviations, strictness
    )
    close = [
        (topology.elements[move.dropped], move.added)
        # Where junctions are hidden, the order of the branches is tested as they are grouped.
        for move in (() if topology.layout.hidden else score_tests.swaps)
        if move.improvement > -MARGIN * strictness
        and move.added
        and move.dropped is not None
        and not move.added.is_shunt
        and topology.elements[move.dropped] not in links
        and not (faint[move.dropped] and topology.hops[move.added.a, move.added.b] > 2)
        and {*move.added.buses} ^ {*topology.elements[move.dropped].buses} not in linked
    ]
    if close:
        choices = listed(
            (f"{topology.label(old)} or {topology.label(other)}" for old, other in close), most=4
        )
        buses = frozenset(bus for pair in close for element in pair for bus in element.buses)
        yield Doubt(f"the data do not yet choose between line {choices}", buses)
    wanted = (score_tests.scores > penalty(new, 1e-3 if strictness == 1 else SPURIOUS)) & ~new.is_shunt
    best_first = sorted(np.flatnonzero(wanted), key=lambda k: -score_tests.scores[k])
    yield from _about(topology, [new.elements[k] for k in best_first], "there may also be a line {}", 3)


def hides_reactances(regression: ImpedanceRegression) -> bool:
    """Whether smart meters' reactive power varies too little for reactances to be estimated."""
    if regression.real_covariance is None:
        return False
    of_active, of_reactive = regression.real_covariance.diagonal().real.reshape(2, -1)
    return bool(median(of_active / of_reactive) < _TOGETHER**2)


def cause_of_doubt(regression: ImpedanceRegression | None, buses: frozenset[int]) -> str:
    """The likeliest reason why the lines at `buses` are unconfirmed, as text for the operator."""
    if regression is not None:
        layout = regression.layout
        together = np.flatnonzero(regression.own_share < _TOGETHER)
        # With few blocks any load is largely explained by the rest, by chance.
        if np.isin(layout.bus[together], list(buses)).any() and regression.blocks > 6 * layout.size:
            return f"the loads at bus {listed(layout.terminals[k].bus for k in together)} move together"
        if hides_reactances(regression):
            return "the reactive power hardly moves, so the reactances cannot be seen"
    return "too little data so far"


def strictness_of(settled: bool) -> float:
    """A topology that was `settled` is held to half the margins, so that its status does not flicker."""
    return 0.5 if settled else 1.0


def doubts_about(
    score_tests: ScoreTests, regression: ImpedanceRegression | None, accuracy_class: float, settled: bool
) -> list[Doubt]:
    """All the reasons why a fit is not ready; empty if it is."""
    fit, strictness = score_tests.fit, strictness_of(settled)
    topology = fit.network.topology
    if fit.data.noise.absent:
        text = "the readings have no noise, so nothing can be tested: set voltage_noise and current_noise"
        return [Doubt(text, fundamental=True)]
    if not fits(fit):
        worst = np.argsort(-fit.unexplained, kind="stable")[:3] % fit.network.size
        buses = listed(topology.layout.terminals[k].bus for k in worst)
        text = f"no network explains the readings (misfit {fit.misfit:.3g}), least of all at bus {buses}"
        return [Doubt(text, fundamental=True), *_of_channels(fit, accuracy_class)]
    links = links_of(fit, strictness)
    open_questions = [*_of_score_tests(score_tests, strictness, links), *_of_lines(fit, strictness, links)]
    twins = [line for line in sorted(topology.idle) if topology.bare.issuperset(line.buses)]
    open_questions += _about(
        topology, twins, "buses {} have one voltage and no load, so either may be the junction"
    )
    if suspects := suspected_regulators(fit.network, class_deviation(max(accuracy_class, 0.1))):
        lines = [topology.elements[line] for line in suspects]
        return [Doubt(f"line {topology.label(lines[0])} may hold a regulator whose ratio is not yet found")]
    if open_questions:
        concerned = frozenset().union(*(doubt.buses for doubt in open_questions))
        open_questions.insert(0, Doubt(cause_of_doubt(regression, concerned), concerned))
    return [*_of_channels(fit, accuracy_class), *open_questions]


def doubts_about_one_line(regression: ImpedanceRegression, moments: Moments) -> Iterator[Doubt]:
    """Tests a grid of two meters, which any line would fit.

    The true impedance is the same for slow and for fast changes of the load. Noise in the currents, and
    unmetered loads that correlate with them, bias the two estimates differently.
    """
    if len(regression.layout.buses) > 2:
        return
    ends = np.array([0]), np.array([1])
    (slow, slow_variance), (quick, quick_variance) = (
        impedance_between(
            regressed_again(replace(regression, differencing=taken), moments, with_memory=not taken), *ends
        )
        for taken in (0.0, _QUICK)
    )
    slow_ohm, quick_ohm = abs(slow.item()), abs(quick.item())
    chance_ohm = _LEAST_DEVIATIONS * float(np.sqrt(slow_variance + quick_variance).item())
    apart_ohm = abs((slow - quick).item())
    if apart_ohm > chance_ohm + _TOLERANCE * quick_ohm:
        yield Doubt(
            f"slow and quick movements of the load give lines {apart_ohm:.2g} ohm apart, of {slow_ohm:.2g} "
            f"and {quick_ohm:.2g} ohm: the currents are noisy, or loads without a meter move with them"
        )
    elif chance_ohm > quick_ohm or moments.steps < SPARE_BLOCKS:
        yield Doubt("any line fits two meters, and there is too little data so far to test this one")


def doubts_about_data(regression: ImpedanceRegression) -> Iterator[Doubt]:
    """The defects of the readings themselves that rule out a search for the topology."""
    layout = regression.layout
    response = Response(regression, 0)
    if not regression.exact and np.linalg.norm(response.measured) ** 2 < _LEAST_RESPONSE * response.count:
        yield Doubt("the loads have so far moved too little to show in the voltages", fundamental=True)
    noise = regression.noise.variance[layout.size :] / np.abs(regression.ratio) ** 2
    if (erratic := np.flatnonzero(noise > 1e4 * median(noise))).size and not regression.noise.absent:
        buses = listed(layout.terminals[k].bus for k in erratic)
        yield Doubt(
            f"the voltage at bus {buses} does not follow the grid: a dead channel or a bad clock",
            fundamental=True,
        )
