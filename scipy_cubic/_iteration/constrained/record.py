"""The record of a constrained run, its limits and its result."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.vectors import largest
from ..._problem.objective import Point
from ..._problem.status import LIMIT, UNBOUNDED, Stop
from .. import messages
from ..progress import Progress
from ..second_order import SecondOrder
from .program import Iterate, Program

# The relative change of x that may explain a violation, where points are only being ranked.
_NEARLY_FEASIBLE = 1e-8


class Record(Progress):
    """Every accepted step is an iteration, in an inner run or not.

    The `best` point is the lowest feasible one, or else the one with the least violation.
    """

    columns = Progress.columns | {"constr_violation": "18.2e"}

    def __init__(self, program: Program, second_order: SecondOrder) -> None:
        super().__init__(program.problem, second_order)
        self._program, maxiter = program, program.options.maxiter
        self._maxiter = max(3000, 200 * program.n) if maxiter is None else maxiter
        self._start_size = max(1.0, largest(program.problem.x0))

    def begin(self) -> None:
        assert isinstance(self.current, Iterate)
        self._f_scale = max(1.0, abs(self.current.f))
        self._allowed = _NEARLY_FEASIBLE * self._program.row_sizes(self.current)
        self.has_been_feasible = self._is_allowed(self.current)
        super().begin()

    @property
    def has_steps_left(self) -> bool:
        return self.nit < self._maxiter

    def conclude(self, point: Point) -> None:
        """Make `point` the one that the result describes."""
        self.current = self.best = point

    def check_limit(self) -> None:
        if not self.has_steps_left:
            message = messages.iteration_limit(self._maxiter)
            raise Stop(self._program.problem.caller, LIMIT, message)

    def add(self, point: Iterate) -> None:
        self.record(point, self.weight)
        self.has_been_feasible = self.has_been_feasible or self._is_allowed(point)
        has_run_away = largest(point.x) > 1e20 * self._start_size or point.f < -1e30 * self._f_scale
        if has_run_away and self._program.is_feasible(point, _NEARLY_FEASIBLE):
            message = messages.unbounded(" on the feasible set", point.f, largest(point.x))
            raise Stop(self._program.problem.caller, UNBOUNDED, message)

    def is_better(self, point: Point) -> bool:
        return self._rank(point) <= self._rank(self.best)

    def state(self, point: Point) -> OptimizeResult:
        program, constraints, state = self._program, self._program.constraints, super().state(point)
        if not isinstance(point, Iterate):
            point = Iterate(point.x, point.f, np.full(constraints.lower.size, math.nan))
        gradient = held = np.full(program.n, math.nan)
        if hasattr(point, "residual"):
            gradient = point.residual.copy()
            if program.box is not None:
                held = gradient - (point.g + point.y @ point.jacobian)
        v = constraints.split(point.y.copy()) + ([] if program.box is None else [held.copy()])
        blocks = constraints.blocks
        state.update(
            nfactor=program.factorizer.count,
            grad=state.jac.copy(),
            lagrangian_grad=gradient,
            constr=constraints.split(point.c.copy()),
            constr_violation=program.violation(point),
            v=v,
            multipliers=constraints.in_slsqp_order(point.y),
            constr_nfev=[each.fun.calls if each.fun else 0 for each in blocks],
            constr_njev=[each.jacobian_calls for each in blocks],
            constr_nhev=[each.hess.calls if each.hess else 0 for each in blocks],
        )
        return state

    def _is_allowed(self, point: Iterate) -> bool:
        """Tell whether `point` is feasible on the start's scale."""
        return bool((np.abs(self._program.constraints.excess(point.c)) <= self._allowed).all())

    def _rank(self, point: Point) -> tuple[float, float]:
        assert isinstance(point, Iterate)
        is_feasible = self._program.is_feasible(point, _NEARLY_FEASIBLE)
        return 0.0 if is_feasible else self._program.violation(point), point.f
