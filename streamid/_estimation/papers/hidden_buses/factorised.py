"""The impedance matrix of the metered buses by factorised least squares, and the bound on its error."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import UnsupportedError
from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.papers.matrices.least_squares import condition_number
from streamid._estimation.papers.referred_readings import Readings

_LARGEST_CONDITION = 1e12


def factorised(currents: Complexes, cross: Complexes) -> Complexes:
    """Z = (V Iᴴ Wᴴ) W, from `currents` = I Iᴴ and `cross` = V Iᴴ. W is the Cholesky whitening of I.

    >>> i, z_ohm = np.array([[1, 0, 2j], [0, 1, 1]]), np.array([[2, 1j], [1j, 3]])
    >>> np.allclose(factorised(i @ i.conj().T, z_ohm @ i @ i.conj().T), z_ohm)
    True
    """
    if condition_number(correlations(currents)) > _LARGEST_CONDITION:
        raise UnsupportedError("the loads move together, so their lines cannot be told apart")
    whitening = inverse_root(currents)
    return np.asarray(cross @ whitening.conj().T @ whitening)


def correlations(scatter: Complexes) -> Complexes:
    deviation = np.sqrt(scatter.diagonal().real) + 1e-150
    return np.asarray(scatter / np.outer(deviation, deviation))


def impedance_matrix(readings: Readings) -> Complexes:
    """(m, m) in ohms, for voltages against the source's; the source's rows and columns are zero.

    With a smart meter among the readings only |V|, P and Q are used: |V| is regressed on P/|V| for the
    resistances and on Q/|V| for the reactances.
    """
    layout, size = readings.layout, readings.size
    loads = np.flatnonzero(layout.bus != readings.source)
    against = (np.eye(size) - np.eye(size)[layout.slots[readings.source, layout.phase]])[loads]
    z_ohm = np.zeros((size, size), complex)
    if layout.angles:
        scatter = readings.scatter
        found = factorised(scatter[np.ix_(loads, loads)], against @ scatter[size:, loads])
    else:
        i, v = np.hsplit(readings.sample, 2)
        if len(v) <= 2 * len(loads):
            raise UnsupportedError(f"too little data: {len(loads)} meters need {2 * len(loads) + 1} rows")
        power = (v * i.conj() / np.abs(v))[:, loads]
        parts = np.hstack([power.real, power.imag]).astype(complex)
        parts -= parts.mean(axis=0)
        r_ohm, x_ohm = np.hsplit(factorised(parts.T @ parts, against @ np.abs(v).T @ parts).real, 2)
        found = r_ohm + 1j * x_ohm
    z_ohm[np.ix_(loads, loads)] = found
    return z_ohm


def error_bound(metered: int, hidden: int, among_metered: float, with_hidden: float) -> float:
    """The relative error of an entry of Z that loads without a meter can cause.

    It takes loads of one variance, with the correlation `among_metered` between any two that have a
    meter and `with_hidden` between one that has and one that has not.

    >>> round(error_bound(3, 4, 0.115, 0.033), 3)
    0.107
    """
    if (spread := 1 + among_metered * (metered - 1)) <= 0:
        raise UnsupportedError(f"{metered} loads cannot all have a correlation of {among_metered:.3g}")
    return hidden * abs(with_hidden) / spread
