"""The start and the end of a run with general constraints."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.vectors import all_finite
from ..._problem.constraints import read_constraints
from ..._problem.problem import Problem
from ..._problem.status import BAD_START, SUCCESS, Stop
from .. import messages
from ..loop import MakeStepper, solve
from ..result import make_result
from ..second_order import SecondOrder
from .inside import moved_inside
from .program import Iterate, Program
from .record import Record
from .rounds import Rounds, Variant

_FEWEST_CALLS = Variant(newton_first=True)


def solve_constrained(
    problem: Problem, given: Any, make_stepper: MakeStepper, variant: Variant = _FEWEST_CALLS
) -> OptimizeResult:
    """Run a penalty method to its end, or the inner method alone if `given` holds no constraint."""
    if (constraints := read_constraints(given, problem)) is None:
        return solve(problem, make_stepper)
    second_order = SecondOrder(problem)
    program = Program(problem, constraints, second_order.rng)
    record = Record(program, second_order)
    with problem.caller, np.errstate(all="ignore"):
        try:
            start = _start(program, record)
            status, message = Rounds(program, record, start, make_stepper, variant).run()
            if status == SUCCESS:
                assert isinstance(record.current, Iterate)
                record.conclude(moved_inside(program, record.current))
        except Stop as stop:
            status, message = stop.status, stop.message
        if any(block.differences for block in constraints.blocks):
            message += " A Jacobian was estimated by differences."
        second_order.planner.path = "constrained"
        return make_result(problem, second_order, record, status, message)


def _start(program: Program, record: Record) -> Iterate:
    point = program.at(program.problem.x0)
    record.replace(point)
    if not program.differentiate(point):
        message = messages.bad_start(_fault(program, point))
        raise Stop(program.problem.caller, BAD_START, message)
    point = program.with_multipliers(point, point.y)
    record.replace(point)
    record.begin()
    return point


def _fault(program: Program, point: Iterate) -> str:
    names = program.constraints.per_row(block.name for block in program.constraints.blocks)
    if not math.isfinite(point.f):
        return f"fun is {point.f}"
    if not all_finite(point.c):
        return f"The value of {names[np.isfinite(point.c).argmin()]} is not finite"
    if not all_finite(point.g):
        return f"{'jac' if program.objective.jac else 'The gradient of fun'} is not finite"
    return f"The Jacobian of {names[np.isfinite(program.row_sizes(point)).argmin()]} is not finite"
