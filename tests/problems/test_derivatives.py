"""The problems' derivatives agree with central differences."""

import numpy as np
import pytest

from tests import problems

BUILDERS = [getattr(problems, name) for name in problems.__all__ if name != "Problem"]


def point_and_direction(problem):
    rng = np.random.default_rng(1)
    size = problem.x0.size
    return problem.x0 + 0.05 * rng.standard_normal(size), rng.standard_normal(size)


def assert_is_slope(claimed, function, x, direction, step=1e-6):
    slope = (function(x + step * direction) - function(x - step * direction)) / (2 * step)
    assert np.linalg.norm(claimed - slope) <= 1e-6 * np.linalg.norm(slope)


@pytest.mark.parametrize("build", BUILDERS)
def test_objective_derivatives(build):
    problem = build()
    x, v = point_and_direction(problem)
    problem.hessp(problem.x0, v)  # A product at another point must not be remembered.
    assert_is_slope(problem.jac(x) @ v, problem.fun, x, v)
    assert_is_slope(problem.hess(x) @ v, problem.jac, x, v)
    assert_is_slope(problem.hessp(x, v), problem.jac, x, v)


def test_constraint_derivatives():
    problem = problems.constrained_chain()
    (constraint,) = problem.constraints
    x, v = point_and_direction(problem)
    weights = np.cos(np.arange(constraint.fun(x).size))
    assert_is_slope(constraint.jac(x) @ v, constraint.fun, x, v)
    assert_is_slope(constraint.hess(x, weights) @ v, lambda y: weights @ constraint.jac(y), x, v)
