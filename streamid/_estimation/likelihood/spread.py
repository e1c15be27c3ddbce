"""Square roots S (p, k) of the parameters' covariance S Sᴴ, which are changed without being multiplied out.

The detector only needs S times the sparse derivatives of its n equations. That is a third of the work of
forming S after a Kalman update, and most updates are replaced before anything needs them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.sparse import sparse_times
from streamid._estimation.likelihood.square_roots import inverse_of
from streamid._estimation.likelihood.triangular import Folded


class Spread(ABC):
    """S, as an operator. Parameters that were added after it was made count as exactly known."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def updates(self) -> int:
        """The Kalman updates that each product has to pass through."""

    @abstractmethod
    def of(self, derivatives: Complexes) -> Complexes:
        """derivatives @ S: a root of the covariance of m functions that have these derivatives (m, p)."""

    @abstractmethod
    def shift(self, amounts: Complexes) -> Complexes:
        """S @ amounts (k,): a change of the parameters."""

    def rows(self, parameters: Indices) -> Complexes:
        """S[parameters], for indices of any shape."""
        picked = np.zeros((parameters.size, self.shape[0]), complex)
        picked[np.arange(parameters.size), parameters.ravel()] = 1
        return self.of(picked).reshape(*parameters.shape, self.shape[1])

    def multiplied_out(self) -> Complexes:
        return self.rows(np.arange(self.shape[0]))

    def added_to(self, earlier: Spread, derivatives: Complexes) -> list[Complexes]:
        """The columns of `of` beyond those of an `earlier` spread, which has only been widened since."""
        assert self is earlier
        return []

    def __mul__(self, factor: float) -> Spread:
        return Explicit(self.multiplied_out() * factor)


@dataclass(frozen=True, eq=False)
class Explicit(Spread):
    matrix: Complexes

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), self.matrix.shape[1]

    @property
    def updates(self) -> int:
        return 0

    def of(self, derivatives: Complexes) -> Complexes:
        return sparse_times(derivatives[:, : len(self.matrix)], self.matrix)

    def shift(self, amounts: Complexes) -> Complexes:
        return self.matrix @ amounts

    def rows(self, parameters: Indices) -> Complexes:
        return self.matrix[parameters]

    def multiplied_out(self) -> Complexes:
        return self.matrix


@dataclass(frozen=True, eq=False)
class Widened(Spread):
    """With an independent error of `deviation` added to each of some `parameters`, which may be new."""

    before: Spread
    parameters: Indices
    deviation: Reals | float

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.before.shape
        return max(rows, int(self.parameters.max(initial=0)) + 1), columns + len(self.parameters)

    @property
    def updates(self) -> int:
        return self.before.updates

    def _own(self, derivatives: Complexes) -> Complexes:
        return derivatives[:, self.parameters] * self.deviation

    def of(self, derivatives: Complexes) -> Complexes:
        return np.hstack([self.before.of(derivatives), self._own(derivatives)])

    def shift(self, amounts: Complexes) -> Complexes:
        (rows, columns), shift = self.before.shape, np.zeros(self.shape[0], complex)
        shift[:rows] = self.before.shift(amounts[:columns])
        shift[self.parameters] += self.deviation * amounts[columns:]
        return shift

    def added_to(self, earlier: Spread, derivatives: Complexes) -> list[Complexes]:
        return (
            [] if self is earlier else [*self.before.added_to(earlier, derivatives), self._own(derivatives)]
        )


@dataclass(frozen=True, eq=False)
class Updated(Spread):
    """After a Kalman update with the mean `z` (2n,) of `frames` that fit `network`, and have noise of
    `variance`.

    This is the square-root (array) form. With L a root of the covariance of R z from noise, and J its
    derivatives, [L, J S] Θ = [M, 0] gives both the root M of the residual's whole covariance, and S Θ₂₂.
    """

    before: Spread
    network: Equations
    z: Complexes
    variance: Reals
    frames: int
    shares: Reals | None = None  # of the first parameters' derivatives at z, if not all of them count

    @property
    def shape(self) -> tuple[int, int]:
        return self.before.shape

    @property
    def updates(self) -> int:
        return self.before.updates + 1

    @cached_property
    def derivatives(self) -> Complexes:
        """J (n, p): a change δ of the values takes J δ off R z."""
        left, right = self.network.sensitivity(self.z[:, None])
        if self.shares is not None:
            right[: len(self.shares)] *= self.shares[:, None]
        return left * right.T

    @cached_property
    def uncertainty(self) -> Complexes:
        """J S (n, k), before the update."""
        return self.before.of(self.derivatives)

    @property
    def noise_root(self) -> Complexes:
        """L (n, n)"""
        return np.asarray(self.network.noise_root(self.variance) * self.frames**-0.5)

    @cached_property
    def _folded(self) -> Folded:
        return Folded.of(self.noise_root, self.uncertainty)

    @property
    def whitening(self) -> Complexes:
        """M⁻¹ (n, n)"""
        return inverse_of(self._folded.lower)

    def of(self, derivatives: Complexes) -> Complexes:
        return self._folded.reflected(self.before.of(derivatives))

    def shift(self, amounts: Complexes) -> Complexes:
        return self.before.shift(self._folded.reflected(amounts[None].conj(), back=True)[0].conj())
