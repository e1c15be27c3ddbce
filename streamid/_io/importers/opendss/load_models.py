"""OpenDSS's eight load models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from streamid._network.load_model import (
    CONSTANT_CURRENT,
    CONSTANT_IMPEDANCE,
    CONSTANT_POWER,
    Terms,
    VoltageResponse,
    zip_terms,
)

CONSTANT_ADMITTANCE = VoltageResponse(CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE, edge_exponent=2.0)


def load_response(load: Mapping[str, Any]) -> VoltageResponse:
    """From a load's properties, named in lower case."""
    model, zipv = load["model"], load["zipv"]
    if model == 2:
        return CONSTANT_ADMITTANCE
    terms: dict[int, tuple[Terms, Terms]] = {
        3: (CONSTANT_POWER, CONSTANT_IMPEDANCE),
        4: (((1.0, load["cvrwatts"]),), ((1.0, load["cvrvars"]),)),
        5: (CONSTANT_CURRENT, CONSTANT_CURRENT),
        7: (CONSTANT_POWER, CONSTANT_IMPEDANCE),
        8: (zip_terms(*zipv[:3]), zip_terms(*zipv[3:6])),
    }
    p_terms, q_terms = terms.get(model, (CONSTANT_POWER, CONSTANT_POWER))
    return VoltageResponse(
        p_terms, q_terms, load["vminpu"], load["vmaxpu"], load["vlowpu"], float(model == 5)
    )
