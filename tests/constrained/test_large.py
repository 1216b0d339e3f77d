"""Problems with too many variables for dense matrices."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    brentq,
    isotonic_regression,
    minimize,
)
from scipy.sparse.linalg import spsolve

from scipy_cubic import arc, augmented_lagrangian, interior_point
from tests.problems import constrained_chain

METHODS = pytest.mark.parametrize("method", [arc, augmented_lagrangian, interior_point])


def projection(target, **arguments):
    identity = sparse.eye_array(target.size)
    return {
        "fun": lambda x: (x - target) @ (x - target) / 2,
        "x0": np.zeros(target.size),
        "jac": lambda x: x - target,
        "hess": lambda x: identity,
    } | arguments


def assert_kkt(problem, result):
    (constraint,) = problem.constraints
    assert result.success, result.message
    assert_allclose(constraint.fun(result.x), 1, atol=1e-10)
    assert_allclose(problem.jac(result.x), -result.v[0] @ constraint.jac(result.x), atol=1e-7)


@METHODS
@pytest.mark.parametrize("given", ["hess", "hessp", "products", "jac", "sparsity"])
def test_chain(method, given):
    problem = constrained_chain(1200)
    (exact,) = problem.constraints
    arguments = {
        "hess": {"hess": problem.hess},
        "hessp": {"hessp": problem.hessp},
        "products": {"hessp": problem.hessp, "options": {"discover": False}},
        "jac": {"constraints": NonlinearConstraint(exact.fun, 1, 1, exact.jac)},
        "sparsity": {
            "bounds": Bounds(-5, 5),
            "constraints": NonlinearConstraint(
                exact.fun, 1, 1, finite_diff_jac_sparsity=exact.jac(problem.x0)
            ),
        },
    }[given]
    arguments = {"jac": problem.jac, "constraints": exact} | arguments
    result = minimize(problem.fun, problem.x0, method=method, **arguments)
    assert_kkt(problem, result)
    if given == "sparsity":  # These calls give each step its Jacobian and its Hessian.
        assert result.constr_nfev[0] < 40 * result.nit
    else:
        assert result.constr_nfev[0] < 20 * result.constr_njev[0]


def peak_bytes_and_result(**arguments):
    tracemalloc.start()
    try:
        result = minimize(**arguments)
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def test_ten_thousand_variables():
    problem = constrained_chain(10**4)
    names = "fun", "x0", "jac", "hess", "constraints"
    peak, result = peak_bytes_and_result(method=arc, **{n: getattr(problem, n) for n in names})
    assert_kkt(problem, result)
    assert peak < 5e7


@METHODS
def test_dense_row_keeps_the_problem_sparse(method):
    target = np.random.default_rng(0).normal(size=6000)
    total = LinearConstraint(np.ones(target.size), 100, 100)
    arguments = projection(target, constraints=total, bounds=Bounds(0))
    peak, result = peak_bytes_and_result(method=method, **arguments)
    level = brentq(lambda t: np.maximum(target - t, 0).sum() - 100, -9, 9)
    assert result.success
    assert_allclose(result.x, np.maximum(target - level, 0), atol=1e-9)
    assert peak < 5e7


@METHODS
@pytest.mark.parametrize("has_hessian", [True, False])
def test_dense_problem(method, has_hessian):
    rng = np.random.default_rng(0)
    target, rows = rng.normal(size=220), rng.normal(size=(3, 220))
    hess = (lambda x: np.eye(220)) if has_hessian else None
    constraints = {"type": "eq", "fun": rows.dot, "jac": lambda x: rows}
    result = minimize(**projection(target, hess=hess, constraints=constraints), method=method)
    assert result.success
    assert_allclose(result.x, target - np.linalg.pinv(rows) @ rows @ target, atol=1e-9)
    assert result.njev < target.size / 2


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_diagonal_hessian_is_found_beside_dense_rows(blocks):
    rng, weights = np.random.default_rng(0), np.logspace(0, 3, 400)
    target, rows = rng.normal(size=400), rng.normal(size=(3, 400))
    result = minimize(
        lambda x: weights @ (x - target) ** 2 / 2,
        np.zeros(400),
        jac=lambda x: weights * (x - target),
        constraints=[
            {"type": "eq", "fun": part.dot, "jac": lambda x, part=part: part}
            for part in np.split(rows, blocks)
        ],
        method=augmented_lagrangian,
    )
    assert result.success
    multipliers = np.linalg.solve(rows / weights @ rows.T, rows @ target)
    assert_allclose(result.x, target - multipliers @ rows / weights, atol=1e-9)
    assert result.njev < target.size / 2


def test_many_inequalities():
    n = 2000
    target = np.linspace(0, 9, n) + np.random.default_rng(0).normal(size=n)
    rises = LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), lb=0)
    result = minimize(**projection(target, constraints=rises), method=arc)
    assert result.success
    assert_allclose(result.x, isotonic_regression(target).x, atol=1e-9)


def test_few_variables_with_every_row_active():
    """The data are a polynomial, so its minimax fit has no error at any point."""
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 3000), 3)
    data, ones = basis @ [1.0, 2, 3, 4], np.ones((3000, 1))
    rows = LinearConstraint(np.block([[basis, -ones], [-basis, -ones]]), ub=np.r_[data, -data])
    peak, result = peak_bytes_and_result(
        fun=lambda x: x[-1],
        x0=np.zeros(5),
        jac=lambda x: np.eye(5)[-1],
        constraints=rows,
        method=arc,
    )
    assert result.success
    assert_allclose(result.x, [1, 2, 3, 4, 0], atol=1e-9)
    assert peak < 5e7


def test_ill_conditioned_equalities():
    n = 500
    target = np.random.default_rng(0).normal(size=n)
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    result = minimize(**projection(target, constraints=LinearConstraint(bends, 0, 0)), method=arc)
    assert result.success
    assert_allclose(result.x, np.polyval(np.polyfit(range(n), target, 1), range(n)), atol=1e-7)


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_saddle_point_on_a_sphere(form):
    """Each axis is a KKT point of the Rayleigh quotient, and only the first is a minimizer."""
    n = 450
    diagonal = np.linspace(2, 3, n) - (np.arange(n) == 0)
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * sparse.eye_array(n)
    )
    second = {"hess": lambda x: sparse.diags_array(diagonal), "hessp": lambda x, v: diagonal * v}
    result = minimize(
        lambda x: x @ (diagonal * x) / 2,
        np.eye(n)[1],
        jac=lambda x: diagonal * x,
        constraints=sphere,
        method=arc,
        options={"discover": False},
        **{form: second[form]},
    )
    assert result.success
    assert result.fun == pytest.approx(0.5)


def test_sparsity_with_a_dense_row():
    n = 300
    pairs = sparse.kron(sparse.eye_array(n // 2), np.array([[1.0, -2.0]]))
    rows = sparse.vstack([pairs, sparse.csr_array(np.ones((1, n)))], format="csr")
    target = np.random.default_rng(0).normal(size=n)
    constraint = NonlinearConstraint(rows.dot, 0, 0, "cs", finite_diff_jac_sparsity=rows)
    result = minimize(**projection(target, constraints=constraint), method=arc)
    assert_allclose(result.x, target - rows.T @ spsolve(rows @ rows.T, rows @ target), atol=1e-8)


def test_large_multipliers_do_not_let_a_tolerated_violation_refute_the_answer():
    """The convex sequence nearest to a concave one is the line of least squares."""
    n = 2000
    t = np.linspace(0, 1, n)
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    result = minimize(
        lambda x: np.sum((x - np.sin(t)) ** 2) / 2,
        np.zeros(n),
        jac=lambda x: x - np.sin(t),
        hess=lambda x: sparse.eye_array(n),
        constraints=LinearConstraint(bends, 0, np.inf),
        method=arc,
    )
    assert result.success
    assert np.abs(result.x - np.polyval(np.polyfit(t, np.sin(t), 1), t)).max() < 1e-5
