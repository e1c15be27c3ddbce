"""The parts of a model message beside its network: matrices, calibration, operating point and fit."""

from __future__ import annotations

from cmath import phase
from collections import defaultdict
from dataclasses import replace
from math import degrees
from operator import mul
from statistics import median

import numpy as np
from pydantic import TypeAdapter

from streamid._core import messages
from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.messages import Matrix
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.fitted_network import PART_OF_COMPLEX
from streamid._estimation.likelihood.gauss_newton import Fit
from streamid._estimation.readiness import MARGIN
from streamid._estimation.regression.noise import Noise
from streamid._estimation.search.score_tests import ScoreTests
from streamid._estimation.wiener_filter import Filter
from streamid._network.elements import Shunt
from streamid._network.estimated import EstimatedNetwork

# It makes the parts in a third of the time that their class takes for one after another.
_CALIBRATIONS = TypeAdapter(list[messages.Calibration])


def entries(y: Complexes, places: Indices) -> dict[str, list[int] | list[float]]:
    """The fields of a `Matrix`, whose rows and columns stand at `places` among the model's terminals."""
    row, col = np.nonzero(y)
    found = y[row, col]
    return {
        "row": places[row].tolist(),
        "col": places[col].tolist(),
        "g_s": found.real.tolist(),
        "b_s": found.imag.tolist(),
    }


def matrix(y: Complexes, places: Indices | None = None) -> Matrix:
    return Matrix.model_validate(entries(y, np.arange(len(y)) if places is None else places))


def wcwf_fields(found: Filter, places: Indices) -> messages.Wcwf:
    figures = {name: getattr(found, name) for name in ("rank", "truncation_loss", "condition_number")}
    return messages.Wcwf.model_validate(entries(found.admittance, places) | figures)


def with_shunt_places(estimated: EstimatedNetwork, score_tests: ScoreTests) -> EstimatedNetwork:
    """With the other buses at which each shunt would fit about as well."""
    topology = score_tests.fit.network.topology
    if not topology.is_shunt.any():
        return estimated
    shunts = estimated.network.all(Shunt)
    buses, others = topology.layout.buses, defaultdict(list)
    for move in score_tests.swaps:
        if move.added and move.added.is_shunt and move.dropped is not None and move.improvement > -MARGIN / 2:
            others[buses[topology.elements[move.dropped].a]].append(buses[move.added.a])
    return replace(estimated, could_be_at={index: others[shunt.port.bus] for index, shunt in shunts.items()})


def largest_ohm(lines: list[messages.Line]) -> float:
    """Of their impedances and error bars."""
    parts = (part for line in lines for part in (line.r_ohm, line.x_ohm, line.r_std_ohm, line.x_std_ohm))
    return max(filter(None, parts), default=0)


def could_carry_the_loads(ohms: float, mean: Complexes, variance: Reals) -> bool:
    """Whether a usual load would drop less than all the voltage across so many ohms."""
    amperes, volts = np.sqrt(np.abs(mean) ** 2 + variance).reshape(2, -1).tolist()
    return bool(ohms * median(map(mul, amperes, volts)) <= max(volts) ** 2)


def calibration(fit: Fit) -> list[messages.Calibration]:
    gains, names = fit.network.gains, fit.network.topology.layout.names
    error = np.where(gains.real < 0, -1, 1) / gains
    deviation = fit.deviations[: len(gains)] * PART_OF_COMPLEX
    figures = 100 * (np.abs(error) - 1), np.angle(error, deg=True), 100 * deviation, np.degrees(deviation)
    quantities = "i" * len(names) + "v" * len(names)
    fields = [
        {
            "terminal": terminal,
            "quantity": quantity,
            "ratio_error_percent": ratio,
            "angle_error_deg": angle,
            "ratio_std_percent": ratio_std,
            "angle_std_deg": angle_std,
        }
        for terminal, quantity, (ratio, angle, ratio_std, angle_std) in zip(
            2 * names, quantities, np.array(figures).T.tolist(), strict=True
        )
    ]
    return _CALIBRATIONS.validate_python(fields)


def operating_point(network: Equations, mean: Complexes) -> list[dict[str, object]]:
    """From the means (2n,) of z = (I, V). A source without a meter comes last, as the lines give it."""
    topology, (i, v) = network.topology, (mean * network.gains).reshape(2, -1)
    layout = topology.layout
    names, fed = layout.names, layout.at(topology.source)
    reference = fed[0]
    if topology.source >= layout.metered:
        turn = 1 if layout.angles else layout.turn[: layout.size]
        fed_i, fed_v = network.at_hidden_source(i * turn, v * turn)
        i, v, reference = np.append(i, fed_i), np.append(v, fed_v), layout.size
        names = [*names, *(str(layout.terminals[k]) for k in fed)]
    back, angles = complex(v[reference]).conjugate(), layout.angles
    return [
        {
            "terminal": name,
            "v_mag": abs(volts),
            "v_ang": degrees(phase(volts * back)) * angles,
            "p_w": power.real,
            "q_var": power.imag,
        }
        for name, volts, power in zip(names, v.tolist(), (v * i.conj()).tolist(), strict=True)
    ]


def goodness(misfit: float, noise: Noise, mean: Complexes, balanced: bool = True) -> dict[str, float | None]:
    shares = np.sqrt(noise.variance / 2) / (np.abs(mean) + 1e-30)
    current, voltage = (sorted(each)[len(shares) // 4] for each in shares.reshape(2, -1).tolist())
    return {"misfit": misfit, "voltage_noise": voltage, "current_noise": current if balanced else None}
