"""Gaussian densities in forms that stay accurate where variances differ by many orders of magnitude."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from streamid._core.arrays import Reals
from streamid._core.giving_way import give_way
from streamid._estimation.likelihood.square_roots import cholesky, inverse_of

_RIDGE = 1e-13
# A direction with less than this share of the prior's information is not worth keeping.
_LEAST_INFORMATION = 1e-2


class Whitener(NamedTuple):
    """`matrix` C `matrix`ᵀ = 1, for a covariance C whose determinant has this logarithm."""

    matrix: Reals
    log_determinant: float

    @classmethod
    def of(cls, covariance: Reals) -> Whitener:
        give_way()
        scale = 1 / np.sqrt(covariance.diagonal() + 1e-300)
        scaled = covariance * scale[:, None]
        scaled *= scale
        scaled.flat[:: len(scale) + 1] += _RIDGE * len(scale)
        lower = cholesky(scaled, overwrite=True).real
        log_determinant = 2 * float(np.log(lower.diagonal() / scale).sum())
        inverse = inverse_of(lower, overwrite=True).real
        inverse *= scale
        return cls(inverse, log_determinant)

    def solve(self, vectors: Reals) -> Reals:
        return self.matrix.T @ (self.matrix @ vectors)


class Normal(NamedTuple):
    """Its covariance is `spread` `spread`ᵀ, and `spread` is an upper triangle."""

    mean: Reals
    spread: Reals

    def through(self, slopes: Reals) -> Reals:
        """`slopes` (m, unknowns) times `spread`, in half the time of a full product."""
        return np.asarray(blas.dtrmm(1.0, self.spread, slopes.T, trans_a=1).T)


@dataclass(frozen=True, eq=False)
class Information:
    """A Gaussian likelihood of unknowns u in square-root form: the cost is |`root`ᵀ u − `target`|² / 2."""

    root: Reals
    target: Reals

    @classmethod
    def none(cls, size: int) -> Information:
        return cls(np.zeros((size, 0)), np.zeros(0))

    @classmethod
    def of(cls, curvature: Reals, gradient: Reals, u: Reals) -> Information:
        """Of a cost with this curvature and gradient at u, in as few columns as hold it."""
        if curvature.diagonal().max() <= _LEAST_INFORMATION:
            return cls.none(len(u))
        factor, pivots, rank, _ = lapack.dpstrf(curvature, lower=1, tol=_LEAST_INFORMATION)
        root = np.zeros((len(u), rank))
        root[pivots - 1] = np.tril(factor[:, :rank])
        onward = solve_triangular(factor[:rank, :rank], gradient[pivots[:rank] - 1], lower=True)
        return cls(root, root.T @ u - onward)

    def cost(self, u: Reals) -> float:
        return float(np.sum((self.root.T @ u - self.target) ** 2) / 2)

    def gradient(self, u: Reals) -> Reals:
        return self.root @ (self.root.T @ u - self.target)

    def posterior(self, precision: Reals) -> Normal:
        """Under independent priors of zero mean with these precisions."""
        whitener = Whitener.of(self.root @ self.root.T + np.diag(precision))
        return Normal(whitener.solve(self.root @ self.target), whitener.matrix.T)

    def faded(self, share: float) -> Information:
        return Information(self.root * share**0.5, self.target * share**0.5)

    def loosened(self, changes: Reals) -> Information:
        """After the unknowns have moved by `changes` (unknowns, k) times k independent standard normals."""
        seen = self.root.T @ changes
        whitener = Whitener.of(np.eye(len(seen)) + seen @ seen.T).matrix if len(seen) else np.zeros((0, 0))
        return Information(self.root @ whitener.T, whitener @ self.target)
