"""The reference model against which the detector tests each frame."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask
from streamid._core.caching import cached_property
from streamid._detection.residual import Residual
from streamid._estimation.likelihood.gauss_newton import Data
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.sparse import sparse_times
from streamid._estimation.likelihood.square_roots import inverse_of
from streamid._estimation.readiness import is_about_zero, is_faint, is_rough
from streamid._estimation.regression.noise import Noise
from streamid._measurement.moments.blocks import turned_back, turns
from streamid._measurement.moments.scatter import Moments

# Each Kalman update makes later verdicts slower, so after so many the posterior is fitted in full.
_MOST_UPDATES = 3
# Of the largest current. An update that changes none by more is linear, as the loads move by more anyway.
_LINEAR = 0.01


@dataclass(frozen=True, eq=False)
class Baseline:
    """The network's posterior and noise, the last mean frame (2n,) that fitted, and the terminals to ignore.

    `unsettled_on` is None if the topology is confirmed. Otherwise it holds the moments that the posterior was
    fitted to.
    """

    posterior: Posterior
    noise: Noise
    mean: Complexes
    ignored: Mask
    unsettled_on: Moments | None = None

    @cached_property
    def ignores_any(self) -> bool:
        return bool(self.ignored.any())

    @cached_property
    def _noise(self) -> Noise:
        return self.noise.ignoring(self.ignored) if self.ignores_any else self.noise

    @cached_property
    def _pattern(self) -> Complexes:
        return np.where(self.ignored, 0, self.mean[len(self.ignored) :])

    @cached_property
    def _whitened_equations(self) -> Complexes:
        network = self.posterior.network
        return sparse_times(network.equations.T, inverse_of(network.noise_root(self._noise.variance)).T)

    def _noise_at(self, mean: Complexes, frames: int) -> Noise:
        """The noise to allow for in the `mean` (2n,) of `frames` prepared frames.

        Topologies that the data cannot tell apart agree only at loads like those seen so far: a load that has
        never varied could be connected anywhere. So while the topology is unconfirmed, the voltages get the
        prediction variance of a regression on the currents, which assumes no topology. The currents' variance
        is not increased, since their sum is zero in every topology.
        """
        if (moments := self.unsettled_on) is None:
            return self._noise
        network, size = self.posterior.network, self.posterior.network.size
        loads = np.flatnonzero(network.topology.layout.bus[:size] != network.topology.source)
        level = np.abs(network.topology.level[:size])
        away = (mean - turned_back(moments.mean[None], self._pattern)[0])[loads]
        # A ridge prior: the path to a load that never varied is still no longer than all lines together.
        ridge = np.median(self.noise.variance[size:] / level**2) / (network.reach_ohm * level[loads]) ** 2
        # The part of a current's variance that is noise gave the fit no information.
        scatter = moments.scatter[np.ix_(loads, loads)]
        of_noise = moments.blocks * self.noise.variance[loads]
        signal = np.sqrt(1 - of_noise / np.maximum(scatter.diagonal().real, of_noise))
        scatter = scatter * np.outer(signal, signal) / self.noise.inflation + np.diag(ridge)
        leverage = np.vdot(away, np.linalg.solve(scatter, away)).real
        return replace(
            self._noise, variance=self._noise.variance * np.repeat([1, 1 + frames * leverage], size)
        )

    def unmeasured_ties(self, doubted: frozenset[int]) -> Indices:
        """The lines in loops whose impedance is not yet estimated, as just after a tie has closed.

        `doubted` holds the buses whose lines are unconfirmed. Empty while `unsettled_on` is set.
        """
        topology = self.posterior.topology
        lines = topology.lines
        in_loops = ~topology.beyond[lines].any(axis=1)
        if self.unsettled_on or not in_loops.any():
            return lines[:0]
        known = self.posterior.network.scalars[lines], np.zeros(len(lines))
        known[1][in_loops] = self.posterior.deviations_of(lines[in_loops])
        rough = is_rough(*known) & np.isin(topology.ends[lines], list(doubted)).all(axis=1)
        return lines[in_loops & (is_faint(*known, 1) | rough) & ~is_about_zero(*known, 1)]

    def prepared(self, z: Complexes) -> Complexes:
        """Frames without their common angle, and with ignored readings replaced by the mean frame's."""
        z = turned_back(z, self._pattern)
        return np.where(np.tile(self.ignored, 2), self.mean, z) if self.ignores_any else z

    def whitened(self, z: Complexes) -> Complexes:
        """Each frame's residual (rows, n) in units of the noise."""
        if self.ignores_any:
            return self.prepared(z) @ self._whitened_equations
        whitened = z @ self._whitened_equations
        whitened *= turns(z, self._pattern)
        return whitened

    def residual(self, z: Complexes) -> Residual:
        mean = self.prepared(z).mean(axis=0)
        return Residual(self.posterior, self._noise_at(mean, len(z)), mean, len(z))

    def given(self, z: Complexes) -> Baseline:
        """The baseline after a Bayesian update with frames `z`, which are known to fit it."""
        mean = self.prepared(z).mean(axis=0)
        fit = self.posterior.given(Data.of(Moments.at(mean, len(z)), self._noise_at(mean, len(z))))
        denoised = fit.denoised[:, 0] / np.sqrt(len(z) / self.noise.inflation)
        return replace(self, posterior=Posterior.of(fit), mean=denoised)

    def nudged(self, z: Complexes) -> Baseline:
        """As `given`, but by one Kalman update where that suffices: for frames that nearly fit already."""
        return self._after_kalman_step(self.residual(z)) or self.given(z)

    def changed_to(self, posterior: Posterior, z: Complexes, residual: Residual) -> Baseline:
        """The baseline under a hypothesis that explains the `residual` of frames `z`, updated with them.

        One Kalman update is not enough where the raw voltages give a very short line a current that is mostly
        noise, since the update is linearised at that current.
        """
        changed, residual = replace(self, posterior=posterior), residual.under(posterior)
        if stepped := changed._after_kalman_step(residual):
            raw = posterior.network.element_currents(residual.z)
            denoised = stepped.posterior.network.element_currents(stepped.mean)
            if np.abs(raw - denoised).max() <= _LINEAR * np.abs(denoised).max():
                return stepped
        return changed.given(z)

    def _after_kalman_step(self, residual: Residual) -> Baseline | None:
        """None unless the denoised mean then fits to within the noise."""
        if self.posterior.spread.updates >= _MOST_UPDATES:
            return None
        posterior, mean = residual.kalman_step()
        stepped = replace(self, posterior=posterior, mean=mean)
        return (
            stepped if residual.frames * np.linalg.norm(mean @ stepped._whitened_equations) ** 2 < 1 else None
        )
