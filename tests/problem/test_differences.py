"""Difference quotients, against derivatives that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from scipy_cubic import arc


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
