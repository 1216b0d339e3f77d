"""Difference quotients, against derivatives that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from scipy_cubic import arc
from scipy_cubic._problem import extrapolation
from scipy_cubic._problem.box import Box

BOTH = np.arange(2)


def each(function):
    return lambda points: map(function, points)


@pytest.mark.parametrize("lower", [-np.inf, 0.7, 1.0])
def test_extrapolation_is_exact_on_a_quartic_wherever_the_bound_is(lower):
    def quartic(x):
        assert (x >= lower).all()
        return (x**4 - 2 * x**3).sum()

    x, box = np.array([1.0, 2.0]), Box(np.full(2, lower), np.full(2, np.inf))
    slopes = extrapolation.extrapolated(each(quartic), x, quartic(x), np.full(2, 0.1), box, BOTH)
    assert_allclose(slopes, [-2, 8], rtol=1e-12)


@pytest.mark.parametrize("noise", [1e-13, 1e-9, 1e-5])
def test_calibration_measures_the_noise_and_bounds_its_error(noise):
    rng, x, rates = np.random.default_rng(0), np.array([0.3, 2e-4]), np.array([1.0, 1e4])

    def fun(x):
        return np.sin(rates * x).sum() + noise * rng.standard_normal()

    best = extrapolation.calibrate(each(fun), x, fun(x), np.full(2, 0.5), None, BOTH, 0.0)
    assert (abs(best.slopes - rates * np.cos(rates * x)) < 3 * best.error).all()
    assert (best.error < 100 * rates * noise**0.8).all()
    assert ((noise / 10 < best.noise) & (best.noise < 10 * noise)).all()


@pytest.mark.parametrize(
    ("options", "step"), [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 5e-3)]
)
def test_the_step_of_the_user_is_taken_and_does_not_limit_the_accuracy(options, step):
    points = []
    result = arc(lambda x: (points.append(x[0]), np.exp(x) - 2 * x)[1], [5.0], **options)
    assert points[1] - points[0] == pytest.approx(step)
    assert result.success
    assert_allclose(result.x, np.log(2), rtol=1e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_a_minimizer_close_to_the_edge_of_the_domain(side):
    def fun(x):
        gap = side * (x[0] - 1)
        return gap - 1e-6 * np.log(gap) if gap > 0 else np.nan

    result = arc(fun, [1 + side / 2])
    assert result.success
    assert_allclose(side * (result.x - 1), 1e-6, atol=3e-8)


@pytest.mark.parametrize("start", [1.0, 1.01, 2.0])
def test_a_short_step_that_takes_f_to_zero_is_still_taken(start):
    """Brown's badly scaled function, where 1e-8 of the first variable is 1e-4 of f."""
    result = minimize(
        lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2,
        [start, start],
        method=arc,
    )
    assert result.success
    assert result.fun < 2e-8
