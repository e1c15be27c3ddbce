"""What every estimator gives: a network, and how well its elements are known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from streamid._core.arrays import Reals
from streamid._network.network import Network


class Deviation(NamedTuple):
    """Standard deviations of the real and the imaginary part of an element's positive sequence.

    They are in the element's own unit: ohms of `z_ohm`, siemens of `y_s`, or per unit of `leakage_pu`.
    `entries` has those of each entry of the matrix; without it, each is as uncertain in proportion.
    """

    real: float
    imag: float
    entries: tuple[Reals, Reals] | None = None


@dataclass(frozen=True, eq=False)
class EstimatedNetwork:
    """Elements go by their places in `network.elements`. One without a deviation has no error bar."""

    network: Network
    deviations: Mapping[int, Deviation] = field(default_factory=dict)
    _: KW_ONLY
    source: str | None = None  # the bus that feeds it, where the network has no `Source`
    unmeasured: frozenset[int] = frozenset()  # in service, but with an impedance that is only a placeholder
    could_be_at: Mapping[int, list[str]] = field(default_factory=dict)  # other buses that fit a shunt
    # The terminal of each (bus, conductor) whose device labels it as another phase.
    labels: Mapping[tuple[str, int], str] = field(default_factory=dict)
