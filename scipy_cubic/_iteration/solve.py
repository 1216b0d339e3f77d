"""One call of a method: builds the parts of the run, drives it to its end, and reports."""

from contextlib import closing, nullcontext

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.lagrangian_hessian import LagrangianHessian
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._derivatives.sources import objective_source
from .._derivatives.squares import objective_of
from .._problem.problem import Problem
from .._problem.status import SUCCESS, Interruption
from .constrained.choice import Variant
from .driver import Driver
from .log import logger
from .monitor import Monitor
from .plan import MakeStage, make_plan
from .result import make_result
from .run import Run
from .second_order import SecondOrder, seeded
from .start import start
from .verdict import verdict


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
    monitor = Monitor(run, objective)
    adapter = closing(problem.adapter) if problem.adapter else nullcontext()
    with problem.caller, adapter, np.errstate(all="ignore"):
        try:
            start(run)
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
