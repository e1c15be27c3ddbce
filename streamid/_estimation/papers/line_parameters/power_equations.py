"""The power flow as equations that are linear in the lines' g and b, with noise on both sides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.papers.matrix_lines import all_pairs, assembled, incidence

_MOST_ROUNDS = 12
_SOLVES_PER_ROUND = 20
_SETTLED = 1e-7


@dataclass(frozen=True)
class Samples:
    """Powers (watts + j var) and voltage phasors, (rows, n), with the noise of each bus, (n,).

    `power_variance` is that of P and of Q, `magnitude_variance` is in V² and `angle_variance` in rad².
    With `centred` the equations lose their means over the rows, and the meters' fixed errors with them.
    """

    power: Complexes
    v: Complexes
    power_variance: Reals
    magnitude_variance: Reals
    angle_variance: Reals
    centred: bool

    def __getitem__(self, rows: Mask) -> Samples:
        return replace(self, power=self.power[rows], v=self.v[rows])

    def cost(self, pairs: Indices, admittances: Complexes) -> float:
        """Twice the negative log-likelihood per equation, under the full covariance of their errors.

        That covariance is to first order, at the mean voltages. The cost is about 1 for the true lines.
        """
        y = assembled(incidence(pairs, self.v.shape[1]), admittances)
        residual = self.power - self.v * (self.v @ y).conj()
        if self.centred:
            residual -= residual.mean(axis=0)
        v = self.v.mean(axis=0)
        own, mutual = np.diag(v * (y @ v).conj()), v[:, None] * (y * v).conj()
        by_magnitude = (own + mutual) / np.abs(v) * np.sqrt(self.magnitude_variance)
        by_angle = 1j * (own - mutual) * np.sqrt(self.angle_variance)
        root = np.block([[by_magnitude.real, by_angle.real], [by_magnitude.imag, by_angle.imag]])
        whitening = inverse_root(root @ root.T + np.diag(np.tile(self.power_variance, 2)))
        return float(np.mean(np.abs(np.hstack([residual.real, residual.imag]) @ whitening.T) ** 2))


def _rows_of_bus(samples: Samples, bus: int, other: Indices) -> tuple[Reals, Reals]:
    """The bus's equations for P and for Q, in the k columns of [X, y] that its lines to `other` give.

    The results are their Gram matrices (2, k, k) and the variance (2, k) of each entry, to first order.
    """
    v, power = samples.v, samples.power[:, bus, None]
    terms = v[:, bus, None] * (v[:, bus, None] - v[:, other]).conj()
    entries = np.array(
        [np.hstack([terms.real, terms.imag, power.real]), np.hstack([terms.imag, -terms.real, power.imag])]
    )
    if samples.centred:
        entries -= entries.mean(axis=1, keepdims=True)
    near, far = v[:, bus].mean(), v[:, other].mean(axis=0)
    product = near * far.conj()
    changes = [
        ((2 * abs(near) ** 2 - product) / abs(near), samples.magnitude_variance[bus]),
        (product / np.abs(far), samples.magnitude_variance[other]),
        (1j * product, samples.angle_variance[bus] + samples.angle_variance[other]),
    ]
    of_c = np.sum([slope.real**2 * variance for slope, variance in changes], axis=0)
    of_d = np.sum([slope.imag**2 * variance for slope, variance in changes], axis=0)
    of_power = samples.power_variance[bus]
    return entries.mT @ entries, np.array([[*of_c, *of_d, of_power], [*of_d, *of_c, of_power]])


@dataclass(frozen=True, eq=False)
class Equations:
    """[X, y] c = 0 for c = (g, b, −1), over the candidate lines `pairs` (lines, 2).

    Each of the 2n equations touches only its bus's lines, so its rows are kept as a small Gram matrix in
    `grams` (2n, k, k). `columns` (2n, k) says where those lie in c, with len(c) for a line that was
    dropped. `variance` (2n, len(c)) is that of each entry.

    >>> v = np.array([[100, 99 - 1j], [101, 99 - 0.5j], [100, 98 + 0j]])
    >>> power = v * (v @ assembled(np.array([[1.0, -1.0]]), np.array([3 - 2j]))).conj()
    >>> noise = np.full(2, 1e-6)
    >>> equations = Equations.of(Samples(power, v, noise, noise, noise, False))
    >>> equations.under_identity().round(6), equations.under_diagonal().round(6)
    (array([3.-2.j]), array([3.-2.j]))
    """

    pairs: Indices
    columns: Indices
    grams: Reals
    variance: Reals

    @classmethod
    def of(cls, samples: Samples) -> Equations:
        """With every pair of buses as a line."""
        buses = samples.v.shape[1]
        pairs = all_pairs(buses)
        lines = np.array([np.flatnonzero((pairs == bus).any(axis=1)) for bus in range(buses)])
        parts = [_rows_of_bus(samples, bus, pairs[own].sum(axis=1) - bus) for bus, own in enumerate(lines)]
        grams, variances = map(np.concatenate, zip(*parts, strict=True))
        columns = np.column_stack([lines, lines + len(pairs), np.full(buses, 2 * len(pairs))]).repeat(2, 0)
        variance = np.zeros((2 * buses, 2 * len(pairs) + 1))
        np.put_along_axis(variance, columns, variances, axis=1)
        return cls(pairs, columns, grams, variance)

    def among(self, lines: Indices) -> Equations:
        """With only these of the lines."""
        kept = np.concatenate([lines, lines + len(self.pairs), [self._size - 1]])
        place = np.full(self._size + 1, len(kept))
        place[kept] = np.arange(len(kept))
        columns = place[self.columns]
        used = np.argsort(columns, axis=1)[:, : (columns < len(kept)).sum(axis=1).max()]
        grams = self.grams[np.arange(len(used))[:, None, None], used[:, :, None], used[:, None]]
        return Equations(
            self.pairs[lines], np.take_along_axis(columns, used, 1), grams, self.variance[:, kept]
        )

    @property
    def _size(self) -> int:
        return 2 * len(self.pairs) + 1

    def _gram(self, weights: Reals) -> Reals:
        """Of all equations, each with its weight (2n,)."""
        side = self._size + 1
        places = self.columns[:, :, None] * side + self.columns[:, None]
        sums = np.bincount(places.ravel(), (weights[:, None, None] * self.grams).ravel(), side**2)
        return np.asarray(sums.reshape(side, side)[:-1, :-1], float)

    def _squares(self, c: Reals) -> Reals:
        """Each equation's squared residuals, summed over the rows."""
        own = np.append(c, 0)[self.columns]
        return np.asarray(np.maximum((own[:, None] @ self.grams @ own[:, :, None]).ravel(), 0))

    def _smallest(self, weights: Reals, metric: Reals, c: Reals) -> Reals:
        """Towards the c with the least weighted squares over Σ metric c², by inverse iteration."""
        gram = self._gram(weights)
        gram[np.diag_indices(self._size)] *= 1 + 1e-13
        factor = cho_factor(gram, overwrite_a=True, check_finite=False)
        for _ in range(_SOLVES_PER_ROUND):
            before, c = c, cho_solve(factor, metric * c, check_finite=False)
            c /= np.abs(c).max()
            if np.abs(c - before).max() < _SETTLED:
                break
        return np.asarray(-c / c[-1])

    def _admittances(self, c: Reals) -> Complexes:
        g, b = c[:-1].reshape(2, -1)
        return np.asarray(g + 1j * b)

    def under_identity(self) -> Complexes:
        """Total least squares, in the units in which X and y have the same mean variance."""
        noisy = self.variance[:, :-1]
        scale = np.sqrt(
            np.append(np.full(self._size - 1, noisy[noisy > 0].mean()), self.variance[:, -1].mean())
        )
        gram = self._gram(np.ones(len(self.grams))) / np.outer(scale, scale)
        c = eigh(gram, subset_by_index=(0, 0))[1][:, 0] / scale
        return self._admittances(-c / c[-1])

    def under_diagonal(self) -> Complexes:
        """Each entry of [X, y] weighted by its own variance, from the solution that ignores X's noise."""

        def cost(c: Reals) -> float:
            return float((self._squares(c) / (self.variance @ c**2)).sum())

        only_y = np.zeros(self._size)
        only_y[-1] = 1
        c = self._smallest(1 / self.variance[:, -1], only_y, only_y)
        for _ in range(_MOST_ROUNDS):
            weights = 1 / (self.variance @ c**2)
            if not (squares := self._squares(c)).any():
                break
            moved = self._smallest(weights, (squares * weights**2) @ self.variance, c)
            trials = (c + share * (moved - c) for share in (1, 0.3, 0.1))
            better = next((trial for trial in trials if cost(trial) < (1 - 1e-7) * cost(c)), None)
            if better is None:
                break
            c = better
        return self._admittances(c)
