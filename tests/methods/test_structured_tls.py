"""The fit from the moments against the paper's problem, which keeps every reading's errors as unknowns.

That problem is: minimise Σ βᴴ W_β β + γᴴ W_γ γ such that i − γ = H diag(d + β) y in every row, where d
are the measured drops and H is the incidence. The weights are the inverse covariances of the errors.
"""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim
from scipy.optimize import least_squares

from benchmarks.paper_experiments.harness import Case
from benchmarks.paper_experiments.structured_tls import NOISE, published_case
from streamid import Settings
from streamid._core.errors import UnsupportedError
from streamid._core.settings import Method
from streamid._engine.batch import identify_frames
from streamid._estimation.papers.accuracy import result_of_model
from streamid._estimation.papers.matrix_lines import incidence
from streamid._estimation.papers.registry import run_method
from streamid._measurement.records import Records
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network

BUSES = 5
H = incidence(np.column_stack([np.arange(BUSES - 1), np.arange(1, BUSES)]), BUSES).T


def impedances(result):
    deviations = [deviation.real for deviation in result.estimated.deviations.values()]
    return np.array([line.z_ohm.item() for line in result.lines]), np.array(deviations)


class Problem:
    def __init__(self, rows, noise=NOISE):
        self.case = published_case(BUSES, rows, seed=1, noise=noise)
        self.i, self.d = self.case.i, self.case.v @ H
        i_variance, v_variance = (noise**2 * np.mean(np.abs(z) ** 2, axis=0) for z in (self.i, self.case.v))
        self.of_gamma, self.of_beta = np.diag(i_variance), H.T * v_variance @ H

    def fitted(self):
        """The admittances, and the complex standard deviation of each."""
        z_ohm, deviation_ohm = impedances(self.case.run(Method.STRUCTURED_TLS).result)
        return 1 / z_ohm, deviation_ohm * 2**0.5 / np.abs(z_ohm) ** 2

    def slope(self, y):
        """The Lagrangian's derivative by y, at the errors and multipliers that meet its other conditions."""
        by_drop, lines = H * y, len(y)
        system = np.block(
            [
                [np.linalg.inv(self.of_beta), np.zeros((lines, BUSES)), by_drop.conj().T],
                [np.zeros((BUSES, lines)), np.linalg.inv(self.of_gamma), np.eye(BUSES)],
                [by_drop, np.eye(BUSES), np.zeros((BUSES, BUSES))],
            ]
        )
        unmet = np.vstack([np.zeros((lines + BUSES, len(self.i))), self.i.T - by_drop @ self.d.T])
        beta, _, multipliers = np.split(np.linalg.solve(system, unmet), [lines, lines + BUSES])
        return ((self.d.T + beta).conj() * (H.T @ multipliers)).sum(axis=1)

    def ignoring_voltage_noise(self):
        weight = self.of_gamma.diagonal() ** -0.5
        design = np.concatenate(weight[:, None] * H * self.d[:, None])
        return np.linalg.lstsq(design, (weight * self.i).ravel())[0]


@pytest.mark.parametrize("rows", [1, 6, 40])
def test_the_fit_meets_the_optimality_conditions(rows):
    problem = Problem(rows, noise=0.03)
    y, deviation = problem.fitted()
    # Slope times deviation is the distance from the stationary point, in standard deviations.
    assert np.abs(problem.slope(y) * deviation).max() < 0.2
    assert np.abs(problem.slope(y + deviation) * deviation).max() > 0.5


def test_the_fit_is_the_minimum_over_all_errors_and_least_squares_is_not():
    problem = Problem(12, noise=0.02)
    y, deviation = problem.fitted()
    whiten_beta, whiten_gamma = (
        np.linalg.inv(np.linalg.cholesky(each)) for each in (problem.of_beta, problem.of_gamma)
    )

    def weighted_errors(x):
        lines, beta = x.view(complex)[: len(y)], x.view(complex)[len(y) :].reshape(problem.d.shape)
        gamma = problem.i - (problem.d + beta) * lines @ H.T
        return np.append(beta @ whiten_beta.T, gamma @ whiten_gamma.T).view(float)

    plain = problem.ignoring_voltage_noise()
    start = np.append(-problem.case.admittance.diagonal(1), np.zeros(problem.d.size)).view(float)
    best = least_squares(weighted_errors, start, x_scale="jac", max_nfev=50).x.view(complex)[: len(y)]
    assert (np.abs(y - best) < 0.2 * deviation).all()
    assert (np.abs(plain - best) > deviation).any()


def test_the_error_bars_cover_the_truth():
    scores = []
    for seed in range(20):
        case = published_case(BUSES, 10, seed)
        z_ohm, deviation_ohm = impedances(case.run(Method.STRUCTURED_TLS).result)
        scores += list((z_ohm + 1 / case.admittance.diagonal(1)) / deviation_ohm)
    assert np.std(np.array(scores).view(float)) == pytest.approx(1, abs=0.2)


def test_one_operating_point_is_enough_through_the_engine():
    case = published_case(BUSES, 200, seed=1)
    settings = Settings(**case.settings.model_dump() | {"method": Method.STRUCTURED_TLS})
    model = identify_frames([case.frames], settings=settings, reference=case.inputs.reference)
    z_ohm, deviation_ohm = impedances(result_of_model(model, case.terminals))
    assert (np.abs(z_ohm + 1 / case.admittance.diagonal(1)) < 4 * deviation_ohm).all()
    assert model.figures["misfit"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ([], "it needs the topology"),
        (["12", "23", "34", "45", "56"], "bus 6 has none"),
        (["12", "23", "45"], "leads from the source to 4 and 5"),
    ],
)
def test_records_that_do_not_match_the_meters_are_refused(lines, reason):
    case = replace(published_case(BUSES, 6, seed=1), lines=list(map(tuple, lines)))
    with pytest.raises(UnsupportedError, match=reason):
        case.run(Method.STRUCTURED_TLS)


def test_open_lines_are_passed_over():
    case = published_case(BUSES, 6, seed=1)
    tie = equivalent_line(("1", "5"), closed=False)
    records = Records(Network.of([*case.network.elements, tie]))
    result = run_method(Method.STRUCTURED_TLS, replace(case.inputs, reference=records))
    assert (len(result.lines), result.notes) == (BUSES - 1, [])


def test_wrong_records_show_in_the_misfit():
    case = Case.minute_means(sim.random_feeder(BUSES, 1), 100)
    star = replace(case, lines=[("1", bus) for bus in "2345"])
    assert not case.run(Method.STRUCTURED_TLS).result.notes
    assert "do not rely on it" in star.run(Method.STRUCTURED_TLS).result.notes[0]
