"""The solvers that make no claim to be global."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from scipy_cubic.subproblem import Cubic, TrustRegion, solve

from .instances import APPROXIMATE, FORMS, METRICS, SPECTRA, TERMS, build


def cauchy_value(instance, term):
    direction = -np.linalg.solve(instance.B, instance.g)
    direction /= instance.norm(direction)

    def along(t):
        return instance.objective(t * direction, term)

    end = min(term.radius * (1 - 1e-15), 50.0)
    inner = minimize_scalar(along, bounds=(0, end), method="bounded", options={"xatol": 1e-10})
    return min(inner.fun, along(end))


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("method", APPROXIMATE)
def test_value_is_between_the_minimum_and_the_cauchy_point(method, term):
    for k, (spectrum, n) in enumerate(product(SPECTRA[:3], (1, 2, 12))):
        instance = build(n, spectrum, "easy", term, METRICS[k % 5], seed=k)
        H = list(FORMS.values())[k // 3](instance.H)
        result = solve(H, instance.g, term, method, metric=instance.metric)
        assert result.success
        assert (result.gap, result.hard_case) == (np.inf, False)
        assert "may not be a global" in result.message
        assert instance.norm(result.x) <= term.radius * (1 + 1e-14)
        assert result.fun == pytest.approx(instance.objective(result.x, term), rel=1e-11)
        cauchy = cauchy_value(instance, term)
        assert instance.minimum(term) - 1e-10 <= result.fun <= cauchy + 1e-10
        if method == "cauchy":
            assert result.fun == pytest.approx(cauchy, rel=1e-10)


@pytest.mark.parametrize("method", APPROXIMATE)
def test_zero_gradient_gives_a_zero_step(method):
    result = solve(-np.eye(3), np.zeros(3), Cubic(1.0), method)
    assert result.x.tolist() == [0, 0, 0]
    assert result.gap == np.inf


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_gradient_descent_reaches_the_minimum_in_the_easy_case(term):
    instance = build(12, "indefinite", "easy", term, "dense")
    result = solve(instance.H, instance.g, term, "gradient", metric=instance.metric)
    assert result.fun == pytest.approx(instance.minimum(term), rel=1e-12)


def test_truncated_cg_returns_the_newton_step_inside_the_ball():
    instance = build(20, "definite", "easy", Cubic(1.0))
    newton = -np.linalg.solve(instance.H, instance.g)
    plain = solve(instance.H, instance.g, TrustRegion(1e3), "truncated-cg")
    inverse = np.linalg.inv(instance.H)
    quick = solve(instance.H, instance.g, TrustRegion(1e3), "truncated-cg", preconditioner=inverse)
    np.testing.assert_allclose([plain.x, quick.x], [newton, newton], atol=1e-6)
    assert quick.nit == 1 < plain.nit


def test_truncated_cg_stops_where_its_path_leaves_the_ball():
    # In two variables the path runs from the Cauchy point to the Newton step.
    H, g = np.diag([1.0, 10.0]), np.array([1.0, 1.0])
    corner, newton = -g * (g @ g) / (g @ H @ g), np.array([-1.0, -0.1])
    expected = (corner + newton) / 2
    result = solve(H, g, TrustRegion(np.linalg.norm(expected)), "truncated-cg")
    np.testing.assert_allclose(result.x, expected, rtol=1e-12)


@pytest.mark.parametrize("method", ["truncated-cg", "gradient"])
def test_iteration_limit(method):
    instance = build(20, "definite", "easy", Cubic(1.0))
    result = solve(instance.H, instance.g, TrustRegion(1e3), method, maxiter=2)
    assert (result.success, result.status, result.nit) == (False, 1, 2)
    assert result.fun < 0


def test_gradient_descent_stops_at_rounding_level():
    instance = build(5, "definite", "easy", Cubic(1.0))
    result = solve(instance.H, instance.g, Cubic(1.0), "gradient", tol=1e-30)
    assert (result.success, result.status) == (False, 2)
