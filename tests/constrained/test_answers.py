"""The right answer and the right verdict, on the inputs that break other solvers."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    linprog,
    minimize,
    rosen,
    rosen_der,
)

from scipy_cubic import (
    arc,
    augmented_lagrangian,
    gradient_descent,
    interior_point,
    quadratic_penalty,
    trust_region,
)

from .examples import DERIVATIVES, HS71_X, hs71, squares

METHODS = {
    "arc": (arc, {}),
    "trust_region": (trust_region, {}),
    "interior": (interior_point, {}),
    "penalty": (quadratic_penalty, {}),
    "lagrangian": (augmented_lagrangian, {"inner": trust_region}),
    "descent": (augmented_lagrangian, {"inner": gradient_descent}),
    "unfinished": (augmented_lagrangian, {"newton_finish": False}),
}
ELLIPSE = {"type": "eq", "fun": lambda x: x[0] ** 2 / 9 + x[1] ** 2 / 4 - 1}


@pytest.fixture(params=METHODS)
def solve(request):
    method, options = METHODS[request.param]
    return partial(minimize, method=method, options=options)


def assert_solved(result, x, tolerance=1e-7):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=tolerance, rtol=0)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_published_solution(solve, derivatives):
    assert_solved(solve(**hs71(derivatives)), HS71_X, 1e-6)


def test_start_on_a_bound_without_constraints(solve):
    assert_solved(solve(squares, [0, 0.5], bounds=[(0, 1)] * 2), [0, 0])


def test_redundant_constraints(solve):
    result = solve(squares, [3, 0], constraints=[{"type": "eq", "fun": lambda x: sum(x) - 1}] * 3)
    assert_solved(result, [0.5, 0.5])
    assert result.multipliers.sum() == pytest.approx(1)


def test_more_equalities_than_variables(solve):
    curves = NonlinearConstraint(
        lambda x: [x @ x, x[0] * x[1], x[0] ** 3 - x[1]], *[[5, 2, -1]] * 2
    )
    assert_solved(solve(sum, [0.8, 2.5], constraints=curves), [1, 2])


def test_no_feasible_point(solve):
    apart = [LinearConstraint([1, 1], lb=2), {"type": "ineq", "fun": lambda x: 1 - sum(x)}]
    result = solve(squares, [3, 0], constraints=apart)
    assert (result.success, result.status) == (False, 5)
    assert "infeasible" in result.message
    assert f"{result.constr_violation:.3g}" in result.message
    assert result.constr_violation == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("constraints", "bounds"),
    [
        (NonlinearConstraint(squares, -1, -1), None),
        (LinearConstraint([1, 1], lb=3), [(0, 1)] * 2),
        (LinearConstraint([1, 1], lb=3), [(1, 1)] * 2),
        (LinearConstraint([[0, 1], [0, 1]], [2, -np.inf], [np.inf, 1]), None),
        (LinearConstraint([[1, -1], [1, -1]], [2, -np.inf], [np.inf, 1]), None),
        (LinearConstraint([[1, 1], [1, 1]], [1, 1 + 1e-6], [1, 1 + 1e-6]), [(-9, 9)] * 2),
    ],
)
def test_infeasible_even_where_the_objective_has_no_bound(constraints, bounds):
    result = minimize(lambda x: -x[0], [1, 1], bounds=bounds, constraints=constraints, method=arc)
    assert result.status == 5, result.message


@pytest.mark.parametrize("x0", [[0, 0], [3, 0]], ids=["every gradient is zero", "maximum"])
def test_stationary_starts_are_left(solve, x0):
    result = solve(squares, x0, constraints=ELLIPSE)
    assert result.success
    assert_allclose(abs(result.x), [0, 2], atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_saddle_point_on_an_inequality_without_a_multiplier(sign):
    strip = LinearConstraint([sign, 0], 0, 1)
    result = minimize(lambda x: x[1] ** 2 - x[0] ** 2, [0, 0], constraints=strip, method=arc)
    assert_solved(result, [sign, 0])


def test_negative_curvature_that_the_constraints_block():
    quadrant = LinearConstraint(np.eye(2), lb=0)
    saddle = {"fun": np.prod, "jac": lambda x: x[::-1], "hess": lambda x: 1 - np.eye(2)}
    assert_solved(minimize(x0=[0, 0], constraints=quadrant, method=arc, **saddle), [0, 0])


def test_curvature_check_can_be_turned_off():
    options = {"check_curvature": False, "gtol": 1e-6}
    assert_solved(
        minimize(squares, [3, 0], constraints=ELLIPSE, method=arc, options=options), [3, 0]
    )


def test_merit_function_without_a_minimizer(solve):
    """Exercise 10.12 of Boumal's notes, with the negative curvature out of sight at the start."""
    line = LinearConstraint([1, 0], 1, 1)
    result = solve(lambda x: x[1] ** 2 - 5 * x[0] ** 6, [0.1, 1], constraints=line)
    assert_solved(result, [1, 0])


def test_unbounded(solve):
    result = solve(lambda x: -sum(x), [3, 0], constraints=LinearConstraint([0, 1], ub=1))
    assert (result.success, result.status) == (False, 4)
    assert "unbounded" in result.message


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize(("f_unit", "c_unit"), [(1e-12, 1e9), (1e12, 1e-9), (1e-30, 1e-30)])
def test_units_do_not_matter(derivatives, f_unit, c_unit):
    def in_units(name, function):
        return lambda *arguments: (c_unit if "." in name else f_unit) * function(*arguments)

    result = minimize(**hs71(derivatives, in_units, (25 * c_unit, 40 * c_unit)), method=arc)
    assert_solved(result, HS71_X, 1e-6)
    assert result.nit == pytest.approx(minimize(**hs71(derivatives), method=arc).nit, abs=1)


@pytest.mark.parametrize("stiffness", [1e8, 1e16, 1e24])
@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_stiff_variable_does_not_hide_a_soft_one(stiffness, derivatives):
    diagonal = np.array([stiffness, 1, 1])
    given = {"jac": lambda x: diagonal * x, "hess": lambda x: np.diag(diagonal)}
    result = minimize(
        lambda x: diagonal @ x**2 / 2,
        [0, 3, -2],
        constraints=LinearConstraint([0, 1, 1], 1, 1),
        method=arc,
        **{name: given[name] for name in DERIVATIVES[derivatives]},
    )
    # Values alone cannot show curvatures that differ by 1e24, so there a failure is honest.
    if result.success or derivatives != "none" or stiffness < 1e24:
        assert_solved(result, [0, 0.5, 0.5])


def test_offsets_do_not_matter():
    line = NonlinearConstraint(lambda x: 1e6 + x[0] - x[1], 1e6, 1e6)
    result = minimize(
        lambda x: rosen(x) + 1e12, [1.5, 1], jac=rosen_der, constraints=line, method=arc
    )
    assert_solved(result, [1, 1])


def test_rounding_hidden_in_a_constraint():
    line = {"type": "eq", "fun": lambda x: (1e8 + sum(x)) - 1e8 - 0.3, "jac": lambda x: [1, 1]}
    result = minimize(squares, [3, 0], jac=lambda x: 2 * x, constraints=line, method=arc)
    assert_solved(result, [0.15, 0.15])


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_single_precision(derivatives):
    def in_single(name, function):
        return lambda x, *v: np.asarray(function(x.astype("f"), *v), "f")

    assert_solved(minimize(**hs71(derivatives, in_single), method=arc), HS71_X, 2e-3)


def test_minimizers_that_are_not_isolated(solve):
    result = solve(squares, [3, 1, 2], constraints=NonlinearConstraint(squares, 4, 9))
    assert result.success
    assert result.fun == pytest.approx(4, rel=1e-10)


def test_singular_hessian():
    def flat(x):
        return (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4

    result = minimize(flat, [3, 1, 0], constraints=LinearConstraint([1, 1, 1], 3, 3), method=arc)
    assert_solved(result, [1, 1, 1], 1e-3)


def test_constant_objective(solve):
    curves = NonlinearConstraint(lambda x: [x @ x, np.prod(x)], [25, 12], [25, 12])
    assert_solved(solve(lambda x: 1.0, [2, 1], constraints=curves), [4, 3])


def test_solution_without_multipliers_is_no_false_success():
    """The feasible set ends in a cusp at (1, 0)."""
    cusp = {"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]}
    result = minimize(lambda x: -x[0], [0, 0], bounds=Bounds(0), constraints=cusp, method=arc)
    assert_allclose(result.x, [1, 0], atol=1e-2)
    assert not result.success or result.optimality < 1e-6


@pytest.mark.parametrize("start", [1e-15, 1e-13, 1e-3, 0.1, 0.3])
def test_a_run_ends_beside_a_cusp_and_does_not_trade_violation_for_value(start):
    """A violation of 1e-12 moves the cusp by 1e-4, and one of 1e-8 by 2e-3."""
    cusp = {"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]}
    result = minimize(lambda x: -x[0], [start, 0], bounds=Bounds(0), constraints=cusp, method=arc)
    assert_allclose(result.x, [1, 0], atol=1e-4)
    assert not result.success or abs(result.fun + 1) < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_the_result_is_the_last_point_that_the_callback_saw(seed):
    target, seen = 3 + np.random.default_rng(seed).random(3), []
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = minimize(
        lambda x: np.sum((x - target) ** 4),
        np.zeros(3),
        constraints=ball,
        method=arc,
        callback=seen.append,
    )
    assert result.success and result.x @ result.x <= 1
    assert np.array_equal(seen[-1], result.x) and len(seen) == result.nit


@pytest.mark.parametrize("seed", range(6))
def test_linear_programs(seed):
    rng = np.random.default_rng(seed)
    # Small integers make the vertices degenerate.
    matrix, costs = rng.integers(-2, 3, (25, 8)), rng.integers(-3, 4, 8)
    limits = rng.integers(0, 3, 25)
    rows = LinearConstraint(matrix, ub=limits)
    result = minimize(costs.dot, np.ones(8), bounds=Bounds(-2, 2), constraints=rows, method=arc)
    assert result.success
    assert result.fun == pytest.approx(linprog(costs, matrix, limits, bounds=(-2, 2)).fun, abs=1e-8)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("method", [arc, quadratic_penalty])
def test_no_call_leaves_the_box(method, derivatives):
    box = Bounds([1, 1, 1, 1], [1, 5, 5, 5])

    def guarded(name, function):
        def call(x, *v):
            assert (box.lb <= x).all() and (x <= box.ub).all()
            return function(x, *v)

        return call

    result = minimize(**hs71(derivatives, guarded) | {"bounds": box}, method=method)
    assert_solved(result, HS71_X, 1e-6)
