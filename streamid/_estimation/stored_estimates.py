"""Serialisers for the blind estimator's state. Factorisations, scores and residuals are recomputed."""

from __future__ import annotations

from typing import Any

from streamid._core.serialisers import (
    PLAIN,
    TERMINALS,
    Attributes,
    Given,
    Record,
    Serialiser,
    optional,
    row,
    sequence,
    set_of,
)
from streamid._estimation.estimator import Estimate, Estimator, Inheritance
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.gauss_newton import Data, Fit, Prior
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.spread import Explicit, Spread, Updated, Widened
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.model_selection import Search, Selection
from streamid._estimation.radial.grouping import Evidence, Grouping
from streamid._estimation.radial.junctions import Radial
from streamid._estimation.radial.subtrees import Shape
from streamid._estimation.readiness import Doubt
from streamid._estimation.regression.equivalent import Equivalent
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.regression.noise import Noise
from streamid._estimation.regression.phase_layout import Layout
from streamid._estimation.search.score_tests import ScoreTests
from streamid._measurement.moments.stored_moments import MOMENTS


def with_settings(_: Attributes, given: Given) -> Attributes:
    return {"_settings": given["settings"]}


EDGE = row(PLAIN, PLAIN, sequence(PLAIN), kind=Edge._make)
NOISE = Record(Noise, "variance inflation absent")
_LAYOUT = Record(Layout, "phase rotation hidden", terminals=TERMINALS)
TOPOLOGY = Record(
    Topology,
    "level source closed charging_s",
    added="charging_s ties",
    ties=set_of(EDGE),
    layout=_LAYOUT,
    elements=sequence(EDGE),
    idle=set_of(EDGE),
    bare=set_of(PLAIN),
)
_EQUATIONS = Record(Equations, "values", topology=TOPOLOGY)


def _written_spread(spread: Spread) -> Any:
    if isinstance(spread, Widened):
        return _WIDENED.write(spread)
    return _UPDATED.write(spread) if isinstance(spread, Updated) else spread.multiplied_out()


def _read_spread(data: Any, given: Given) -> Spread:
    if not isinstance(data, dict):
        return Explicit(data)
    return (_WIDENED if "parameters" in data else _UPDATED).read(data, given)


_SPREAD = Serialiser(_written_spread, _read_spread)
_WIDENED = Record(Widened, "parameters deviation", before=_SPREAD)
_UPDATED = Record(Updated, "z variance frames", before=_SPREAD, network=_EQUATIONS)
POSTERIOR = Record(Posterior, spread=_SPREAD, network=_EQUATIONS)
FIT = Record(
    Fit,
    network=_EQUATIONS,
    data=Record(Data, "columns blocks", noise=NOISE),
    prior=Record(Prior, "mean root widest_ohm", added="widest_ohm"),
)
_REGRESSION = Record(
    ImpedanceRegression,
    "source regressors unloaded sign ratio level z_ohm row_covariance column_covariance own_share "
    "unmetered_share blocks real_covariance in_sum differencing",
    layout=_LAYOUT,
    noise=NOISE,
    equivalent=optional(
        Record(Equivalent, "weights sign shift", measured_terminals=TERMINALS, terminals=TERMINALS)
    ),
)
REGRESSION = Serialiser(
    _REGRESSION.write, lambda data, given: _REGRESSION.read({"equivalent": None} | data, given)
)
_RADIAL = Record(
    Radial,
    grouping=Record(
        Grouping,
        evidence=Record(Evidence, "accuracy_class", regression=REGRESSION),
        shape=Record(Shape, "buses", subtrees=sequence(PLAIN)),
    ),
)
_SCORE_TESTS = optional(Record(ScoreTests, fit=FIT))
_DOUBTS = sequence(Record(Doubt, "text fundamental", buses=set_of(PLAIN)), list)
_ESTIMATE = Record(
    Estimate,
    "inherited",
    moments=MOMENTS,
    regression=optional(REGRESSION),
    score_tests=_SCORE_TESTS,
    doubts=_DOUBTS,
    radial=optional(_RADIAL),
    refit=optional(FIT),
)
_SELECTION = Record(
    Selection,
    "exhausted",
    added="exhausted",
    regression=REGRESSION,
    score_tests=_SCORE_TESTS,
    radial=optional(_RADIAL),
    doubts=_DOUBTS,
)
ESTIMATOR = Record(
    Estimator,
    "_examined_frames _refits _least_blocks",
    added="_least_blocks",
    _terminals=TERMINALS,
    _inheritance=optional(Record(Inheritance, "ignored", posteriors=sequence(POSTERIOR), noise=NOISE)),
    _continued=sequence(_EQUATIONS),
    _search=Record(
        Search,
        "_cold_blocks _refreshes_since_cold",
        _last=optional(_SELECTION),
        stored_as={"_last": "selection"},
    ),
    _last=optional(_ESTIMATE),
    _settled=set_of(EDGE),
    stored_as={"_last": "estimate"},
    rest=with_settings,
)
