"""A point, with what has been evaluated there."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.forms import absolute
from .._linalg.vectors import Array, shallow_copy


class Point:
    """A point with its value. Without general constraints, the defaults of the class stand.

    Attributes
    ----------
    g, residual, optimality
        Once it is differentiated: the gradient, the gradient of the Lagrangian without the entries
        that a bound holds, and the 2-norm of that. `optimality` is NaN until all is finite.
    c, jacobian, y
        The constraints' values, derivatives and multipliers.
    blocks
        The parts of `jacobian`, each in the form in which its constraint gave it.
    violations, gaps
        Each row's distance from its limits, and from where `y` says that it is.
    violation, gap
        The largest of those, once the point has multipliers.
    is_feasible
        Whether a relative change of x by 1e-8 explains each violation.
    residuals, terms
        Those of a sum of squares, and what has been made of them once it is differentiated.
    """

    g: Array
    residual: Array
    blocks: list[Any]
    has_gradient = False
    optimality = math.nan
    c = y = violations = gaps = np.zeros(0)
    jacobian: Any = None
    violation = gap = 0.0
    is_feasible = True
    residuals = c
    terms: Any = None

    def __init__(self, x: Array, f: float) -> None:
        self.x, self.f = x, f

    def __repr__(self) -> str:
        return f"a point with f = {self.f:.10g}"

    def copy(self) -> "Point":
        return shallow_copy(self)

    def undifferentiated(self) -> "Point":
        """Return a point with the same values, and no derivatives."""
        point = Point(self.x, self.f)
        point.c, point.violations, point.residuals = self.c, self.violations, self.residuals
        return point

    @cached_property
    def slopes(self) -> Any:
        """The absolute values of the Jacobian."""
        return absolute(self.jacobian)

    @cached_property
    def row_terms(self) -> Array:
        """The size of the terms that make up each constraint's value."""
        return np.abs(self.c) + self.slopes.dot(np.abs(self.x))
