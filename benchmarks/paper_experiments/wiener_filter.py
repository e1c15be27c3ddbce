"""The Wiener filter paper: its two tables, the error against noise, and stationary injections."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import streamid_sim as sim

from benchmarks.reporting import table
from streamid._cli.comparison.score_table import rounded
from streamid._core.settings import Method
from streamid._estimation.papers.matrices.least_squares import condition_number
from streamid._estimation.wiener_filter import truncated_filter

from .harness import Case, cell, complex_normal

WEEK = 7 * 24 * 60
BASE_VA = 1e6
# Per feeder: the errors and times of Lasso, MAP and WCWF, and the three condition numbers.
PUBLISHED = {
    "cigre10": ("51.8 (0.5 s)", "10.8 (33 s)", "1.9 (0.002 s)", "2e+12", "3e+10", "1e+07"),
    "ieee33": ("59.5 (14.3 s)", "2.9 (780.5 s)", "2.1 (0.06 s)", "7e+12", "4e+11", "1e+07"),
    "ieee123-56": ("60.1 (125.3 s)", "6.36 (3527 s)", "4.2 (0.71 s)", "1e+13", "3e+12", "7e+06"),
}


def stationary_case(feeder: sim.Feeder, rows: int, departure: float, seed: int) -> Case:
    """Balanced injections that are white, but for each bus's size being off by a share `departure`."""
    rng, y = np.random.default_rng(seed), feeder.admittance()
    i = complex_normal(rng, (rows, len(y)))
    i -= i.mean(axis=0)
    # Whitened exactly, or the sample's own chance correlations would be the departure.
    i = np.linalg.qr(i)[0] * rows**0.5 * np.exp(departure * rng.normal(size=len(y)))
    i -= i.mean(axis=1, keepdims=True)
    case = Case.on(feeder, feeder.nominal_v + i @ np.linalg.pinv(y, rcond=1e-12), i)
    return case.set(source="1", voltage_noise=1e-9, current_noise=1e-9)


def with_one_ratio(feeder: sim.Feeder) -> sim.Feeder:
    """With x = r in every line."""
    lines = [replace(line, z_ohm=line.z_ohm.real * (1 + 1j)) for line in feeder.all_lines]
    return replace(feeder, all_lines=tuple(lines))


def _error(case: Case, method: Method, timed: bool = False) -> str:
    outcome = case.run(method)
    seconds = f" ({rounded(outcome.seconds)} s)" if timed else ""
    return cell([outcome], rounded(100 * case.truth.error(outcome.result)) + seconds)


def _conditioning(case: Case) -> list[list[str]]:
    """The numbers depend on units and on the mean, so they are also given as the paper seems to take them."""
    plain, filtered = (case.run(method).result.figures for method in (Method.LEAST_SQUARES, Method.WCWF))
    served = (
        plain["voltage_condition_number"],
        plain["current_condition_number"],
        filtered["condition_number"],
    )
    size, volts = len(case.terminals), np.abs(case.v[:, 0]).mean()
    base = np.repeat([BASE_VA / 3 / volts, volts], size)
    per_unit = [condition_number(z.T @ z.conj()) for z in (case.v, case.i)]
    per_unit.append(truncated_filter(case.inputs.moments.scatter, base, size).condition_number)
    rows = {"Ours, per unit": per_unit, "Ours, as served": served}
    return [["", name, *(f"{number:.0e}" for number in numbers)] for name, numbers in rows.items()]


def _tables() -> None:
    accuracy, conditioning = [], []
    for name, published in PUBLISHED.items():
        case = Case.minute_means(sim.load_feeder(name), WEEK)
        lasso, eiv, wcwf, default = (
            _error(case, method, timed=True)
            for method in (Method.LASSO, Method.EIV_MAP, Method.WCWF, Method.LIKELIHOOD)
        )
        accuracy += [[name, "Paper", *published[:3], ""], ["", "Ours", lasso, eiv, wcwf, default]]
        conditioning += [[name, "Paper", *published[3:]], *_conditioning(case)]
    table("Error of Y in % (time)", ["Feeder", "", "`lasso`", "`eiv-map`", "`wcwf`", "Default"], accuracy)
    table("Condition numbers", ["Feeder", "", "Σ_V", "Σ_I", "The WCWF's inverse"], conditioning)


def _against_noise() -> None:
    methods = [Method.LEAST_SQUARES, Method.LASSO, Method.SPECTRAL_MAP, Method.EIV_MAP, Method.WCWF]
    rows = []
    for noise in (1e-6, 1e-5, 1e-4, 1e-3):
        case = Case.minute_means(sim.load_feeder("ieee33"), WEEK, noise=noise)
        rows.append([f"{100 * noise:g}", *(_error(case, m) for m in (*methods, Method.LIKELIHOOD))])
    table(
        "Error of Y in % against noise, ieee33", ["Noise, %", *(f"`{m}`" for m in methods), "Default"], rows
    )


def _against_stationarity() -> None:
    real, rows = sim.load_feeder("ieee33"), []
    even = with_one_ratio(real)
    for name, feeder, departure in [*(("x = r", even, k) for k in (0, 0.01, 0.1)), ("As published", real, 0)]:
        case = stationary_case(feeder, WEEK, departure, seed=1)
        result = case.run(Method.SPECTRAL_MAP).result
        distance = rounded(result.figures["stationarity_distance"])
        rows.append(
            [
                name,
                f"{100 * departure:g}",
                distance,
                "" if departure else "0" if feeder is even else "about 10",
                rounded(100 * case.truth.error(result)),
                _error(case, Method.LIKELIHOOD),
            ]
        )
    header = [
        "Lines",
        "Spread of the injections' sizes, %",
        "Stationarity distance",
        "Paper",
        "`spectral-map`",
        "Default",
    ]
    table("Error of Y in % against stationarity, ieee33 without noise", header, rows)


def run() -> None:
    _tables()
    _against_noise()
    _against_stationarity()
