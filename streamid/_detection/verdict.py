"""Chooses among the hypotheses for a jump, and defines the outcomes that the detector reports."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from streamid._core.arrays import Complexes, Reals
from streamid._detection.hypotheses.clock_hypotheses import slipped_clocks
from streamid._detection.hypotheses.explanation import (
    PER_AMOUNT,
    SENSOR_CAUSES,
    Cause,
    Contest,
    Explanation,
    margin,
)
from streamid._detection.hypotheses.line_hypotheses import line_explanations
from streamid._detection.hypotheses.sensor_hypotheses import sensor_explanations
from streamid._detection.hypotheses.shunt_hypotheses import shunt_explanations
from streamid._detection.limits import Limits
from streamid._detection.residual import Residual
from streamid._estimation.likelihood.structure import Edge, Topology

# The share of a change that may stay unexplained, since instruments are not quite linear.
_NONLINEARITY = 1e-4
# A residual that no hypothesis explains is put down to increased noise, unless it is this many times the
# threshold.
_BEYOND_NOISE = 10
# Shunts may be lumped in the wrong place, where the voltage can move by this share against the right one.
_VOLTAGE_SHIFT = 0.02
# The penalty of seven devices with nine wrong voltages. Only dozens of slipped clocks have a higher one.
_MOST_PENALTY = 21 * PER_AMOUNT
# The first is nearly always the last. A second is needed beside a line whose impedance is hardly known.
_MOST_LINEARISATIONS = 3


@dataclass(frozen=True)
class Cleared:
    """Frames that may enter the moments."""

    time_s: Reals
    z: Complexes


@dataclass(frozen=True)
class Finding:
    """A detected change. `explanations` are the hypotheses that the data cannot tell apart, best first."""

    onset_s: float
    decided_s: float
    before: Topology
    explanations: tuple[Explanation, ...]


@dataclass(frozen=True)
class Change:
    """A finding, with the buses whose lines were unconfirmed when it was made."""

    finding: Finding
    doubted: frozenset[int]


@dataclass(frozen=True)
class Recovery:
    """A sensor reads right again."""

    onset_s: float
    decided_s: float
    bus: int


@dataclass(frozen=True)
class Lost:
    """The model no longer fits, and is discarded. `alarm` is false if that needs no alarm of its own.

    `terminals` are those with the largest unexplained current, in descending order.
    """

    onset_s: float
    decided_s: float
    before: Topology
    alarm: bool
    terminals: tuple[int, ...]


Outcome = Cleared | Finding | Recovery | Lost
UNEXPLAINED = (Explanation(Cause.UNKNOWN, 0, 0, ()),)


class Verdict(NamedTuple):
    """`after` is the residual under the best hypothesis, if that was made with no further allowance."""

    found: tuple[Explanation, ...]
    after: Residual | None = None


def explain(residual: Residual, before: Complexes, limits: Limits) -> Verdict:
    """The hypotheses that fit best: none if the model still fits, and `UNEXPLAINED` if nothing does.

    `before` (2n,) is the mean of the frames before the change.
    """
    if residual.shunt_s:
        residual = residual.with_shunts_at((), _VOLTAGE_SHIFT).with_gains_shifted(before, _VOLTAGE_SHIFT)
    for _ in range(_MOST_LINEARISATIONS):
        found = _best(residual, before, limits)
        fitting = _under(residual, found)
        if not (fitting and (better := residual.relinearised(fitting, limits.evidence))):
            return Verdict(found, fitting if fitting and fitting.is_plain else None)
        residual = better
    return Verdict(UNEXPLAINED)


def _under(residual: Residual, found: tuple[Explanation, ...]) -> Residual | None:
    """The residual once the best hypothesis is allowed for; None unless that is of a lasting state."""
    if not found:
        return residual
    if found[0].cause in SENSOR_CAUSES:
        return residual.without_devices(found[0].buses)
    return residual.under(found[0].posterior) if found[0].posterior else None


def _best(residual: Residual, before: Complexes, limits: Limits) -> tuple[Explanation, ...]:
    if residual.cost < limits.residual:
        return ()
    enough = (limits.residual + limits.terminals) / 2
    # Where shunts are lumped, a second line would always take a little more off.
    one_line_until = 2 * limits.residual if residual.shunt_s else enough
    adequate = 2 * limits.residual + _NONLINEARITY * residual.cost
    # Beyond this, a hypothesis is not even a rival of an adequate one.
    contest = Contest(adequate + margin(adequate, limits.terminals) + _MOST_PENALTY, limits.terminals)
    # The quickest to fit come first, since a good one spares the work on others.
    contest.enter(islice(sensor_explanations(residual, before, enough, contest.hopeless), 1))
    contest.enter(shunt_explanations(residual, before, contest.hopeless))
    contest.enter(line_explanations(residual, one_line_until, contest))
    contest.enter(filter(None, [slipped_clocks(residual, before, contest.hopeless)]))
    found = contest.found
    if all(one.cost > enough for one in found):
        contest.enter(sensor_explanations(residual, before, enough, residual.cost))
    best = min(found, key=lambda one: one.total, default=None)
    if best is None or best.cost > adequate:
        return UNEXPLAINED if residual.cost > _BEYOND_NOISE * limits.residual else ()
    if residual.cost - best.total < limits.evidence:
        return ()
    if best.cause is not Cause.SWITCHING:
        return (best,)
    worst = best.total + margin(best.cost, limits.terminals)
    score_tests: dict[frozenset[Edge], Explanation] = {}
    for one in sorted(found, key=lambda one: one.total):
        if one.cause is Cause.SWITCHING and one.posterior and one.total < worst:
            score_tests.setdefault(one.posterior.topology.state, one)
    return tuple(score_tests.values())
