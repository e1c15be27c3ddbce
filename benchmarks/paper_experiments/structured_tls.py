"""The structured total least squares paper: error and time on a path, against its size and the readings."""

from __future__ import annotations

import numpy as np
import streamid_sim as sim

from benchmarks.reporting import table
from streamid._cli.comparison.score_table import rounded
from streamid._core.settings import Method

from .harness import Case, cell

NOISE = 0.01


def _path(z_ohm: np.ndarray, volts: float, loads_va: dict[str, complex]) -> sim.Feeder:
    return sim.Feeder(
        "1", volts, tuple(sim.Line(str(k), str(k + 1), z) for k, z in enumerate(z_ohm, 1)), loads_va
    )


def published_case(buses: int, rows: int, seed: int, noise: float = NOISE) -> Case:
    """One operating point, read again and again."""
    rng = np.random.default_rng(seed)
    z_ohm = rng.uniform(80, 120, buses - 1) * (0.1 + 0.01j * np.pi)
    feeding = buses * (1 - 0.25j)
    i = feeding / buses * rng.uniform(-0.5, 0.5, buses)
    i[0], i[buses // 2] = feeding, feeding / buses
    i[-1] -= i.sum()
    v = 1000 - np.append(0, np.cumsum(z_ohm * np.cumsum(i)[:-1]))
    case = Case.on(_path(z_ohm, 1000, {}), np.tile(v, (rows, 1)), np.tile(i, (rows, 1)))
    per_part = noise / 2**0.5
    return case.with_noise(noise, rng).set(
        accuracy_class=0, voltage_noise=per_part, current_noise=per_part, source="1"
    )


def feeder_case(rows: int, seed: int) -> Case:
    """100 buses in a row at 7.2 kV, whose loads move."""
    rng = np.random.default_rng(seed)
    loads_va = {str(bus): rng.uniform(5e3, 15e3) * (1 + 0.25j) for bus in range(2, 101)}
    return Case.minute_means(_path(rng.uniform(0.08, 0.12, 99) * (0.5 + 0.16j), 7200, loads_va), rows, seed)


def _error_and_time(case: Case, method: Method = Method.STRUCTURED_TLS) -> str:
    outcome = case.run(method)
    return cell([outcome], f"{rounded(case.truth.error(outcome.result), 100)} ({rounded(outcome.seconds)} s)")


def run() -> None:
    sizes = [(100, rows) for rows in (1, 10, 50, 400, 1000)] + [(buses, 50) for buses in (25, 50, 200, 400)]
    # The default learns from the loads' movement, and here there is none.
    rows = [[*size, _error_and_time(published_case(*size, seed=1))] for size in sizes]
    header = ["Buses", "Readings", "`structured-tls`"]
    table("Error of Y in % (time) at one operating point, with 1 % noise", header, rows)
    rows = []
    for count in (400, 1440, 4320):
        case = feeder_case(count, seed=1)
        ours = map(_error_and_time, (case.set(accuracy_class=0), case))
        rows.append([count, *ours, _error_and_time(case, Method.LIKELIHOOD)])
    header = [
        "Minutes",
        "`structured-tls`, class 0",
        "`structured-tls`, class 0.5",
        "Default, without the lines",
    ]
    table("Error of Y in % (time) on a path of 100 buses whose loads move", header, rows)
