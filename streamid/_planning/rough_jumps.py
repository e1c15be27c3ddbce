"""The chances of an alarm and of a name, from first-order jumps alone: no power flow for any operation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from streamid._core.arrays import Indices, Mask, Reals
from streamid._detection.records.jump import surprise
from streamid._detection.records.jump_monitor import MARGIN
from streamid._detection.records.load_steps import LoadSteps
from streamid._engine.records.alarms.open_alarms import NAMING_PROBABILITY
from streamid._estimation.records.gaussian import Whitener
from streamid._estimation.records.states.operations import Operation, Repertoire, Signatures
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._planning.assumptions import Assumptions

# A large load's step can imitate all that a small one near it can, so the largest stand for all.
_MOST_LOADS = 150
# Loads are a third off their records, which moves a cost by about this much.
_SOFTNESS = 2.0
_FREE_ANGLE = 0.01  # radians: the angle common to all PMUs says nothing, and this is far above their noise


class Chances(NamedTuple):
    """For each operation; `confusion` (operations, operations) is the odds of each other one against it."""

    alarm: Reals
    named: Reals
    confusion: Reals


def _largest(loads: LoadSteps) -> LoadSteps:
    kept = np.argsort(-loads.size_va, kind="stable")[:_MOST_LOADS]
    return LoadSteps(loads.of_p[:, kept], loads.of_q[:, kept], loads.size_va[kept], loads.start_va[kept])


@dataclass(frozen=True, eq=False)
class RoughJumps:
    """For the m readings of every meter and candidate, whose `device` (m,) each is.

    `jumps` (m, operations) are the operations', and `scalable` their part that goes with the loads' size.
    """

    device: Indices
    background: Reals
    jumps: Reals
    scalable: Reals
    loads: LoadSteps

    @classmethod
    def of(cls, at: Linearisation, operations: Sequence[Operation], assumptions: Assumptions) -> RoughJumps:
        repertoire, steps = Repertoire.of(at, {}), assumptions.step_model(at)
        numbers = {operation: k for k, operation in enumerate(repertoire.operations)}
        # What is not in the repertoire, such as a switch without supply, moves no reading.
        own = [numbers.get(operation, len(numbers)) for operation in operations]
        jumps = np.pad(Signatures(at, repertoire).jumps, ((0, 0), (0, 1)))[:, own]
        dead = np.pad(repertoire.dead, ((0, 0), (0, 1)))[:, own]
        background = assumptions.step_covariance(steps) + np.diag(assumptions.windows.noise * steps.noise)
        return cls(
            at.per_part(at.channels.device),
            background + _FREE_ANGLE**2 * np.outer(at.turned(), at.turned()),
            jumps,
            jumps * ~np.repeat(np.tile(dead, (2, 1)), 2, axis=0),
            _largest(LoadSteps.of(at)),
        )

    def _as_load(self, rows: Mask, matrix: Reals, jumps: Reals) -> Reals:
        """(operations,): the cost of taking each for no step at all, or for the likeliest load's."""
        size, squares = len(matrix), (jumps**2).sum(axis=0)
        loads = replace(self.loads, of_p=self.loads.of_p[rows], of_q=self.loads.of_q[rows]).whitened(matrix)
        of_p, of_q, ridge = loads.of_p, loads.of_q, loads.start_va**-2
        pp, pq, qq = (of_p**2).sum(axis=0) + ridge, (of_p * of_q).sum(axis=0), (of_q**2).sum(axis=0) + ridge
        p, q = jumps.T @ of_p, jumps.T @ of_q
        steps = (qq * p - pq * q + 1j * (pp * q - pq * p)) / (pp * qq - pq**2)
        left = squares[:, None] - steps.real * p - steps.imag * q - np.abs(steps) ** 2 * ridge
        costs = (surprise(size + np.maximum(left, 0), size) + loads.oversize(steps)).min(
            axis=1, initial=np.inf
        )
        return np.asarray(np.minimum(costs, surprise(size + squares, size)) - size / 2)

    def chances(self, devices: Sequence[int]) -> Chances:
        count = self.jumps.shape[1]
        if not (devices and count):
            return Chances(np.zeros(count), np.zeros(count), np.zeros((count, count)))
        rows = np.isin(self.device, devices)
        matrix = Whitener.of(self.background[np.ix_(rows, rows)]).matrix
        jumps, scalable = matrix @ self.jumps[rows], priors.LOAD * matrix @ self.scalable[rows]
        size, products, along = len(matrix), jumps.T @ jumps, jumps.T @ scalable
        # Each operation (row) taken for each other one, whose size is uncertain.
        apart = products.diagonal()[:, None] + products.diagonal() - 2 * products
        apart -= (along - along.diagonal()) ** 2 / (1 + (scalable**2).sum(axis=0))
        confusion = np.exp(size / 2 - surprise(size + np.maximum(apart, 0), size))
        np.fill_diagonal(confusion, 0)
        odds = (confusion.sum(axis=1) * NAMING_PROBABILITY / (1 - NAMING_PROBABILITY)) ** (1 / _SOFTNESS)
        alarms = expit((self._as_load(rows, matrix, jumps) - MARGIN) / _SOFTNESS)
        return Chances(alarms, alarms / (1 + odds), confusion)
