"""The objective and the constraints, evaluated together."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg.cholesky import Factorizer
from ..._linalg.vectors import Array, all_finite, largest, norm
from ..._problem.constraints import Constraints
from ..._problem.constraints_blocks import has_finite_entries
from ..._problem.objective import Point
from ..._problem.problem import Problem


class Iterate(Point):
    """A point with the constraints' values `c`, their `jacobian` and multipliers `y`.

    Attributes
    ----------
    residual
        The gradient of the Lagrangian without the entries that a bound holds. Its norm is
        `optimality`.
    """

    jacobian: Any = None
    residual: Array

    def __init__(self, x: Array, f: float, c: Array) -> None:
        super().__init__(x, f)
        self.c, self.y = c, np.zeros(c.size)
        self.is_finite = math.isfinite(f) and all_finite(c)


class Program:
    """Minimize the problem's objective in its box, subject to `constraints`."""

    def __init__(
        self, problem: Problem, constraints: Constraints, rng: Callable[[], np.random.Generator]
    ) -> None:
        self.problem, self.constraints, self.options = problem, constraints, problem.options
        self.objective, self.box = problem.objective, problem.objective.box
        self.n, self.scale = problem.x0.size, problem.objective.scale
        self.factorizer, self.rng = Factorizer(), rng
        sources = [self.objective.differences, *(each.differences for each in constraints.blocks)]
        self.differences: list[Any] = [each for each in sources if each is not None]

    @property
    def precision(self) -> float:
        return max(self.objective.precision, *(each.precision for each in self.constraints.blocks))

    @property
    def gradient_precision(self) -> float:
        return max([self.precision, *(each.precision for each in self.differences)])

    @property
    def is_coarse(self) -> bool:
        """Whether some derivative comes from forward differences."""
        return any(each.scheme == "2-point" for each in self.differences)

    def step_scale(self, x: Array) -> Array:
        """Return how far each variable may well move, of which a value near zero says little."""
        scale = self.scale(x)
        floor = min(largest(scale), 1.0)
        if self.box is not None:
            return np.maximum(scale, np.minimum(floor, self.box.upper - self.box.lower))
        return np.maximum(scale, floor)

    def at(self, x: Array) -> Iterate:
        return Iterate(x, self.objective.at(x).f, self.constraints.values(x))

    def step_from(self, point: Point, s: Array) -> Iterate:
        return self.at(point.x + s if self.box is None else self.box.move(point.x, s))

    def differentiate(self, point: Iterate) -> bool:
        """Give `point` its first derivatives, unless it has them. Return whether all is finite."""
        if point.is_finite and point.jacobian is None:
            point.g, point.has_gradient = self.objective.gradient(point.x, point.f), True
            point.jacobian = self.constraints.jacobian(point.x, point.c)
            point.is_finite = all_finite(point.g) and has_finite_entries(point.jacobian)
        return point.is_finite

    def with_multipliers(self, point: Iterate, y: Array) -> Iterate:
        """Return a copy of a differentiated point, with the multipliers `y`."""
        point = copy.copy(point)
        point.y, point.residual = y, point.g + y @ point.jacobian
        if self.box is not None:
            point.residual = self.box.projected_gradient(point.x, point.residual)
        point.optimality = norm(point.residual)
        return point

    def sharpened(self, point: Iterate) -> Iterate | None:
        """Return `point` with more accurate differences, if there are any to be had."""
        if self.is_coarse:
            for each in self.differences:
                each.scheme = "3-point" if each.scheme == "2-point" else each.scheme
        elif not (self.objective.differences and self.objective.differences.sharpen(point, None)):
            return None
        sharper = Iterate(point.x, point.f, point.c)
        # One value that is not finite must not leave the coarse derivatives in place.
        if not self.differentiate(sharper):
            sharper = Iterate(point.x, point.f, point.c)
        return self.with_multipliers(sharper, point.y) if self.differentiate(sharper) else None

    def violation(self, point: Iterate) -> float:
        return float(np.abs(self.constraints.excess(point.c)).max(initial=0.0))

    def row_sizes(self, point: Iterate) -> Array:
        """Return how much each constraint changes when the variables change by their own sizes."""
        return abs(point.jacobian) @ self.scale(point.x)

    def row_noise(self, point: Iterate) -> Array:
        """Return the change in each constraint's value that rounding alone may explain."""
        precisions = self.constraints.per_row(each.precision for each in self.constraints.blocks)
        return 4 * precisions * (np.abs(point.c) + abs(point.jacobian) @ np.abs(point.x))

    def is_within(self, point: Iterate, distances: Array, tolerance: float) -> bool:
        """Tell whether a relative change of x by `tolerance` explains each row's distance."""
        return bool((distances <= tolerance * self.row_sizes(point) + self.row_noise(point)).all())

    def is_feasible(self, point: Iterate, tolerance: float) -> bool:
        return self.is_within(point, np.abs(self.constraints.excess(point.c)), tolerance)
