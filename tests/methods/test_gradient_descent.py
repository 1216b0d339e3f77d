"""What the theory says of gradient descent, with and without a projection."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls

from scipy_cubic import gradient_descent

from .classical import Case, cosines, quadratic, rosenbrock, with_spectrum

MU, L = 1.0, 10.0
MATRIX = with_spectrum(np.linspace(MU, L, 5))
SOLUTION = np.array([1.0, -2.0, 3.0, -0.5, 0.7])
each_rule = pytest.mark.parametrize("step", [1 / L, "backtracking", "exact"])


def onto_ball(x):
    return x / max(1.0, np.linalg.norm(x))


def onto_simplex(x):
    thresholds = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, x.size + 1)
    return np.maximum(x - thresholds.max(), 0.0)


def confined(case, is_inside):
    def guarded(function):
        def call(x):
            assert is_inside(x)
            return function(x)

        return call

    return Case(guarded(case.fun), guarded(case.jac), guarded(case.hess), case.x0)


@pytest.mark.parametrize(
    ("step", "rate"),
    [
        (1 / L, 1 - MU / L),
        ("exact", ((L - MU) / (L + MU)) ** 2),
        ("backtracking", 1 - 2 * 0.1 * 0.5 * MU / L),
    ],
)
def test_the_linear_rate(step, rate):
    result = quadratic(MATRIX, SOLUTION).solve(gradient_descent, step=step, history=True)
    values = result.history["fun"]
    assert (values[1:] <= rate * values[:-1] * (1 + 1e-4)).all()
    assert result.success
    assert_allclose(result.x, SOLUTION, rtol=1e-9)


@each_rule
def test_steps_follow_the_gradient(step):
    case = quadratic(MATRIX, SOLUTION)
    result = case.solve(gradient_descent, step=step, return_all=True, history=True, maxiter=8)
    assert result.status == 1
    for (old, new), length in zip(
        pairwise(result.allvecs), result.history["weight"][1:], strict=True
    ):
        g = case.jac(old)
        assert_allclose(new, old - length * g, rtol=1e-12)
        if step != "backtracking":
            assert_allclose(length, g @ g / (g @ MATRIX @ g) if step == "exact" else step)


def test_exact_steps_are_orthogonal_on_any_function():
    case = rosenbrock(offset=1e12)
    points = case.solve(gradient_descent, step="exact", return_all=True, maxiter=10).allvecs
    for old, new in pairwise(map(case.jac, points)):
        assert abs(old @ new) < 1e-5 * np.linalg.norm(old) * np.linalg.norm(new)


@pytest.mark.parametrize("step", [2.5 / L, 1e3, 1e308])
def test_too_long_a_step_diverges(step):
    case = quadratic(MATRIX, SOLUTION)
    result = case.solve(gradient_descent, step=step, history=True)
    assert (result.success, result.status) == (False, 2)
    assert "diverges" in result.message
    assert result.fun == result.history["fun"].min() == case.fun(result.x)


def test_a_level_cycle_is_reported():
    result = quadratic(np.eye(1), np.ones(1)).solve(gradient_descent, step=2.0)
    assert not result.success
    assert "cycles" in result.message


def test_too_short_a_step_is_no_success():
    case = quadratic(MATRIX, SOLUTION, np.ones(5))
    for step in 1e-13, 1e-30:
        assert not case.solve(gradient_descent, "gradient", step=step, maxiter=50).success


def test_a_soft_variable_is_not_forgotten():
    case = quadratic(np.diag([1e14, 1.0]), np.ones(2), [2.0, 3.0])
    result = case.solve(gradient_descent, "gradient")
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-8)


@each_rule
@pytest.mark.parametrize("way", ["bounds", "projection"])
@pytest.mark.parametrize("gtol", [None, 1e-9])
def test_nonnegative_least_squares(step, way, gtol):
    root = np.linalg.cholesky(MATRIX).T
    expected = nnls(root, root @ SOLUTION)[0]
    case = confined(quadratic(MATRIX, SOLUTION, -np.ones(5)), lambda x: (x >= 0).all())
    given = {"bounds": [(0, None)] * 5, "projection": lambda x: np.maximum(x, 0)}
    result = case.solve(gradient_descent, "gradient", step=step, gtol=gtol, **{way: given[way]})
    assert result.success
    assert_allclose(result.x, expected, rtol=1e-8)
    assert result.optimality < 1e-8 < 1 < np.linalg.norm(result.jac)


@pytest.mark.parametrize("step", ["backtracking", "exact"])
def test_a_start_on_a_bound_without_derivatives(step):
    case = confined(
        quadratic(2 * np.eye(2), np.zeros(2), [0.0, 0.5]), lambda x: 0 <= min(x) <= max(x) <= 1
    )
    result = case.solve(gradient_descent, "values", bounds=[(0, 1)] * 2, step=step)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


def test_fixed_variables():
    result = rosenbrock().solve(gradient_descent, "gradient", bounds=[(2, 2), (None, None)])
    assert result.success
    assert_allclose(result.x, [2, 4])


def test_a_maximum_on_a_bound_is_no_success():
    result = cosines([0.0]).solve(gradient_descent, bounds=[(0, 1)])
    assert not result.success


@pytest.mark.parametrize("step", ["backtracking", "exact"])
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e12)])
def test_the_lowest_eigenvector_is_found_in_the_ball(step, factor, offset):
    """Boumal's Exercise 10.5."""
    matrix = factor * with_spectrum([-3.0, -1.0, 1.0, 2.0, 5.0])
    plain = quadratic(matrix, np.zeros(5), np.ones(5))
    case = Case(lambda x: plain.fun(x) + offset, plain.jac, plain.hess, plain.x0)
    case = confined(case, lambda x: np.linalg.norm(x) < 1 + 1e-14)
    result = case.solve(gradient_descent, step=step, projection=onto_ball)
    assert result.success
    assert_allclose(abs(result.x), abs(np.linalg.eigh(matrix)[1][:, 0]), atol=1e-9)


@each_rule
@pytest.mark.parametrize("lowest", [0.0, 7.0])
def test_a_linear_function_on_the_ball(step, lowest):
    size = np.linalg.norm(SOLUTION)
    case = Case(lambda x: SOLUTION @ x + size + lowest, lambda x: SOLUTION, None, np.ones(5))
    result = case.solve(gradient_descent, "gradient", step=step, projection=onto_ball)
    assert result.success
    assert_allclose(result.x, -SOLUTION / size, atol=1e-10)


@each_rule
@pytest.mark.parametrize("form", ["gradient", "values"])
def test_the_simplex(step, form):
    case = quadratic(4 * np.eye(4), np.array([0.9, 0.5, -1.0, 0.2 - 1e-3]))
    result = case.solve(gradient_descent, form, step=step, projection=onto_simplex)
    assert result.success
    assert_allclose(result.x, [0.7, 0.3, 0, 0], atol=1e-7)


@each_rule
def test_a_minimizer_inside_the_set(step):
    case = quadratic(MATRIX, np.zeros(5), SOLUTION)
    result = case.solve(gradient_descent, step=step, projection=onto_ball)
    assert result.success
    assert result.nit < 500
    assert_allclose(result.x, 0, atol=1e-10)


def test_a_wrong_gradient_fails_with_a_projection():
    case = quadratic(MATRIX, SOLUTION)
    case.jac = lambda x: -MATRIX @ (x - SOLUTION)
    assert not case.solve(gradient_descent, projection=onto_ball).success


@pytest.mark.parametrize("failing_call", [1, 2, 3, 9])
def test_a_projection_that_fails(failing_call):
    calls = iter(range(1, 10**6))

    def projection(x):
        return x * np.nan if next(calls) == failing_call else onto_ball(x)

    result = quadratic(MATRIX, SOLUTION).solve(gradient_descent, projection=projection)
    assert not result.success
    assert "projection" in result.message
    assert np.isfinite(result.x).all()


def test_a_projection_may_work_in_place():
    case = quadratic(MATRIX, SOLUTION)
    results = [
        case.solve(gradient_descent, projection=projection)
        for projection in (lambda x: np.maximum(x, 0), lambda x: np.maximum(x, 0, out=x))
    ]
    assert results[0].x.tolist() == results[1].x.tolist()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"projection": 3}, TypeError, "projection is 3; a callable"),
        ({"projection": lambda x: x[:1]}, ValueError, "value of projection has shape"),
        ({"projection": onto_ball, "bounds": [(0, 1)] * 2}, ValueError, "bounds and projection"),
    ],
)
def test_a_bad_projection_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        rosenbrock().solve(gradient_descent, **options)


def test_a_large_problem():
    weights = np.linspace(1, 5, 20_000)
    result = minimize(
        lambda x: weights @ (x - 2) ** 2,
        np.zeros(weights.size),
        jac=lambda x: 2 * weights * (x - 2),
        method=gradient_descent,
    )
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-9)
