"""The loads, source voltages and unseen taps that best explain one mean reading."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.gaussian import Normal, Whitener
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.corrections import Corrections
from streamid._estimation.records.unknowns.linearisation import Linearisation, OperatingPoint
from streamid._network.nodal import Sparse
from streamid._network.power_flow import NoSolutionError

# What a mean holds beside noise that no network explains, such as magnetising current and the wander of
# gains: as shares of the current and of the voltage.
_CURRENT_FLOOR, _VOLTAGE_FLOOR = 2e-3, 2e-4
_SUPPLY_PU = 0.03  # any width will do, since the supply's prior is centred anew at each step
_UNSEEN_TAP_STEPS = 4.0
_LEG = 0.12  # of one leg of a load against its others
_LEAST_LEVEL = 0.3
_MOST_STEPS, _SETTLED, _HOPE = 8, 0.5, 2.0


def first_point(
    corrections: Corrections, u: Reals, closed: Mask, moved: Reals, reading: Reals, used: Mask
) -> Linearisation:
    """The power flow under the records' own loads, with the sources turned towards the measured voltages."""
    equations = corrections.channels.equations
    point = OperatingPoint(closed, moved, equations.legs.power_va, equations.emf_v, np.empty(0, complex))
    try:
        recorded = Linearisation.solved(corrections, u, point, used)
    except NoSolutionError:
        recorded = Linearisation.solved(corrections, u, replace(point, power_va=point.power_va / 4), used)
    z, channels = np.zeros(len(used)), corrections.channels
    z[used] = reading
    along = (z.view(complex) * recorded.z.conj())[channels.size :] / channels.nominal_v**2
    turn = np.exp(1j * np.angle(along[channels.has_angles].sum()))
    point = recorded.point
    return recorded.moved_to(replace(point, emf_v=turn * point.emf_v, x=turn * point.x))


@dataclass(frozen=True, eq=False)
class LoadPrior:
    """The legs' powers are `centre` plus `root` (2 legs, k) times standard normals.

    A `free` leg has a meter of its own, so its prior is wide, and centred wherever the estimate is.
    """

    centre: Complexes
    root: Sparse
    free: Mask

    @classmethod
    def of(cls, at: Linearisation, reading: Reals) -> LoadPrior:
        channels, legs = at.channels, at.channels.equations.legs
        recorded, free = legs.power_va, channels.leg_terminal >= 0
        live = ~free & at.live_legs & (recorded.real > 0)
        level = at.point.power_va[live].real.sum() / recorded[live].real.sum() if live.any() else 1.0
        own = np.where(free, 0, recorded)
        size, each, column = (
            max(level, _LEAST_LEVEL) * np.abs(own),
            np.arange(len(own)),
            np.zeros(len(own), int),
        )
        z = np.zeros(len(at.used))
        z[at.used] = reading
        read_va = np.maximum(np.abs(z.view(complex)), at.magnitudes)[: channels.size] * channels.nominal_v
        wide = np.where(free, 3 * np.maximum(read_va[channels.leg_terminal], np.abs(recorded)), _LEG * size)
        load = np.unique(legs.element, return_inverse=True)[1]
        ways = [
            (column, priors.COMMON_LOAD * np.where(own.real > 0, own, 0)),
            (column, priors.COMMON_LOAD * np.where(own.real > 0, 0, own)),
            (column, 1j * priors.COMMON_LOAD_REACTIVE * np.abs(own)),
            (load, priors.LOAD * size * np.exp(1j * np.angle(own))),
            (load, 1j * priors.LOAD_REACTIVE * size),
            (each, wide + 0j),
            (each, 1j * wide),
        ]
        parts = np.arange(2 * len(own))
        blocks = [
            sparse.csr_array(
                (amounts.view(float), (parts, np.repeat(columns, 2))),
                (len(parts), columns.max(initial=0) + 1),
            )
            for columns, amounts in ways
        ]
        return cls(recorded, sparse.hstack(blocks, format="csr"), free)


@dataclass(frozen=True, eq=False)
class MeanFit:
    """One mean `reading` (m,) held against a linearisation, with all that is not known integrated out.

    `noise` (m,) is the reading's variance. The taps that are not `tracked` count among the unknowns, and so
    do the `corrections` where their distribution is given.
    """

    at: Linearisation
    reading: Reals
    noise: Reals
    loads: LoadPrior
    tracked: Mask
    corrections: Normal | None

    @classmethod
    def of(
        cls, at: Linearisation, reading: Reals, noise: Reals, tracked: Mask, corrections: Normal | None
    ) -> MeanFit:
        floors = np.repeat([_CURRENT_FLOOR, _VOLTAGE_FLOOR], at.channels.size) * at.magnitudes
        return cls(
            at, reading, noise + at.per_part(floors**2), LoadPrior.of(at, reading), tracked, corrections
        )

    @cached_property
    def _supply_emfs(self) -> Complexes:
        return _SUPPLY_PU * np.hstack(list(self.at.supply_emfs.values()))

    @cached_property
    def of_loads(self) -> Reals:
        return np.asarray(self.at.per_power @ self.loads.root)

    @cached_property
    def of_supply(self) -> Reals:
        return self.at.response @ self.at.as_inputs(self._supply_emfs)

    @property
    def _tap_widths(self) -> Reals:
        return _UNSEEN_TAP_STEPS * ~self.tracked

    @cached_property
    def slopes(self) -> Reals:
        """(m, k): of the readings to each standard normal behind the loads, supply, taps and corrections."""
        of_corrections = [self.corrections.through(self.at.per_unknown)] if self.corrections else []
        return np.hstack(
            [self.of_loads, self.of_supply, self.at.per_tap_step * self._tap_widths, *of_corrections]
        )

    @cached_property
    def covariance(self) -> Reals:
        return np.asarray(self.slopes @ self.slopes.T + np.diag(self.noise))

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener.of(self.covariance)

    @property
    def _offsets(self) -> tuple[Complexes, Reals]:
        """How far the point's loads and taps are from their priors' centres."""
        point = self.at.point
        return np.where(self.loads.free, 0, point.power_va - self.loads.centre), point.moved * ~self.tracked

    @cached_property
    def residual(self) -> Reals:
        """Against what the priors' centres would read, to first order."""
        (power_va, moved), at = self._offsets, self.at
        offset = at.per_unknown @ (at.u - self.corrections.mean) if self.corrections else 0.0
        return np.asarray(
            self.reading
            - at.predicted
            + at.per_power @ power_va.view(float)
            + at.per_tap_step @ moved
            + offset
        )

    @cached_property
    def cost(self) -> float:
        return float(np.sum((self.whitener.matrix @ self.residual) ** 2) / 2)

    @cached_property
    def correction_offset(self) -> Reals:
        """From the linearisation's corrections to those that are likeliest given this mean too."""
        if self.corrections is None:
            return np.zeros_like(self.at.u)
        mean, spread = self.corrections
        return np.asarray(
            mean
            - self.at.u
            + spread @ (spread.T @ (self.at.per_unknown.T @ self.whitener.solve(self.residual)))
        )

    def misses(self, reading: Reals) -> Reals:
        """The residual of another reading that is near enough for the same linearisation."""
        return self.residual + reading - self.reading

    def best_point(self, explained: Reals | float = 0.0, share: float = 1.0) -> OperatingPoint:
        """A `share` of the way to the estimate, where a part of the residual is `explained` otherwise."""
        point, (power_va, moved) = self.at.point, self._offsets
        normals = self.slopes.T @ self.whitener.solve(self.residual - explained)
        edges = np.cumsum([self.of_loads.shape[1], self.of_supply.shape[1], len(moved)])
        of_loads, of_supply, of_taps, _ = np.split(normals, edges)
        return replace(
            point,
            power_va=point.power_va + share * ((self.loads.root @ of_loads).view(complex) - power_va),
            emf_v=point.emf_v + share * (self._supply_emfs @ of_supply),
            moved=point.moved + share * (self._tap_widths * of_taps - moved),
        )

    def at_point(self, point: OperatingPoint, u: Reals | None = None) -> MeanFit:
        return replace(self, at=self.at.moved_to(point, u))

    def converged(self, most_steps: int = _MOST_STEPS, to_beat: float = np.inf) -> MeanFit:
        """Relinearised until the cost stands still, or cannot come near `to_beat`."""
        fit = self
        for _ in range(most_steps):
            better = fit._stepped()
            # The residual is linear in the point but for the power flow, so any change of it shows that.
            missed = better.whitener.matrix @ (better.residual - fit.residual + fit._recentred(better))
            fit = better
            if missed @ missed < _SETTLED or fit.cost - _HOPE * (missed @ missed) > to_beat:
                break
        return fit

    def _recentred(self, better: MeanFit) -> Reals:
        """What the residual loses as the priors of free legs and of the supply move to a better point."""
        at, old, new = self.at, self.at.point, better.at.point
        power_va = np.where(self.loads.free, new.power_va - old.power_va, 0)
        emfs = at.as_inputs((new.emf_v - old.emf_v)[:, None])[:, 0]
        return np.asarray(at.per_power @ power_va.view(float) + at.response @ emfs)

    def _stepped(self) -> MeanFit:
        try:
            return self.at_point(self.best_point())
        except NoSolutionError:
            return self.at_point(self.best_point(share=0.15))
