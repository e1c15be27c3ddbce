"""Structured total least squares: the impedances of the lines that the records list as closed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import UnsupportedError
from streamid._core.wording import listed
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Data, Fit, Prior, class_deviation
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.papers.hidden_buses.factorised import factorised
from streamid._estimation.papers.matrix_lines import fitted_result, notes_on_misfit
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import (
    layout_of,
    noise_variance,
    require_angles,
    require_at_most,
    source_of,
)
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.noise import Noise
from streamid._estimation.regression.phase_layout import Layout
from streamid._network.elements import Line

MOST_TERMINALS = 400
MOST_UNKNOWNS = 2000
_EXACT = 1e-12
# The share of the source current's variance that the loads do not explain.
_STEADY_FROM = 0.5


def _recorded_lines(inputs: Inputs, layout: Layout) -> list[Edge]:
    recorded = inputs.reference.network.all(Line).values() if inputs.reference else ()
    closed = [line.buses for line in recorded if line.in_service]
    if not closed:
        raise UnsupportedError("it needs the topology: give the records of the lines as the reference")
    index = {bus: k for k, bus in enumerate(layout.buses)}
    if unmetered := [bus for ends in closed for bus in ends if bus not in index]:
        raise UnsupportedError(f"it needs a meter at every bus, and bus {listed(unmetered)} has none")
    lines = dict.fromkeys(Edge.line(layout, index[a], index[b]) for a, b in closed if a != b)
    return [line for line in lines if line.phases]


def first_impedances(across: Complexes, i: Complexes, v: Complexes) -> Complexes:
    """Each conductor's drop regressed on its current, which Kirchhoff's law gives exactly in a tree.

    `across` (conductors, n) is the incidence, and `i` and `v` are (n, columns).

    >>> first_impedances(np.array([[1, -1]]), np.array([[2], [-2]]), np.array([[10], [4]])).round(9)
    array([3.])
    """
    flows = np.linalg.lstsq(across.conj().T, i, rcond=None)[0]
    return np.asarray((across @ v * flows.conj()).sum(axis=1) / (np.abs(flows) ** 2).sum(axis=1))


def _start(topology: Topology, gains: Complexes, columns: Complexes) -> Equations:
    phases = topology.phases
    i, v = np.vsplit(gains[:, None] * columns, 2)
    z_ohm = np.zeros(phases.shape, complex)
    z_ohm[phases] = first_impedances(topology.incidence[phases], i, v)
    scalars = z_ohm.sum(axis=1) / phases.sum(axis=1)
    # An impedance that noise has made active would start the fit on the wrong side of zero.
    scalars = np.where(scalars.real + scalars.imag > 0, scalars, np.median(np.abs(scalars)) * (0.5 + 0.5j))
    terms = topology.terms(scalars[:, None, None] * phases[:, None] * np.eye(phases.shape[1]))
    return Equations(topology, np.append(gains, terms[topology.has_term]))


def _regression_and_noise(inputs: Inputs) -> tuple[ImpedanceRegression | None, Noise]:
    """At one operating point all movement is noise, so the regression is dropped."""
    regression, moments, settings = inputs.regression, inputs.moments, inputs.settings
    variance, size = noise_variance(inputs), moments.size
    if not regression:
        return None, Noise(variance)
    loads, feeding = regression.regressors, regression.layout.at(regression.source)
    movement = moments.scatter.diagonal().real / (moments.blocks - 1)
    cross = moments.scatter[np.ix_(feeding, loads)]
    followed = np.vdot(cross, factorised(moments.scatter[np.ix_(loads, loads)], cross)).real
    left = (moments.scatter[feeding, feeding].real.sum() - followed) / (moments.blocks - 1 - len(loads))
    if left < _STEADY_FROM * movement[feeding].sum():
        return regression, regression.noise
    stated = np.repeat([bool(settings.current_noise), bool(settings.voltage_noise)], size)
    return None, Noise(np.where(stated | (movement == 0), variance, movement))


def fit_recorded_lines(inputs: Inputs) -> Fit:
    """The likelihood's minimum on the recorded topology.

    An `accuracy_class` of 0 gives the published problem, in which the readings count with their means.
    Otherwise the means would bring in the instrument transformers' errors, so they count as one block,
    and the gains are fitted too.
    """
    require_angles(inputs)
    moments, layout = inputs.moments, layout_of(inputs)
    regression, noise = _regression_and_noise(inputs)
    require_at_most(layout.size, MOST_TERMINALS)
    level = regression.level if regression else np.ones(layout.size, complex)
    topology = Topology.of(layout, level, source_of(inputs), _recorded_lines(inputs, layout))
    require_at_most(int(topology.has_term.sum()), MOST_UNKNOWNS, "unknowns")
    if (cut_off := np.flatnonzero(~topology.supplied)).size:
        names = listed(str(layout.terminals[k]) for k in cut_off)
        raise UnsupportedError(f"no closed line of the records leads from the source to {names}")
    if regression:
        loaded = np.bincount(layout.bus, ~regression.unloaded) > 0
        dead = topology.beyond.any(axis=1) & ~(topology.beyond & loaded).any(axis=1)
        topology = replace(topology, idle=frozenset(topology.elements[k] for k in np.flatnonzero(dead)))
    accuracy_class = inputs.settings.accuracy_class
    if accuracy_class and not regression:
        raise UnsupportedError(
            "the readings are too few or too steady to fit the instrument transformers' errors; "
            "an accuracy class of 0 takes them as exact"
        )
    data = Data.of(moments, noise)
    gains = np.append(regression.sign if regression else np.ones(layout.size), np.ones(layout.size)).astype(
        complex
    )
    prior = Prior.independent(
        gains, np.full(len(gains), class_deviation(accuracy_class) if accuracy_class else _EXACT)
    )
    if accuracy_class and regression:
        start = _start(
            topology, np.append(regression.sign, regression.level / regression.ratio), data.columns
        )
    else:
        rest_of_mean = moments.mean_block * np.sqrt(max(moments.blocks - 1, 0) / data.noise.inflation)
        data = replace(data, columns=np.column_stack([data.columns, rest_of_mean]))
        start = _start(topology, gains, data.columns)
    return Fit(start, data, prior).converged()


def structured_tls(inputs: Inputs) -> Result:
    """Of the records only the ends are used, and not the impedances."""
    fit = fit_recorded_lines(inputs)
    topology, notes = fit.network.topology, notes_on_misfit(fit.misfit)
    if topology.idle:
        notes.append(
            f"No current flows in line {listed(map(topology.label, sorted(topology.idle)))}: it is left out."
        )
    result = fitted_result(fit.network, Posterior.of(fit).scalar_deviations * 0.5**0.5)
    return replace(result, figures={"misfit": fit.misfit}, notes=notes)
