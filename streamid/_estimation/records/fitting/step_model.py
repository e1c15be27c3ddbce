"""The covariance of the readings' steps from one block to the next, as a sum of independent movements.

The loads that have a meter are regressors. The others move apart from each other, and each moves the readings
along a direction that the network gives. So the covariance is Σ λ g gᵀ, with one variance λ for each
*component*: a cluster of loads' P, its Q, or both at the usual power factor; a way in which the supply moves;
a tap; a device's clock; a channel's noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from streamid._core.arrays import Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.fitting.foreign_steps import ForeignSteps
from streamid._estimation.records.gaussian import Whitener
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.nodal import Sparse
from streamid._network.power_flow import as_real

_LOAD_DIRECTIONS = np.exp(1j * np.radians([0, 90, 30]))
_INHERITED_SPREAD = np.array([0.5, 1.0])
SLANT = 0.25  # radians
_MOST_CLUSTERS = 96
_LEAST_NOISE = 1e-7
# A channel below the first share of its full scale is idle, and picks up the second from its neighbours.
_IDLE, _PICKED_UP = 0.02, 1e-3
_NO_LOAD_VA = 1e-6
_LEG_SHARE = 0.2  # of a load's movement that is one leg's alone, before any is measured

# For each family of components: its usual step, and the deviations of the logarithm of the variance, for the
# whole family and for one member. The data soon outweigh all of these.
_FAMILIES = {
    "P": (0.02, 4.0, 3.0),
    "Q": (0.02, 4.0, 3.0),
    "P and Q": (0.02, 4.0, 3.0),
    "all loads": (1e-3, 2.0, 2.0),
    "supply": (2e-4, 2.0, 4.0),
    "tap": (1e-4, 1.0, 4.0),
    "clock": (1e-6, 6.0, 3.0),
    "current noise": (1e-4, 5.0, 2.5),
    "voltage noise": (3e-5, 5.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Movers:
    """What can move on its own: each leg, and each load of several legs as a whole.

    `legs` is (legs, movers).
    """

    legs: Sparse
    size_va: Reals
    is_whole: Mask

    @classmethod
    def of(cls, at: Linearisation) -> Movers:
        legs, channels = at.channels.equations.legs, at.channels
        has_meter, terminal = channels.leg_terminal >= 0, channels.leg_terminal
        read_va = (at.magnitudes[: channels.size] * channels.nominal_v)[terminal]
        size_va = np.maximum(np.abs(legs.power_va), np.where(has_meter, read_va, 0))
        # A load whose current is read in full is a regressor instead.
        size_va = np.where(has_meter & (at.used[::2] & at.used[1::2])[terminal], 0, size_va) + _NO_LOAD_VA
        _, load, counts = np.unique(legs.element, return_inverse=True, return_counts=True)
        whole = sparse.csr_array((1 / counts[load], (np.arange(len(load)), load)), (len(load), len(counts)))
        return cls(
            sparse.hstack([sparse.eye_array(len(load)), whole[:, counts > 1]], format="csr"),
            np.append(
                size_va * np.where(counts[load] > 1, _LEG_SHARE, 1), np.bincount(load, size_va)[counts > 1]
            ),
            np.append(counts[load] == 1, np.ones((counts > 1).sum(), bool)),
        )

    def clustered(self, at: Linearisation) -> Indices:
        """Each mover's cluster: movers that the meters can hardly tell apart share one."""
        if len(self.size_va) <= 1:
            return np.arange(len(self.size_va))
        of_p, of_q = (at.per_power[:, part::2] @ self.legs for part in (0, 1))
        steps = np.hstack([of_p, of_q]) * np.tile(_FAMILIES["P"][0] * self.size_va, 2)
        noise = at.per_part(_FAMILIES["voltage noise"][0] * at.magnitudes) ** 2
        signatures = (at.regressors.whitener(steps @ steps.T + np.diag(noise)).matrix @ of_p).T
        labels, distance = np.zeros(len(signatures), int), np.full(len(signatures), np.inf)
        centre = int(np.argmax(self.size_va))
        for label in range(_MOST_CLUSTERS):
            to_centre = np.linalg.norm(signatures - signatures[centre], axis=1) * self.size_va
            labels, distance = np.where(to_centre < distance, label, labels), np.minimum(to_centre, distance)
            centre = int(np.argmax(distance))
            # Even a step of its whole size would then be taken for its cluster's, to within the noise.
            if distance[centre] < 1:
                break
        return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Variances:
    """The `clusters` of the movers, their sizes, and the logarithm of each component's variance.

    A channel's noise counts against its `full_scale` (2n,), since it does not fall when its current does.
    The `slants` turn each cluster's second and third direction, in radians: a motor has its own power factor.
    """

    clusters: Indices
    size_va: Reals
    full_scale: Reals
    slants: Reals
    log_variance: Reals
    inherited: Reals | None  # what the stretch before had, which is then the prior's centre

    def moved(self, step: Reals) -> Variances:
        slants, log_variance = np.split(step, [len(self.slants)])
        return replace(self, slants=self.slants + slants, log_variance=self.log_variance + log_variance)

    @property
    def noise_shares(self) -> Reals:
        """(2n,): the variance of each channel's noise in a step, over the square of its full scale."""
        return np.asarray(np.exp(self.log_variance[-len(self.full_scale) :]))


@dataclass(frozen=True, eq=False)
class Directions:
    """The components' `columns` (m, k) at one linearisation. The first are the network's response to `inputs`
    (2 size, fewer); `component` (k,) says whose each is, and `family` (components,) of what kind that is."""

    at: Linearisation
    inputs: Sparse
    columns: Reals
    turns: Reals  # (m, slants): the change of those columns per radian
    component: Indices
    family: Indices
    centre: Reals
    spreads: Reals  # (families, 2): of the prior
    floor: Reals  # (m, m): the noise that no channel goes below

    @classmethod
    def of(cls, at: Linearisation, variances: Variances) -> Directions:
        clusters, size_va, slants = variances.clusters, variances.size_va, variances.slants
        channels, count = at.channels, clusters.max(initial=-1) + 1
        squares = np.bincount(clusters, size_va**2, count)
        shares = sparse.csr_array(
            (size_va**2 / squares[clusters], (np.arange(len(clusters)), clusters)), (len(clusters), count)
        )
        of_clusters = (at.flow.per_power @ as_real(Movers.of(at).legs @ shares + 0j)).tocsc()
        of_p, of_q = of_clusters[:, 0::2], of_clusters[:, 1::2]
        power_va = at.point.power_va
        of_all = at.flow.per_power @ np.array([power_va.real + 0j, 1j * power_va.imag]).view(float).T
        supply = list(at.supply_emfs.values())
        ways = _LOAD_DIRECTIONS[:, None] * np.exp(1j * np.append(np.zeros(count), slants)).reshape(3, count)
        inputs = [*(of_p * way.real + of_q * way.imag for way in ways), of_all]
        inputs += [at.as_inputs(np.hstack(supply)), at.tap_inputs]
        through_network = sparse.hstack(list(map(sparse.csc_array, inputs)), format="csc")
        clocks = [at.turned(channels.device == device) for device in range(len(channels.devices))]
        columns = np.column_stack(
            [at.response @ through_network, *clocks, np.diag(at.per_part(variances.full_scale))]
        )
        members = [
            count,
            count,
            count,
            2,
            len(supply),
            len(at.point.moved),
            len(clocks),
            channels.size,
            channels.size,
        ]
        widths = np.ones(sum(members), int)
        widths[3 * count + 2 :][: len(supply)] = [way.shape[1] for way in supply]
        widths[-2 * channels.size :] = at.used.reshape(-1, 2).sum(axis=1)
        family = np.repeat(np.arange(len(members)), members)
        centre = 2 * np.log([usual for usual, _, _ in _FAMILIES.values()])[family]
        centre[: 3 * count] += np.tile(np.log(squares), 3)
        spreads = np.array(list(_FAMILIES.values()))[:, 1:]
        if variances.inherited is not None:
            centre, spreads = variances.inherited, np.minimum(spreads, _INHERITED_SPREAD)
        is_idle = np.abs(at.z) < _IDLE * variances.full_scale
        least = np.where(is_idle, _PICKED_UP * variances.full_scale, _LEAST_NOISE * at.magnitudes)
        turns = np.hstack([at.response @ (of_q * way.real - of_p * way.imag) for way in ways[1:]])
        return cls(
            at,
            through_network,
            columns,
            turns,
            np.repeat(np.arange(len(widths)), widths),
            family,
            centre,
            spreads,
            np.diag(at.per_part(least) ** 2),
        )

    def of_family(self, *names: str) -> Mask:
        """(components,)"""
        return np.isin(self.family, [list(_FAMILIES).index(name) for name in names])

    @cached_property
    def membership(self) -> Sparse:
        """(k, components)"""
        count = len(self.component)
        return sparse.csr_array(
            (np.ones(count), (np.arange(count), self.component)), (count, len(self.family))
        )

    @cached_property
    def prior_precision(self) -> Reals:
        shared, own = self.spreads.T
        members = np.bincount(self.family, minlength=len(own))
        between = (shared**2 / own**2 / (own**2 + members * shared**2))[self.family]
        return np.asarray(np.diag(own[self.family] ** -2) - between * (self.family[:, None] == self.family))


@dataclass(frozen=True, eq=False)
class StepModel:
    directions: Directions
    variances: Variances

    @classmethod
    def of(cls, at: Linearisation, variances: Variances) -> StepModel:
        return cls(Directions.of(at, variances), variances)

    @classmethod
    def first(cls, at: Linearisation, earlier: Variances | None = None) -> StepModel:
        """With the movers clustered for these switch states, and each as lively as it was `earlier`."""
        movers = Movers.of(at)
        clusters, size_va, full_scale, inherited = movers.clustered(at), movers.size_va, at.magnitudes, None
        if earlier:
            # Loads without supply all look alike, and must be told apart again when they have it back.
            dead = movers.legs.T @ ~at.live_legs > 0
            clusters = np.unique(np.where(dead, -1 - earlier.clusters, clusters), return_inverse=True)[1]
            count, full_scale = (
                earlier.clusters.max(initial=-1) + 1,
                np.maximum(full_scale, earlier.full_scale),
            )
            shares = size_va**2 / np.bincount(earlier.clusters, earlier.size_va**2)[earlier.clusters]
            own = np.exp(earlier.log_variance[: 3 * count]).reshape(3, count)[:, earlier.clusters] * shares
            of_loads = [np.log(np.bincount(clusters, each)) for each in own]
            inherited = np.concatenate([*of_loads, earlier.log_variance[3 * count :]])
        slants = np.zeros(2 * (clusters.max(initial=-1) + 1))
        variances = Variances(clusters, size_va, full_scale, slants, np.empty(0), inherited)
        directions = Directions.of(at, variances)
        return cls(directions, replace(variances, log_variance=directions.centre))

    def with_variances(self, log_variance: Reals) -> StepModel:
        return StepModel(self.directions, replace(self.variances, log_variance=log_variance))

    @cached_property
    def deviations(self) -> Reals:
        """(k,): of each column."""
        return np.asarray(np.exp(self.variances.log_variance / 2)[self.directions.component])

    @cached_property
    def scaled(self) -> Reals:
        return self.directions.columns * self.deviations

    def covariance_of(self, components: Mask) -> Reals:
        columns = self.scaled[:, components[self.directions.component]]
        return columns @ columns.T

    @cached_property
    def noise(self) -> Reals:
        """(m,): the variance of a step's noise, which is twice that of a block's."""
        count = len(self.scaled)
        return np.asarray(self.scaled[:, -count:].diagonal() ** 2)

    @cached_property
    def covariance(self) -> Reals:
        """(m, m), but for the regressors' own movement."""
        moving = self.scaled[:, : -len(self.noise)]
        return np.asarray(moving @ moving.T + np.diag(self.noise) + self.directions.floor)

    @cached_property
    def whitener(self) -> Whitener:
        return self.directions.at.regressors.whitener(self.covariance)

    @cached_property
    def foreign_steps(self) -> ForeignSteps:
        of_loads = self.directions.columns[:, : len(self.variances.slants)]
        return ForeignSteps(self.directions.at, self.whitener.matrix, of_loads)

    @cached_property
    def prior_gradient(self) -> Reals:
        return self.directions.prior_precision @ (self.variances.log_variance - self.directions.centre)

    @property
    def prior_cost(self) -> float:
        of_variances = self.prior_gradient @ (self.variances.log_variance - self.directions.centre)
        return float(of_variances + np.sum((self.variances.slants / SLANT) ** 2)) / 2

    def unexplained(self, steps: Reals) -> Reals:
        """(rows,): the noise that each step (rows, m) would need, over the usual noise's power."""
        matrix = self.whitener.matrix
        weighted = steps @ matrix.T @ matrix
        return np.asarray(weighted**2 @ self.noise / ((matrix**2).sum(axis=0) @ self.noise))
