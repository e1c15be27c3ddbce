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
from scipy.linalg import cython_blas, cython_lapack

from streamid._core.arrays import Complexes

# Below this a call takes about a millisecond, and taking the lock back would cost more.
LEAST_ROWS = 128
# The upper triangle, and for `trtri` a diagonal that is not all ones.
FLAGS = {"potrf": (b"U",), "trtri": (b"U", b"N")}
# Reflections are applied in blocks of about an eighth of the rows, which was quickest at 33 and at 330.
_ROWS_PER_BLOCK = 8
_ONE = np.ones(1)

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, arguments: int, locked: bool) -> Callable[..., None]:
    capsule = (vars(cython_lapack)["__pyx_capi__"] | vars(cython_blas)["__pyx_capi__"])[name]
    kind = ctypes.PYFUNCTYPE if locked else ctypes.CFUNCTYPE
    return kind(None, *[ctypes.c_void_p] * arguments)(_address_of(capsule, _name_of(capsule)))


@cache
def _constant(value: bytes | int) -> object:
    return value if isinstance(value, bytes) else ctypes.pointer(ctypes.c_int(value))


def _call(name: str, rows: int, *arguments: bytes | int | NDArray[Any]) -> None:
    """The routine's arrays must be in LAPACK's order. Only they may be written to."""
    pointers = [one.ctypes.data if isinstance(one, np.ndarray) else _constant(one) for one in arguments]
    _routine(name, len(pointers), rows < LEAST_ROWS)(*pointers)


def _called(name: str, rows: int, *arguments: bytes | int | NDArray[Any]) -> int:
    """The status of a routine that gives one."""
    status = np.zeros(1, np.intc)
    _call(name, rows, *arguments, status)
    return int(status[0])


def lower_gram(rows: Complexes) -> Complexes:
    """The lower triangle of rows @ rowsᴴ, for half the work of the whole."""
    rows, (count, length) = np.ascontiguousarray(rows, complex), rows.shape
    gram = np.zeros((count, count), complex)
    _call("zherk", count, b"U", b"C", count, length, _ONE, rows, length, _ONE, gram, count)
    return gram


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
