"""The parts of one run, and its record of the accepted steps."""

import math

from .._derivatives.errors import Errors
from .._derivatives.hessians import Source
from .._derivatives.merit import Lagrangian
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._linalg.vectors import largest
from .._problem.problem import Problem
from .evidence import Evidence
from .second_order import SecondOrder
from .state import State

# A step is long if it moves a variable by this share of its size, and gains next to nothing if it
# gains this share of the whole run's gain.
_LONG, NEXT_TO_NOTHING = 1e-3, 1e-8


class Run:
    """Minimizes `objective`, subject to the rows of any `program`.

    A run that `is_rough`, as a penalty round is, ends at the first sign of errors in its inputs.
    """

    is_rough = False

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
        self.state.has_jac = self.functions.has_jac
        self.state.extent = largest(problem.x0)
        self._farthest, self._lowest = 1e20 * max(1.0, self.state.extent), -math.inf

    @property
    def source(self) -> Source:
        return self.second_order.source

    def begin(self, point: Point) -> None:
        state = self.state
        state.has_differences = bool(self.functions.calibration.differences)
        state.start = state.point = state.previous = state.best = point
        state.was_feasible = point.is_feasible
        if self.program is not None:
            self._start_rows = self.program.row_sizes(point)
        self.update_noise()

    def lagrangian(self, point: Point) -> tuple[Function, Point]:
        """Return the function that a minimizer is a stationary point of, and `point` on it."""
        if self.program is None:
            return self.objective, point
        lagrangian = Lagrangian(self.program, 1.0, point.y, point)
        return lagrangian, lagrangian.origin()

    def update_noise(self) -> None:
        """Copy what the verdict needs of the errors to the state."""
        state, objective = self.state, self.objective
        state.jac_error, state.bias = self.errors.jac_error, self.errors.bias
        state.noise, precision = objective.noise(state.point.f), self.functions.precision
        state.least_xtol = precision**0.5 if objective.differences else 4 * precision
        level = objective.sampled.noise.level
        is_rounding = level <= 1e3 * precision * max(abs(state.start.f), abs(state.point.f))
        state.noise_level = 0.0 if is_rounding and not objective.sampled.noise.is_given else level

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
            state.best = min(
                point, best, key=lambda each: (each.violation * (not each.is_feasible), each.f)
            )
            state.has_differences = bool(self.functions.calibration.differences)
            # Far from the start, rounding hides any violation.
            state.was_feasible = state.was_feasible or bool(
                (point.violations <= 1e-8 * self._start_rows).all()
            )
        if state.nit == 1:
            self._lowest = -1e30 * max(1.0, abs(old.f), abs(point.f))
        state.extent = largest(point.x)
        state.has_run_away = point.f < self._lowest or state.extent > self._farthest
        if point.drift is not None:
            state.drift = point.drift
        if self.options.gtol is None and abs(old.f - point.f) <= NEXT_TO_NOTHING * state.gain:
            s = point.x - old.x
            if largest(s / self.objective.scale.size(point.x)) >= _LONG:
                state.drift = s
