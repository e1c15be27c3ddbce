"""Each shortcut against the slow and obvious way to the same answer."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim
from scipy.optimize import least_squares, lsq_linear

from benchmarks.paper_experiments.harness import Case, complex_normal
from streamid._core.settings import Method
from streamid._estimation.papers.hidden_buses.factorised import error_bound, factorised
from streamid._estimation.papers.line_parameters.power_equations import Equations, Samples
from streamid._estimation.papers.matrices.eiv_map import Posterior
from streamid._estimation.papers.matrices.lasso import shrunk
from streamid._estimation.papers.matrices.least_squares import wiener
from streamid._estimation.papers.matrices.spectral_map import eigenvalue
from streamid._estimation.papers.matrix_lines import all_pairs, assembled, incidence
from streamid._estimation.wiener_filter import laplacian, truncated_filter

SIZE, ROWS = 4, 30
ACROSS = incidence(all_pairs(SIZE), SIZE)
PRECISE = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def noisy(rng):
    """Currents and voltages (n, rows) of a path, with noise of variance 0.01 and no mean."""
    y = assembled(ACROSS, np.array([2 - 1j, 0, 0, 1 - 2j, 0, 3 - 1j]))
    v = complex_normal(rng, (SIZE, ROWS))
    z = np.vstack([y @ v, v]) + 0.1 * complex_normal(rng, (2 * SIZE, ROWS))
    return np.vsplit(z - z.mean(axis=1, keepdims=True), 2)


def scatter_of(i, v):
    z = np.vstack([i, v])
    return z @ z.conj().T


def design(v):
    """Takes the admittances of all pairs to the flattened currents."""
    return np.column_stack([(np.outer(u, u) @ v).ravel() for u in ACROSS])


def minimised(residual, start):
    """The complex vector with the least squared complex residuals, by a general solver."""
    found = least_squares(lambda x: residual(x.view(complex)).view(float), start.view(float), **PRECISE)
    return found.x.view(complex), found.jac


def test_the_wiener_filter_is_least_squares(noisy):
    i, v = noisy
    assert wiener(scatter_of(i, v)) == pytest.approx(np.linalg.lstsq(v.T, i.T)[0].T)


@pytest.mark.parametrize("rank", [SIZE - 1, SIZE])
def test_the_truncated_filter_is_the_papers(noisy, rank):
    leading = np.linalg.svd(np.vstack(noisy))[0][:, :rank]
    of_i, of_v = np.vsplit(leading, 2)
    inner = of_v.conj().T @ of_v
    found = truncated_filter(scatter_of(*noisy), np.ones(2 * SIZE), rank)
    assert found.admittance == pytest.approx(of_i @ np.linalg.inv(inner) @ of_v.conj().T)
    assert found.condition_number == pytest.approx(np.linalg.cond(inner))


def test_the_postfilter_gives_the_nearest_laplacian(rng):
    y = complex_normal(rng, (SIZE, SIZE))
    nearest = assembled(ACROSS, np.linalg.lstsq(design(np.eye(SIZE)), y.ravel())[0])
    assert laplacian(y, np.zeros(SIZE, int)) == pytest.approx(nearest)


@pytest.fixture(scope="module")
def coarse():
    """So noisy that the constraints matter. The second result is the centred (I, V), each (n, rows)."""
    case = Case.minute_means(sim.random_feeder(SIZE, 3), 60, noise=1e-2).set(accuracy_class=0)
    return case, [(z - z.mean(axis=0)).T for z in (case.i, case.v)]


def test_constrained_least_squares_solves_the_kronecker_system(coarse):
    case, (i, v) = coarse
    best = assembled(ACROSS, np.linalg.lstsq(design(v), i.ravel())[0])
    assert case.run(Method.CONSTRAINED).result.admittance == pytest.approx(best)
    assert case.run(Method.LEAST_SQUARES).result.admittance != pytest.approx(best, rel=1e-3)


def test_nonnegative_least_squares_solves_the_bounded_system(coarse):
    case, (i, v) = coarse
    columns = np.hstack([design(v), -1j * design(v)])
    real, target = np.vstack([columns.real, columns.imag]), np.append(i.real, i.imag)
    best = lsq_linear(real, target, bounds=(0, np.inf), method="bvls")
    assert best.active_mask.any()
    g, minus_b = best.x.reshape(2, -1)
    found = case.run(Method.NONNEGATIVE).result.admittance
    assert found == pytest.approx(assembled(ACROSS, g - 1j * minus_b), abs=1e-8)


def test_the_lasso_meets_its_subgradient_conditions(noisy):
    i, v = noisy
    penalty = np.array([3.0, 5.0, 8.0, 10.0])
    y, settled = shrunk(wiener(scatter_of(i, v)), v @ v.conj().T, penalty)
    gradient, zero = (i - y @ v) @ v.conj().T / penalty[:, None], y == 0
    assert settled
    assert 0 < zero.sum() < zero.size
    assert gradient[~zero] == pytest.approx(y[~zero] / np.abs(y[~zero]), abs=1e-3)
    assert (np.abs(gradient[zero]) <= 1).all()


@pytest.mark.parametrize(("true", "ridge"), [(2 - 1j, 0.0), (2 - 1j, 3.0), (0.2 + 0.1j, 3.0)])
def test_an_eigenvalue_minimises_the_posterior_over_it_and_the_true_voltages(rng, true, ridge):
    nu = complex_normal(rng, (ROWS,))
    phi = true * nu + 0.5 * complex_normal(rng, (ROWS,))
    best = minimised(
        lambda x: np.concatenate([nu - x[1:], phi - x[0] * x[1:], ridge**0.5 * x[:1]]), np.append(true, nu)
    )[0][0]
    moments = np.vdot(phi, phi).real, np.vdot(nu, phi), np.vdot(nu, nu).real
    assert eigenvalue(*moments, ridge) == pytest.approx(best, rel=1e-6)


def test_the_eiv_map_minimises_the_posterior_over_y_and_the_true_voltages(noisy):
    i, v = noisy
    deviation, prior_s, lines = np.linspace(0.07, 0.14, 2 * SIZE), 0.5, len(ACROSS)

    def residual(x):
        y, true_v = assembled(ACROSS, x[:lines]), x[lines:].reshape(v.shape)
        return np.append(np.vstack([i - y @ true_v, v - true_v]) / deviation[:, None], y / prior_s)

    start = np.linalg.lstsq(design(v), i.ravel())[0]
    best, jacobian = minimised(residual, np.append(start, v))
    covariance = np.linalg.inv(jacobian.T @ jacobian).diagonal()[: 2 * lines : 2]
    found = Posterior.at(
        assembled(ACROSS, start), np.zeros(SIZE, int), scatter_of(i, v), deviation**2, prior_s
    ).converged()
    assert (np.abs(start - best[:lines]) ** 2 > covariance).any()
    assert (np.abs(found.values - best[:lines]) ** 2 < 0.05 * covariance).all()
    assert found.cost == pytest.approx(np.linalg.norm(residual(best)) ** 2, abs=0.05)
    root = found.precision_root
    assert np.linalg.inv(root.conj().T @ root).diagonal().real == pytest.approx(covariance, rel=0.02)


def power_matrix(magnitude, angle):
    """X (rows, 2n, 2 lines) of the PaToPa paper, with the equations as P and Q of each bus in turn."""
    x = np.zeros((len(magnitude), SIZE, 2, 2, len(ACROSS)))
    for line, ends in enumerate(all_pairs(SIZE)):
        for a, b in (ends, ends[::-1]):
            product, apart = magnitude[:, a] * magnitude[:, b], angle[:, a] - angle[:, b]
            c, d = magnitude[:, a] ** 2 - product * np.cos(apart), -product * np.sin(apart)
            x[:, a, :, :, line] = np.moveaxis([[c, d], [d, -c]], 2, 0)
    return x.reshape(len(magnitude), 2 * SIZE, -1)


@pytest.fixture
def samples(rng):
    v = (1 - (0.02 + 0.01j) * np.arange(SIZE)) * (1 + 0.01 * complex_normal(rng, (400, SIZE)))
    power = v * (v @ assembled(ACROSS, np.array([20 - 10j, 0, 0, 10 - 20j, 0, 30 - 10j]))).conj()
    deviations = np.outer([5e-3, 5e-4, 1e-3], np.linspace(0.5, 1.5, SIZE))
    p, q, magnitude, angle = deviations[[0, 0, 1, 2], None] * rng.normal(size=(4, *v.shape))
    read_v = (np.abs(v) + magnitude) * np.exp(1j * (np.angle(v) + angle))
    return Samples(power + p + 1j * q, read_v, *deviations**2, centred=False)


def augmented(samples):
    """[X, y], (rows, 2n, 2 lines + 1)."""
    return np.dstack([power_matrix(np.abs(samples.v), np.angle(samples.v)), samples.power.view(float)])


def test_the_variances_of_the_power_equations_are_those_of_a_simulation(samples, rng):
    mean = samples.v.mean(axis=0)
    magnitude = np.abs(mean) + samples.magnitude_variance**0.5 * rng.normal(size=(20000, SIZE))
    angle = np.angle(mean) + samples.angle_variance**0.5 * rng.normal(size=(20000, SIZE))
    simulated = power_matrix(magnitude, angle).var(axis=0)
    assert Equations.of(samples).variance[:, :-1] == pytest.approx(simulated, rel=0.04)


def test_the_likelihood_of_the_true_lines_is_that_of_the_noise(samples):
    pairs, true = np.array([[0, 1], [1, 2], [2, 3]]), np.array([20 - 10j, 10 - 20j, 30 - 10j])
    assert samples.cost(pairs, true) == pytest.approx(1, abs=0.08)
    assert samples.cost(pairs, 1.05 * true) > 2


def test_the_identity_relaxation_is_total_least_squares(samples):
    equations = Equations.of(samples)
    # Equal variances, so that its choice of units does nothing.
    found = replace(equations, variance=np.ones_like(equations.variance)).under_identity()
    whole = np.concatenate(augmented(samples))
    x, y, least = whole[:, :-1], whole[:, -1], np.linalg.svd(whole, compute_uv=False)[-1]
    best = np.linalg.solve(x.T @ x - least**2 * np.eye(x.shape[1]), x.T @ y)
    assert np.append(found.real, found.imag) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("lines", [[0, 1, 2, 3, 4, 5], [5, 0, 3]])
def test_the_diagonal_relaxation_is_the_nearest_weighted_matrix_of_lower_rank(samples, lines):
    equations = Equations.of(samples)
    columns = [*lines, *np.add(lines, len(ACROSS)), -1]
    whole, variance = augmented(samples)[:, :, columns], equations.variance[:, columns]

    def least_changes(x):
        c = np.append(x, -1)
        return (whole @ c / np.sqrt(variance @ c**2)).ravel()

    plain = np.linalg.lstsq(np.concatenate(whole)[:, :-1], whole[:, :, -1].ravel())[0]
    best = least_squares(least_changes, plain, **PRECISE).x
    found = equations.among(np.array(lines)).under_diagonal()
    assert np.abs(plain - best).max() > 0.1
    assert np.append(found.real, found.imag) == pytest.approx(best, abs=0.003)


def test_factorised_least_squares_is_least_squares(noisy):
    i, v = noisy
    assert factorised(i @ i.conj().T, v @ i.conj().T) == pytest.approx(np.linalg.lstsq(i.T, v.T)[0].T)


def test_the_error_bound_is_the_bias_where_all_impedances_are_equal():
    metered, hidden, among, with_hidden = 12, 20, 0.153, 0.022
    own = np.full((metered, metered), among) + (1 - among) * np.eye(metered)
    bias = np.linalg.solve(own, np.full((metered, hidden), with_hidden)) @ np.ones(hidden)
    assert bias == pytest.approx(error_bound(metered, hidden, among, with_hidden))
