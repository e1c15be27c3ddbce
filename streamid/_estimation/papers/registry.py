"""Each method by its name."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from streamid._core.errors import UnsupportedError
from streamid._core.settings import Method
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.papers.hidden_buses.cliques import cliques
from streamid._estimation.papers.hidden_buses.recursive_grouping import recursive_grouping
from streamid._estimation.papers.line_parameters.patopa import patopa, patopa_identity
from streamid._estimation.papers.line_parameters.structured_tls import structured_tls
from streamid._estimation.papers.matrices.constrained import constrained
from streamid._estimation.papers.matrices.eiv_map import eiv_map
from streamid._estimation.papers.matrices.lasso import lasso
from streamid._estimation.papers.matrices.least_squares import least_squares
from streamid._estimation.papers.matrices.nonnegative import nonnegative
from streamid._estimation.papers.matrices.spectral_map import spectral_map
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.regressions import impedance, wcwf

METHODS: Mapping[Method, Callable[[Inputs], Result]] = {
    Method.LEAST_SQUARES: least_squares,
    Method.SPECTRAL_MAP: spectral_map,
    Method.LASSO: lasso,
    Method.EIV_MAP: eiv_map,
    Method.CONSTRAINED: constrained,
    Method.NONNEGATIVE: nonnegative,
    Method.CLIQUES: cliques,
    Method.PATOPA: patopa,
    Method.PATOPA_IDENTITY: patopa_identity,
    Method.STRUCTURED_TLS: structured_tls,
    Method.RECURSIVE_GROUPING: recursive_grouping,
}
# The engine has the other two at hand, and needs no sample for them.
ALL_BUT_DEFAULT: Mapping[Method, Callable[[Inputs], Result]] = {
    Method.WCWF: wcwf,
    Method.IMPEDANCE: impedance,
    **METHODS,
}


def _is_finite(result: Result) -> bool:
    numbers = [*result.figures.values()]
    numbers += (np.abs(line.z_ohm).max() for line in result.lines)
    numbers += (deviation.real for deviation in result.estimated.deviations.values())
    return bool(np.isfinite(result.admittance).all() and np.isfinite(numbers).all())


def run_method(method: Method, inputs: Inputs) -> Result:
    """A result whose numbers are all finite, or an `UnsupportedError` that says why there is none."""
    try:
        if method not in ALL_BUT_DEFAULT:
            raise UnsupportedError("only the engine runs it")
        if not inputs.moments.frames:
            raise UnsupportedError("there are no frames yet")
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                result = ALL_BUT_DEFAULT[method](inputs)
            if not _is_finite(result):
                raise ArithmeticError("a number is not finite")
        except NUMERICAL_FAILURES as error:
            raise UnsupportedError(
                f"the arithmetic failed ({error}): look for constant, copied or absurd channels"
            ) from error
    except UnsupportedError as error:
        raise UnsupportedError(f"method {method.value} does not apply: {error}") from error
    return result
