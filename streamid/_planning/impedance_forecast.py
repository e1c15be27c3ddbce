"""How well the impedance of lines in series would be known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.unknowns import priors
from streamid._network.elements import Line, Switch
from streamid._network.sequences import sequence_weights
from streamid._planning.supply_tree import SupplyTree


class ImpedanceForecast(NamedTuple):
    """Of the sum of some lines' positive sequences. A deviation of the reactance is the imaginary part."""

    ends: tuple[str, str]
    lines: tuple[int, ...]
    z_ohm: complex
    prior_std_ohm: complex
    std_ohm: complex


def _squares(errors: Complexes | Reals) -> complex:
    return complex(np.sum(errors.real**2), np.sum(errors.imag**2))


def _root(variance: complex) -> complex:
    return complex(max(variance.real, 0) ** 0.5, max(variance.imag, 0) ** 0.5)


def of_lines(model: CorrectedModel, ends: tuple[str, str], indices: Sequence[int]) -> ImpedanceForecast:
    """The lines' errors are correlated, so a sum can be known far better than any of its parts."""
    corrections = model.at.corrections
    z_ohm, prior = 0j, 0j
    common, slopes = np.zeros(len(priors.COMMON_FACTORS), complex), np.zeros(corrections.size, complex)
    for index in indices:
        line = corrections.channels.network.elements[index]
        assert isinstance(line, Line)
        weights = sequence_weights(len(line.z_ohm))
        z_ohm += complex(line.z_ohm.ravel() @ weights)
        prior += _squares(priors.own_errors(line).reshape(-1, len(weights)) @ weights)
        common += priors.common_errors(line).reshape(-1, len(weights)) @ weights
        slopes += weights @ corrections.impedance.slopes[corrections.blocks[index].ravel()]
    prior += _squares(common)
    # What no unknown stands for keeps its prior.
    variance = prior - _squares(slopes) + _squares(slopes @ model.evidence.posterior.spread)
    return ImpedanceForecast(ends, tuple(indices), z_ohm, _root(prior), _root(variance))


def of_sections(model: CorrectedModel) -> list[ImpedanceForecast]:
    return [of_lines(model, one.ends, one.lines) for one in model.at.corrections.backbone.sections]


def of_paths(model: CorrectedModel, tree: SupplyTree) -> Iterator[ImpedanceForecast]:
    """Between neighbouring meters. Ohms do not add up across a transformer, so each level has its own."""
    channels, network = model.at.channels, model.at.channels.network
    for start, end, elements in tree.paths([hookup.meter.bus for hookup in channels.hookups]):
        levels: dict[str, list[int]] = {}
        for index in elements:
            if isinstance(line := network.elements[index], Line) and not isinstance(line, Switch):
                volts = network.buses[network.bus_index[line.start.bus]].nominal_v
                levels.setdefault(f"{volts:.3g}", []).append(index)
        forecasts = (of_lines(model, (start, end), lines) for lines in levels.values())
        yield from (one for one in forecasts if one.z_ohm)
