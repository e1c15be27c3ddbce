"""The residual of I = Y V for the mean of some frames, and its covariance under a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._detection.whitening import Root, with_columns_added, with_rows_replaced
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.sparse import sparse_times
from streamid._estimation.likelihood.spread import Updated
from streamid._estimation.likelihood.square_roots import inverse_of
from streamid._estimation.likelihood.triangular import Folded
from streamid._estimation.regression.noise import Noise

# A change of more rows and columns than this share of the terminals is quicker to factorise afresh.
_LOW_RANK = 0.25
# Of a cost: far more than the rounding error of a difference from it.
_ROUNDING = 1e-9
_NUDGE = 1e-6  # of a step, for a derivative along it


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual for the mean frame `z` (2n,), whitened by the noise and the parameters' uncertainty.

    Changes of the loads and of the source's voltage satisfy I = Y V, so they do not show in it, however
    large.
    """

    posterior: Posterior
    noise: Noise
    z: Complexes
    frames: int
    shunt_s: float = 0.0  # the size of the shunts that the grid is known to have, in service or not
    loose: Complexes | None = (
        None  # (n, k): unknown currents that are to be allowed for, each at its usual size
    )
    pinned: Indices | None = None  # parameters that are treated as exactly known
    like: Residual | None = None  # one of the same frames, whose factorisation needs only a small change
    shares: Reals | None = None  # (p,): see `relinearised`

    @cached_property
    def updated(self) -> Updated:
        """The parameters' spread, were the frames known to fit."""
        return Updated(
            self.posterior.spread,
            self.posterior.network,
            self.z,
            self.noise.variance,
            self.frames,
            self.shares,
        )

    @property
    def is_plain(self) -> bool:
        """Whether it allows for nothing but the noise and the posterior's spread."""
        return not self.shunt_s and all(each is None for each in (self.loose, self.pinned, self.shares))

    @property
    def _variance(self) -> Reals:
        return self.noise.variance / self.frames

    def _root_from(self, like: Residual) -> Root:
        (now, then), differs = (self.updated, like.updated), np.zeros(self.posterior.network.size, bool)
        if now.network is not then.network:
            differs |= (now.network.equations != then.network.equations).any(axis=1)
            differs |= (now.derivatives[:, : then.shape[0]] != then.derivatives).any(axis=1)
        rows = np.flatnonzero(differs)
        noise = now.network.equations[rows] * np.sqrt(self._variance)
        by = np.hstack([noise, then.before.of(now.derivatives[rows])]) if rows.size else noise
        added = now.before.added_to(then.before, now.derivatives)
        return Root(np.hstack([np.empty((len(differs), 0), complex), *added]), like._root, rows, by)

    @cached_property
    def _root(self) -> Root:
        """A square root of the covariance without `loose`: 2n columns for the noise, then the parameters'."""
        if self.like:
            return self._root_from(self.like)
        uncertainty = self.updated.uncertainty
        if self.pinned is not None:
            known = np.linalg.qr(self.posterior.spread.rows(self.pinned).conj().T)[0]
            uncertainty = uncertainty - uncertainty @ known @ known.conj().T
        return Root(uncertainty, Root(self.posterior.network.equations * np.sqrt(self._variance)))

    @cached_property
    def _tight_whitening(self) -> Complexes:
        """Without the `loose` currents."""
        if self.like:
            root = self._root
            if len(root.rows) + root.added.shape[1] <= _LOW_RANK * self.posterior.network.size:
                whitening = self.like._tight_whitening
                if root.rows.size:
                    whitening = with_rows_replaced(whitening, self.like._root, root.rows, root.by)
                return with_columns_added(whitening, root.added)
        elif self.pinned is None:
            return self.updated.whitening
        return inverse_of(Folded.of(self.updated.noise_root, self._root.whole()[:, len(self.z) :]).lower)

    @cached_property
    def whitening(self) -> Complexes:
        """W (n, n), where Wᴴ W is the inverse of the residual's covariance."""
        tight = self._tight_whitening
        return tight if self.loose is None else with_columns_added(tight, self.loose)

    @cached_property
    def whitened(self) -> Complexes:
        return self.whitening @ (self.posterior.network.equations @ self.z)

    @property
    def cost(self) -> float:
        return float(np.linalg.norm(self.whitened) ** 2)

    @property
    def cost_of_sum(self) -> float:
        """The part of the cost that lies in the currents' sum, which no current between buses changes."""
        ones, total = np.ones(len(self.whitened), complex), (self.posterior.network.equations @ self.z).sum()
        spread = np.append(self._root.weighted(ones), [] if self.loose is None else ones @ self.loose)
        return float(abs(total) ** 2 / np.vdot(spread, spread).real)

    @cached_property
    def per_channel(self) -> Complexes:
        """(2n, n): how `whitened` follows each reading."""
        return sparse_times(self.posterior.network.equations.T, self.whitening.T)

    @cached_property
    def by_device(self) -> Complexes:
        """(metered buses, n): the part of `whitened` that comes from each device's readings."""
        layout = self.posterior.topology.layout
        own = np.tile(layout.bus[: layout.size], 2) == np.arange(layout.metered)[:, None]
        return sparse_times(own * self.z, self.per_channel)

    @property
    def strays(self) -> tuple[int, ...]:
        """The terminals with the largest unexplained current, in descending order."""
        amperes = np.abs(self.posterior.network.equations @ self.z)
        order = np.argsort(-amperes, kind="stable")
        return tuple(order[amperes[order] > 0.2 * amperes.max()].tolist())

    def under(self, posterior: Posterior) -> Residual:
        """The same frames' residual under this posterior with other switch states, elements or widths."""
        if posterior.network is self.posterior.network and posterior.spread is self.posterior.spread:
            return self
        return replace(self, posterior=posterior, like=self if self.pinned is None else None)

    def knowing_of(self, shunt_s: float) -> Residual:
        """The residual in a grid that is known to have shunts of this size."""
        return replace(self, shunt_s=shunt_s, like=self) if shunt_s else self

    def kalman_step(self) -> tuple[Posterior, Complexes]:
        """The posterior after one Kalman update with the frames, and their mean without its noise."""
        network, weighed = self.posterior.network, self.whitened.conj() @ self.whitening
        noise, amounts = np.split(self._root.weighted(weighed).conj(), [len(self.z)])
        values = network.values + self.posterior.spread.shift(amounts)
        mean = self.z - np.sqrt(self._variance) * noise
        return Posterior(Equations(network.topology, values), self.updated), mean

    def relinearised(self, fitting: Residual, evidence: float) -> Residual | None:
        """This residual with the lines' currents that a hypothesis, `fitting`, finds. None if it has them.

        A line's uncertain impedance counts in proportion to its current, which is taken from the voltage
        across it. If the impedance is hardly known, as at a closed switch or without load, that would excuse
        any voltage: the fit then cancels the very current that it was allowed the error for.
        """
        network, (stepped, mean) = fitting.posterior.network, fitting.kalman_step()
        topology, values = network.topology, network.values
        nudged = Equations(topology, values + _NUDGE * (stepped.network.values - values))
        raw = network.element_currents(self.z)
        change = (nudged.element_currents(self.z + _NUDGE * (mean - self.z)) - raw) / _NUDGE
        assumed, found = np.linalg.norm([raw, raw + change], axis=2)
        noise = (fitting._variance[network.size :] / np.abs(topology.level[: network.size]) ** 2).mean()
        excused = np.abs(network.scalars * (assumed - found)) ** 2 > 2 * noise * evidence
        shares = np.ones(len(self.posterior.network.values)) if self.shares is None else self.shares.copy()
        lines = np.flatnonzero(excused & (found < assumed / 2) & ~topology.is_shunt)
        for line in lines[lines < len(self.posterior.topology.elements)]:
            own = topology.parameters_of(line)
            shares[own] = np.minimum(shares[own], found[line] / assumed[line])
        is_same = (shares == 1).all() if self.shares is None else (shares > self.shares / 2).all()
        return None if is_same else replace(self, shares=shares, like=None)

    def without_devices(self, buses: tuple[int, ...]) -> Residual:
        """With an unknown error in each reading of these buses, as large as the largest of its kind."""
        layout, network = self.posterior.topology.layout, self.posterior.network
        own = np.tile(np.isin(layout.bus[: layout.size], buses), 2)
        sizes = np.repeat(np.abs(self.z).reshape(2, -1).max(axis=1), layout.size)
        return self.allowing(np.pad(network.equations[:, own] * sizes[own], ((0, layout.hidden), (0, 0))))

    def with_shunts_at(self, buses: tuple[int, ...], share: float) -> Residual:
        """The residual with an unknown current, `share` of all shunts', at these buses and the source."""
        topology, size = self.posterior.topology, self.posterior.network.size
        terminals = np.concatenate([topology.layout.at(bus) for bus in sorted({*buses, topology.source})])
        amperes = share * self.shunt_s * np.abs(self.z[size:] / topology.level[:size]).max()
        currents = np.diag(amperes / topology.level.conj())[:, terminals]
        return self.allowing(currents)

    def of_jump(self, before: Complexes, anchor: Complexes, ties: Indices) -> Residual:
        """The residual of the jump since the frames `before`, added to a frame `anchor` (2n,) that fits.

        This is for `ties` of unknown impedance. The posterior's uncertainty is propagated only to first
        order, which would neither cover their current's drift with the loads nor reveal their opening. It is
        replaced by a bound: a tie's current changes by no more than the loads do.
        """
        topology, size, jump = (
            self.posterior.topology,
            self.posterior.network.size,
            self.z - before.mean(axis=0),
        )
        moved = np.abs(jump[:size] * topology.level[:size])[topology.layout.bus[:size] != topology.source]
        rows = topology.incidence[ties][topology.closed[ties]]
        amperes = np.sqrt(np.mean(moved**2)) / np.abs(topology.level[rows.real.argmax(axis=1)])
        pinned = topology.positions[ties][topology.has_term[ties]]
        noise = replace(self.noise, variance=self.noise.variance * (1 + self.frames / len(before)))
        of_jump = replace(self, z=anchor + jump, noise=noise, pinned=pinned, like=None)
        return of_jump.allowing(rows.conj().T * amperes)

    def allowing(self, currents: Complexes) -> Residual:
        """With these unknown currents (terminals, k) as well."""
        known = [] if self.loose is None else [self.loose]
        loose = np.hstack([*known, self.posterior.network.gathered(currents)])
        return replace(self, loose=loose, like=self if self.pinned is None else None)

    def with_gains_shifted(self, before: Complexes, most: float) -> Residual:
        """The residual with wider voltage gains, for the voltage drops of shunts in the wrong place.

        The fitted gains absorb those drops, but only at the voltages `before` (2n,). Their error is
        proportional to the voltages' relative change since then, up to `most`.
        """
        size, level = self.posterior.network.size, self.posterior.topology.level
        moved, was = (np.abs(z[size:] / level[:size]).max() for z in (self.z - before, before))
        deviation = self.posterior.misplaced_share(self.shunt_s) * min(moved / (was + 1e-150), most)
        return self.under(self.posterior.loosened(np.arange(size, 2 * size), deviation))

    def less(self, directions: Complexes) -> tuple[float, Complexes]:
        """Fits amounts along `directions` (n, k) by least squares; gives the cost left, and the amounts."""
        along = self.whitening @ directions
        scale = np.linalg.norm(along, axis=0) + 1e-150
        amounts = np.linalg.lstsq(along / scale, self.whitened, rcond=1e-9)[0] / scale
        return float(np.linalg.norm(self.whitened - along @ amounts) ** 2), amounts

    def least_costs(self, along: Complexes, groups: Sequence[Sequence[int]]) -> Reals:
        """A close lower bound on the cost of `less`, for each group of the whitened directions (n, k)."""
        rows, counts = np.ascontiguousarray(along.T), np.array([len(group) for group in groups])
        explained = np.zeros(len(groups))
        for count in np.unique(counts):
            alike, basis = np.flatnonzero(counts == count), list[Complexes]()
            for picked in np.transpose([groups[k] for k in alike.tolist()]):
                unit = rows[picked]
                for earlier in basis * 2:  # Gram-Schmidt, twice for nearly parallel directions
                    unit -= earlier * np.vecdot(earlier, unit)[:, None]
                unit *= (np.vecdot(unit, unit).real[:, None] + 1e-300) ** -0.5
                basis.append(unit)
                explained[alike] += np.abs(unit @ self.whitened.conj()) ** 2
        return (1 - _ROUNDING) * self.cost - explained

    def voltages(self, drawn: Complexes) -> Complexes:
        """The estimated true voltages of all terminals, if the currents `drawn` are drawn at them."""
        network = self.posterior.network
        explained = network.gathered(drawn)
        rest = (self.whitened - self.whitening @ explained).conj() @ self.whitening
        z = self.z - self._variance * (rest @ network.equations).conj()
        return network.everywhere((z * network.gains)[network.size :], drawn)
