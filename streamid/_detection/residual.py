"""The mean of some frames held against a belief."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid._core.arrays import Complexes
from streamid._estimation.likelihood.gauss_newton import whitener
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.regression.noise import Noise


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual of I = Y V for the mean `z` (2n,), whitened by the noise and the belief's own doubt.

    Loads and the source's voltage do not show in it, however far they move.
    """

    posterior: Posterior
    noise: Noise
    z: Complexes
    frames: int
    shunt_s: float = 0.0  # the size of the shunts that the grid is known to have, in service or not
    loose: Complexes | None = (
        None  # (n, k): unknown currents that are to be allowed for, each at its usual size
    )

    @cached_property
    def sources(self) -> Complexes:
        """A root of the residual's covariance: the 2n columns of the noise, and then those of the belief."""
        network = self.posterior.network
        left, right = network.sensitivity(self.z[:, None])
        from_noise = network.equations * np.sqrt(self.noise.variance / self.frames)
        loose = [] if self.loose is None else [self.loose]
        return np.hstack([from_noise, (left * right.T) @ self.posterior.spread, *loose])

    @cached_property
    def whitening(self) -> Complexes:
        return whitener(self.sources)

    @cached_property
    def whitened(self) -> Complexes:
        return self.whitening @ (self.posterior.network.equations @ self.z)

    @property
    def cost(self) -> float:
        return float(np.linalg.norm(self.whitened) ** 2)

    @property
    def strays(self) -> tuple[int, ...]:
        """The terminals at which most current is unaccounted for, the worst first."""
        amperes = np.abs(self.posterior.network.equations @ self.z)
        order = np.argsort(-amperes, kind="stable")
        return tuple(order[amperes[order] > 0.2 * amperes.max()].tolist())

    def under(self, posterior: Posterior) -> Residual:
        return replace(self, posterior=posterior)

    def with_shunts_at(self, buses: tuple[int, ...], share: float) -> Residual:
        """Allowing for this share of the grid's shunt current at these buses, and at the source."""
        topology, size = self.posterior.topology, self.posterior.network.size
        terminals = np.concatenate([topology.layout.at(bus) for bus in sorted({*buses, topology.source})])
        amperes = share * self.shunt_s * np.abs(self.z[size:] / topology.level[:size]).max()
        currents = np.diag(amperes / topology.level.conj())[:, terminals]
        return replace(self, loose=self.posterior.network.gathered(currents))

    def with_gains_shifted(self, before: Complexes, most: float) -> Residual:
        """Allowing for voltage gains that hold the drops of lumped shunts' currents.

        Those gains are right only for the voltages `before` (2n,). They are off in proportion to the share
        by which the voltages have moved since, up to `most`.
        """
        size, level = self.posterior.network.size, self.posterior.topology.level
        moved, was = (np.abs(z[size:] / level[:size]).max() for z in (self.z - before, before))
        deviation = self.posterior.misplaced_share(self.shunt_s) * min(moved / (was + 1e-150), most)
        return self.under(self.posterior.loosened(np.arange(size, 2 * size), deviation))

    def less(self, directions: Complexes) -> tuple[float, Complexes]:
        """The cost that is left when amounts along directions (n, k) are free, and those amounts."""
        along = self.whitening @ directions
        scale = np.linalg.norm(along, axis=0) + 1e-150
        amounts = np.linalg.lstsq(along / scale, self.whitened, rcond=1e-9)[0] / scale
        return float(np.linalg.norm(self.whitened - along @ amounts) ** 2), amounts

    def voltages(self, drawn: Complexes) -> Complexes:
        """The best guess at the true voltages of all terminals, when these currents are drawn at them."""
        network = self.posterior.network
        explained = network.gathered(drawn)
        rest = self.whitening.conj().T @ (self.whitened - self.whitening @ explained)
        z = self.z - self.noise.variance / self.frames * (network.equations.conj().T @ rest)
        return network.everywhere((z * network.gains)[network.size :], drawn)
