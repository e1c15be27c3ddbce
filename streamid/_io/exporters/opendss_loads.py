"""How a load follows its voltage, as the properties of an OpenDSS load."""

from __future__ import annotations

from streamid._network.load_model import (
    CONSTANT_CURRENT,
    CONSTANT_IMPEDANCE,
    CONSTANT_POWER,
    VoltageResponse,
)

_MODELS = {
    (CONSTANT_POWER, CONSTANT_POWER): 1,
    (CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE): 2,
    (CONSTANT_POWER, CONSTANT_IMPEDANCE): 3,
    (CONSTANT_CURRENT, CONSTANT_CURRENT): 5,
}
_ZIP_EXPONENTS = (2, 1, 0)
# Outside its band OpenDSS turns a load into an impedance, so a load without a band gets a wide one.
_WIDE_BAND_PU = 0.5, 1.5


def load_law(response: VoltageResponse) -> str | None:
    """None where OpenDSS has no such model.

    >>> load_law(VoltageResponse())
    'model=1 vminpu=0.5 vmaxpu=1.5'
    """
    p, q = response.p_terms, response.q_terms
    if (p, q) in _MODELS:
        law = f"model={_MODELS[p, q]}"
    elif len(p) == len(q) == 1 and p[0][0] == q[0][0] == 1:
        law = f"model=4 cvrwatts={p[0][1]:.12g} cvrvars={q[0][1]:.12g}"
    elif all(exponent in _ZIP_EXPONENTS for _, exponent in (*p, *q)):
        shares = (
            sum(s for s, e in terms if e == exponent) for terms in (p, q) for exponent in _ZIP_EXPONENTS
        )
        law = f"model=8 zipv=[{' '.join(f'{share:.12g}' for share in shares)} 0]"
    else:
        return None
    banded = response.highest_pu != VoltageResponse.highest_pu
    lowest, highest = (response.lowest_pu, response.highest_pu) if banded else _WIDE_BAND_PU
    return f"{law} vminpu={lowest:.12g} vmaxpu={highest:.12g}"
