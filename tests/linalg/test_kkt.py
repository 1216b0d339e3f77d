"""The KKT system in each of its forms, against dense solves and eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from scipy_cubic._linalg import cholmod, condensed
from scipy_cubic._linalg.assembly import Assembly
from scipy_cubic._linalg.cholesky import Factorizer
from scipy_cubic._linalg.forms import Products, explicit
from scipy_cubic._linalg.kkt import DUAL_REGULARIZATION, KKT, dense_saddle


@pytest.fixture(params=["dense", "sparse", "superlu", "products"])
def form(request, monkeypatch):
    if request.param == "superlu":
        monkeypatch.setattr(cholmod, "_module", lambda: None)
    return {
        "dense": lambda matrix: explicit(matrix.toarray()),
        "products": lambda matrix: Products(matrix.dot, matrix.shape[0]),
    }.get(request.param, explicit)


def instance(lowest, n=200, m=100):
    """The rows tie pairs of variables, and the Hessian is indefinite across the ties."""
    rng = np.random.default_rng(0)
    rows = sparse.csr_array(sparse.kron(sparse.eye_array(m), np.array([[1.0, -1.0]])))
    diagonal = np.tile([3.0, -1.0], m)
    diagonal[7] = lowest
    b = np.where(np.arange(m) % 3 == 1, rng.uniform(1e-3, 0.1, m), 0.0)
    hessian = sparse.diags_array(diagonal, format="csr")
    corner = -sparse.diags_array(np.maximum(b, DUAL_REGULARIZATION))
    whole = sparse.block_array([[hessian, rows.T], [rows, corner]]).toarray()
    return hessian, rows, b, whole, rng.standard_normal(n + m)


def solved(form, hessian, rows, b, right):
    system = KKT(Factorizer()).system(form(hessian), rows, np.ones(right.size))
    return system.solve(right, 0.0) if system.factorize(np.zeros(hessian.shape[0]), b) else None


def test_solution(form):
    hessian, rows, b, whole, right = instance(-1.0)
    # Conjugate gradients stop at a relative residual of 1e-6.
    assert_allclose(solved(form, hessian, rows, b, right), np.linalg.solve(whole, right), atol=1e-4)


def test_negative_curvature_along_the_rows_is_refused(form):
    hessian, rows, b, whole, right = instance(-3.5)
    assert np.count_nonzero(np.linalg.eigvalsh(whole) > 0) == hessian.shape[0] - 1
    assert solved(form, hessian, rows, b, right) is None


def test_a_factor_that_blows_a_solution_up_is_replaced():
    hessian, rows, b, whole, right = instance(-1.0)
    system = KKT(Factorizer()).system(explicit(hessian), rows, np.ones(right.size))
    assert system.factorize(np.zeros(hessian.shape[0]), b)
    sound = system._inverse
    system._inverse = lambda v: sound(v) + 1e24 * v[0]
    assert_allclose(system.solve(right, 0.0), np.linalg.solve(whole, right), atol=1e-10)


def test_many_more_hard_rows_than_variables():
    rng = np.random.default_rng(0)
    hessian, rows = np.diag([1.0, -1.0, 2.0]), rng.normal(size=(40, 3)) * [1, 1, 0]
    b, right = 10 ** rng.uniform(-8, -5, 40), rng.normal(size=43)
    expected = np.linalg.solve(np.block([[hessian, rows.T], [rows, -np.diag(b)]]), right)
    assert_allclose(solved(explicit, hessian, rows, b, right), expected, rtol=1e-6)
    assert solved(explicit, -hessian, rows, b, right) is None


@pytest.mark.parametrize("has_dense_row", [False, True])
@pytest.mark.parametrize("lowest", [-1.0, -3.5])
def test_the_condensed_form(lowest, has_dense_row):
    hessian, rows, b, _, _ = instance(lowest)
    if has_dense_row:
        rows, b = sparse.vstack([rows, np.ones((1, 200))], format="csr"), np.r_[b, 0.0]
    corner = -sparse.diags_array(b + 1e-6)
    whole = sparse.block_array([[hessian, rows.T], [rows, corner]], format="csr")
    assert condensed.Condensed.if_faster(whole, 200, np.full(300, 3)) is None
    inverse = condensed.Condensed.if_faster(whole, 200, np.full(300, 1000)).factorize(whole)
    if lowest < -3:
        assert inverse is None
    else:
        right = np.random.default_rng(0).normal(size=whole.shape[0])
        assert_allclose(inverse(right), np.linalg.solve(whole.toarray(), right), atol=1e-6)


@pytest.mark.parametrize("lowest", [-1.0, -3.5])
def test_later_factors_agree_with_the_first_once_they_are_condensed(lowest, monkeypatch):
    monkeypatch.setattr(condensed, "_LONG_COLUMNS", 0)
    hessian, rows, b, whole, right = instance(lowest)
    system = KKT(Factorizer()).system(explicit(hessian), rows, np.ones(right.size))
    for _ in range(2):
        assert system.factorize(np.zeros(200), b) == (lowest > -3)
        if lowest > -3:
            assert_allclose(system.solve(right, 0.0), np.linalg.solve(whole, right), atol=1e-9)


def test_the_pattern_only_grows_and_is_analysed_again_only_then():
    assembly, made = Assembly(3), []
    full, part = (
        sparse.csr_array([[1.0, 2.0], [2.0, 3.0]]),
        sparse.csr_array([[0.0, 0.0], [0.0, 5.0]]),
    )
    border = sparse.csr_array([[0.0, 7.0]])
    for squares in [part], [full, part], [part, part], [part, full]:
        matrix = (
            assembly.entries(squares, border),
            assembly.pattern.indices,
            assembly.pattern.indptr,
        )
        expected = sparse.block_array([[sum(squares), border.T], [border, None]])
        assert_array_equal(sparse.csr_array(matrix).toarray(), expected.toarray())
        assembly.once_per_pattern(made.append)
    assert len(made) == 2


def test_the_dense_solver_without_dsytrs(monkeypatch):
    monkeypatch.setattr("scipy_cubic._linalg.kkt._HAS_DSYTRS", False)
    solve = dense_saddle(np.diag([2.0, -1.0]), np.array([[0.0, 1.0]]), 0.0, 0.0)
    np.testing.assert_allclose(solve(np.array([2.0, 1.0, 3.0])), [1, 3, 4])
