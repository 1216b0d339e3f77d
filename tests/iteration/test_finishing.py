"""Runs that reach the answer and must then end, promptly and with the true reason."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    approx_fprime,
    brentq,
    minimize,
    rosen,
    rosen_der,
)

from scipy_cubic import arc, augmented_lagrangian, trust_region
from scipy_cubic._iteration.progress import Progress
from tests.benchmarks.ablation.rules import RULES, switched_off
from tests.problems.likelihoods import raw_units

each_method = pytest.mark.parametrize("method", [arc, trust_region])


def adjoint(error, n=6, seed=1):
    """Least squares, whose gradient is exact for a matrix that differs by a relative `error`."""
    rng = np.random.default_rng(seed)
    design, data = rng.standard_normal((5 * n, n)), rng.standard_normal(5 * n)
    other = design * (1 + error * rng.standard_normal(design.shape))
    problem = {
        "fun": lambda x: np.sum((design @ x - data) ** 2),
        "jac": lambda x: 2 * other.T @ (design @ x - data),
    }
    best = np.linalg.lstsq(design, data, rcond=None)[0]
    return problem, best, np.linalg.norm(problem["jac"](best))


@each_method
def test_the_message_gives_the_error_of_jac(method):
    problem, best, error = adjoint(1e-4)
    result = minimize(x0=np.zeros(6), method=method, **problem)
    assert result.success
    assert_allclose(result.x, best, atol=1e-3)
    stated = float(result.message.split("has an error of about ")[1].split(". ")[0].rstrip("."))
    assert stated == pytest.approx(error, rel=0.2)


def test_a_run_from_its_own_inexact_answer_succeeds_again():
    problem, best, _ = adjoint(1e-5)
    first = minimize(x0=np.zeros(6), method=arc, **problem)
    second = minimize(x0=first.x, method=arc, **problem)
    assert second.success
    assert_allclose(second.x, best, atol=1e-4)


@each_method
@pytest.mark.parametrize("error", [0.03, 0.3])
@pytest.mark.parametrize("n", [3, 30])
def test_a_jac_whose_error_hides_a_real_gain_fails(method, error, n):
    problem, _, _ = adjoint(error, n)
    result = minimize(x0=np.zeros(n), method=method, **problem)
    assert result.status == 2
    assert "check_derivatives" in result.message


@pytest.mark.parametrize(("factor", "is_in_reach"), [(30, True), (1e-3, False)])
def test_gtol_keeps_its_meaning_with_an_inexact_jac(factor, is_in_reach):
    problem, _, error = adjoint(1e-4)
    result = minimize(x0=np.zeros(6), method=arc, tol=factor * error, **problem)
    assert result.success == is_in_reach
    assert is_in_reach or "the error of jac keeps" in result.message
    assert result.nfev < 100


def test_the_users_own_forward_differences():
    result = minimize(rosen, [-1.0, 1.5], jac=lambda x: approx_fprime(x, rosen), method=arc)
    assert result.success
    # The bias is half the interval times the Hessian's diagonal, whose least eigenvalue is 0.4.
    assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev + result.njev < 300


@pytest.mark.parametrize("has_jac", [True, False])
def test_float32_behind_a_float64_ridge(has_jac):
    rng = np.random.default_rng(3)
    design, data = (rng.standard_normal(shape).astype(np.float32) for shape in ((40, 8), 40))

    def fun(w):
        misfits = design @ w.astype(np.float32) - data
        value = float(misfits @ misfits) / 2 + w @ w / 2
        return (value, (design.T @ misfits).astype(float) + w) if has_jac else value

    result = minimize(fun, np.full(8, 0.7), jac=has_jac or None, method=arc)
    exact = design.astype(float)
    assert result.success
    best = np.linalg.solve(exact.T @ exact + np.eye(8), exact.T @ data)
    assert_allclose(result.x, best, atol=1e-5 if has_jac else 1e-3)
    assert result.noise > 0


@pytest.mark.parametrize("seed", range(5))
def test_steps_that_follow_the_noise_of_many_rows_are_short_enough(seed):
    n = 90
    target = np.random.default_rng(seed).normal(1, 0.7, n)

    def solve(kind):
        def rows(x):
            x = x.astype(kind)
            return (4.5 - np.exp(x[:-1]) - x[1:] ** 2).astype(float)

        def jac(x):
            x = x.astype(kind)[:, None]
            return -np.eye(n - 1, n) * np.exp(x[:-1]) - np.eye(n - 1, n, 1) * 2 * x[1:]

        return minimize(
            lambda x: np.cosh(x - target).sum(),
            np.zeros(n),
            jac=lambda x: np.sinh(x - target),
            constraints={"type": "ineq", "fun": rows, "jac": jac},
            method=arc,
        )

    exact, rounded = solve(np.float64), solve(np.float32)
    assert exact.success and rounded.success and rounded.method == "sqp"
    assert_allclose(rounded.x, exact.x, atol=1e3 * np.finfo(np.float32).eps)


def test_a_saddle_point_is_seen_through_hidden_float32():
    def jac(x):
        u, v = x.astype(np.float32) - 1
        return np.array([2 * u, 2 * v**3 - 2 * v], float)

    def fun(x):
        u, v = x.astype(np.float32) - 1
        return float(u * u - v * v + v**4 / 2)

    result = minimize(fun, [2.0, 1.0], jac=jac, method=arc, tol=1e-4)
    assert result.success
    assert result.fun == pytest.approx(-0.5, abs=1e-6)


def test_a_tolerance_that_differences_cannot_certify_gives_their_error():
    row = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = minimize(lambda x: 1e3 + x.sum(), [1.0, 0], constraints=row, method=arc, tol=1e-13)
    assert result.status == 2
    assert "give or take" in result.message
    assert "the error of differencing keeps" in result.message


def test_a_kink_in_a_constraint_is_reached_and_named():
    """The projection onto an l1 ball is a soft threshold."""
    target = np.array([1.3, -0.9, 0.25, -0.1, 0.05, 0.7])
    cut = brentq(lambda t: np.maximum(np.abs(target) - t, 0).sum() - 1.5, 0, 2, xtol=1e-14)
    ball = {"type": "ineq", "fun": lambda x: 1.5 - np.abs(x).sum()}
    result = minimize(
        lambda x: np.sum((x - target) ** 2), np.full(6, 0.1), constraints=ball, method=arc
    )
    assert_allclose(result.x, np.sign(target) * np.maximum(np.abs(target) - cut, 0), atol=1e-3)
    assert "kink" in result.message
    assert result.nfev < 3000


@pytest.mark.parametrize("seed", range(4))
def test_kinks_are_not_taken_for_noise(seed):
    """With orthonormal columns, the lasso is a soft threshold."""
    rng = np.random.default_rng(seed)
    design, target = np.linalg.qr(rng.standard_normal((20, 5)))[0], rng.standard_normal(5)

    def lasso(w):
        return np.sum((design @ (w - target)) ** 2) / 2 + 0.8 * np.abs(w).sum()

    result = minimize(lasso, np.ones(5), method=arc)
    best = np.sign(target) * np.maximum(np.abs(target) - 0.8, 0)
    assert result.fun == pytest.approx(lasso(best), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_scale_is_not_taken_for_an_error_of_jac(seed):
    problem = raw_units(np.random.default_rng(seed))
    result = minimize(problem.fun, 0 * problem.x0, jac=problem.jac, method=arc)
    assert result.success
    assert "error of" not in result.message


def maximum_entropy(n, **options):
    t = np.linspace(-1, 1, n)
    gibbs = np.exp(t * brentq(lambda k: np.exp(k * t) @ (t - 0.3), -9, 9, xtol=1e-14))
    rows = LinearConstraint([np.ones(n), t], [1, 0.3], [1, 0.3])
    result = minimize(
        lambda p: p @ np.log(p),
        np.full(n, 1 / n),
        bounds=[(1e-9, 1)] * n,
        constraints=rows,
        method=arc,
        options=options,
    )
    assert result.success
    assert_allclose(result.x, gibbs / gibbs.sum(), rtol=1e-5)
    return result


def test_the_check_of_curvature_keeps_to_its_budget_and_says_so():
    usual, thorough = maximum_entropy(70), maximum_entropy(70, check_curvature=70)
    assert "cut short" in usual.message
    assert "cut short" not in thorough.message
    assert 2 * usual.nfev < thorough.nfev


@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(40), -1e3, 1e3)])
def test_a_check_within_its_budget_still_leaves_a_saddle_point(constraints):
    def fun(x):
        return np.sum((x[1:] - 1) ** 2) - x[0] ** 2 + x[0] ** 4 / 2

    options = {"jac_scheme": "3-point"}  # Forward differences would break the symmetry.
    result = minimize(fun, np.zeros(40), constraints=constraints, method=arc, options=options)
    assert result.success
    assert result.fun == pytest.approx(-0.5, abs=1e-9)


@pytest.mark.parametrize("height", [1e3, 1e10, np.inf, np.nan])
@pytest.mark.parametrize("x0", [(0, 0, 0), (0.3, -0.5, 0.2)])
def test_a_wall_at_the_edge_of_a_stated_row(height, x0):
    target = np.array([2.0, 1, 2])
    result = minimize(
        lambda x: height if x @ x > 1 else np.sum((x - target) ** 2),
        x0,
        constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
        method=arc,
    )
    assert result.success
    assert_allclose(result.x, target / 3, atol=1e-6)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("x0", [(90, 0.7), (120, 0.9), (400, 0.8)])
def test_the_first_step_does_not_throw_a_rate_onto_a_plateau(x0, has_jac):
    t = np.array([1.0, 2, 4, 6, 9])

    def misfits(p):
        return p[0] * (1 - np.exp(-p[1] * t)) - 250 * (1 - np.exp(-0.5 * t))

    def jac(p):
        return 2 * misfits(p) @ np.c_[1 - np.exp(-p[1] * t), p[0] * t * np.exp(-p[1] * t)]

    with np.errstate(over="ignore"):
        result = minimize(lambda p: np.sum(misfits(p) ** 2), x0, jac=has_jac and jac, method=arc)
    assert_allclose(result.x, [250, 0.5], rtol=1e-6)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("x0", [(2.0, 0.2), (2.0, 0.25), (2.0, 0.3)])
def test_a_variable_comes_back_from_a_plateau(x0, has_jac):
    """A bump throws k onto the plain beside it, and turns into a well as a converges."""

    def fun(x):
        a, k = x
        return 5 + a**2 + 4 * (a - 1) * np.exp(-100 * k**4)

    def jac(x):
        a, k = x
        bump = np.exp(-100 * k**4)
        return np.array([2 * a + 4 * bump, -1600 * (a - 1) * k**3 * bump])

    result = minimize(fun, x0, jac=has_jac and jac, method=arc)
    assert result.success
    assert result.fun == pytest.approx(fun([-2, 0]), abs=1e-10)


def test_an_imaginary_part_is_refused_unless_it_is_rounding_error():
    row = {"type": "eq", "fun": lambda x: x[0] - 1 + 1e-17j}
    result = minimize(lambda x: rosen(x) * (1 + 1e-16j), [0.5, 0], constraints=row, method=arc)
    assert_allclose(result.x, 1, atol=1e-6)
    with pytest.raises(TypeError, match="fun has an imaginary part"):
        minimize(lambda x: rosen(x) + 1e-3j, [0.0, 0], method=arc)


@pytest.mark.parametrize("method", [arc, augmented_lagrangian])
def test_limits_that_only_rounding_crosses(method):
    limits = 0.1 + 0.2, 0.3
    pairs = np.empty(2, object)  # What a pandas Series of pairs turns into.
    pairs[:] = [limits, (None, 5)]
    assert_allclose(minimize(rosen, [0, 0], bounds=pairs, method=method).x, [0.3, 0.09], atol=1e-7)
    row = NonlinearConstraint(np.sum, *limits)
    assert_allclose(minimize(lambda x: x @ x, [1, 0], constraints=row, method=method).x, 0.15)
    with pytest.raises(ValueError, match="bounds"):
        minimize(rosen, [0, 0], bounds=[(0.3 + 1e-12, 0.3), (0, 1)], method=method)


def test_no_rise_resets_the_count_of_idle_steps():
    progress = Progress(0.5)
    steps = [(1.0, 5.0), (9.0, 7.0), (0.8, 6.0), (0.9, 4.95), (0.4, 6.0), (0.3, 5.0), (3.0, 4.0)]
    counts = []
    for error, value in steps:
        progress.observe(error, value, noise=0.1)
        counts.append(progress.idle)
    assert counts == [0, 1, 2, 3, 0, 1, 0]


def test_the_logger_tells_each_switch_of_stage_and_each_finding(caplog):
    with caplog.at_level(logging.DEBUG, "scipy_cubic"):
        result = minimize(rosen, np.zeros(12), jac=rosen_der, method=arc)
    assert "after limited-memory BFGS steps" in caplog.text
    assert "judgement: Stationary.XTOL, objection: None" in caplog.text
    assert result.message in caplog.messages[-1]


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_can_be_switched_off(rule):
    with switched_off(rule):
        assert minimize(rosen, [0.0, 0], jac=rosen_der, method=arc).success
