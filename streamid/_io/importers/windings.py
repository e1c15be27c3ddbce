"""Three-phase windings from a nameplate's connection and phase shift, and the leakage between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes
from streamid._network.elements import DELTA, GROUND, Legs, Winding

# As in OpenDSS, a millionth of the rating to ground gives a winding without a grounded neutral its reference.
ANTIFLOAT_PU = -0.5e-6j
NEUTRAL = 4


class Nameplate(NamedTuple):
    """`line_v` is between phases. `neutral` is the conductor of a wye's star point, and None for a delta."""

    bus: str
    line_v: float
    neutral: int | None = GROUND
    lag_deg: float = 0.0  # behind the first winding


def three_phase_windings(nameplates: Sequence[Nameplate], rated_va: float) -> list[Winding]:
    """Coils are connected to give each lag. Only what no connection gives becomes `Winding.shift_deg`."""
    first_deg = _connections(nameplates[0])[0][0] - nameplates[0].lag_deg
    windings = []
    for plate in nameplates:
        shifts = (
            (math.remainder(lead_deg - plate.lag_deg - first_deg, 360), coils)
            for lead_deg, coils in _connections(plate)
        )
        shift_deg, coils = min(shifts, key=lambda option: abs(option[0]))
        coil_v = plate.line_v / (1 if plate.neutral is None else math.sqrt(3))
        grounding_s = ANTIFLOAT_PU * rated_va / coil_v**2
        windings.append(Winding(plate.bus, coils, coil_v, (1.0,) * 3, shift_deg, 0j, grounding_s))
    return windings


def _connections(plate: Nameplate) -> list[tuple[float, Legs]]:
    """The six ways to connect the coils, each with the angle by which its first coil leads phase a."""
    lead_deg, coils = (
        (30, DELTA) if plate.neutral is None else (0, tuple((p, plate.neutral) for p in (1, 2, 3)))
    )
    turned = [(lead_deg - 120.0 * k, coils[k:] + coils[:k]) for k in range(3)]
    return turned + [(angle + 180, tuple((end, start) for start, end in each)) for angle, each in turned]


def leakage_matrix(between: Sequence[complex], windings: int) -> Complexes:
    """`Transformer.leakage_pu`, from the short-circuit impedances of the pairs 1–2, 1–3, ..., 2–3, ..."""
    pairs = np.zeros((windings, windings), complex)
    for (first, second), z in zip(combinations(range(windings), 2), between, strict=True):
        pairs[first, second] = pairs[second, first] = z
    return np.asarray((pairs[0, 1:, None] + pairs[0, None, 1:] - pairs[1:, 1:]) / 2)
