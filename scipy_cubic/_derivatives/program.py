"""The objective and the constraints, evaluated together."""

import math
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.forms import Transposer
from .._linalg.vectors import Array, all_finite, dot, largest, norm
from .._problem.constraint_blocks import has_finite_entries
from .._problem.kept_rows import ConfinedObjective, KeptRows
from .._problem.problem import Problem
from .calibration import Calibration
from .lines import WALL
from .noise import WIDE, Noise
from .objective import Objective
from .point import Point
from .sampled import DENSE_LIMIT, Sampled

# The relative change of x that may explain a violation, where points are only being ranked.
NEARLY_FEASIBLE = 1e-8
# A violation above this, relative to x, is not worth a measurement of the noise.
NOISIEST = 1e-5
# Empirical: up to this size, a sparse Jacobian costs more in calls than it saves in arithmetic.
_DENSE_ENTRIES = 30_000
# Empirical: on a longer move, relative to x, even a smooth function may rise like a wall.
_NEAR_A_WALL = 0.1
_precision_of = attrgetter("precision")


class Program:
    """Minimize `objective` in its box, subject to the problem's constraints."""

    # The relative noise in the given derivatives, or zero until it has been measured.
    jac_precision = 0.0
    may_keep_rows = True
    # Whether the Jacobians are arrays, which the first one decides.
    has_dense_rows: bool | None = None
    # The last point that was differentiated.
    latest = Point(np.zeros(0), math.inf)

    def __init__(
        self, problem: Problem, objective: Objective, sampled: list[Sampled] | None = None
    ) -> None:
        assert problem.constraints is not None
        self.problem, self.constraints, self.objective = problem, problem.constraints, objective
        self.n, self.box, self.scale = objective.n, objective.box, objective.scale
        self.is_dense, self.kept = self.n <= DENSE_LIMIT, problem.kept
        # A linear row has no errors but those of rounding.
        self.sampled = sampled or [
            Sampled(block, Noise(None if block.fun else 0.0), self.scale, self.box, self.n)
            for block in self.constraints.blocks
        ]
        self._has_given_jac = any(block.jac for block in self.constraints.blocks)
        self.has_jac = objective.has_jac or self._has_given_jac
        self.calibration = Calibration(
            self.scale, [*objective.calibration.functions, *self.sampled]
        )
        self.forces = Transposer()
        self._derivatives = [each.derivative for each in self.sampled if each.derivative]
        self._functions = [each.function for each in self.calibration.functions]

    @property
    def precision(self) -> float:
        return max(map(_precision_of, self._functions))

    @property
    def gradient_precision(self) -> float:
        precision = max(self.precision, self.jac_precision)
        return max([precision, *map(_precision_of, self.calibration.differences)])

    @cached_property
    def is_equality(self) -> Array:
        """Marks the rows, and then any bounds, whose two limits are equal."""
        rows = self.constraints.lower == self.constraints.upper
        return rows if self.box is None else np.concatenate([rows, self.box.is_fixed])

    @property
    def has_linear_rows_only(self) -> bool:
        return not self._has_given_jac and all(each.is_linear for each in self._derivatives)

    def at(self, x: Array) -> Point:
        """Evaluate at `x`, or beside it where it violates a row that is to be kept."""
        if self.kept is None:
            point = self.probe(x)
        elif inside := self.kept.inside(x):
            point = self.probe(inside[0])
        else:
            return self._with_rows(Point(x, math.inf))
        return self.at(x) if self._keep_walled_rows(point) else point

    def _keep_walled_rows(self, trial: Point) -> bool:
        """Stay inside the inequalities that `trial` violates from now on, if f has a wall there.

        Many objectives return NaN or a huge constant where their constraints are violated. A wall
        is a rise far beyond the slope, on a short move from the last point with derivatives.
        """
        last, constraints, objective = self.latest, self.constraints, self.problem.objective
        if not last.has_gradient or trial.f <= last.f + abs(last.f) / 10 or not self.may_keep_rows:
            return False
        s = trial.x - last.x
        is_smooth = trial.f - last.f <= WALL * dot(np.abs(last.g), np.abs(s))
        if is_smooth or largest(s / self.scale.reach(last.x)) > _NEAR_A_WALL:
            return False
        is_crossed = (trial.violations != 0) & (last.violations == 0)
        is_crossed &= constraints.lower < constraints.upper
        parts = list(zip(constraints.blocks, constraints.split(is_crossed), strict=True))
        if not any((is_new & ~block.is_kept).any() for block, is_new in parts):
            return False
        # Halfway there, a smooth function has made a part of the rise, and a wall all or nothing.
        if 1e-2 < (self.objective.at(last.x + s / 2).f - last.f) / (trial.f - last.f) < 0.9:
            return False
        for block, is_new in parts:
            block.is_kept = block.is_kept | is_new
        assert isinstance(objective, ConfinedObjective)
        self.kept = objective.kept = KeptRows(constraints, self.box)
        self.kept.follow(last.x, last.jacobian, self.scale.reach(last.x))
        return True

    def probe(self, x: Array) -> Point:
        """Evaluate at `x` itself, which is not to become an iterate."""
        return self._with_rows(self.objective.at(x))

    def _with_rows(self, point: Point) -> Point:
        point.c = self.constraints.values(point.x)
        point.y = np.zeros(point.c.size)
        point.violations = point.gaps = self.constraints.violations(point.c)
        return point

    def step_from(self, point: Point, s: Array) -> Point:
        return self.at(point.x + s if self.box is None else self.box.move(point.x, s))

    def differentiate(self, point: Point) -> bool:
        """Give `point` its first derivatives, unless it has them. Return whether all is finite."""
        if not point.has_gradient and is_finite(point):
            parts = self.constraints.split(point.c)
            point.blocks = [self.block_jacobian(i, point.x, c) for i, c in enumerate(parts)]
            point.jacobian = self._stacked(point.blocks)
            if self.kept is not None and has_finite_entries(point.jacobian):
                self.kept.follow(point.x, point.jacobian, self.scale.reach(point.x))
            point.g, point.has_gradient = self.objective.gradient(point.x, point), True
            self.latest = point
        return point.has_gradient and all_finite(point.g) and has_finite_entries(point.jacobian)

    def jacobian(self, x: Array) -> Any:
        """Return an array if it is small or full, and otherwise a CSR array."""
        return self._stacked([self.block_jacobian(i, x) for i in range(len(self.sampled))])

    def block_jacobian(self, index: int, x: Array, values: Array | None = None) -> Any:
        block, derivative = self.constraints.blocks[index], self.sampled[index].derivative
        if derivative is not None:
            return derivative.at(x, block.values(x) if values is None else values)
        jacobian = block.jacobian(x)
        if self.box is None or not block.fun or has_finite_entries(jacobian):
            return jacobian
        inside = self.objective.just_inside(x)
        return jacobian if inside is None else block.jacobian(inside)

    def with_multipliers(
        self, point: Point, y: Array, residual: Array | None = None, near: Array | None = None
    ) -> Point:
        """Return a copy of a differentiated point, with the multipliers `y` and its residuals."""
        point = point.copy()
        if residual is None:
            residual = point.g + self.forces(y, point.jacobian)
            if self.box is not None:
                residual = self.box.projected_gradient(point.x, residual, near)
        point.y, point.residual, point.optimality = y, residual, norm(residual)
        if y.size:
            point.gaps = self.constraints.gaps(point.c, y, point.violations)
            point.violation, point.gap = largest(point.violations), largest(point.gaps)
        point.is_feasible = not point.violation or self.is_feasible(point, NEARLY_FEASIBLE)
        return point

    def renewed(self, point: Point) -> Point | None:
        """Return `point` with the derivatives of the present calibration, if they are finite."""
        if not self.calibration.differences:
            # Whether it counts as feasible depends on the rows' noise.
            is_feasible = self.is_feasible(point, NEARLY_FEASIBLE)
            point = point.copy()
            point.is_feasible = is_feasible
            return point
        new = point.undifferentiated()
        return self.with_multipliers(new, point.y) if self.differentiate(new) else None

    def gradient_error(self, point: Point, y: Array | None = None) -> Array:
        """Return the error that differences leave in each entry of the Lagrangian's gradient."""
        error = np.zeros(self.n)
        if not self.calibration.differences:
            return error
        weights = [np.ones(1), *self.constraints.split(point.y if y is None else y)]
        for each, weight in zip(self.calibration.functions, weights, strict=True):
            if each.differences and weight.any():
                error += each.gradient_error(point, weight)
        return error

    def row_sizes(self, point: Point) -> Array:
        """Return how much each constraint changes when the variables change by their own sizes."""
        return point.slopes.dot(self.scale(point.x))

    def row_noise(self, point: Point) -> Array:
        """Return the change in each constraint's value that its errors may explain."""
        bands = [
            each.noise.band(each.size(point), each.function.precision) for each in self.sampled
        ]
        return (bands[0] if len(bands) == 1 else np.concatenate([[], *bands])) / 2

    def row_tolerance(self, point: Point, tolerance: float) -> Array:
        """Return what each row's noise, and a relative change of x by `tolerance`, can explain."""
        return tolerance * self.row_sizes(point) + self.row_noise(point)

    def is_within(self, point: Point, distances: Array, tolerance: float) -> bool:
        is_within = distances <= self.row_tolerance(point, tolerance)
        return np.count_nonzero(is_within) == is_within.size

    def is_within_noise(self, point: Point, distances: Array, tolerance: float) -> bool:
        """Answer as `is_within` does, but first measure the rows' noise if that may decide."""
        if self.is_within(point, distances, NOISIEST) > self.is_within(point, distances, tolerance):
            for each in self.sampled:
                each.measure_noise(point, WIDE)
        return self.is_within(point, distances, tolerance)

    def is_feasible(self, point: Point, tolerance: float) -> bool:
        return self.is_within(point, point.violations, tolerance)

    def _stacked(self, parts: list[Any]) -> Any:
        if self.has_dense_rows is None:
            entries = self.constraints.lower.size * self.n
            stored = sum(
                each.nnz if sparse.issparse(each) else np.count_nonzero(each) for each in parts
            )
            is_small = entries <= _DENSE_ENTRIES or not any(map(sparse.issparse, parts))
            self.has_dense_rows = bool(stored >= entries / 4) or (self.is_dense and is_small)
        if self.has_dense_rows:
            arrays = [each if isinstance(each, np.ndarray) else each.toarray() for each in parts]
            return (
                arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.zeros((0, self.n))])
            )
        rows = [each if sparse.issparse(each) else sparse.csr_array(each) for each in parts]
        rows = rows or [sparse.csr_array((0, self.n))]
        return rows[0] if len(rows) == 1 else sparse.vstack(rows, format="csr")


def is_finite(point: Point) -> bool:
    return math.isfinite(point.f) and all_finite(point.c)
