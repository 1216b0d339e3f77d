"""The objective is never called outside a row with ``keep_feasible=True``."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_cubic import arc, augmented_lagrangian, interior_point, quadratic_penalty, trust_region
from scipy_cubic._problem.kept_rows import KeptRows

from .examples import DERIVATIVES

METHODS = pytest.mark.parametrize("method", [arc, trust_region, interior_point])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)


def distance(target, is_inside, derivatives):
    """Return a squared distance whose functions all fail outside."""

    def guarded(function):
        def call(x):
            assert is_inside(x), x
            return function(x)

        return call

    functions = {
        "fun": lambda x: (x - target) @ (x - target),
        "jac": lambda x: 2 * (x - target),
        "hess": lambda x: 2 * sparse.eye_array(x.size),
    }
    return {role: guarded(functions[role]) for role in ("fun", *DERIVATIVES[derivatives])}


@METHODS
@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("x0", [[0.0, 0.0], [-1.0, 0.0]])
@pytest.mark.parametrize("target", [[0.0, 3.0], [3.0, 4.0], [0.3, 0.1]])
def test_disc(method, derivatives, x0, target):
    functions = distance(np.array(target), lambda x: x @ x <= 1, derivatives)
    result = minimize(**functions, x0=x0, constraints=DISC, method=method)
    assert result.success, result.message
    assert_allclose(result.x, np.divide(target, max(np.hypot(*target), 1)), atol=1e-7)


@METHODS
@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_vertex_with_bounds_and_a_row_that_is_not_kept(method, derivatives):
    rows = LinearConstraint([[1, 1, 1], [0, 0, 1]], [-np.inf, 0.25], [1, np.inf], [True, False])
    functions = distance(np.array([3.0, -1, -1]), lambda x: rows.A[0] @ x <= 1, derivatives)
    result = minimize(
        **functions, x0=np.zeros(3), bounds=Bounds(0), constraints=rows, method=method
    )
    assert result.success, result.message
    assert_allclose(result.x, [0.75, 0, 0.25], atol=1e-9)


def test_many_rows():
    n = 400
    pairs = sparse.csr_array(sparse.kron(sparse.eye_array(n // 2), np.ones((1, 2))))
    target = np.random.default_rng(0).normal(size=n)
    functions = distance(target, lambda x: (pairs @ x <= 0).all(), "first")
    rows = LinearConstraint(pairs, ub=0, keep_feasible=True)
    result = minimize(**functions, x0=-np.ones(n), constraints=rows, method=arc)
    assert result.success, result.message
    assert_allclose(result.x, target - pairs.T @ np.maximum(pairs @ target, 0) / 2, atol=1e-8)


@METHODS
def test_a_start_outside_is_refused(method):
    with pytest.raises(ValueError, match=r"x0 is infeasible: row 0 of constraints"):
        minimize(pytest.fail, [1.0, 1.0], constraints=DISC, method=method)


@pytest.mark.parametrize("method", [augmented_lagrangian, quadratic_penalty])
def test_penalty_methods_refuse(method):
    with pytest.raises(ValueError, match="keep_feasible"):
        minimize(sum, [0.0, 0.0], constraints=DISC, method=method)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_jacobian_that_is_not_finite_moves_no_point_inside(form):
    x, is_kept = np.array([1.0, 0.0]), np.array([True])
    disc = SimpleNamespace(
        values=lambda x: np.array([x @ x]),
        lower=-np.inf,
        upper=1,
        is_kept=is_kept,
        rows=slice(0, 1),
    )
    kept = KeptRows(SimpleNamespace(blocks=[disc]), None)
    kept.follow(x, form([[2.0, 0.0]]), np.ones(2))
    (inside,) = kept.inside(1.001 * x)
    assert inside @ inside <= 1
    kept.follow(x, form([[2.0, np.nan]]), np.ones(2))
    assert kept.inside(1.001 * x) == []
