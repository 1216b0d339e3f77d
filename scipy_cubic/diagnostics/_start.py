"""The point that a check is asked about."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.vectors import Array
from .._problem.problem import Problem, read_point, read_problem
from .._problem.squares import SumOfSquares

# Other solvers end this far outside their bounds, relatively.
_TOLERATED_VIOLATION = 1e-6


def read_start(
    fun: Callable[..., Any], x: Any, args: Any, jac: Any, bounds: Any, options: dict[str, Any]
) -> tuple[Problem, Objective, Point]:
    """Check the arguments, and evaluate `fun` at `x`, which must be in its domain and bounds."""
    x = read_point(x, "x")
    # A `SumOfSquares` is checked as the plain function that it also is.
    plain = fun.__call__ if isinstance(fun, SumOfSquares) else fun
    problem = read_problem(
        plain, x, args, jac, None, None, bounds, None, None, options, quasi_newton=False
    )
    violation = np.abs(x - problem.x0) / np.maximum(np.abs(x), 1.0)
    if violation[i := violation.argmax()] > _TOLERATED_VIOLATION:
        raise ValueError(
            f"x[{i}] is {x[i]:g}, beyond its bound {problem.x0[i]:g}; a feasible point is needed."
        )
    objective = Objective(problem)
    point = objective.at(problem.x0)
    if not math.isfinite(point.f):
        raise ValueError(f"fun is {point.f} at x; a point with a finite value is needed.")
    return problem, objective, point


def probe_scale(objective: Objective, x: Array) -> Array:
    """Return the size of each variable. A very small one may equally well stand for zero."""
    return np.maximum(objective.scale(x), 1e-4)
