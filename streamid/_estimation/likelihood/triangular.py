"""LAPACK's triangular factorisations without the interpreter's lock.

SciPy's wrappers of these routines hold the lock, which on a grid of hundreds of buses stops every other
thread for a tenth of a second per call. ctypes releases it, and reaches the same routines, so the digits are
the same.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_lapack

from streamid._core.arrays import Complexes

# Below this a call takes about a millisecond, and taking the lock back would cost more.
LEAST_ROWS = 128
# The upper triangle, and for `trtri` a diagonal that is not all ones.
FLAGS = {"potrf": (b"U",), "trtri": (b"U", b"N")}
# Reflections are applied in blocks of about an eighth of the rows, which was quickest at 33 and at 330.
_ROWS_PER_BLOCK = 8

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, arguments: int, locked: bool) -> Callable[..., None]:
    capsule, kind = (
        vars(cython_lapack)["__pyx_capi__"][name],
        ctypes.PYFUNCTYPE if locked else ctypes.CFUNCTYPE,
    )
    return kind(None, *[ctypes.c_void_p] * arguments)(_address_of(capsule, _name_of(capsule)))


def _called(name: str, rows: int, *arguments: bytes | int | NDArray[Any]) -> int:
    """The status of a routine, whose arrays must be in LAPACK's order."""
    status = ctypes.c_int()
    pointers = [
        one
        if isinstance(one, bytes)
        else ctypes.byref(ctypes.c_int(one))
        if isinstance(one, int)
        else one.ctypes.data
        for one in arguments
    ]
    _routine(name, len(pointers) + 1, rows < LEAST_ROWS)(*pointers, ctypes.byref(status))
    return status.value


def unlocked(name: str, matrix: NDArray[Any], overwrite: bool) -> tuple[NDArray[Any], int]:
    """The result for a square matrix and LAPACK's status, as `scipy.linalg.lapack` gives them by default."""
    prefix, dtype = ("z", complex) if np.iscomplexobj(matrix) else ("d", float)
    result, rows = np.array(matrix, dtype, order="F", copy=None if overwrite else True), len(matrix)
    status = _called(prefix + name, rows, *FLAGS[name], rows, result, rows)
    if name == "potrf":
        np.copyto(result.T, 0, where=~np.tri(rows, dtype=bool))
    return result, status


class Folded(NamedTuple):
    """The factorisation [L, X] Θ = [`lower`, 0] of a lower triangle L (n, n) and more columns X (n, k).

    So lower lowerᴴ = L Lᴴ + X Xᴴ, without the product, which would square the condition number. The unitary
    Θ is kept as LAPACK's Householder reflections. Its last k rows and columns are called Θ₂₂.
    """

    lower: Complexes
    vectors: Complexes
    blocks: Complexes

    @classmethod
    def of(cls, lower: Complexes, more: Complexes) -> Folded:
        # In C's order, a matrix is its transpose to LAPACK, whose QR factorisation is then the one sought.
        lower, vectors = np.array(lower, complex, order="C"), np.array(more, complex, order="C")
        (rows, columns), block = more.shape, min(len(more) // _ROWS_PER_BLOCK + 4, len(more))
        blocks, work = np.zeros((2, rows, block), complex)
        _called("ztpqrt", rows, columns, rows, 0, block, lower, rows, vectors, columns, blocks, block, work)
        return cls(lower, vectors, blocks)

    def reflected(self, others: Complexes, back: bool = False) -> Complexes:
        """others (m, k) times Θ₂₂, or `back` by its conjugate transpose."""
        (rows, columns), block, count = self.vectors.shape, self.blocks.shape[1], len(others)
        result = np.array(others, complex, order="C")
        first, work = np.zeros((count, rows), complex), np.empty((count, block), complex)
        sizes, reflections = (columns, count, rows, 0, block), (self.vectors, columns, self.blocks, block)
        flags = b"L", b"N" if back else b"C"
        _called("ztpmqrt", rows, *flags, *sizes, *reflections, first, rows, result, columns, work)
        return result
