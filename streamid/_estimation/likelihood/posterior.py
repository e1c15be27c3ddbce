"""The Gaussian posterior of a network's parameters, which serves as the prior for later data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood.equations import Equations, positive_sequence
from streamid._estimation.likelihood.gauss_newton import Data, Fit, Prior
from streamid._estimation.likelihood.spread import Explicit, Spread, Widened
from streamid._estimation.likelihood.square_roots import cholesky, whitener
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.likelihood.triangular import lower_gram

# How far an instrument transformer is taken to wander between one stretch of data and the next.
GAIN_WANDER = 1e-4
MOST_MISPLACED = 0.005
_CLEAR_DEVIATIONS = 4

# A refresh asks for its fit's posterior several times. It is large, so it is kept only while it is in use.
_OF_FITS: WeakValueDictionary[Fit, Posterior] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Posterior:
    """A network whose values have the complex covariance S Sᴴ, for the `spread` S (p, at least p)."""

    network: Equations
    spread: Spread

    @classmethod
    def of(cls, fit: Fit) -> Posterior:
        if (posterior := _OF_FITS.get(fit)) is None:
            posterior = _OF_FITS[fit] = cls(fit.network, Explicit(np.conj(fit.root.T, order="C")))
        return posterior

    @property
    def topology(self) -> Topology:
        return self.network.topology

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.network.values, whitener(self.spread.multiplied_out()))

    @cached_property
    def scalar_deviations(self) -> Reals:
        """The complex standard deviation of each element's positive-sequence value."""
        return self.deviations_of(np.arange(len(self.topology.elements)))

    def deviations_of(self, elements: Indices) -> Reals:
        """Those of `scalar_deviations`, without the work for the other elements."""
        topology = self.topology
        if topology.layout.width == 1:
            rows = self.spread.rows(topology.positions[elements, 0])
            return np.asarray(np.sqrt(np.vecdot(rows, rows).real) * topology.has_term[elements, 0])
        units = np.einsum("tp,tq->tpq", topology.basis, topology.basis).astype(complex)
        weights = (
            positive_sequence(units[None], topology.phases[elements, None]) * topology.has_term[elements]
        )
        rows = self.spread.rows(topology.positions[elements])
        return np.asarray(np.linalg.norm(weights[:, None] @ rows, axis=(1, 2)))

    @cached_property
    def plain(self) -> tuple[Complexes, Reals]:
        """Each element's value and deviation, were it the same on every phase and without mutual terms.

        Unlike the positive sequence, that is seen even if the loads beyond draw between two phases only.
        Where the positive sequence is clear it stands instead: a line that is known well shows that it is not
        plain, and the nearest plain one may then be anything.
        """
        topology = self.topology
        if topology.layout.width == 1:
            return self.network.scalars, self.scalar_deviations
        present = topology.has_term
        # A root of each element's covariance, since its square may be singular to rounding.
        rows = self.spread.rows(topology.positions) * present[:, :, None]
        rows = np.concatenate([rows, np.eye(present.shape[1]) * ~present[:, :, None]], axis=2)
        lower = np.asarray(np.linalg.qr(rows.conj().mT, mode="r")).conj().mT
        both = np.stack(
            [topology.is_self_term * present, self.network.values[topology.positions] * present], 2
        )
        unit, values = np.linalg.solve(lower, both).transpose(2, 0, 1)
        precision = np.vecdot(unit, unit).real
        seen = np.abs(self.network.scalars) > _CLEAR_DEVIATIONS * self.scalar_deviations
        return (
            np.where(seen, self.network.scalars, np.vecdot(unit, values) / precision),
            np.where(seen, self.scalar_deviations, precision**-0.5),
        )

    @cached_property
    def shunt_s(self) -> float:
        """The size, per phase, of the lines' charging and of all the shunts that are clearly there."""
        topology = self.topology
        shunts = np.flatnonzero(topology.is_shunt & ~topology.fits_ratio)
        spread_s = 0 if topology.charging_s is None else topology.charging_s.sum() / topology.layout.width
        if not shunts.size:
            return float(spread_s)
        sizes = np.abs(self.network.scalars[shunts])
        return float(sizes[sizes > _CLEAR_DEVIATIONS * self.deviations_of(shunts)].sum() + spread_s)

    @cached_property
    def after_wander(self) -> Posterior:
        """The same as `with_gains_loosened`, but with a square matrix for its spread, which is quicker to
        use.
        """
        matrix, gains = self.spread.multiplied_out(), 2 * self.network.size
        if matrix.shape[1] > len(matrix) or matrix[gains:, :gains].any():
            matrix = np.asarray(np.linalg.qr(matrix[::-1].T, mode="r")).T[::-1, ::-1]
        # The first columns of an upper triangle concern only the gains, so the wander joins them.
        matrix, own = np.array(matrix, complex, order="C"), lower_gram(matrix[:gains, :gains])
        own.flat[:: gains + 1] += GAIN_WANDER**2
        matrix[:gains, :gains] = cholesky(own, overwrite=True)
        return replace(self, spread=Explicit(matrix))

    def given(self, data: Data) -> Fit:
        return Fit(self.network, data, self.prior).converged()

    def loosened(self, parameters: Indices, deviation: Reals | float) -> Posterior:
        """With an independent error added to each of some parameters."""
        return replace(self, spread=Widened(self.spread, parameters, deviation))

    def with_gains_loosened(self, deviation: float = GAIN_WANDER) -> Posterior:
        return self.loosened(np.arange(2 * self.network.size), deviation)

    def with_shunts_adrift(self, shunt_s: float) -> Posterior:
        """The posterior with wider shunts and voltage gains, for use under another topology.

        The shunts are lumped, and the gains absorb the resulting voltage errors only in the fitted topology.
        """
        if not shunt_s:
            return self
        topology, size = self.topology, self.network.size
        loose = self.loosened(topology.positions[topology.has_term & topology.is_shunt[:, None]], shunt_s)
        loose = loose.loosened(np.arange(size, 2 * size), self.misplaced_share(shunt_s))
        return loose.with_element(Edge.shunt(topology.layout, topology.source), 0j, shunt_s)

    def misplaced_share(self, shunt_s: float) -> float:
        """Of the voltage: about the most that such shunts in the wrong place can leave in the gains."""
        return min(shunt_s * self.network.reach_ohm / 2, MOST_MISPLACED)

    def with_element_loosened(self, index: int, share: float) -> Posterior:
        return self.loosened(self.topology.parameters_of(index), share * abs(self.network.scalars[index]))

    def with_lines_loosened(self, share: float) -> Posterior:
        """With a wider deviation on every line that carries current."""
        topology = self.topology
        terms = topology.has_term & (topology.in_service & ~topology.is_shunt & ~topology.is_idle)[:, None]
        return self.loosened(
            topology.positions[terms], share * np.abs(self.network.scalars)[np.nonzero(terms)[0]]
        )

    def with_element(self, element: Edge, value: complex, deviation: float) -> Posterior:
        """With a new element, or with this value added to one that is known."""
        new = self.network.with_element(element, value)
        added = new.values[len(self.network.values) :]
        if element not in self.topology.elements:
            return Posterior(new, self.spread).loosened(new.topology.parameters_of(-1), deviation)
        parameters = self.topology.parameters_of(self.topology.elements.index(element))
        values = self.network.values.copy()
        values[parameters] += added
        return Posterior(Equations(self.topology, values), self.spread).loosened(parameters, deviation)

    def on(self, topology: Topology) -> Posterior:
        return replace(self, network=self.network.on(topology))
