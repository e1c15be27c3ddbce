"""The recursive grouping paper: 33 and 37 buses, most of them with a load and no meter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import streamid_sim as sim
from scipy.signal import lfilter

from benchmarks.reporting import table
from streamid._cli.comparison.score_table import rounded
from streamid._core.frames import Terminal
from streamid._core.settings import Method
from streamid._estimation.papers.accuracy import visible_lines
from streamid._estimation.papers.method_inputs import Result

from .harness import Case, cell
from .inverse_power_flow import SNR_125_DB

DRAWS = 10
# Per phase: the paper's 0.05 MW for a hidden load. Its bound takes the metered ones to move as much.
DEVIATION_W = 50e3 / 3
AMONG_METERED, WITH_HIDDEN = 0.15, 0.022
LOAD_MEMORY_S = 1.0


def metered_buses(feeder: sim.Feeder, count: int, rng: np.random.Generator) -> list[str]:
    """The source, the ends of the branches, and others by lot, so that `count` loads have a meter."""
    ends = [bus for line in feeder.lines for bus in line.ends]
    leaves = [bus for bus in feeder.buses[1:] if ends.count(bus) == 1]
    others = rng.permutation([bus for bus in feeder.buses[1:] if bus not in leaves]).tolist()
    return [feeder.source, *(leaves + others)[:count]]


def sparse_case(name: str, count: int, rows: int, row_s: float, seed: int, hidden_share: float = 1) -> Case:
    """The paper's loads: its correlations, white where hidden, and a power factor from 0.85 to 0.95.

    The hidden ones move by `hidden_share` of the others' movement.
    """
    feeder, rng = sim.load_feeder(name), np.random.default_rng(seed)
    metered = metered_buses(feeder, count, rng)
    seen = np.array([Terminal.parse(terminal).bus in metered for terminal in feeder.terminals])
    memory = np.exp(-row_s / LOAD_MEMORY_S)
    fast = rng.normal(size=(rows, len(seen) + 1))
    slow = lfilter([(1 - memory**2) ** 0.5], [1, -memory], fast, axis=0)
    shared = np.where(seen, AMONG_METERED**0.5, WITH_HIDDEN / AMONG_METERED**0.5)
    moves = shared * slow[:, :1] + np.sqrt(1 - shared**2) * np.where(seen, slow[:, 1:], fast[:, 1:])
    mean_w = feeder.mean_loads_va().real
    p_w = mean_w + DEVIATION_W * moves * np.where(seen, 1, hidden_share) * (mean_w > 0)
    loads_va = p_w * (1 + 1j * np.tan(np.arccos(rng.uniform(0.85, 0.95, p_w.shape))))
    case = Case.on(feeder, *sim.power_flow(feeder, loads_va), metered).with_noise(SNR_125_DB, rng)
    hidden = len(feeder.buses) - len(metered)
    return replace(case, row_s=row_s).set(hidden_loads=hidden, hidden_correlation=WITH_HIDDEN)


def impedance_error(case: Case, result: Result) -> float:
    """The paper's measure: of Z among the metered loads, in the spectral norm."""
    loads = np.flatnonzero([terminal.bus != case.terminals[0].bus for terminal in case.terminals])
    found, true = (np.linalg.pinv(y[np.ix_(loads, loads)]) for y in (result.admittance, case.admittance))
    return float(np.linalg.norm(found - true, 2) / np.linalg.norm(true, 2))


def recovery_rates(case: Case, result: Result) -> tuple[float, float]:
    """Of the junctions, and of the lines that end at one: those found less those invented, over the true.

    They are NaN where the lot has put a meter at every junction.
    """

    def hidden_parts(lines) -> tuple[set, set]:
        edges = {edge for edge in visible_lines(lines, case.buses) if edge - case.buses}
        return set().union(*edges) - case.buses, edges

    found, true = hidden_parts(line.buses for line in result.lines), hidden_parts(case.lines)
    nodes, edges = ((len(a & b) - len(a - b)) / (len(b) or np.nan) for a, b in zip(found, true, strict=True))
    return nodes, edges


def _scores(cases: list[Case], method: Method) -> tuple[str, list[Result]]:
    outcomes = [case.run(method) for case in cases]
    results = [outcome.result for outcome in outcomes]
    scores = [(impedance_error(*one), *recovery_rates(*one)) for one in zip(cases, results, strict=True)]
    error, nodes, edges = 100 * np.nanmean(scores, axis=0)
    return cell(outcomes, f"{rounded(error)}; {nodes:.0f}, {edges:.0f}"), results


def run() -> None:
    rows = []
    for label, published, name, count, length, row_s, share in (
        ("33 buses, PMUs", "12; 100, 100", "ieee33", 12, 18000, 1 / 30, 1),
        ("33 buses, smart meters", "15; 90, 89", "ieee33", 12, 1440, 900, 1),
        ("The same, hidden loads moving a fifth as much", "", "ieee33", 12, 1440, 900, 0.2),
        ("37 buses, three phases, PMUs", "26 to 28; 87, 84", "ieee37", 16, 18000, 1 / 30, 1),
    ):
        cases = [sparse_case(name, count, length, row_s, seed, share) for seed in range(1, DRAWS + 1)]
        if row_s > 1:
            cases = [case.without_angles() for case in cases]
        ours, results = _scores(cases, Method.RECURSIVE_GROUPING)
        bound = rounded(np.mean([result.figures["error_bound"] for result in results]), 100)
        rows.append(
            [label, published, ours, bound if share == 1 else "", _scores(cases, Method.LIKELIHOOD)[0]]
        )
    header = ["Case", "Paper", "`recursive-grouping`", "Its error bound", "Default"]
    table(f"Error of Z; junctions and their lines recovered. In %, the mean of {DRAWS} draws", header, rows)
