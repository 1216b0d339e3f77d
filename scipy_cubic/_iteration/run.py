"""The parts of one run, and its record of the accepted steps."""

import math

import numpy as np

from .._derivatives.errors import Errors
from .._derivatives.hessians import Source
from .._derivatives.merit import Lagrangian
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._derivatives.sampled import ALWAYS_AFFORDABLE
from .._linalg.vectors import Array, Breakdown, dot, largest, norm
from .._problem.problem import Problem
from .judge.case import Accuracy, Case
from .second_order import SecondOrder
from .state import Evidence, State

# The share of the run's gain that the error of an inexact jac may hide in a success.
_NEGLIGIBLE = 1e-5
# Empirical: the values that even the shortest run without `jac` may spend on the Hessian. They pay
# for all of it in a problem with up to 24 variables.
_LEAST_VALUES = 1200
# How far a start is moved off a bound at which a slope is infinite, as in Wächter and Biegler.
_PUSH = 1e-2
# How often a run may turn to wide stencils.
MOST_FILTERINGS = 2


class Run:
    """Minimizes `objective`, subject to the rows of any `program`.

    A run that `is_rough`, as a penalty round is, ends at the first sign of errors in its inputs.
    `filterings` counts how often it may still turn to the steps for jagged functions.
    """

    is_rough = False
    filterings = 0
    _decade = -1
    # The least violation among the points that did not count as feasible.
    _least_infeasible = math.inf

    def __init__(
        self,
        problem: Problem,
        objective: Function,
        second_order: SecondOrder,
        program: Program | None = None,
    ) -> None:
        self.problem = problem
        self.options = problem.options
        self.objective = objective
        self.second_order = second_order
        self.program = program
        self.functions = program or objective
        self.errors = Errors(self.functions)
        self.state = State.at(Point(problem.x0, math.nan), problem.options)
        # For the result: the last step's weight, and the kinds of constrained step so far.
        self.weight = math.nan
        self.kinds: list[str] = []
        self._prices = np.zeros(0)
        self.state.has_jac = self.functions.has_jac
        self.state.extent = largest(problem.x0)
        self._farthest, self._lowest = 1e20 * max(1.0, self.state.extent), -math.inf

    @property
    def source(self) -> Source:
        return self.second_order.source

    @property
    def inner(self) -> Point | None:
        """The last point that was at most a tenth as far from the origin, if there was one."""
        waypoints, decade = self.state.waypoints, decade_of(self.state.extent)
        inner = [each for each in waypoints if each < decade - 1]
        return waypoints[max(inner)] if inner else None

    def begin(self, point: Point) -> None:
        state = self.state
        state.has_differences = bool(self.functions.calibration.differences)
        state.start = state.origin = state.point = state.previous = state.best = point
        state.was_feasible = point.is_feasible
        if self.program is not None:
            self._start_rows, self._prices = self.program.row_sizes(point), np.zeros(point.c.size)
        self.update_noise()

    def begin_at(self, x: Array) -> Point | None:
        """Return a point to step from: `x`, or one inside the bounds if a slope is infinite."""
        functions, box = self.functions, self.objective.box
        point = functions.at(x)
        if not self.state.best.has_gradient:  # A run that cannot start reports this one.
            self.state.point = self.state.best = point
        if functions.differentiate(point):
            return point
        if box is None or not point.has_gradient:
            return None
        s = box.inward(x, _PUSH * self.objective.scale.reach(x))
        if not s.any():
            return None
        point = functions.step_from(point, s * min(1.0, self.state.longest_step / norm(s)))
        return point if functions.differentiate(point) else None

    def case(self, point: Point | None = None, *, is_last_word: bool = False) -> Case:
        """Return what the judge needs to know of `point`, or of the current one."""
        state, errors = self.state, self.errors
        point = point or state.point
        hidden = self._negligible_gain(point.x) if state.jac_error else 0.0
        accuracy = Accuracy(
            state.xtol,
            errors.floor_at(point.x),
            state.gradient_error,
            state.bias,
            hidden,
            math.inf if state.was_feasible else self._least_infeasible / 2,
        )
        return Case(
            self.objective,
            self.program,
            self.second_order,
            self.options,
            state.origin,
            self.inner,
            point,
            accuracy,
            state.longest_step,
            self.problem.objective.fun.calls,
            self.affordable_products(),
            is_last_word,
        )

    def _negligible_gain(self, x: Array) -> float:
        """Return the gain that an inexact jac may hide.

        A start far away makes any gain look small, and a start at the answer none. So the run's
        gain counts only within a range of the function's own variation. That was measured over the
        scale. On a parabola that may be far longer than a variable would ever move, and after a
        run far out it is far longer than the start's size.
        """
        scale, variation = self.objective.scale, self.errors.variation
        moves = np.minimum(scale.reach(x), scale.ceiling(self.state.origin.x))
        least = 1e-3 * variation / max(largest(scale(x) / moves), 1.0) ** 2
        return _NEGLIGIBLE * min(max(self.state.gain, least), variation)

    def affordable_products(self) -> int:
        """Return the products with the Hessian that one check may take: half the run's cost.

        A product costs one call of `jac` or `hessp`, or else a difference gradient of 2n values.
        """
        objective, hessp = self.problem.objective, self.problem.hessp
        if objective.jac is not None:
            return ALWAYS_AFFORDABLE + (objective.jac.calls + (hessp.calls if hessp else 0)) // 2
        return max(max(objective.fun.calls // 2, _LEAST_VALUES) // (2 * self.objective.n), 3)

    def lagrangian(self, point: Point) -> tuple[Function, Point]:
        """Return the function that a minimizer is a stationary point of, and `point` on it."""
        if self.program is None:
            return self.objective, point
        lagrangian = Lagrangian(self.program, 1.0, point.y, point)
        if not (origin := lagrangian.origin()).has_gradient:
            raise Breakdown("The multipliers have overflowed. The constraints may be inconsistent.")
        return lagrangian, origin

    def update_noise(self) -> None:
        """Copy what the verdict needs of the errors to the state."""
        state, objective = self.state, self.objective
        state.jac_error, state.bias = self.errors.jac_error, self.errors.bias
        state.noise, precision = objective.noise(state.point.f), self.functions.precision
        state.least_xtol = precision**0.5 if objective.differences else 4 * precision
        level = objective.sampled.noise.level
        is_rounding = level <= 1e3 * precision * max(abs(state.origin.f), abs(state.point.f))
        state.noise_level = 0.0 if is_rounding and not objective.sampled.noise.is_given else level

    def _better(self, new: Point, old: Point) -> Point:
        """Prefer feasible points, and charge them for what their tolerated violations may buy."""
        if new.is_feasible:
            self._prices = np.maximum(self._prices, 10 * np.abs(new.y))
        if not (new.is_feasible and old.is_feasible):
            return min(new, old, key=lambda each: each.violation * (not each.is_feasible))
        if not (new.violation or old.violation):
            return new if new.f <= old.f else old
        rounding = 100 * self.functions.precision * self._start_rows
        return min(
            new,
            old,
            key=lambda p: p.f + dot(self._prices, np.maximum(p.violations - rounding, 0.0)),
        )

    def move_to(self, point: Point) -> None:
        """Take an accepted step."""
        state = self.state
        old, best, noise = state.point, state.best, self.objective.noise(point.f)
        state.previous, state.point, state.noise = old, point, noise
        state.nit += 1
        state.evidence = Evidence()
        if self.program is None:
            gain = best.f - point.f
            if gain > noise or (gain >= -noise and point.optimality <= best.optimality):
                state.best = point
        else:
            state.best = self._better(point, best)
            if not old.is_feasible:
                self._least_infeasible = min(self._least_infeasible, old.violation)
            state.has_differences = bool(self.functions.calibration.differences)
            # Far from the start, rounding hides any violation.
            state.was_feasible = state.was_feasible or bool(
                (point.violations <= 1e-8 * self._start_rows).all()
            )
        if state.nit == 1:
            self._lowest = -1e30 * max(1.0, abs(old.f), abs(point.f))
        decade, state.extent = decade_of(state.extent), largest(point.x)
        if decade != self._decade:
            state.waypoints = {k: each for k, each in state.waypoints.items() if k < decade}
        state.waypoints[decade], self._decade = old, decade
        state.has_run_away = point.f < self._lowest or state.extent > self._farthest


def decade_of(extent: float) -> int:
    return 0 if extent < 10 else int(math.log10(extent)) if extent < 1e300 else 300
