"""A method that was asked for by name, as the fields of a model."""

from __future__ import annotations

from typing import Any

from streamid._core.arrays import Complexes
from streamid._core.errors import UnsupportedError
from streamid._core.messages import Line
from streamid._core.settings import Method
from streamid._engine.reporting.network_parts import network_parts
from streamid._estimation.papers.accuracy import jaccard_index
from streamid._estimation.papers.method_inputs import Inputs
from streamid._estimation.papers.registry import run_method
from streamid._network.topology import pairs_in_service


def by_name(
    method: Method, inputs: Inputs, default_lines: list[Line], reasons: list[str], notes: list[str]
) -> tuple[Complexes | None, dict[str, Any]]:
    """The method's admittance matrix and fields.

    These methods have no test of their own topology, so it counts as settled only where it is the default's.
    """
    try:
        result = run_method(method, inputs)
    except UnsupportedError as error:
        reasons.insert(0, str(error))
        return None, {"lines": [], "hidden": []}
    notes += result.notes
    agreement = jaccard_index(
        pairs_in_service(result.estimated.network),
        [(line.from_, line.to) for line in default_lines],
        {terminal.bus for terminal in inputs.terminals},
    )
    if agreement < 1 and not reasons:
        reasons.append(
            f"the lines by method {method.value} are not those that the likelihood has settled on "
            f"(Jaccard index {agreement:.2f})"
        )
    lines = network_parts(result.estimated).lines
    return result.admittance, {"lines": lines, "hidden": result.hidden, "figures": result.figures}
