"""Spectra on which ARPACK does not converge: graded over 12 orders of magnitude, or clustered."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic.subproblem import Cubic, prepare, solve

from .instances import build, dual_maximum

SPECTRA = {
    "definite": lambda n: np.logspace(-6, 6, n),
    "shifted": lambda n: np.logspace(-6, 6, n) - 1,
    "both signs": lambda n: np.logspace(-6, 6, n) * np.where(np.arange(n) < n // 2, -1, 1),
    "clustered": lambda n: np.append(np.logspace(-12, -6, n // 2) - 1, np.logspace(0, 6, n // 2)),
}
FORMS = {"dense": lambda H: H.toarray(), "sparse": lambda H: H, "operator": aslinearoperator}
each_solver = pytest.mark.parametrize("method", ["rw", "dual-newton", "gep"])


@cache
def rotated(spectrum, n):
    """Return H, g, and both in the eigenvectors' basis. Plane rotations keep H sparse."""
    rng, values = np.random.default_rng(0), SPECTRA[spectrum](n)
    turn = sparse.kron(sparse.eye_array(n // 2), [[0.6, 0.8], [-0.8, 0.6]], "csr")
    basis = sparse.csr_array(turn[rng.permutation(n)] @ turn[rng.permutation(n)])
    coefficients, H = rng.standard_normal(n), basis @ sparse.diags_array(values) @ basis.T
    return (H + H.T) / 2, basis @ coefficients, values, coefficients


def check(method, spectrum, n, form):
    (H, g, values, coefficients), term = rotated(spectrum, n), Cubic(1.0)
    result = solve(FORMS[form](H), g, term, method)
    assert result.success, result.message
    s, minimum = result.x, dual_maximum(values, coefficients, term)
    # Forming H moved each eigenvalue by a few rounding errors of the largest.
    slack = 1e-8 * abs(minimum) + 10 * np.finfo(float).eps * values.max() * (s @ s)
    assert abs(g @ s + s @ (H @ s) / 2 + term.value(np.linalg.norm(s)) - minimum) <= slack


@each_solver
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_small(method, spectrum, form):
    check(method, spectrum, 50, form)


@each_solver
@pytest.mark.parametrize("form", FORMS)
def test_large(method, form):
    check(method, "shifted" if form == "sparse" else "definite", 2000, form)


@each_solver
def test_an_ordinary_spectrum_needs_no_recovery(method):
    instance = build(200, "indefinite", "easy", Cubic(1.0))
    result = solve(aslinearoperator(instance.H), instance.g, Cubic(1.0), method)
    assert result.success and result.nfactor == 0 and "took over" not in result.message


@each_solver
def test_a_prepared_quadratic_with_operators_recovers_once(method):
    H, g, values, coefficients = rotated("shifted", 50)
    metric = aslinearoperator(4 * np.eye(50)), aslinearoperator(np.eye(50) / 4)
    prepared = prepare(aslinearoperator(4 * H), 2 * g, method, metric=metric)
    for term in Cubic(1.0), Cubic(3.0):
        result = prepared.solve(term)
        assert result.success
        assert result.fun == pytest.approx(dual_maximum(values, coefficients, term), rel=1e-8)
    assert result.nmatvec < 10
