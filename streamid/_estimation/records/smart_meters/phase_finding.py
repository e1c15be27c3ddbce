"""Identifies each single-phase meter's phase, from the steps of all the meters' voltages and currents.

The records predict each phase's voltage at each meter's bus from all the currents. The residuals (`misses`)
come from what is not measured, such as the supply and the homes without a meter, and so are shared by nearby
meters on the same phase. A meter is assigned to the phase whose prediction, corrected by those neighbours'
residuals, is closest to its readings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import PowerFlow

_SWEEPS, _CLUSTERING_ROUNDS = 8, 12
_NEARNESS_POWER, _LEAST_WEIGHT = 6, 1e-3
_LEAST_MISS_V = 1e-6


def transfer_ohms(network: Network, buses: Sequence[str]) -> Complexes:
    """(n, 3, n, 3): z, where the magnitude at a bus and phase rises by Re(z i) for i injected at another.

    Each current is against its own voltage. The entries of a phase that a bus lacks are zero.
    """
    equations = NodalEquations.of(network)
    flow = PowerFlow.solve(equations, 0 * equations.legs.power_va)
    nodes = np.array([[equations.nodes.get((bus, c), -1) for c in (1, 2, 3)] for bus in buses]).ravel()
    units = np.exp(1j * np.angle(flow.x[nodes])) * (nodes >= 0)
    places = np.maximum(nodes, 0)
    rows = sparse.csr_array(
        (units.view(float), (np.repeat(np.arange(len(nodes)), 2), (2 * places[:, None] + [0, 1]).ravel())),
        (len(nodes), 2 * equations.size),
    )
    ohms = np.ascontiguousarray(flow.response(rows)).view(complex)[:, places].conj() * units
    return np.asarray(ohms * np.sign(ohms.trace().real)).reshape(len(buses), 3, len(buses), 3)


@dataclass(frozen=True, eq=False)
class Phasing:
    """The steps `volts` and `amperes` (rows, n) of meters that are on these `phases` (n,), from 0 to 2.

    `allowed` (n, 3) are the phases that each could be on. A meter of a line's current injects nothing.
    """

    ohms: Complexes
    volts: Reals
    amperes: Complexes
    allowed: Mask
    phases: Indices
    strays: tuple[int, ...] = ()  # misplaced meters, which are not used as evidence for the others

    @cached_property
    def _predicted(self) -> Reals:
        """(rows, n, 3)"""
        size = len(self.phases)
        own = self.ohms[:, :, np.arange(size), self.phases].reshape(-1, size)
        own[:, list(self.strays)] = 0
        return np.asarray((self.amperes @ own.T).real).reshape(-1, size, 3)

    @cached_property
    def _nearness(self) -> Reals:
        shared = np.abs(np.einsum("ipjp->ijp", self.ohms)).max(axis=2) + 1e-12
        near = (shared / np.sqrt(np.outer(shared.diagonal(), shared.diagonal()))) ** _NEARNESS_POWER
        return np.asarray(near + _LEAST_WEIGHT)

    @cached_property
    def _misses(self) -> Reals:
        return np.asarray(self.volts - self._predicted[:, np.arange(len(self.phases)), self.phases])

    def misses_at(self, meter: int, places: Indices) -> Reals:
        """(places, 3): the RMS residual of a meter's voltage, on each phase at the buses of `places`.

        Its own current is regressed out, since its own service cable is the least known impedance.
        """
        others = ~np.isin(np.arange(len(self.phases)), [meter, *self.strays])
        weights = self._nearness[places, None, :] * (self.phases == np.arange(3)[:, None]) * others
        weights = weights / (weights.sum(axis=2, keepdims=True) + 1e-300)
        left = self.volts[:, [meter]] - self._predicted[:, places].reshape(len(self.volts), -1)
        left -= self._misses @ weights.reshape(-1, len(others)).T
        own = np.ascontiguousarray(self.amperes[:, [meter]]).view(float)
        left -= own @ np.linalg.lstsq(own, left)[0]
        return np.asarray(np.sqrt((left**2).mean(axis=0)).reshape(-1, 3) + _LEAST_MISS_V)

    @cached_property
    def misses(self) -> Reals:
        """(n, 3), infinite where a phase is not allowed."""
        found = [self.misses_at(k, np.array([k]))[0] for k in range(len(self.phases))]
        return np.where(self.allowed, found, np.inf)

    @property
    def cost(self) -> float:
        return float(np.log(self.misses[np.arange(len(self.phases)), self.phases]).sum())

    def on(self, phases: Indices) -> Phasing:
        return replace(
            self, phases=np.where(self.allowed[np.arange(len(phases)), phases], phases, self.phases)
        )

    def settled(self) -> Phasing:
        found = self
        for _ in range(_SWEEPS):
            if ((better := found.misses.argmin(axis=1)) == found.phases).all():
                break
            found = found.on(better)
        return found

    def _clusters(self) -> Indices:
        """Three groups by the voltages alone, for records whose phases are of no use."""
        own = self.volts - self.volts.mean(axis=1, keepdims=True)
        own = own / (np.linalg.norm(own, axis=0) + 1e-300)
        alike = own.T @ own
        first, second = np.unravel_index(alike.argmin(), alike.shape)
        groups = alike[[first, second, np.maximum(alike[first], alike[second]).argmin()]].argmax(axis=0)
        for _ in range(_CLUSTERING_ROUNDS):
            members = groups == np.arange(3)[:, None]
            groups = (members @ alike / np.maximum(members.sum(axis=1, keepdims=True), 1)).argmax(axis=0)
        return np.asarray(groups)

    @property
    def is_anchored(self) -> bool:
        """Whether some meter's phase is known. Otherwise all could be turned a to b, b to c and c to a."""
        return bool((self.allowed.sum(axis=1) == 1).any())

    def _starts(self) -> Iterator[Phasing]:
        groups = self._clusters()
        for start in (self, replace(self, amperes=-self.amperes)):
            yield start
            yield from (start.on(np.array(order)[groups]) for order in permutations(range(3)))

    def best(self) -> Phasing:
        """From the recorded phases. Its currents are reversed if consumption counts as positive."""
        starts = sorted(self._starts(), key=lambda one: one.cost)[:3]
        found = min((start.settled() for start in starts), key=lambda one: one.cost)
        if self.is_anchored:
            return found
        turned = [found.on((found.phases + k) % 3) for k in range(3)]
        return max(turned, key=lambda one: int((one.phases == self.phases).sum()))
