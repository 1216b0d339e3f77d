"""Bounds hold at every call, and the answers meet the KKT conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize

from scipy_cubic import arc, cubic_newton

from ..methods.classical import Case, cosines, quadratic, rosenbrock, saddle, with_spectrum
from ..methods.regularized import (
    assert_is_minimizer,
    each_bounded_method,
    each_form,
    each_source,
    starting,
)


def solve(case, method, form, lower, upper, **options):
    def confined(function):
        def call(x):
            assert ((lower <= x) & (x <= upper)).all()
            return function(x)

        return call

    guarded = Case(confined(case.fun), confined(case.jac), confined(case.hess), case.x0)
    return guarded.solve(method, form, Bounds(lower, upper), **options)


@each_bounded_method
@each_form
def test_a_start_on_a_bound(method, form):
    result = solve(quadratic(2 * np.eye(2), np.zeros(2), [0, 0.5]), method, form, 0.0, 1.0)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


@each_bounded_method
@each_source
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("width", [0.0, 1e-15, 1e-9, 1e-4])
def test_fixed_variables_and_narrow_boxes(method, form, gtol, width):
    lower, upper = np.array([0.5, -3.0]), np.array([0.5 + width, 3.0])
    result = solve(rosenbrock(), method, form, lower, upper, gtol=gtol)
    # Differences over a few bits of x cannot show that gtol is met.
    assert result.success or (gtol, form, width) == (1e-6, "values", 1e-15)
    assert_allclose(result.x, [upper[0], upper[0] ** 2], atol=1e-8)


@each_bounded_method
@each_source
def test_every_variable_is_fixed(method, form):
    result = solve(rosenbrock(), method, form, np.array([2.0, 3.0]), np.array([2.0, 3.0]))
    assert (result.success, result.nit, result.x.tolist(), result.fun) == (True, 0, [2, 3], 101)


@each_bounded_method
@each_form
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize(
    ("case", "lower", "upper", "lowest"),
    [
        (cosines([0.0, 0.0]), 0.0, 1.0, 2 * np.cos(1)),
        (cosines([0.0, 0.0]), np.array([-1.0, 0.0]), np.array([0.0, 4.0]), np.cos(1) - 1),
        (saddle([2.0, 0.0]), np.array([1.0, -5.0]), 5.0, 0.5),
        (saddle([1.0, 0.0]), np.array([-1.0, -0.5]), np.array([1.0, 0.0]), -0.25 + 0.5**5),
        (quadratic(np.array([[0.0, -1], [-1, 0]]), np.zeros(2)), 0.0, 1.0, -1),
        (quadratic(np.array([[0.0, 1], [1, 0]]), np.zeros(2)), 0.0, 1.0, 0),
    ],
)
def test_maxima_and_saddles_on_faces_and_corners(method, form, gtol, case, lower, upper, lowest):
    result = solve(case, method, form, lower, upper, gtol=gtol)
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-10)


@each_bounded_method
@each_form
@pytest.mark.parametrize("seed", range(4))
def test_indefinite_quadratics_in_random_boxes(method, form, seed):
    rng = np.random.default_rng(seed)
    case = quadratic(with_spectrum(rng.uniform(-1, 9, 8)), rng.normal(size=8), rng.normal(size=8))
    lower = rng.uniform(-2, 0, 8)
    upper = lower + rng.choice([0, 1, 3], 8)
    assert_is_minimizer(case, solve(case, method, form, lower, upper), lower, upper)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_noisy_differences_beside_a_bound(scheme):
    case = starting(rosenbrock(1, 1e8), [0.0, 0.0])
    result = solve(case, arc, "values", 0.0, 1.001, jac_scheme=scheme)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None)],
        np.array([[-np.inf, 0.5], [-9, 9]]),
        [(np.array([-9]), 0.5), (-9, np.array([9]))],
        Bounds(-9, 0.5),
    ],
)
def test_each_form_of_bounds(bounds):
    assert_allclose(rosenbrock().solve(arc, bounds=bounds).x, [0.5, 0.25])


@pytest.mark.parametrize("bounds", [[], [(None, None)] * 2])
def test_bounds_that_bound_nothing(bounds):
    assert_allclose(rosenbrock().solve(cubic_newton, bounds=bounds).x, 1)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (1, 0)], r"bounds\[1\] is \(1, 0\)"),
        ([(0, 1)] * 3, "bounds has 3 entries"),
        ([0, 1], "bounds has shape"),
        ([(0, 1), (np.nan, 1)], r"bounds\[1\] is NaN"),
        ([(0, 1), (0,)], "bounds "),
        (3, "bounds is not"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        minimize(np.sum, [0.0, 0.0], bounds=bounds, method=arc)


def test_cubic_newton_refuses_bounds():
    with pytest.raises(ValueError, match="cubic_newton cannot honour bounds; use arc"):
        rosenbrock().solve(cubic_newton, bounds=Bounds(0, 1))
