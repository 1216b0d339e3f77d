"""The first point of a run, cold or warm, and the first look at the functions there."""

import math

import numpy as np

from .._derivatives.point import Point
from .._derivatives.program import Program
from .._linalg.vectors import all_finite, norm
from .._problem.status import Halt, Interruption
from .remembering import recall, resume
from .run import Run

# A warm start's multipliers are dropped if they leave a residual of this many times the gradient.
_STALE = 10.0


def start(run: Run) -> None:
    problem, program, state, warm = run.problem, run.program, run.state, run.options.warm_start
    is_near = warm is not None and warm.is_near(problem.x0)
    if warm is not None:
        recall(run, warm.memory, is_near=is_near)
    if problem.kept is not None:
        problem.kept.require(problem.x0)
    if (point := run.begin_at(run.objective.nearest(problem.x0))) is None:
        raise Interruption(problem.caller, Halt.BAD_START, _fault(run, state.point))
    state.point = state.best = point
    if warm is not None:
        blocks = program.constraints.blocks if program else []
        warm.require_rows([each.lower.size for each in blocks])
    if program is not None:
        state.revise(point := _with_first_multipliers(run, program, point))
    is_clean = is_near and warm.memory.is_noiseless
    if run.functions.calibration.begin(point, is_clean=is_clean):
        point = run.functions.renewed(point) or point
    run.begin(point)
    run.second_order.follow_calibration()
    if is_near and np.array_equal(warm.x, problem.x0):
        resume(run, warm.memory)


def _with_first_multipliers(run: Run, program: Program, point: Point) -> Point:
    y = program.constraints.read_multipliers(run.options.initial_multipliers)
    point = program.with_multipliers(point, y)
    if run.options.warm_start is None or point.optimality <= _STALE * norm(point.g):
        return point
    run.options.initial_multipliers = None  # So the first steps are chosen as for a cold start.
    return program.with_multipliers(point, 0 * y)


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
