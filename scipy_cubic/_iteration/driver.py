"""The one loop, which every method runs, with or without constraints."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.lagrangian_hessian import LagrangianHessian
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._derivatives.sources import objective_source
from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Breakdown, all_finite
from .._problem.problem import Problem
from .._problem.status import SUCCESS, Halt, Interruption
from . import termination
from .progress import Progress
from .refinement import refine
from .result import make_result
from .run import MakeStepper, Run
from .second_order import SecondOrder, seeded
from .termination import Stop


def solve(problem: Problem, make_stepper: MakeStepper) -> OptimizeResult:
    """Run a method to its end."""
    objective, rng = Objective(problem), seeded(problem.options.rng)
    source = objective_source(problem, objective)
    program = None if problem.constraints is None else Program(problem, objective)
    if program is not None:
        source = LagrangianHessian(program, source, rng)
    run = Run(problem, objective, SecondOrder(problem, objective, source, rng), program)
    progress = Progress(run, objective)
    with problem.caller, np.errstate(all="ignore"):
        try:
            _start(run)
            run.second_order.follow_calibration()
            run.stepper = make_stepper(run)
            progress.begin()
            while isinstance(stop := advance(run), Point):
                progress.record()
            if stop.status == SUCCESS:
                run.state.revise(run.stepper.polished(run.state.point))
        except Interruption as interruption:
            if interruption.owner is not problem.caller:
                raise
            run.state.halt, run.state.detail = interruption.halt, interruption.detail
            decision = termination.check(run.state)
            assert isinstance(decision, Stop)
            stop = decision
        result = make_result(run, objective, progress.weight, stop)
    result.update(progress.kept())
    if problem.options.disp:
        print(result.message)
    return result


def advance(run: Run) -> Point | Stop:
    """Go on until the next step has been accepted, or the run has ended."""
    state = run.state
    while True:
        try:
            outcome: Point | Halt | None
            if (decision := termination.check(state)) is None:
                state.halt = None
                outcome = run.stepper.advance(state.point)
            elif isinstance(decision, Stop):
                return decision
            else:
                outcome = refine(run, decision)
            if isinstance(outcome, Point):
                state.halt = run.stepper.observe(state.point, outcome)
                run.move_to(outcome)
                return outcome
            state.halt = outcome or state.halt
        except NotFiniteError as error:
            if not run.second_order.recover(error):
                state.halt, state.detail = Halt.NOT_FINITE, error.name
        except Breakdown as error:
            state.halt, state.detail = Halt.BREAKDOWN, str(error)


def _start(run: Run) -> None:
    functions, program, state = run.functions, run.program, run.state
    if run.problem.kept is not None:
        run.problem.kept.require(run.problem.x0)
    state.point = state.best = point = functions.at(run.objective.nearest(run.problem.x0))
    if not functions.differentiate(point):
        raise Interruption(run.problem.caller, Halt.BAD_START, _fault(run, point))
    if program is not None:
        y = program.constraints.read_multipliers(run.options.initial_multipliers)
        state.revise(point := program.with_multipliers(point, y))
    if functions.calibration.begin(point):
        point = functions.renewed(point) or point
    run.begin(point)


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
