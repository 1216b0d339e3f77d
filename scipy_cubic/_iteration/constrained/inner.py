"""One run of an unconstrained method on a merit function, within the bounds."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg.convert import NotFiniteError
from ..._linalg.forms import Dense, Hessian, Products, explicit
from ..._linalg.saddle import is_dense_row
from ..._linalg.vectors import Array
from ..._problem.calls import Caller
from ..._problem.hessians import Source
from ..._problem.objective import Point
from ..._problem.problem import Problem
from ..loop import MakeStepper, Run, Stepper, solve
from .curvature import Curvature, total
from .merit import AugmentedLagrangian, MeritPoint
from .program import Iterate, Program
from .record import Record


class _Enough(Exception):
    """Leaves an inner run without its final checks, which only the last point needs."""


class InnerRuns:
    def __init__(self, program: Program, curvature: Curvature, record: Record) -> None:
        self._program, self._curvature, self._record = program, curvature, record
        self._options = options = copy.copy(program.options)
        options.xtol = 0.0
        options.gtol = options.ftol = options.initial_weight = options.workers = None
        options.disp = options.history = options.return_all = False
        options.maxiter = math.inf
        # Products arise here from dense rows, which are to stay apart from the sparse matrix.
        options.discover = False

    def minimize(
        self,
        merit: AugmentedLagrangian,
        steps: MakeStepper,
        start: Iterate,
        is_enough: Callable[[Iterate], bool],
    ) -> tuple[Iterate, int | None]:
        """Return the last point, and the inner method's status if that ended the run."""
        program, record, runs = self._program, self._record, []
        last = program.with_multipliers(start, merit.multipliers(start.c))

        def make_stepper(run: Run) -> Stepper:
            runs.append(run)
            return steps(run)

        def after_step(state: Any) -> None:
            nonlocal last
            point = runs[0].progress.current
            assert isinstance(point, MeritPoint)
            last = program.with_multipliers(point.iterate, merit.multipliers(point.iterate.c))
            merit.follow(last)
            record.add(last)
            if is_enough(last):
                raise _Enough
            record.check_limit()

        record.check_limit()
        source = _MeritHessian(program, self._curvature, merit)
        problem = Problem(start.x, merit, source, self._options, Caller(self._options), after_step)
        try:
            status = solve(problem, make_stepper).status
        except _Enough:
            status = None
        finally:
            program.factorizer.count += sum(run.second_order.planner.factors.count for run in runs)
        return last, status


class _MeritHessian(Source):
    """The Lagrangian's Hessian, which may be an estimate, plus the exact term of the penalty."""

    def __init__(self, program: Program, curvature: Curvature, merit: AugmentedLagrangian) -> None:
        self._program, self._curvature, self._merit = program, curvature, merit
        self.is_estimate, self._must_measure = curvature.has_estimates, False

    def at(self, point: Point) -> Hessian:
        assert isinstance(point, MeritPoint)
        iterate, merit, curvature = point.iterate, self._merit, self._curvature
        while True:
            try:
                if self._must_measure:
                    curvature.measure(iterate)
                lagrangian = curvature.at(iterate, merit.multipliers(iterate.c), merit.share)
                break
            except NotFiniteError as error:
                curvature.recover(error)
        rows = np.flatnonzero(merit.is_penalized(iterate.c))
        terms = _outer_products(iterate.jacobian[rows], merit.weights[rows], lagrangian)
        return total([lagrangian, *terms], self._program.n)

    def observe(self, old: Point, new: Point) -> None:
        assert isinstance(old, MeritPoint) and isinstance(new, MeritPoint)
        self._curvature.observe(old.iterate, new.iterate)
        self.is_estimate, self._must_measure = self._curvature.has_estimates, False

    def sharpen(self) -> bool:
        was_estimate, self.is_estimate, self._must_measure = self.is_estimate, False, True
        return was_estimate

    def retreat(self) -> None:
        self._curvature.recover(NotFiniteError("a product with the Hessian"))


def _outer_products(rows: Any, weights: Array, beside: Hessian) -> list[Hessian]:
    """Return terms that sum to ``rows.T @ diag(weights) @ rows``."""
    if not sparse.issparse(rows):
        return [explicit(rows.T * weights @ rows)]
    is_dense = is_dense_row(rows)
    thin, wide, wide_weights = rows[~is_dense], rows[is_dense], weights[is_dense]
    terms: list[Hessian] = [explicit(thin.T @ sparse.diags_array(weights[~is_dense]) @ thin)]
    if is_dense.any() and isinstance(beside, Dense):
        terms += _outer_products(wide.toarray(), wide_weights, beside)
    elif is_dense.any():
        terms.append(Products(lambda v: wide.T @ (wide_weights * (wide @ v)), rows.shape[1]))
    return terms
