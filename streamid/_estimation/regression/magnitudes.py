"""The first-order bias of the impedance regression for smart meters, which measure no voltage angle."""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Indices
from streamid._estimation.regression.phase_layout import Layout


def bias_without_angles(
    layout: Layout, feeding: Indices, factors: Complexes, of_unmetered: Complexes, mean: Complexes
) -> Complexes:
    """The bias, in ohms, of the regression coefficients `factors` (n, n) as estimates of Z.

    The voltage angles along a loaded feeder are a degree or two and vary with the loads, which rotates every
    current. `of_unmetered` (n, phases) are the coefficients of the unmetered load, which is assumed to be
    distributed as the metered load is, and to draw constant power. The currents in `mean` (2n,) are positive
    into the network.
    """
    metered, volts = mean[: layout.size].copy(), mean[layout.size :].real
    metered[feeding] = 0
    in_phase = layout.phase == layout.phase[feeding, None]
    weight = np.abs(metered) / (in_phase.T @ (in_phase @ np.abs(metered)) + 1e-300)
    unmetered = -weight * (in_phase.T @ (in_phase @ metered + mean[feeding])) * bool(of_unmetered.any())
    angle = ((factors @ (metered + unmetered)).imag / volts)[:, None]

    def answer(step: Complexes) -> Complexes:
        drop = factors @ step
        moved = drop / volts[:, None]
        more = (
            1j * (angle * step + (metered + unmetered)[:, None] * moved.imag)
            - unmetered[:, None] * moved.real
        )
        return np.asarray((factors @ more - 1j * angle * drop + of_unmetered @ in_phase @ more).real + 0j)

    loads = np.diag(factors.any(axis=0)) + 0j
    return answer(loads) - 1j * answer(1j * loads)
