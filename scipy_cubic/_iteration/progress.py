"""The record of a run: its best point, its history, the live table and the callback."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.vectors import Array, norm
from .._problem.objective import Point
from .._problem.problem import Problem
from .second_order import SecondOrder

_COLUMNS = {
    "nit": "6d",
    "fun": "16.8e",
    "optimality": "11.2e",
    "weight": "10.2e",
    "step": "10.2e",
    "nfev": "7d",
    "njev": "7d",
    "nhev": "7d",
    "nfactor": "8d",
}


class Progress:
    """Counts the iterations and keeps what the options ask for.

    Attributes
    ----------
    current, best
        The last accepted point, and the lowest. Within f's noise, the gradient decides.
    """

    columns = _COLUMNS

    def __init__(self, problem: Problem, second_order: SecondOrder) -> None:
        self._problem, self._second_order, options = problem, second_order, problem.options
        self.nit = 0
        self.weight = math.nan
        self.current = self.best = Point(problem.x0, math.nan)
        self.rows: list[dict[str, Any]] = []
        self.points: list[Array] = []
        self._is_watched = options.disp or options.history or options.return_all

    def replace(self, point: Point) -> Point:
        """Take `point` for the current one, without counting an iteration."""
        if self.best is self.current:
            self.best = point
        self.current = point
        return point

    def begin(self) -> None:
        if self._problem.options.disp:
            print("".join(name.rjust(len(format(0, spec))) for name, spec in self.columns.items()))
        if self._is_watched:
            self._add_row(0.0)

    def record(self, point: Point, weight: float) -> None:
        self.nit += 1
        previous, self.current, self.weight = self.current, point, weight
        if self.is_better(point):
            self.best = point
        if self._is_watched:
            self._add_row(norm(point.x - previous.x))
        if self._problem.callback is not None:
            self._problem.callback(self.state(point))

    def is_better(self, point: Point) -> bool:
        gain, noise = self.best.f - point.f, self._problem.objective.noise(point.f)
        return gain > noise or (gain >= -noise and point.optimality <= self.best.optimality)

    def state(self, point: Point) -> OptimizeResult:
        """Return the fields that the callback's argument and the result have in common."""
        objective, hessian = self._problem.objective, self._problem.source.function
        return OptimizeResult(
            x=point.x.copy(),
            fun=point.f,
            jac=point.g.copy() if point.has_gradient else np.full(objective.n, math.nan),
            optimality=point.optimality,
            weight=self.weight,
            constr_violation=0.0,
            nit=self.nit,
            niter=self.nit,
            nfev=objective.fun.calls,
            njev=objective.gradient_calls,
            nhev=hessian.calls if hessian else 0,
            nfactor=self._second_order.planner.factors.count,
        )

    def history(self) -> dict[str, Array]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.columns}

    def _add_row(self, step: float) -> None:
        options, state = self._problem.options, self.state(self.current)
        state.step = step
        if options.return_all:
            self.points.append(state.x)
        if options.history:
            self.rows.append({name: state[name] for name in self.columns})
        if options.disp:
            print(
                "".join(format(state[name], spec) for name, spec in self.columns.items()),
                flush=True,
            )
