"""The inverse power flow paper: IEEE 14 with a meter at every bus, and its two networks with hidden buses."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace

import numpy as np
import streamid_sim as sim

from benchmarks.reporting import table
from streamid._cli.comparison.score_table import rounded
from streamid._core.frames import Terminal
from streamid._core.settings import Method
from streamid._network.kron import kron_reduced

from .harness import Case, cell

SNR_125_DB = 10 ** (-125 / 20)
# The lines and the metered buses. The paper draws the larger network; this one has its stated properties.
EXAMPLES = {
    "8 buses": ("1-6 6-7 6-8 7-2 7-3 8-4 8-5", "1 2 3 4 5"),
    "12 buses": ("1-2 2-3 3-4 4-5 5-6 4-7 7-8 7-9 9-10 10-12 12-11", "1 2 6 7 8 9 12"),
}
PUBLISHED = {"8 buses": "3; 1; 0", "12 buses": "1; 1; 0"}


def ieee14(rows: int, seed: int) -> Case:
    """In per unit, with each load scaled by a factor of its own between 0.8 and 1.2."""
    import pandapower
    from pandapower.networks import case14

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    net, rng, v = case14(), np.random.default_rng(seed), []
    for _ in range(rows):
        net.load["scaling"] = rng.uniform(0.8, 1.2, len(net.load))
        with warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, numba=False, tolerance_mva=1e-11)
        v.append(net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(net.res_bus.va_degree.to_numpy())))
    y = net._ppc["internal"]["Ybus"].toarray()
    # Bus 7 has no injection, so its entries of Y cannot be told from the readings.
    i, loaded = v @ y.T, np.delete(np.arange(len(y)), 6)
    terminals = tuple(Terminal(str(k + 1)) for k in loaded)
    reduced = kron_reduced(y, loaded)
    lines = [(terminals[a].bus, terminals[b].bus) for a, b in np.argwhere(np.triu(np.abs(reduced) > 1e-9, 1))]
    case = Case(terminals, np.array(v)[:, loaded], i[:, loaded], reduced, lines)
    return case.set(source="1")


def example(name: str, rows: int, seed: int, noise: float) -> Case:
    ends, metered = (text.split() for text in EXAMPLES[name])
    rng = np.random.default_rng(seed)
    lines = [sim.Line(*pair.split("-"), complex(*rng.uniform(0.3, 1.5, 2))) for pair in ends]
    feeder = sim.Feeder(
        "1", 7200, tuple(lines), {bus: complex(*rng.uniform(5e4, 1.5e5, 2)) for bus in metered[1:]}
    )
    return Case.minute_means(feeder, rows, seed, metered, noise=noise)


def _largest_error(case: Case, method: Method) -> str:
    outcome = case.run(method)
    return cell([outcome], rounded(np.abs(outcome.result.admittance - case.admittance).max()))


def _ieee14() -> None:
    whole, rows = ieee14(100, seed=1), []
    for count, noise, name in ((15, 0, "None"), (100, 0, "None"), (100, SNR_125_DB, "125 dB")):
        case = replace(whole, v=whole.v[:count], i=whole.i[:count]).with_noise(
            noise, np.random.default_rng(1)
        )
        errors = [_largest_error(case.set(shunts=True), Method.CONSTRAINED)]
        errors += [_largest_error(case, method) for method in (Method.NONNEGATIVE, Method.LIKELIHOOD)]
        rows.append([count, name, *errors])
    header = ["Readings", "Noise", "`constrained` with `shunts`", "`nonnegative`", "Default"]
    table("Largest error of an entry of Y on IEEE 14, per unit", header, rows)


def _hidden_buses() -> None:
    rows = []
    for name in EXAMPLES:
        for noise in (0, 1e-4):
            case, cells = example(name, 1440, 1, noise), []
            for outcome in map(case.run, (Method.CLIQUES, Method.LIKELIHOOD)):
                result = outcome.result
                error = rounded(case.truth.error(result), 100)
                text = f"{len(result.hidden)}; {case.truth.jaccard(result):.2f}; {error}"
                cells.append(cell([outcome], text))
            rows.append([name, f"{100 * noise:g}", "" if noise else PUBLISHED[name], *cells])
    table(
        "Junctions found; Jaccard index; error of Y in %",
        ["Network", "Noise, %", "Paper", "`cliques`", "Default"],
        rows,
    )


def run() -> None:
    _ieee14()
    _hidden_buses()
