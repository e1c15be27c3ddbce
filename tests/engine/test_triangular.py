"""The routines that release the interpreter's lock give the results of SciPy and of plain products."""

import numpy as np
import pytest
from scipy.linalg import lapack

from streamid._estimation.likelihood.square_roots import inverse_root
from streamid._estimation.likelihood.triangular import LEAST_ROWS, lower_gram, unlocked


@pytest.mark.parametrize("name", ["potrf", "trtri"])
@pytest.mark.parametrize("prefix", ["d", "z"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_results_are_scipys(name, prefix, order):
    real, imaginary = np.random.default_rng(0).normal(size=(2, LEAST_ROWS, 2 * LEAST_ROWS))
    root = real + 1j * imaginary if prefix == "z" else real
    matrix = np.array(root @ root.conj().T, order=order)
    before, (expected, _) = matrix.copy(), getattr(lapack, prefix + name)(matrix)
    result, status = unlocked(name, matrix, overwrite=False)
    assert (status, result.strides) == (0, expected.strides)
    assert np.array_equal(result, expected)
    assert np.array_equal(matrix, before)
    assert np.array_equal(unlocked(name, matrix, overwrite=True)[0], expected)


@pytest.mark.parametrize("name", ["potrf", "trtri"])
def test_a_singular_matrix_is_reported(name):
    assert unlocked(name, np.diag([1.0, 0.0, 1.0]), overwrite=False)[1] == 2


@pytest.mark.parametrize("rows", [1, 5, LEAST_ROWS])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_lower_gram_is_that_of_the_product(rows, order):
    real, imaginary = np.random.default_rng(0).normal(size=(2, rows, 7))
    factor = np.array(real + 1j * imaginary, order=order)
    np.testing.assert_allclose(lower_gram(factor), np.tril(factor @ factor.conj().T), atol=1e-13)


@pytest.mark.parametrize("rows", [6, LEAST_ROWS])
def test_the_inverse_root_is_as_exact_whatever_the_rows_units(rows):
    rng = np.random.default_rng(0)
    real, imaginary = rng.normal(size=(2, rows, 2 * rows))
    factor = (real + 1j * imaginary) * 10 ** rng.uniform(-40, 40, (rows, 1))
    whitened = inverse_root(factor @ factor.conj().T) @ factor
    np.testing.assert_allclose(whitened @ whitened.conj().T, np.eye(rows), atol=1e-10)


@pytest.mark.parametrize("entry", [np.nan, np.inf, -1.0])
def test_a_matrix_that_is_no_covariance_has_no_inverse_root(entry):
    with pytest.raises(np.linalg.LinAlgError):
        inverse_root(np.diag([1.0, entry, 1.0]))
