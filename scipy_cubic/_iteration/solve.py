"""One call of a method: builds the parts of the run, drives it to its end, and reports."""

import math
from contextlib import closing, nullcontext

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.lagrangian_hessian import LagrangianHessian
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._derivatives.sources import objective_source
from .._derivatives.squares import objective_of
from .._linalg.vectors import all_finite, norm
from .._problem.problem import Problem
from .._problem.status import SUCCESS, Halt, Interruption
from .constrained.choice import Variant
from .driver import Driver
from .log import logger
from .monitor import Monitor
from .plan import MakeStage, make_plan
from .remembering import recall, resume
from .result import make_result
from .run import Run
from .second_order import SecondOrder, seeded
from .verdict import verdict

# A warm start's multipliers are dropped if their forces are this many times the gradient.
_STALE = 10.0


def solve(problem: Problem, steps: MakeStage, variant: Variant | None = None) -> OptimizeResult:
    """Run a method to its end.

    Without general constraints it takes the given `steps`. With them, it follows the `variant`,
    and the `steps` minimize the merit functions of any penalty rounds.
    """
    objective, rng = objective_of(problem), seeded(problem.options.rng)
    source = objective_source(problem, objective, rng)
    program = None if problem.constraints is None else Program(problem, objective)
    if program is not None:
        source = LagrangianHessian(program, source, rng)
    run = Run(problem, objective, SecondOrder(problem, objective, source, rng), program)
    if problem.options.warm_start is not None:
        recall(run, problem.options.memory)
    monitor = Monitor(run, objective)
    adapter = closing(problem.adapter) if problem.adapter else nullcontext()
    with problem.caller, adapter, np.errstate(all="ignore"):
        try:
            _start(run)
            driver = Driver(run, make_plan(run, steps, variant or Variant()))
            monitor.begin()
            while isinstance(stop := driver.advance(), Point):
                monitor.record()
            if stop.status == SUCCESS and driver.polish():
                monitor.record()
        except Interruption as interruption:
            if interruption.owner is not problem.caller:
                raise
            run.state.halt, run.state.detail = interruption.halt, interruption.detail
            stop = verdict(run.state)
        if problem.adapter and stop.status == SUCCESS:
            problem.adapter.verify(run.state.point.x)
        logger.debug("status %d: %s", *stop)
        result = make_result(run, objective, run.weight, stop)
    result.update(monitor.kept())
    if problem.options.disp:
        print(result.message)
    return result


def _start(run: Run) -> None:
    functions, program, state = run.functions, run.program, run.state
    if run.problem.kept is not None:
        run.problem.kept.require(run.problem.x0)
    if (point := run.begin_at(run.objective.nearest(run.problem.x0))) is None:
        raise Interruption(run.problem.caller, Halt.BAD_START, _fault(run, state.point))
    state.point = state.best = point
    if (warm := run.options.warm_start) is not None:
        warm.require_rows(
            [each.lower.size for each in program.constraints.blocks] if program else []
        )
    if program is not None:
        y = program.constraints.read_multipliers(run.options.initial_multipliers)
        point = program.with_multipliers(point, y)
        if warm is not None and point.optimality > _STALE * norm(point.g):
            point, run.options.initial_multipliers = program.with_multipliers(point, 0 * y), None
        state.revise(point)
    is_clean = warm is not None and warm.memory.is_noiseless and warm.is_near(point.x)
    if functions.calibration.begin(point, is_brief=run.options.is_quick, is_clean=is_clean):
        point = functions.renewed(point) or point
    run.begin(point)
    run.second_order.follow_calibration()
    if warm is not None and np.array_equal(warm.x, run.problem.x0):
        resume(run, warm.memory)


def _fault(run: Run, point: Point) -> str:
    if not math.isfinite(point.f):
        return f"fun is {point.f}"
    if point.has_gradient and not (run.program and all_finite(point.g)):
        return (
            f"{'jac' if run.objective.has_jac else 'The difference gradient of fun'} is not finite"
        )
    assert run.program is not None
    names = run.program.constraints.per_row(block.name for block in run.program.constraints.blocks)
    if not all_finite(point.c):
        return f"The value of {names[np.isfinite(point.c).argmin()]} is not finite"
    return (
        f"The Jacobian of {names[np.isfinite(run.program.row_sizes(point)).argmin()]} is not finite"
    )
