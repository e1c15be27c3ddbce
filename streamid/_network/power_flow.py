"""The power flow by Newton's method, and its linearisation.

A load that holds its power answers a change of voltage with the conjugate of that change. So the
linearisation is real: a complex vector x stands as (Re x₀, Im x₀, Re x₁, Im x₁, ...).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from streamid._core.arrays import Complexes, Reals
from streamid._network.nodal import NodalEquations, Sparse

_MOST_STEPS = 40
_SLOPE_STEP = 1e-6  # of the voltage, for the loads' derivatives


class NoSolutionError(ArithmeticError):
    """The network cannot carry its loads, or its equations are singular."""


def as_real(linear: Sparse, conjugate: Sparse | None = None) -> Sparse:
    """The real matrix of x ↦ linear x + conjugate x*."""
    rows, columns, values = [], [], []
    for matrix, sign in ((linear, 1), (conjugate, -1)):
        if matrix is not None:
            entries = sparse.coo_array(matrix)
            row, column, value = 2 * entries.row, 2 * entries.col, entries.data
            rows += [row, row, row + 1, row + 1]
            columns += [column, column + 1, column, column + 1]
            values += [value.real, -sign * value.imag, value.imag, sign * value.real]
    places, shape = (np.concatenate(rows), np.concatenate(columns)), tuple(2 * n for n in linear.shape)
    real = sparse.csc_array((np.concatenate(values), places), shape=shape)
    real.eliminate_zeros()
    return real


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
            as_impedances = flow._on_nodes(power_va.conj() / legs.responses.rated_v**2)
            start = _factors(equations.matrix + as_impedances).solve(flow._driving)
        flow, factors, last = flow._at(start), None, np.inf
        for _ in range(_MOST_STEPS):
            factors = factors or flow.jacobian
            step = factors.solve(flow._mismatch.view(float)).view(complex)
            moved = float(np.max(np.abs(flow._across @ step) / legs.responses.rated_v, initial=0))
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

    @property
    def _across(self) -> Sparse:
        across = self.equations.legs.across
        return sparse.csr_array(
            (across.data, across.indices, across.indptr), (across.shape[0], self.equations.size)
        )

    def _on_nodes(self, per_leg: Complexes) -> Sparse:
        return self._across.T @ sparse.diags_array(per_leg) @ self._across

    @property
    def _driving(self) -> Complexes:
        return np.append(np.zeros(self.equations.node_count), self.emf_v * self.equations.closed)

    @cached_property
    def leg_v(self) -> Complexes:
        return np.asarray(self._across @ self.x)

    @cached_property
    def leg_s(self) -> Complexes:
        """The admittance that each leg presents at its voltage."""
        return self.equations.legs.responses.admittance_s(self.power_va, np.abs(self.leg_v))

    @property
    def _mismatch(self) -> Complexes:
        drawn = self._across.T @ (self.leg_s * self.leg_v)
        return np.asarray(self.equations.matrix @ self.x + drawn - self._driving)

    @cached_property
    def jacobian(self) -> Any:
        """The LU factors of the real derivative (2 size, 2 size) of the mismatch by x."""
        raised = np.abs(self.leg_v) * (1 + _SLOPE_STEP)
        slope = (self.equations.legs.responses.admittance_s(self.power_va, raised) - self.leg_s) / _SLOPE_STEP
        turn = np.exp(2j * np.angle(self.leg_v))
        linear = self.equations.matrix + self._on_nodes(self.leg_s + slope / 2)
        return _factors(as_real(linear, self._on_nodes(slope / 2 * turn)))

    @cached_property
    def per_power(self) -> Sparse:
        """(2 size, 2 legs): the currents injected by a watt and by a var more of each leg's rated power."""
        responses = self.equations.legs.responses
        shares, amperes = responses.shares(np.abs(self.leg_v)), self.leg_v / responses.rated_v**2
        # The current is (P g − jQ b) v, which is linear in S = P + jQ and in its conjugate.
        of_s, of_conjugate = (shares.real - shares.imag) / 2, (shares.real + shares.imag) / 2
        return as_real(
            *(-self._across.T @ sparse.diags_array(each * amperes) for each in (of_s, of_conjugate))
        )

    def response(self, rows: Sparse) -> Reals:
        """(k, 2 size): how real `rows` (k, 2 size) on x answer currents injected and emfs in branches."""
        return np.asarray(self.jacobian.solve(rows.T.toarray(), trans="T").T)
