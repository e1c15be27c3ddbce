"""The power flow by Newton's method, and its linearisation.

A load that holds its power answers a change of voltage with the conjugate of that change. So the
linearisation is real: a complex vector x stands as (Re x₀, Im x₀, Re x₁, Im x₁, ...).
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from streamid._core.arrays import Complexes, Reals
from streamid._core.caching import cached_property
from streamid._network.nodal import NodalEquations, Sparse, SparseEntries, entries_of

_MOST_STEPS, _MOST_FACTORISATIONS = 40, 12
_SLOPE_STEP = 1e-6  # of the voltage, for the loads' derivatives


class NoSolutionError(ArithmeticError):
    """The network cannot carry its loads, or its equations are singular."""


def _real(
    shape: tuple[int, int], linear: Sequence[SparseEntries], conjugate: Sequence[SparseEntries]
) -> Sparse:
    rows, columns, values = [], [], []
    for parts, sign in ((linear, 1), (conjugate, -1)):
        for row, column, value in parts:
            rows += [2 * row, 2 * row, 2 * row + 1, 2 * row + 1]
            columns += [2 * column, 2 * column + 1, 2 * column, 2 * column + 1]
            values += [value.real, -sign * value.imag, value.imag, sign * value.real]
    row, column, value = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
    kept = value != 0
    return sparse.csc_array((value[kept], (row[kept], column[kept])), shape=(2 * shape[0], 2 * shape[1]))


def as_real(linear: Sparse, conjugate: Sparse | None = None) -> Sparse:
    """The real matrix of x ↦ linear x + conjugate x*."""
    return _real(linear.shape, [entries_of(linear)], [] if conjugate is None else [entries_of(conjugate)])


def _factors(matrix: Sparse) -> Any:
    try:
        return splu(matrix.tocsc(), relax=1, panel_size=1)  # a feeder's factors have no dense blocks
    except RuntimeError as error:
        raise NoSolutionError("the network's equations are singular") from error


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The state `x` (voltages, then branch currents) under the legs' rated powers and the branches' emf."""

    equations: NodalEquations
    power_va: Complexes
    emf_v: Complexes
    x: Complexes

    @classmethod
    def solve(
        cls,
        equations: NodalEquations,
        power_va: Complexes | None = None,
        emf_v: Complexes | None = None,
        start: Complexes | None = None,
        tolerance: float = 1e-9,
    ) -> PowerFlow:
        """With the records' own loads and sources, unless others are given. Raises `NoSolutionError`."""
        legs = equations.legs
        power_va = legs.power_va if power_va is None else power_va
        flow = cls(equations, power_va, equations.emf_v if emf_v is None else emf_v, np.empty(0, complex))
        if start is None:
            rows, columns, values = flow._on_nodes(power_va.conj() / legs.responses.rated_v**2)
            as_impedances = sparse.csr_array((values, (rows, columns)), shape=equations.matrix.shape)
            start = _factors(equations.matrix + as_impedances).solve(flow._driving)
        flow, factors, last = flow._at(start), None, np.inf
        factorisations = 0
        for _ in range(_MOST_STEPS):
            if (factorisations := factorisations + (factors is None)) > _MOST_FACTORISATIONS:
                break
            factors = factors or flow._factorised()
            step = factors.solve(flow._mismatch.view(float)).view(complex)
            moved = float(np.max(np.abs(flow._across(step)) / legs.responses.rated_v, initial=0))
            flow = flow._at(flow.x - step * min(1, 0.3 / max(moved, 1e-9)))
            if moved < tolerance:
                return flow
            # Old factors serve for as long as each step is a small part of the last.
            factors, last = factors if moved < 0.2 * last else None, moved
        raise NoSolutionError("the power flow does not converge")

    def _at(self, x: Complexes) -> PowerFlow:
        return PowerFlow(self.equations, self.power_va, self.emf_v, x)

    def voltage(self, bus: str, conductor: int) -> complex:
        return complex(self.x[self.equations.nodes[bus, conductor]])

    def _across(self, x: Complexes) -> Complexes:
        return np.asarray(self.equations.legs.across @ x[: self.equations.node_count])

    def _on_nodes(self, per_leg: Complexes) -> SparseEntries:
        legs = self.equations.legs
        return legs.stamps._replace(values=legs.stamps.values * per_leg[legs.stamped])

    @property
    def _driving(self) -> Complexes:
        return np.append(np.zeros(self.equations.node_count), self.emf_v * self.equations.closed)

    @cached_property
    def leg_v(self) -> Complexes:
        return self._across(self.x)

    @cached_property
    def leg_s(self) -> Complexes:
        """The admittance that each leg presents at its voltage."""
        return self.equations.legs.responses.admittance_s(self.power_va, np.abs(self.leg_v))

    @property
    def _mismatch(self) -> Complexes:
        drawn, (rows, columns, values) = np.zeros_like(self.x), self._on_nodes(self.leg_s)
        np.add.at(drawn, rows, values * self.x[columns])
        return np.asarray(self.equations.matrix @ self.x + drawn - self._driving)

    @property
    def jacobian(self) -> Any:
        """The LU factors of the real derivative (2 size, 2 size) of the mismatch by x. Do not keep them."""
        return _recent.factors(self)

    def _factorised(self) -> Any:
        raised = np.abs(self.leg_v) * (1 + _SLOPE_STEP)
        slope = (self.equations.legs.responses.admittance_s(self.power_va, raised) - self.leg_s) / _SLOPE_STEP
        turn = np.exp(2j * np.angle(self.leg_v))
        linear = entries_of(self.equations.matrix), self._on_nodes(self.leg_s + slope / 2)
        return _factors(_real(self.equations.matrix.shape, linear, [self._on_nodes(slope / 2 * turn)]))

    @cached_property
    def per_power(self) -> Sparse:
        """(2 size, 2 legs): the currents injected by a watt and by a var more of each leg's rated power."""
        responses, (legs, nodes, signs) = (
            self.equations.legs.responses,
            entries_of(self.equations.legs.across),
        )
        shares, amperes = responses.shares(np.abs(self.leg_v)), self.leg_v / responses.rated_v**2
        # The current is (P g − jQ b) v, which is linear in S = P + jQ and in its conjugate.
        of_s, of_conjugate = (
            SparseEntries(nodes, legs, -signs * (each * amperes / 2)[legs])
            for each in (shares.real - shares.imag, shares.real + shares.imag)
        )
        return _real((self.equations.size, len(shares)), [of_s], [of_conjugate])

    def response(self, rows: Sparse) -> Reals:
        """(k, 2 size): how real `rows` (k, 2 size) on x answer currents injected and emfs in branches."""
        return np.asarray(self.jacobian.solve(rows.T.toarray(), trans="T").T)


class _RecentFactors(threading.local):
    """Each thread's own: SciPy never frees factors that are dropped by another thread than made them.

    Few are kept, since SuperLU reserves many times the size of a feeder's factors.
    """

    def __init__(self) -> None:
        self.factors = lru_cache(maxsize=4)(PowerFlow._factorised)


_recent = _RecentFactors()
