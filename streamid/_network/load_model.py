"""How the power of loads follows their voltage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Reals

Terms = tuple[tuple[float, float], ...]  # a sum of share · v ** exponent
CONSTANT_POWER: Terms = ((1.0, 0.0),)
CONSTANT_CURRENT: Terms = ((1.0, 1.0),)
CONSTANT_IMPEDANCE: Terms = ((1.0, 2.0),)


@dataclass(frozen=True)
class VoltageResponse:
    """P and Q as shares of their rated values, at a voltage v in per unit of the rated one.

    The terms hold from `lowest_pu` to `highest_pu`. Above that band the load is the impedance that draws
    v ** `edge_exponent` at its edge. Below it the current falls in a straight line from that impedance's to
    the rated impedance's at `collapse_pu`, so that a load without supply draws nothing.
    """

    p_terms: Terms = CONSTANT_POWER
    q_terms: Terms = CONSTANT_POWER
    lowest_pu: float = 0.6
    highest_pu: float = math.inf
    collapse_pu: float = 0.5
    edge_exponent: float = 0.0

    def admittance_shares(self, v_pu: Reals) -> Complexes:
        """Conductance and susceptance, as the real and the imaginary part, over their rated values.

        >>> VoltageResponse().admittance_shares(np.array([0, 0.8, 1])).real
        array([1.    , 1.5625, 1.    ])
        """
        v = np.maximum(v_pu, 1e-6)
        p, q = (sum(share * v ** (power - 2) for share, power in t) for t in (self.p_terms, self.q_terms))
        low, collapse = max(self.lowest_pu, 1e-6), min(self.collapse_pu, self.lowest_pu)
        if not np.count_nonzero(is_outside := (v <= low) | (v > self.highest_pu)):
            return np.asarray(p + 1j * q)
        current = np.interp(v, [collapse, low], [collapse, low ** (self.edge_exponent - 1)])
        below = np.where(v <= collapse, 1, current / v)
        above = min(self.highest_pu, 1e6) ** (self.edge_exponent - 2)
        outside = np.where(v <= low, below, above) * (1 + 1j)
        return np.asarray(np.where(is_outside, outside, p + 1j * q))


class LegResponses:
    """The responses of many legs, worked out together for those that share one."""

    def __init__(self, responses: Sequence[VoltageResponse], rated_v: Reals) -> None:
        members: dict[VoltageResponse, list[int]] = {}
        for leg, response in enumerate(responses):
            members.setdefault(response, []).append(leg)
        self._members = {response: np.array(legs) for response, legs in members.items()}
        self.rated_v = rated_v

    def shares(self, volts: Reals) -> Complexes:
        """`VoltageResponse.admittance_shares` of every leg, at these magnitudes."""
        shares = np.empty(len(volts), complex)
        for response, legs in self._members.items():
            shares[legs] = response.admittance_shares(volts[legs] / self.rated_v[legs])
        return shares

    def admittance_s(self, power_va: Complexes, volts: Reals) -> Complexes:
        """Of legs with these rated powers."""
        shares = self.shares(volts)
        return np.asarray((power_va.real * shares.real - 1j * power_va.imag * shares.imag) / self.rated_v**2)


def zip_terms(impedance: float, current: float, power: float) -> Terms:
    """
    >>> zip_terms(0.25, 0, 0.75)
    ((0.25, 2.0), (0.75, 0.0))
    """
    return (
        tuple(term for term in ((impedance, 2.0), (current, 1.0), (power, 0.0)) if term[0]) or CONSTANT_POWER
    )
