"""Decides the cause of a jump in the readings.

A switching is reported only if no ordinary cause (a load, a tap or the supply) is plausible. It must be
better than all of them by a margin, both in its best fit and in its marginal likelihood. The switchings that
qualify are ranked by posterior probability.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy.special import softmax

from streamid._core.arrays import Mask, Reals
from streamid._core.caching import cached_property
from streamid._detection.records import ordinary_causes
from streamid._detection.records.jump import LIVE_PU, Jump, Score, surprise, turned_like
from streamid._detection.records.load_steps import LoadSteps
from streamid._detection.records.switching_scores import SILENCE_COST, Before, Outcome, screened
from streamid._estimation.records.states.device_errors import DeviceError, Fault, error_between
from streamid._estimation.records.states.operations import PLAIN_LINE, Repertoire, Signatures, Switching
from streamid._network.elements import Capacitor, Line
from streamid._network.power_flow import NoSolutionError

# A first-order score may be this much worse than the power flow's.
_SLACK = 3.0
_FINALISTS, _MOST_SWITCHES, _WITHIN = 8, 24, 14.0
# A hypothesis fits if its whitened residual has at most this many squares per reading.
_FITS = 3.0
_COARSE_CURRENT, _COARSE_VOLTAGE = 0.08, 0.12
_LEAST_DEVICE_ERROR, _LEAST_GAIN_JUMP, _LEAST_READING = 2e-3, 0.04, 3e-3
_BOTH_AT_ONCE = -4.0  # the logarithm of how much rarer it is that two switches move within one jump
_LATERAL_DISCOUNT = 0.5
_LEAST_PROBABILITY = 0.0005


class Kind(Enum):
    ORDINARY = auto()
    SWITCHING = auto()
    CAPACITOR_OR_MOTOR = auto()  # told apart only by whether the jump lasts
    POSSIBLE_SWITCHING = auto()  # an operation is much the best cause, but fits too badly to be named
    SAG = auto()
    NO_SUPPLY = auto()
    DEVICE = auto()
    UNEXPLAINED = auto()


@dataclass(frozen=True)
class Verdict:
    """The `outcomes` are the switchings that fit, the likeliest first, with their `probabilities`."""

    kind: Kind
    outcomes: tuple[Outcome, ...] = ()
    probabilities: tuple[float, ...] = ()
    device: tuple[str, DeviceError] | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """The comparison of all hypotheses for one jump; `verdict` is its result.

    `restored_va` is the load whose supply has just been restored. `silent` (n,) marks the terminals that
    stopped reporting at the jump, and `returned` those that began to report a live voltage.
    """

    jump: Jump
    signatures: Signatures
    loads: LoadSteps
    margin: float
    restored_va: Reals | None
    silent: Mask
    returned: Mask
    exhaustive: bool  # whether every switch is tried where nothing else fits

    def _fits(self, score: Score) -> bool:
        return score.squares < _FITS * (len(self.jump.whitener.matrix) + 5)

    def _is_plausible(self, ordinary: Score) -> bool:
        """Whether an ordinary cause fits, and not only by steps far larger than its loads could make."""
        size = len(self._residual)
        return self._fits(ordinary) and bool(ordinary.cost < surprise(_FITS * (size + 5), size))

    @property
    def _cuts_a_meter(self) -> bool:
        at = self.jump.model.at
        had = (np.abs(self.jump.before) > LIVE_PU * at.magnitudes)[at.channels.size :]
        return bool((self.silent | (had & ~self.jump.live)).any())

    def _explains(self, outcome: Outcome) -> bool:
        """An operation has to account for most of the jump, and cut off no meter that came back with it."""
        if (self.returned & ~outcome.live).any():
            return False
        is_most = outcome.score.squares < float(self._residual @ self._residual) / 2
        return self._fits(outcome.score) and is_most and (outcome.finds_load or self._cuts_a_meter)

    @cached_property
    def _whitened_loads(self) -> LoadSteps:
        return self.loads.whitened(self.jump.whitener.matrix)

    @cached_property
    def _residual(self) -> Reals:
        return self.jump.whitener.matrix @ self.jump.d

    @cached_property
    def _first_order(self) -> Reals:
        """Each operation's cost."""
        squares = screened(self.signatures, self.jump.whitener.matrix, self.jump.d)
        return surprise(squares, len(self._residual))

    def _margin_of(self, outcome: Outcome) -> float:
        """The margin needed: less for a line that recloses to its recorded state, more for a rare event."""
        states = self.signatures.repertoire.states
        network = self.jump.model.at.channels.network
        back = all(
            index in states and not poles and isinstance(network.elements[index], Line)
            for index, poles in outcome.switching
        )
        return self.margin / 3 if back else self.margin + max(PLAIN_LINE - outcome.log_prior, 0)

    @cached_property
    def _single(self) -> Score:
        return self._whitened_loads.best(self._residual, by_chance=False)

    @cached_property
    def _contenders(self) -> Mask:
        """The operations whose first-order cost is low enough to compete with a single load's step."""
        return np.asarray(self._first_order < self._single.cost + _SLACK - self.margin * 2 / 3)

    @property
    def _worst_contender(self) -> float:
        """The first-order cost above which a full power flow would not make an operation fit."""
        return float(surprise(3 * _FITS * len(self._residual), len(self._residual)))

    def _ordinary(self) -> tuple[Score, bool]:
        """The best ordinary cause, and whether that is the supply."""
        jump, loads, best = self.jump, self.loads, self._single
        if self._fits(best) and not self._contenders.any():
            return best, False
        scores = [best, self._whitened_loads.best_pair(self._residual)]
        scores += [ordinary_causes.of_taps(jump, loads)] if jump.model.at.corrections.tap_steps.any() else []
        if self.restored_va is not None:
            scores.append(ordinary_causes.of_recovering_load(jump, loads, self.restored_va))
        supply = ordinary_causes.of_supply(jump, loads)
        return min(*scores, supply), supply < min(scores)

    @cached_property
    def _before(self) -> Before:
        return Before(self.jump, self.signatures.repertoire.states)

    def _solved(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            with suppress(NoSolutionError, np.linalg.LinAlgError):
                if np.isfinite(outcome.score.total):
                    yield outcome

    def _singles(self, numbers: Iterable[int]) -> list[Outcome]:
        repertoire = self.signatures.repertoire
        return list(
            self._solved(
                Outcome(
                    self._before, (repertoire.operations[k],), float(repertoire.log_prior[k]), self.silent
                )
                for k in numbers
            )
        )

    @cached_property
    def _coarse(self) -> Reals:
        jump = self.jump
        return jump.model.at.regressors.whitener(
            jump.background + jump.errors(_COARSE_CURRENT, _COARSE_VOLTAGE)
        ).matrix

    def _shortlist(self, signatures: Signatures, d: Reals, count: int) -> list[int]:
        costs = (
            surprise(screened(signatures, self._coarse, d), len(self._coarse))
            - signatures.repertoire.log_prior
        )
        costs += SILENCE_COST * (self.silent[:, None] & ~signatures.repertoire.dead).any(axis=0)
        order = np.argsort(costs, kind="stable")[:count]
        return [int(k) for k in order if costs[k] < costs[order[0]] + _WITHIN]

    def _beside_a_load(self) -> list[int]:
        """The operations that best explain what the likeliest load's step leaves of the jump.

        A large step at the same moment would otherwise decide which operations are tried.
        """
        loads = self._whitened_loads
        if not len(loads.size_va):
            return []
        k = np.argmin(loads.fitted(self._residual)[1])
        step = np.column_stack([loads.of_p[:, k], loads.of_q[:, k]])
        matrix = self.jump.whitener.matrix
        squares = screened(self.signatures, matrix - step @ (np.linalg.pinv(step) @ matrix), self.jump.d)
        return self._likeliest(surprise(squares, len(matrix)))

    def _likeliest(self, costs: Reals) -> list[int]:
        return [int(k) for k in np.argsort(costs - self.signatures.repertoire.log_prior, kind="stable")[:2]]

    def _transfers(self, closings: list[Outcome]) -> Iterator[Outcome]:
        """Load transfers: a tie closes, and something else opens within the same jump."""
        for first in closings:
            signatures = Signatures(first.at, Repertoire.of(first.at, first.states))
            repertoire, rest = (
                signatures.repertoire,
                self.jump.d - self.jump.change(self._before.fit.at.z, first.at.z),
            )
            yield from self._solved(
                replace(
                    first,
                    switching=(*first.switching, repertoire.operations[k]),
                    log_prior=first.log_prior + repertoire.log_prior[k] + _BOTH_AT_ONCE,
                )
                for k in self._shortlist(signatures, rest, 3)
                if repertoire.operations[k].element != first.switching[0].element
            )

    def _may_fit(self, number: int, ordinary: Score) -> bool:
        """Whether an operation is worth a power flow.

        A loop's current follows a small difference of voltages, so to first order its opening can be far off.
        """
        repertoire = self.signatures.repertoire
        operation = repertoire.operations[number]
        opens_a_loop = (
            bool(operation.poles) and number in repertoire.others and not self._is_bank((operation,))
        )
        near = bool(self._first_order[number] < self._worst_contender)
        return near or (opens_a_loop and not self._is_plausible(ordinary))

    def _outcomes(self, ordinary: Score) -> list[Outcome]:
        repertoire, network = self.signatures.repertoire, self.jump.model.at.channels.network
        near = self._likeliest(self._first_order)
        shortlist = list(dict.fromkeys([*self._shortlist(self.signatures, self.jump.d, _FINALISTS), *near]))
        tried = shortlist
        if like_load := self._is_plausible(ordinary) or self._fits(self._everything):
            tried = [k for k in shortlist if self._contenders[k] and self._may_fit(k, ordinary)]
        outcomes = self._singles(tried)
        if not self._is_plausible(ordinary) and not any(self._fits(one.score) for one in outcomes):
            # The first-order costs allow for no load's step, so they cannot rule out an operation with one.
            shortlist = list(dict.fromkeys([*shortlist, *self._beside_a_load()]))
            outcomes += self._singles(k for k in shortlist if k not in tried)
        if like_load or not self.exhaustive or any(self._fits(one.score) for one in outcomes):
            return outcomes
        outcomes += self._solved(
            replace(one, tap_steps=steps) for one in outcomes[:3] if (steps := one.best_tap_steps()).any()
        )
        if any(self._fits(one.score) for one in outcomes):
            return outcomes
        closings = [
            k
            for k, (index, poles) in enumerate(repertoire.operations)
            if not poles and isinstance(network.elements[index], Line)
        ]
        switches = [
            k for k in np.argsort(self._first_order, kind="stable").tolist() if repertoire.log_prior[k] == 0
        ]
        outcomes += self._singles(
            [k for k in dict.fromkeys(closings + switches) if k not in shortlist][:_MOST_SWITCHES]
        )
        if not any(self._fits(one.score) for one in outcomes):
            ties = {repertoire.operations[k] for k in closings}
            outcomes += self._transfers(
                [one for one in outcomes if one.switching[0] in ties and not one.restored_va.any()]
            )
        return outcomes

    @cached_property
    def _everything(self) -> Score:
        return ordinary_causes.of_everything(self.jump, self.loads)

    def _device(self, best_cost: float) -> Verdict | None:
        jump, at = self.jump, self.jump.model.at
        device = ordinary_causes.likeliest_device(jump)
        any_error = ordinary_causes.of_device(jump, self.loads, device)
        is_own = self._fits(any_error) and any_error.cost + self.margin < min(
            best_cost, self._everything.cost
        )
        # Loads could make any change of a current, but hardly a large one of the same share on every phase.
        gain = ordinary_causes.of_current_gain(jump, self.loads, device)
        if not (is_own or (self._fits(gain) and gain.cost + 2 * self.margin < best_cost)):
            return None
        others = jump.live & (at.channels.device[: at.channels.size] != device)
        after = turned_like(jump.after, jump.before, others, at.channels.has_angles)
        scales = np.maximum(np.abs(jump.before), at.magnitudes)
        error = error_between(
            jump.before,
            after,
            np.flatnonzero(at.channels.device == device),
            at.is_read & (np.abs(after) > _LEAST_READING * scales),
            lambda z: float(np.linalg.norm(jump.whitener.matrix @ jump.change(jump.before, z))),
        )
        is_gain = error.fault is Fault.CURRENT_GAIN and error.size > _LEAST_GAIN_JUMP
        if is_gain or (is_own and error.size > _LEAST_DEVICE_ERROR):
            return Verdict(Kind.DEVICE, device=(at.channels.devices[device], error))
        return None

    def _is_bank(self, switching: Switching) -> bool:
        return isinstance(self.jump.model.at.channels.network.elements[switching[0].element], Capacitor)

    @cached_property
    def _alike_banks(self) -> list[int]:
        """The operations of whole capacitor banks that would make about this jump."""
        repertoire = self.signatures.repertoire
        banks = [k for k in repertoire.others if self._is_bank((repertoire.operations[k],))]
        jumps = self.jump.whitener.matrix @ self.signatures.jumps[:, banks]
        alike = np.linalg.norm(jumps - self._residual[:, None], axis=0) < 0.4 * np.linalg.norm(jumps, axis=0)
        return [k for k, close in zip(banks, alike, strict=True) if close and repertoire.log_prior[k] == 0]

    def _banks(self, ordinary: Score) -> list[Outcome]:
        """Those of them that explain the jump as well as a motor's start."""
        return self._singles(k for k in self._alike_banks if self._first_order[k] < ordinary.cost + _SLACK)

    def _is_contested(self, ordinary: Score) -> bool:
        """Whether an ordinary cause fits badly or is implausible, and some operation might do better."""
        strain = ordinary.cost - min(ordinary.squares, len(self._residual) / 2) / 2
        return strain > self.margin / 3 and bool(self._contenders.any())

    @property
    def _is_one_load(self) -> bool:
        """Whether one load's step explains the jump to within the noise, and nothing else is in question."""
        return (
            self._single.cost <= len(self._residual) / 2
            and ordinary_causes.sag_depth(self.jump) <= ordinary_causes.SAG_PU
            and not (self.silent.any() or self._alike_banks or self._is_contested(self._single))
        )

    def _discount(self, outcome: Outcome, ordinary: Score) -> float:
        """The share of an operation's better fit to disregard, if an ordinary cause fits too.

        A motor beside a capacitor bank causes the very same jump. A lateral fits better merely because it has
        several loads to adjust.
        """
        if not self._fits(ordinary):
            return 0.0
        if self._is_bank(outcome.switching):
            return float(ordinary.cost < surprise(ordinary.squares, len(self._residual)) + 1)
        return _LATERAL_DISCOUNT * (outcome.log_prior <= PLAIN_LINE)

    @property
    def has_supply(self) -> bool:
        at = self.jump.model.at
        return bool((np.abs(self.jump.after) > LIVE_PU * at.magnitudes)[at.channels.size :].any())

    @cached_property
    def verdict(self) -> Verdict:
        jump = self.jump
        if not self.has_supply:
            return Verdict(Kind.NO_SUPPLY)
        # Nine jumps in ten, for which the allowance for the corrections' errors would be most of the work.
        if replace(self, jump=replace(jump, doubt=False))._is_one_load:
            return Verdict(Kind.ORDINARY)
        ordinary, is_supply = self._ordinary()
        if is_supply and self._fits(ordinary) and ordinary_causes.sag_depth(jump) > ordinary_causes.SAG_PU:
            return Verdict(Kind.SAG)
        ordinary = ordinary._replace(cost=ordinary.cost + SILENCE_COST * bool(self.silent.any()))
        outcomes = (
            self._outcomes(ordinary) if self._is_contested(ordinary) or not self._fits(ordinary) else []
        )
        tried = outcomes or self._banks(ordinary)
        outcomes = sorted(filter(self._explains, tried), key=lambda one: -one.log_posterior)
        least_cost = min([ordinary.cost, *(one.score.cost for one in outcomes)])
        if least_cost > surprise(len(self._residual), len(self._residual)) and (
            device := self._device(least_cost)
        ):
            return device
        if outcomes:
            best, margin = outcomes[0].score, self._margin_of(outcomes[0])
            probabilities = softmax([one.log_posterior for one in outcomes])
            count = int((probabilities >= _LEAST_PROBABILITY).sum())
            likely = tuple(outcomes[:count]), tuple(probabilities[:count].tolist())
            is_bank = self._is_bank(outcomes[0].switching)
            closer = max(ordinary.squares - best.squares, 0) / 2 * self._discount(outcomes[0], ordinary)
            if best.beats(ordinary, margin + closer):
                return Verdict(Kind.SWITCHING, *likely)
            if is_bank and best.beats(replace(self, loads=self.loads.lasting())._ordinary()[0], margin):
                return Verdict(Kind.CAPACITOR_OR_MOTOR, *likely)
        if self._fits(ordinary):
            return Verdict(Kind.ORDINARY)
        if not self._fits(self._everything):
            return Verdict(Kind.UNEXPLAINED)
        is_possible = any(one.score.beats(ordinary, self._margin_of(one)) for one in tried)
        return Verdict(Kind.POSSIBLE_SWITCHING if is_possible else Kind.ORDINARY)
