"""Functions that misbehave never give a hang, a crash or a false success."""

import itertools
import warnings
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning, minimize

from scipy_cubic import arc, augmented_lagrangian

from .examples import DERIVATIVES, HS71_X, hs71, squares


def spoiling(target, spoil):
    """Return a wrapper that passes one function's values, with their count, through `spoil`."""
    counter = itertools.count()

    def wrap(name, function):
        return (lambda *a: spoil(function(*a), next(counter))) if name == target else function

    return wrap


def calls_of(method, derivatives):
    calls = Counter()
    arguments = hs71(derivatives, lambda name, f: lambda *a: (calls.update([name]), f(*a))[1])
    minimize(**arguments, method=method)
    return calls


@pytest.mark.parametrize("method", [arc, augmented_lagrangian])
@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("duration", [1, np.inf])
def test_values_that_are_not_finite(method, derivatives, duration):
    rng = np.random.default_rng(0)
    for name, count in calls_of(method, derivatives).items():
        for first in rng.integers(1, count, 3):
            bad = rng.choice([np.nan, np.inf, -np.inf])

            def spoil(value, call, first=first, bad=bad):
                return value + bad if first <= call < first + duration else value

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", OptimizeWarning)
                result = minimize(**hs71(derivatives, spoiling(name, spoil)), method=method)
            assert np.isfinite([result.fun, *result.x, result.constr_violation]).all()
            assert result.status != 5
            if result.success or (duration == 1 and result.nit):
                assert_allclose(result.x, HS71_X, atol=1e-6, err_msg=f"{name} at call {first}")


@pytest.mark.parametrize(
    ("name", "blamed"),
    [
        ("fun", "fun is nan"),
        ("jac", "jac is not"),
        ("sphere.fun", "value of constraints[1]"),
        ("sphere.jac", "Jacobian of constraints[1]"),
    ],
)
def test_bad_start(name, blamed):
    result = minimize(**hs71("first", spoiling(name, lambda v, _: v * np.nan)), method=arc)
    assert (result.success, result.status) == (False, 6)
    assert blamed in result.message
    assert "x0" in result.message


@pytest.mark.parametrize("name", ["fun", "hess", "product.fun", "product.jac", "sphere.hess"])
@pytest.mark.parametrize("error", [KeyError(), np.linalg.LinAlgError(), StopIteration()])
def test_exceptions_pass_through(name, error):
    def spoil(value, call):
        if call == 2:
            raise error
        return value

    with pytest.raises(type(error)) as caught:
        minimize(**hs71("second", spoiling(name, spoil)), method=augmented_lagrangian)
    assert caught.value is error


@pytest.mark.parametrize("name", ["hess", "sphere.hess"])
@pytest.mark.parametrize("factor", [1e15, -30.0, np.nan])
def test_wrong_hessian(name, factor):
    with pytest.warns(OptimizeWarning, match="own approximation") as caught:
        result = minimize(**hs71("second", spoiling(name, lambda v, _: factor * v)), method=arc)
    assert len(caught) == 1
    assert result.success
    assert_allclose(result.x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("name", ["jac", "product.jac", "sphere.jac"])
@pytest.mark.parametrize("factor", [[1, 1, 2, 1], -1, 0])
def test_wrong_gradient(name, factor):
    result = minimize(**hs71("first", spoiling(name, lambda v, _: v * factor)), method=arc)
    assert not result.success
    assert "check_derivatives" in result.message


def test_trial_points_outside_the_domain():
    def barrier(x):
        return 10 * x[0] - np.log(x[0]) + x[1] ** 2 if x[0] > 0 else np.inf

    result = minimize(barrier, [0.5, 0], constraints=LinearConstraint([0, 1], 1), method=arc)
    assert_allclose(result.x, [0.1, 1], atol=1e-7)


@pytest.mark.parametrize("x0", np.linspace(0, 1.9, 4))
def test_curvature_across_a_jump_proves_nothing(x0):
    def tariff(x):
        return (x[0] - 2.001) ** 2 + x[1] ** 2 + (x[0] >= 2)

    line = LinearConstraint([0, 1], 1)
    result = minimize(tariff, [x0, 3], constraints=line, method=arc)
    assert not result.success or result.x[0] == pytest.approx(2.001)


def test_jump_is_no_solution():
    step = {"type": "eq", "fun": lambda x: x[0] + np.copysign(0.1, x[0]), "jac": lambda x: [1, 0]}
    assert not minimize(squares, [1, 1], constraints=step, method=arc).success
