"""Symmetrical components."""

from __future__ import annotations

from functools import cache

import numpy as np

from streamid._core.arrays import Complexes, Reals

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))  # the phases a, b and c of a positive sequence


def from_sequences(positive: complex, zero: complex, size: int = 3) -> Complexes:
    """The matrix of a transposed line.

    >>> from_sequences(1, 4, 2).real
    array([[2., 1.],
           [1., 2.]])
    """
    return np.asarray(positive * np.eye(size) + (zero - positive) / 3, complex)


def self_less_mutual(matrix: Complexes) -> complex:
    """The mean self less the mean mutual entry, which on three phases is the positive sequence.

    >>> self_less_mutual(from_sequences(1, 4))
    (1+0j)
    """
    size, own = len(matrix), np.trace(matrix)
    return complex(own / size - (matrix.sum() - own) / max(size * (size - 1), 1))


@cache
def sequence_weights(size: int) -> Reals:
    """(size²,): on a matrix's entries they give `self_less_mutual`."""
    unit = np.eye(size)
    return np.asarray((unit / size - (1 - unit) / max(size * (size - 1), 1)).ravel())
