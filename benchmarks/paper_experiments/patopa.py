"""The PaToPa paper: 8 buses and 500 readings, with noise as a share of each quantity's own movement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import streamid_sim as sim

from benchmarks.reporting import table
from streamid._cli.comparison.score_table import rounded
from streamid._core.settings import Method

from .harness import Case, cell, complex_normal

ROWS = 500
METHODS = (Method.CONSTRAINED, Method.PATOPA_IDENTITY, Method.PATOPA, Method.LIKELIHOOD)


def voltages_drawn(seed: int) -> Case:
    """As in the paper: the voltages are given, and the powers follow from them."""
    feeder = sim.random_feeder(8, seed)
    mean_v = sim.power_flow(feeder)[0]
    v = mean_v * (1 + 0.002 * complex_normal(np.random.default_rng(seed), (ROWS, len(mean_v))))
    v *= np.abs(v[:, :1]) / v[:, :1]
    return Case.on(feeder, v, v @ feeder.admittance())


def loads_drawn(seed: int) -> Case:
    """As on a feeder: the loads are given, so that neighbouring voltages move nearly as one."""
    return Case.minute_means(sim.random_feeder(8, seed), ROWS, seed, noise=0, source_spread=0)


def with_relative_noise(case: Case, share: float, seed: int) -> Case:
    rng, power = np.random.default_rng([seed, 1]), case.v * case.i.conj()
    p, q, magnitude, angle = (
        x + share * x.std(axis=0) * rng.normal(size=x.shape)
        for x in (power.real, power.imag, np.abs(case.v), np.angle(case.v))
    )
    v = magnitude * np.exp(1j * angle)
    return replace(case, v=v, i=(p - 1j * q) / v.conj()).set(accuracy_class=0, source="1")


def _scores(cases: list[Case], method: Method) -> str:
    if method is Method.CONSTRAINED and not all(terminal.angles for terminal in cases[0].terminals):
        return "–"
    outcomes = [case.run(method) for case in cases]
    jaccard, error = np.transpose(
        [
            (case.truth.jaccard(o.result), case.truth.error(o.result))
            for case, o in zip(cases, outcomes, strict=True)
        ]
    )
    return cell(outcomes, f"{jaccard.mean():.2f} ({rounded(100 * np.median(error))} %)")


def run() -> None:
    rows = []
    for name, draw, share, meters, draws in [
        ("Voltages", voltages_drawn, 0, (), 5),
        ("Voltages", voltages_drawn, 0.05, (), 5),
        ("Voltages", voltages_drawn, 0.1, (), 30),
        *(("Loads", loads_drawn, share, (), 5) for share in (0.01, 0.05, 0.1)),
        ("Loads; no angles", loads_drawn, 0.01, None, 5),
    ]:
        cases = [with_relative_noise(draw(k), share, k).without_angles(meters) for k in range(1, draws + 1)]
        published = "1" if draw is voltages_drawn else ""
        scores = [_scores(cases, method) for method in METHODS]
        rows.append([name, f"{100 * share:g}", draws, published, *scores])
    header = ["Drawn", "Noise, %", "Feeders", "Paper", *(f"`{method}`" for method in METHODS[:-1]), "Default"]
    table("Mean Jaccard index (median error of Y)", header, rows)
