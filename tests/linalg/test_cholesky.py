import ctypes
import os
import sys

import numpy as np
import pytest
from scipy import sparse

from scipy_cubic._linalg import analysis, cholmod
from scipy_cubic._linalg.cholesky import Factorizer
from scipy_cubic._linalg.forms import explicit


def band(n, width):
    offsets = range(-width, width + 1)
    return sparse.diags_array(
        [-1.0 if k else 2.0 * width for k in offsets], offsets=offsets, shape=(n, n)
    )


def grid(m):
    line, identity = band(m, 1), sparse.eye_array(m)
    return sparse.kron(line, identity) + sparse.kron(identity, line)


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return sparse.csr_array(matrix)[order][:, order]


def arrow(n):
    matrix = sparse.lil_array(sparse.eye_array(n))
    matrix[0, 1:] = matrix[1:, [0]] = 0.01
    return matrix


MATRICES = {
    "dense": (lambda: band(300, 3).toarray(), "dense"),
    "scalar": (lambda: sparse.csr_array([[2.0]]), "band"),
    "diagonal": (lambda: sparse.diags_array(np.arange(1.0, 50)), "band"),
    "empty rows": (lambda: sparse.csr_array(([1.0, 1.0], ([0, 3], [3, 0])), shape=(6, 6)), "band"),
    "tridiagonal": (lambda: band(200, 1), "band"),
    "band": (lambda: band(200, 7), "band"),
    "hidden band": (lambda: shuffled(band(300, 2)), "band"),
    "arrow": (lambda: arrow(900), "general"),
}


@pytest.fixture(params=["cholmod", "superlu"])
def general(request, monkeypatch):
    """Select the back end for general patterns."""
    if request.param == "superlu":
        monkeypatch.setattr(analysis, "is_available", lambda: False)
    elif not cholmod.is_available():
        if os.environ.get("SCIPY_CUBIC_REQUIRE_CHOLMOD"):
            pytest.fail("scikit-sparse is missing, and SCIPY_CUBIC_REQUIRE_CHOLMOD is set.")
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.mark.parametrize("name", MATRICES)
def test_a_factor_exists_exactly_beyond_the_pole(name, general, capfd):
    make, backend = MATRICES[name]
    hessian, factorizer = explicit(make()), Factorizer()
    assert factorizer.backend_name(hessian) == (general if backend == "general" else backend)
    dense = hessian.toarray().copy()
    pole = -np.linalg.eigvalsh(dense)[0]
    b = np.random.default_rng(1).normal(size=hessian.n)
    for distance in 1e-3, -1e-3, 2.0, -2.0, 1.0:
        solve = factorizer.factorize(hessian, pole + distance)
        if distance < 0:
            assert solve is None
        else:
            expected = np.linalg.solve(dense + (pole + distance) * np.eye(hessian.n), b)
            np.testing.assert_allclose(solve(b), expected, rtol=1e-7, atol=1e-9)
    assert np.array_equal(hessian.toarray(), dense)
    if sys.platform == "linux":
        ctypes.CDLL(None).fflush(None)  # CHOLMOD prints through C's buffer.
    assert capfd.readouterr() == ("", "")


def test_a_large_grid_takes_the_general_back_end(general):
    hessian, factorizer = explicit(shuffled(grid(250))), Factorizer()
    expected = np.random.default_rng(0).normal(size=hessian.n)
    solve = factorizer.factorize(hessian, 0.5)
    assert factorizer.backend_name(hessian) == general
    np.testing.assert_allclose(solve(hessian.dot(expected) + 0.5 * expected), expected, atol=1e-11)


def test_an_exactly_singular_matrix_has_no_factor(general):
    matrix = arrow(900)
    matrix[5, :] = matrix[:, [5]] = 0.0
    assert Factorizer().factorize(explicit(matrix), 0.0) is None


def test_the_pattern_is_analysed_again_only_if_it_changes(general):
    factorizer, first = Factorizer(), explicit(arrow(900))
    analysed = factorizer.analysis_of(first.matrix)
    assert factorizer.analysis_of(explicit(3 * arrow(900)).matrix) is analysed
    wider = explicit(arrow(900) + band(900, 1))
    solve = factorizer.factorize(wider, 0.0)
    assert factorizer.analysis_of(wider.matrix) is not analysed
    np.testing.assert_allclose(solve(wider.dot(np.ones(900))), 1.0)


@pytest.mark.parametrize(
    "forms", [(np.array, np.array), (sparse.csr_array, np.array), (sparse.csr_array,) * 2]
)
def test_the_shift_multiplies_the_metric(forms):
    matrix, metric = -band(20, 2).toarray(), band(20, 1).toarray() + np.eye(20)
    solve = Factorizer().factorize(explicit(forms[0](matrix)), 9.0, explicit(forms[1](metric)))
    np.testing.assert_allclose(
        solve(np.ones(20)), np.linalg.solve(matrix + 9 * metric, np.ones(20))
    )


def test_heavy_fill_is_priced_above_light_fill():
    n = 4900
    random = sparse.random(n, n, density=4 / n, random_state=np.random.default_rng(0))
    prices = [Factorizer().cost(explicit(m))[0] for m in (band(n, 4), grid(70), random + random.T)]
    assert prices[0] < prices[1] < prices[2] / 10
