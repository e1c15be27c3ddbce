"""Triangular square roots of Hermitian matrices, and their inverses."""

from __future__ import annotations

import cmath

import numpy as np
from scipy.linalg import lapack

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.likelihood import triangular


def _by_lapack(name: str, matrix: Complexes | Reals, **options: int) -> Complexes:
    """Called directly, since at these sizes scipy's checks and copies cost as much as the work."""
    if name in triangular.FLAGS and len(matrix) >= triangular.LEAST_ROWS:
        result = triangular.unlocked(name, matrix, overwrite=any(options.values()))
    else:
        result = getattr(lapack, ("z" if matrix.dtype.kind == "c" else "d") + name)(matrix, **options)
    if result[-1]:
        raise np.linalg.LinAlgError("a matrix is singular")
    return np.asarray(result[0])


def whitener(root: Complexes) -> Complexes:
    """L⁻¹, where L Lᴴ = root rootᴴ. The product is never formed, as it would square the condition number."""
    upper = _by_lapack("geqrf", root.conj().T, lwork=32 * len(root), overwrite_a=int(np.iscomplexobj(root)))
    return _by_lapack("trtri", np.triu(upper[: len(root)])).conj().T


def inverse_of(lower: Complexes | Reals, overwrite: bool = False) -> Complexes:
    """Of a lower triangle."""
    return _by_lapack("trtri", lower.T, overwrite_c=overwrite).T


def cholesky(matrix: Complexes | Reals, overwrite: bool = False) -> Complexes:
    """The lower factor of a Hermitian matrix, from its lower triangle.

    Its rows may differ widely in scale.
    """
    # The transpose is in LAPACK's order, and its upper factor is the transpose of the lower one sought.
    lower = _by_lapack("potrf", matrix.T, overwrite_a=overwrite).T
    if not cmath.isfinite(lower.trace()):
        raise np.linalg.LinAlgError("a matrix is not finite")
    return lower


def inverse_root(matrix: Complexes | Reals, overwrite: bool = False) -> Complexes:
    """A lower triangle T with Tᴴ T = matrix⁻¹, for a Hermitian matrix that may be singular to rounding."""
    ridged, size = matrix if overwrite else matrix.copy(), len(matrix)
    ridged.flat[:: size + 1] = matrix.diagonal() * (1 + 1e-14 * size) + 1e-300
    return inverse_of(cholesky(ridged, overwrite=True), overwrite=True)
