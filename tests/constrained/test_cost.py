"""Calls must not jump with the size, nor steps with the form of the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_cubic import arc, interior_point


def allocation(n):
    """Share out a budget under a dense low-rank risk. Most shares end on their lower bound."""
    rng = np.random.default_rng(0)
    factors, own, gains = rng.normal(size=(n, 3)), rng.uniform(1, 3, n), rng.normal(size=n)
    return {
        "fun": lambda x: np.sum((x @ factors) ** 2 + 1) ** 0.5 + own @ x**2 * 4 - gains @ x,
        "jac": lambda x: (
            factors @ (x @ factors) / np.sum((x @ factors) ** 2 + 1) ** 0.5 + 8 * own * x - gains
        ),
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0, 1),
        "constraints": LinearConstraint(np.ones(n), 1, 1),
    }


def assert_optimal(problem, result, tolerance):
    slopes = problem["jac"](result.x) + result.v[0]
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-10)
    assert np.abs(np.where(result.x > 0, slopes, np.minimum(slopes, 0))).max() < tolerance


@pytest.mark.parametrize("n", [50, 200, 201, 5000])
def test_a_gradient_only_step_costs_about_one_gradient_at_any_size(n):
    problem = allocation(n)
    result = minimize(**problem, method=arc)
    assert_optimal(problem, result, 1e-7)
    assert result.njev < 200


@pytest.mark.parametrize("n", [200, 201])
def test_variables_that_a_bound_holds_cost_few_differences(n):
    problem = allocation(n)
    result = minimize(**problem | {"jac": None}, method=arc)
    assert_optimal(problem, result, 1e-5)
    assert result.nfev < 150 * n


def test_many_dense_rows_give_the_projection():
    rng = np.random.default_rng(0)
    rows, target = rng.normal(size=(120, 300)), rng.normal(size=300)
    result = minimize(
        lambda x: np.sum((x - target) ** 2),
        np.zeros(300),
        jac=lambda x: 2 * (x - target),
        constraints=LinearConstraint(rows, 0, 0),
        method=arc,
    )
    assert result.success
    assert_allclose(result.x, target - np.linalg.pinv(rows) @ rows @ target, atol=1e-8)


def test_a_dense_curved_row_needs_no_hessian():
    n = 400
    costs = np.random.default_rng(0).normal(size=n)
    entropy = NonlinearConstraint(
        lambda x: special.logsumexp(x), 0, 0, jac=lambda x: special.softmax(x)[None]
    )
    shares = special.softmax(costs / 3)
    result = minimize(
        lambda x: -shares @ x,
        np.full(n, -6.0),
        jac=lambda x: -shares,
        constraints=entropy,
        method=arc,
    )
    assert result.success
    assert_allclose(result.x, np.log(shares), atol=1e-6)


@pytest.mark.parametrize("method", [arc, interior_point])
@pytest.mark.parametrize("x0", [[0.5, 0.5], [3.0, -2.0], [-1.0, 4.0]])
def test_a_run_that_goes_off_to_infinity_is_not_called_infeasible(method, x0):
    hyperbola = NonlinearConstraint(lambda x: x[0] * x[1], 1, 1)
    with np.errstate(all="ignore"):
        result = minimize(lambda x: -(x[0] ** 2), x0, constraints=hyperbola, method=method)
    assert result.status in (1, 2, 4)


def test_slow_steps_in_limited_memory_give_way_to_a_measured_hessian():
    n, rng = 201, np.random.default_rng(0)
    turn, row = np.linalg.qr(rng.normal(size=(n, n)))[0], np.ones(n)
    matrix = turn * np.logspace(0, -7, n) @ turn.T
    answer = rng.normal(size=n)
    result = minimize(
        lambda x: (x - answer) @ matrix @ (x - answer) / 2,
        np.ones(n),
        jac=lambda x: matrix @ (x - answer),
        constraints=LinearConstraint(row, row @ answer, row @ answer),
        method=arc,
        options={"maxiter": 1000},
    )
    assert result.success
    assert_allclose(result.x, answer, atol=1e-5)
