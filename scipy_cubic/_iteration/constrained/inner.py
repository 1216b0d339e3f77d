"""A run of an unconstrained method on a merit function, one accepted step at a time."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._derivatives.hessians import Source
from ..._derivatives.lagrangian_hessian import LagrangianHessian, outer_products, total
from ..._derivatives.merit import AugmentedLagrangian, MeritPoint
from ..._derivatives.point import Point
from ..._linalg.forms import Dense, Hessian
from ..driver import Driver, StagePlan
from ..run import Run
from ..second_order import SecondOrder
from ..verdict import Stop
from .workspace import Workspace


def run_on(shared: Workspace, merit: AugmentedLagrangian) -> Run:
    """Return a run on `merit`, within the bounds, that stands at its origin."""
    outer = shared.run
    options, state, start = copy.copy(outer.options), outer.state, merit.origin()
    options.xtol, options.maxiter = 0.0, state.maxiter - state.nit
    options.gtol = options.ftol = options.initial_weight = None
    options.initial_trust_radius = None if state.nit else options.initial_trust_radius
    # Products arise here from dense rows, which are to stay apart from the sparse matrix.
    options.discover = False
    problem = replace(outer.problem, x0=start.x, options=options)
    second_order = SecondOrder(problem, merit, _MeritHessian(shared, merit), outer.second_order.rng)
    run = Run(problem, merit, second_order)
    run.is_rough = True
    run.begin(start)
    return run


class InnerRun:
    """Minimizes `merit` within the bounds. `point` is the last, with the merit's multipliers."""

    def __init__(
        self, shared: Workspace, merit: AugmentedLagrangian, make_plan: Callable[[Run], StagePlan]
    ) -> None:
        outer, program = shared.run, shared.program
        self._run = run = run_on(shared, merit)
        start = run.state.point
        assert isinstance(start, MeritPoint)
        self._driver = Driver(run, make_plan(run))
        self._outer, self._program, self.merit = outer, program, merit
        self.point = program.with_multipliers(start.iterate, merit.multipliers(start.iterate.c))

    def advance(self) -> Point | Stop:
        factors = self._run.second_order.planner.factors
        before, outcome = factors.count, self._driver.advance()
        self._outer.second_order.planner.factors.count += factors.count - before
        if not isinstance(outcome, MeritPoint):
            return outcome
        iterate = outcome.iterate
        self.point = self._program.with_multipliers(iterate, self.merit.multipliers(iterate.c))
        self.merit.follow(self.point)
        return self.point


class _MeritHessian(Source):
    """The Lagrangian's Hessian, which may be an estimate, plus the exact term of the penalty."""

    owner = LagrangianHessian.owner

    def __init__(self, shared: Workspace, merit: AugmentedLagrangian) -> None:
        self._shared = shared
        self._hessians = shared.hessians
        self._merit = merit
        self.is_estimate = shared.hessians.has_estimates
        self._must_measure = False

    def at(self, point: Point) -> Hessian:
        assert isinstance(point, MeritPoint)
        iterate, merit = point.iterate, self._merit
        if self._must_measure:
            self._shared.measure_hessians(iterate)
        lagrangian = self._hessians.weighted(iterate, merit.multipliers(iterate.c), merit.share)
        rows = np.flatnonzero(merit.is_penalized(iterate.c))
        terms = outer_products(
            iterate.jacobian[rows], merit.weights[rows], is_dense=isinstance(lagrangian, Dense)
        )
        return total([lagrangian, *terms], merit.n)

    def observe(self, old: Point, new: Point) -> None:
        self.is_estimate, self._must_measure = self._hessians.has_estimates, False

    def sharpen(self) -> bool:
        was_estimate, self.is_estimate, self._must_measure = self.is_estimate, False, True
        return was_estimate

    def without_supplied(self) -> Source:
        self._hessians.without_supplied()
        return self
