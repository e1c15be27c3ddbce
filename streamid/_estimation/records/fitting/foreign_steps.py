"""Finds the steps that come from a place where the step model has no input.

The fit can explain such a step only by the recorded loads on either side, and does best by shrinking the line
to one of them to nothing. A step of a few hundred kVA outweighs all others, so two or three would decide it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.elements import GROUND, Capacitor

# The log odds against a foreign step at a given place in a given half second: about eight a day.
_ODDS = 10.0


@dataclass(frozen=True, eq=False)
class ForeignSteps:
    """Of a step model with this `whitener`, whose columns `of_loads` are each cluster's P and then its Q.

    A *place* is where a load could be: a cluster of recorded ones, a bus between the meters, or one conductor
    of such a bus. Only a few numbers are kept for each, since every grid holds them between its refreshes.
    """

    at: Linearisation
    whitener: Reals
    of_loads: Reals

    def among(self, steps: Reals) -> Mask:
        """(rows,), of successive steps (rows, m)."""
        whitened = steps @ self.whitener.T
        return self._of_banks(whitened) | self._of_unrecorded_loads(whitened)

    def _answers(self, nodes: Indices) -> Complexes:
        """A (m, nodes): currents i into them read as Re A i."""
        return np.asarray(self.at.response.view(complex).take(nodes, axis=1).conj())

    @cached_property
    def _jumps(self) -> Reals:
        """(whitened readings, banks)"""
        channels, jumps = self.at.channels, []
        for bank in channels.network.all(Capacitor).values():
            conductors = np.array(bank.port.conductors)
            own = conductors != GROUND
            nodes = np.array([channels.equations.nodes[bank.port.bus, k] for k in conductors[own].tolist()])
            jumps.append((self._answers(nodes) @ (bank.y_s[np.ix_(own, own)] @ self.at.point.x[nodes])).real)
        return self.whitener @ np.reshape(jumps, (-1, self.whitener.shape[1])).T

    def _of_banks(self, whitened: Reals) -> Mask:
        """A bank's switching is gathered until it is confirmed, which a brief one never is.

        The size of its jump is known, so it is found even if a load steps with it. It falls within a block,
        and is shared between the steps on either side.
        """
        along = np.zeros((len(whitened) + 2, self._jumps.shape[1]))
        along[1:-1] = whitened @ self._jumps
        switched = (np.abs(along[1:] + along[:-1]) - (self._jumps**2).sum(axis=0) / 2 > _ODDS).any(axis=1)
        return np.asarray(switched[1:] | switched[:-1])

    @cached_property
    def _nodes(self) -> tuple[Indices, Indices]:
        """Those of the buses between the meters, and where each bus's begin among them."""
        channels = self.at.channels
        buses = sorted({bus for section in self.at.corrections.backbone.sections for bus in section.ends})
        nodes = [channels.equations.nodes[bus, k] for bus in buses for k in channels.network.conductors[bus]]
        return np.array(nodes), np.cumsum([0, *(len(channels.network.conductors[bus]) for bus in buses[:-1])])

    def _planes(self, weights: Reals) -> Reals:
        """(places, rows, 2): how the P and Q of each place, the clusters first, move some weighted sums
        (rows, m) of the readings."""
        nodes, starts = self._nodes
        of_nodes = (weights @ self._answers(nodes).view(float)).view(complex) * self.at.point.x[nodes]
        of_loads, clusters = weights @ self.of_loads, self.of_loads.shape[1] // 2
        of_clusters = of_loads[:, :clusters] + 1j * of_loads[:, clusters:]
        planes = np.concatenate([of_clusters, np.add.reduceat(of_nodes, starts, axis=1), of_nodes], axis=1)
        return np.asarray(planes[..., None].view(float).swapaxes(0, 1))

    @cached_property
    def _covariances(self) -> Reals:
        """(places, 2, 2): of the P and Q that are fitted to a step. A place without supply has none."""
        planes = self._planes(self.whitener)
        return np.asarray(np.linalg.pinv(planes.swapaxes(1, 2) @ planes, hermitian=True))

    def _of_unrecorded_loads(self, whitened: Reals) -> Mask:
        """A load at a bus between the meters explains most of the step, and no recorded one does as well."""
        squares, clusters = (whitened**2).sum(axis=1), self.of_loads.shape[1] // 2
        # The usual movements and noise give one square for each reading: no smaller step is mostly one
        # load's.
        foreign = squares > 2 * whitened.shape[1]
        if not (foreign.any() and clusters and self.at.corrections.backbone.sections):
            return np.zeros(len(foreign), bool)
        pulls = self._planes(whitened[foreign] @ self.whitener)
        explained = (pulls @ self._covariances * pulls).sum(axis=2)
        recorded, anywhere = explained[:clusters].max(axis=0), explained[clusters:].max(axis=0)
        foreign[foreign] = (anywhere > squares[foreign] / 2) & ((anywhere - recorded) / 2 > _ODDS)
        return np.asarray(foreign)
