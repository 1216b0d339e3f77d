"""The one outer loop, which every method without general constraints runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Breakdown
from .._problem.objective import Point
from .._problem.problem import Problem
from .._problem.status import BAD_START, LINEAR_ALGEBRA, Stop
from . import messages
from .progress import Progress
from .result import make_result
from .second_order import SecondOrder
from .stopping import Stopping

# Empirical: the iterations between checks that the derivatives are not what slows a run.
AUDIT_INTERVAL = 100


class Run:
    """The parts of one run that every method shares."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.objective, self.options = problem, problem.objective, problem.options
        self.second_order = SecondOrder(problem)
        self.progress = Progress(problem, self.second_order)
        self.stopping = Stopping(problem, self.second_order, self.progress)


class Stepper(ABC):
    """What distinguishes a method: how it gets from one point to the next.

    Attributes
    ----------
    weight
        The method's own parameter, for the history: a weight, a radius or a step length.
    """

    weight = float("nan")

    @abstractmethod
    def advance(self, point: Point) -> Point | None:
        """Return the next point, with a finite gradient, or None if this one is the last.

        Every step is offered to `Stopping.ends_search` before it is tried.
        """

    def escape(self, point: Point) -> Point | None:
        """Return a lower point along negative curvature, if the method looks for one."""
        return None

    def review(self, point: Point, status: int, message: str) -> tuple[int, str]:
        """Return the verdict on the last point, amended by what only the method knows."""
        return status, message

    def restart(self) -> None:
        """Forget what was learnt from steps whose derivatives have since been improved."""
        return


MakeStepper = Callable[[Run], Stepper]


def solve(problem: Problem, make_stepper: MakeStepper) -> OptimizeResult:
    """Run a method to its end."""
    run = Run(problem)
    stepper = make_stepper(run)
    with problem.caller, np.errstate(all="ignore"):
        try:
            status, message = _iterate(run, stepper)
        except Stop as stop:
            if stop.owner is not problem.caller:
                raise
            status, message = stop.status, stop.message
        except Breakdown as error:
            status, message = LINEAR_ALGEBRA, f"A linear algebra error occurred. {error}"
        return make_result(problem, run.second_order, run.progress, status, message)


def _iterate(run: Run, stepper: Stepper) -> tuple[int, str]:
    stopping, second_order, progress = run.stopping, run.second_order, run.progress
    point = _start(run)
    while True:
        try:
            trial = None if stopping.is_done(point) else stepper.advance(point)
            if trial is None and (better := stopping.reconsider(point)):
                point = progress.replace(better)
                stepper.restart()
                continue
            trial = trial or stepper.escape(point) or stopping.overshoot(point)
            if trial is None:
                return stepper.review(point, *stopping.verdict(point))
            second_order.observe(point, trial)
        except NotFiniteError as error:
            second_order.recover(error)
            continue
        progress.record(trial, stepper.weight)
        stopping.record(point, trial)
        point = trial
        if progress.nit % AUDIT_INTERVAL == 0 and (better := stopping.audit(point)):
            point = progress.replace(better)
            stepper.restart()


def _start(run: Run) -> Point:
    objective = run.objective
    point = run.progress.replace(objective.at(objective.nearest(run.problem.x0)))
    if not math.isfinite(point.f):
        fault = f"fun is {point.f}"
    elif not objective.differentiate(point):
        fault = f"{'jac' if objective.jac else 'The difference gradient of fun'} is not finite"
    else:
        run.progress.begin()
        run.stopping.begin(point)
        return point
    raise Stop(run.problem.caller, BAD_START, messages.bad_start(fault))
