"""Inputs that break other solvers, for the Newton variants and gradient descent."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, minimize, rosen

from scipy_cubic import damped_newton, gradient_descent, newton, regularized_newton

from .classical import FORMS, cosines, logarithm, quadratic, rosenbrock, saddle, separable
from .regularized import exponentials, hard_case, ring

METHODS = [newton, damped_newton, regularized_newton, gradient_descent]
VARIANTS = [
    *((method, {}) for method in METHODS),
    (newton, {"step": 1.0}),
    (newton, {"step": "exact"}),
    (regularized_newton, {"gamma": 0.1}),
    (gradient_descent, {"step": 0.3}),
    (gradient_descent, {"step": "exact"}),
    (gradient_descent, {"projection": lambda x: np.minimum(x, 5.0)}),
]
each_method = pytest.mark.parametrize("method", METHODS)
each_form = pytest.mark.parametrize("form", [*FORMS, "gradient"])


@each_method
@each_form
@pytest.mark.parametrize("case", [cosines([0.0, 0.0]), saddle([1.0, 0.0])])
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_maximum_or_a_saddle_is_no_success(method, form, case, gtol):
    result = case.solve(method, form, gtol=gtol)
    assert (result.success, result.status) == (False, 2)
    assert "saddle point or a maximum" in result.message
    assert "arc would" in result.message


@each_method
def test_the_curvature_check_can_be_turned_off(method):
    assert cosines([0.0, 0.0]).solve(method, check_curvature=False).success


@each_method
@each_form
def test_the_hard_case_is_solved_or_reported(method, form):
    result = hard_case().solve(method, form)
    assert result.fun == pytest.approx(-25.05) if result.success else "saddle" in result.message


@each_method
@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_a_ring_of_minimizers_is_no_saddle(method, gtol):
    assert ring([0.6, 0.3]).solve(method, gtol=gtol).success


@pytest.mark.parametrize(("method", "options"), [*VARIANTS[:4], VARIANTS[5], VARIANTS[8]])
@each_form
@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_a_trial_point_outside_the_domain(method, options, form, outside):
    result = logarithm(outside).solve(method, form, **options)
    assert result.success
    assert_allclose(result.x, 0.1, rtol=1e-8)


@each_method
@each_form
@pytest.mark.parametrize(("factor", "offset"), [(1, 1e12), (1e-8, 0), (1e8, 0)])
def test_the_units_and_offset_of_f(method, form, factor, offset):
    result = rosenbrock(factor, offset).solve(method, form)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-8)


@each_method
@pytest.mark.parametrize("factor", [1e-100, 1.0, 1e100])
def test_no_derivatives(method, factor):
    result = rosenbrock(factor).solve(method, "values")
    assert result.success
    assert result.nfev < 10_000
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize(("method", "options"), [*VARIANTS[:4], VARIANTS[5], VARIANTS[8]])
def test_an_unbounded_objective(method, options):
    result = separable(lambda x: x, np.ones_like, np.zeros_like, [1.0, 0.0]).solve(
        method, **options
    )
    assert not result.success
    assert "unbounded" in result.message


@each_method
def test_a_wrong_gradient_points_to_the_check(method):
    case = quadratic(np.eye(2), np.ones(2))
    case.jac = lambda x: 1 - x
    result = case.solve(method, "gradient")
    assert not result.success
    assert "check_derivatives" in result.message


@pytest.mark.filterwarnings("ignore:The Hessian from hess")
@pytest.mark.parametrize(("method", "options"), VARIANTS)
@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
def test_values_that_are_not_finite(method, options, name):
    rng = np.random.default_rng(0)
    for value, is_lasting, form in itertools.product(
        [np.nan, np.inf, -np.inf], [False, True], ["dense", "hessp"]
    ):
        case = exponentials()
        arguments = {"fun": case.fun} | case.derivatives(form)
        key = "hessp" if (name, form) == ("hess", "hessp") else name
        first = rng.integers(8)
        arguments[key] = faulty(arguments[key], value, first, np.inf if is_lasting else first)
        result = minimize(x0=case.x0, method=method, options=options, **arguments)
        assert np.isfinite(result.x).all()
        assert result.nit < 500
        assert not result.success or abs(result.x).max() < 1e-7


def faulty(function, value, first, last):
    calls = itertools.count()

    def call(*arrays):
        result = function(*arrays)
        return np.full_like(result, value) if first <= next(calls) <= last else result

    return call


@pytest.mark.parametrize(("method", "options"), VARIANTS)
def test_the_iteration_limit(method, options):
    case = exponentials()
    result = case.solve(method, maxiter=1, **options)
    assert (result.status, result.nit) == (1, 1)


@each_method
def test_constraints_are_refused(method):
    with pytest.raises(ValueError, match=f"{method.__name__} cannot honour constraints; use arc"):
        minimize(rosen, [0, 0], method=method, constraints={"type": "eq", "fun": np.sum})


@each_method
def test_an_option_of_another_method_is_unknown(method):
    with pytest.warns(OptimizeWarning, match="Unknown solver options: max_trust_radius"):
        quadratic(np.eye(2), np.ones(2)).solve(method, max_trust_radius=1.0)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (newton, "step", "wolfe"),
        (newton, "step", 0),
        (gradient_descent, "step", np.inf),
        (damped_newton, "concordance", -1),
        (regularized_newton, "gamma", 0.0),
    ],
)
def test_a_bad_option_is_named(method, name, value):
    with pytest.raises(ValueError, match=f"{name} is {value!r}"):
        rosenbrock().solve(method, **{name: value})


@pytest.mark.parametrize("method", [newton, gradient_descent])
def test_none_means_the_default_step(method):
    assert rosenbrock().solve(method, step=None).nit == rosenbrock().solve(method).nit
