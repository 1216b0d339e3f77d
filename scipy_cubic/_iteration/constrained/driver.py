"""The run of a problem with general constraints."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.convert import NotFiniteError
from ..._linalg.vectors import all_finite, norm
from ..._problem.constraints import read_constraints
from ..._problem.constraints_blocks import has_finite_entries
from ..._problem.problem import Problem
from ..._problem.status import BAD_START, INFEASIBLE, NO_PROGRESS, SUCCESS, Stop
from ..loop import MakeStepper, solve
from ..result import make_result
from ..second_order import SecondOrder
from ..verification import gradient_is_wrong
from .accuracy import is_within_noise
from .curvature import Curvature
from .escape import negative_curvature
from .inner import InnerRuns
from .merit import Lagrangian
from .newton import NewtonSteps, Outcome
from .penalty import Penalty
from .program import Iterate, Program
from .record import Record
from .units import Units

# Empirical counts of rounds.
_SETBACKS_BEFORE_RESTORING, _MAX_RESTORATIONS, _MAX_IDLE_ROUNDS, _MAX_IDLE_ESCAPES = 3, 4, 12, 2
_CHECK = "Test the derivatives with scipy_cubic.diagnostics.check_derivatives."
P = dict(first=0)


def solve_constrained(
    problem: Problem,
    given: Any,
    make_stepper: MakeStepper,
    *,
    has_multipliers: bool = True,
    newton_finish: bool = True,
) -> OptimizeResult:
    """Run the augmented Lagrangian method, or without multipliers the quadratic penalty method.

    If `given` holds no constraint, the inner method runs alone.
    """
    if (constraints := read_constraints(given, problem)) is None:
        return solve(problem, make_stepper)
    program, second_order = Program(problem, constraints), SecondOrder(problem)
    record = Record(program, second_order)
    try:
        with np.errstate(all="ignore"):
            try:
                start = _start(program, record)
                units = Units(program, start)
                curvature = Curvature(program, units, second_order.rng)
                inner = InnerRuns(program, curvature, record, make_stepper)
                penalty = Penalty(program, inner, record, units, has_multipliers)
                rounds = _Rounds(program, record, curvature, penalty, second_order, newton_finish)
                status, message = rounds.run(start)
            except Stop as stop:
                status, message = stop.status, stop.message
            if any(block.differences for block in constraints.blocks):
                message += " A Jacobian was estimated by differences."
            return make_result(problem, second_order, record, status, message)
    finally:
        problem.caller.close()


def _start(program: Program, record: Record) -> Iterate:
    point = program.at(program.problem.x0)
    record.replace(point)
    if program.differentiate(point):
        point = program.with_multipliers(point, point.y)
        record.replace(point)
        record.begin()
        return point
    constraints = program.constraints
    if not math.isfinite(point.f):
        fault = f"fun is {point.f}"
    elif not all_finite(point.c):
        names = constraints.per_row(block.name for block in constraints.blocks)
        fault = f"The value of {names[np.isfinite(point.c).argmin()]} is not finite"
    elif has_finite_entries(point.jacobian):
        fault = f"{'jac' if program.objective.jac else 'The gradient of fun'} is not finite"
    else:
        names = constraints.per_row(block.name for block in constraints.blocks)
        fault = (
            f"The Jacobian of {names[np.isfinite(program.row_sizes(point)).argmin()]} is not finite"
        )
    message = f"{fault} at x0; a start with finite values is needed."
    raise Stop(program.problem.caller, BAD_START, message)


class _Rounds:
    """Each round is an inner run on the merit function, and then an attempt to finish."""

    def __init__(
        self,
        program: Program,
        record: Record,
        curvature: Curvature,
        penalty: Penalty,
        second_order: SecondOrder,
        newton_finish: bool,
    ) -> None:
        self._program, self._record, self._curvature = program, record, curvature
        self._penalty, self._rng, self._newton_finish = penalty, second_order.rng, newton_finish
        self._lowest_error = self._lowest_f = self._saddle_f = math.inf
        self._idle_rounds = self._idle_escapes = self._restorations = 0

    def run(self, start: Iterate) -> tuple[int, str]:
        program, penalty, point = self._program, self._penalty, start
        skip = P["first"]
        while self._idle_rounds < _MAX_IDLE_ROUNDS:
            if penalty.setbacks >= _SETBACKS_BEFORE_RESTORING:
                point = self._restored(point, start)
            if not skip and self._record.has_steps_left:
                point = penalty.advance(point)
            skip = False
            newton = NewtonSteps(
                program, self._curvature, self._record, penalty.units, self._newton_finish
            )
            outcome = newton.run(point)
            if not outcome.is_final:
                self._record.check_limit()
                point = self._better(point, outcome.point)
            elif lower := self._escape(outcome.point):
                point = lower
            else:
                return self._verdict(outcome)
        return self._verdict(Outcome(point))

    def _better(self, point: Iterate, finished: Iterate) -> Iterate:
        """Keep what a failed finish gained, as far as the penalty method still converges."""
        penalty = self._penalty
        error, merit = penalty.units.error(finished), penalty.merit(point)
        if error < min(self._lowest_error, penalty.units.error(point)) / 2:
            penalty.adopt(finished.y)
            point = finished
        elif merit.point(finished).f < merit.point(point).f:
            point = finished
        error = penalty.units.error(point)
        is_lower = point.f < self._lowest_f - 1e-6 * penalty.units.f
        self._idle_rounds = (
            0 if error < self._lowest_error / 2 or is_lower else self._idle_rounds + 1
        )
        self._lowest_error, self._lowest_f = (
            min(self._lowest_error, error),
            min(self._lowest_f, point.f),
        )
        if self._program.is_coarse and (self._idle_rounds > 1 or error < 1e-5):
            return self._program.sharpened(point) or point
        return point

    def _restored(self, point: Iterate, start: Iterate) -> Iterate:
        """Return a feasible point, sought from `point` and then from the start, or end the run."""
        program, ends = self._program, []
        self._restorations += 1
        self._idle_rounds = 0 if self._restorations <= _MAX_RESTORATIONS else _MAX_IDLE_ROUNDS
        for origin in point, start:
            origin = (program.sharpened(origin) if program.is_coarse else None) or origin
            end, status = self._penalty.restore(origin)
            if is_within_noise(program, end, np.abs(program.constraints.excess(end.c))):
                return end
            ends.append((program.violation(end), status, end))
        violation, status, end = min(ends, key=lambda each: each[0])
        self._record.conclude(end)
        found = f"the least violation found is {violation:.3g}"
        if status == SUCCESS:
            message = f"The constraints appear to be infeasible: {found}, and none is less nearby."
            raise Stop(program.problem.caller, INFEASIBLE, message)
        message = (
            f"No further progress is possible: {found}. The constraints may be infeasible, or not "
            f"smooth, or their jac may be wrong. {_CHECK}"
        )
        raise Stop(program.problem.caller, NO_PROGRESS, message)

    def _escape(self, point: Iterate) -> Iterate | None:
        """Return a point beside a saddle point or a maximum that is lower in the merit function."""
        program, penalty = self._program, self._penalty
        self._idle_escapes += point.f >= self._saddle_f - program.objective.noise(point.f)
        if not program.options.check_curvature or self._idle_escapes > _MAX_IDLE_ESCAPES:
            return None
        while True:
            try:
                hessian = self._curvature.at(point, point.y)
                s = negative_curvature(program, point, hessian, self._rng())
                break
            except NotFiniteError as error:
                self._curvature.recover(error)
        if s is None:
            return None
        merit = penalty.merit(point, point.y)
        level = merit.point(point).f
        s *= min(program.options.max_trust_radius / norm(s), 1.0)
        for shrinkings in range(12):
            trial = program.step_from(point, s / 3**shrinkings)
            if merit.point(trial).f < level - merit.noise(level) and program.differentiate(trial):
                self._record.check_limit()
                trial = program.with_multipliers(trial, point.y)
                self._record.add(trial)
                penalty.adopt(point.y)
                self._saddle_f = min(self._saddle_f, point.f)
                self._lowest_error, self._idle_rounds = math.inf, 0
                return trial
        return None

    def _verdict(self, outcome: Outcome) -> tuple[int, str]:
        program, point = self._program, outcome.point
        if outcome.is_final:
            self._record.conclude(point)
        if outcome.reason:
            lagrangian = Lagrangian(program, 1.0, point.y, point)
            if gradient_is_wrong(lagrangian, lagrangian.origin()):
                return NO_PROGRESS, f"The jac of fun or of a constraint is wrong. {_CHECK}"
            return SUCCESS, f"Optimization terminated successfully: {outcome.reason}."
        best = self._record.best
        assert isinstance(best, Iterate)
        reached = (
            f"No further progress is possible: the optimality is {best.optimality:.3g} and the "
            f"violation {program.violation(best):.3g}"
        )
        if outcome.is_final:
            gtol = program.options.gtol
            return NO_PROGRESS, f"{reached}, and rounding errors keep them from gtol={gtol:g}."
        return NO_PROGRESS, (
            f"{reached}. A function may be noisy, not smooth or not finite nearby, the solution "
            f"may have no multipliers, or a jac may be wrong. {_CHECK}"
        )
