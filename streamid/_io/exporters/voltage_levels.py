"""How ratios carry a voltage from the source through a network."""

from __future__ import annotations

import math
from collections.abc import Iterator

from streamid._network.elements import Line
from streamid._network.network import Network
from streamid._network.ratio_lines import RatioLine
from streamid._network.topology import breadth_first

ROOT_3 = math.sqrt(3)


def line_kv(phase_v: float) -> float:
    """Between phases."""
    return float(f"{ROOT_3 * phase_v / 1e3:.12g}")


def mean_ratio(line: Line) -> complex:
    """Of the voltage at the end to that at the start, without load."""
    return complex(line.ratio.mean()) if isinstance(line, RatioLine) and line.ratio.size else 1 + 0j


def steps_outwards(network: Network, source: str) -> Iterator[tuple[str, str, Line, complex]]:
    """Each bus that lines in service supply: the bus before, it, the line, and its ratio that way."""
    lines = [line for line in network.all(Line).values() if line.in_service]
    for near, far, k in breadth_first(((line.start.bus, line.end.bus) for line in lines), source):
        ratio = mean_ratio(lines[k])
        yield near, far, lines[k], ratio if near == lines[k].start.bus else 1 / ratio


def no_load_ratios(network: Network, source: str) -> dict[str, complex]:
    """Each bus's voltage over the source's, the nearest bus first."""
    ratios = {source: 1 + 0j}
    for near, far, _, ratio in steps_outwards(network, source):
        ratios[far] = ratios[near] * ratio
    return ratios
