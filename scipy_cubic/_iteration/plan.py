"""Which stage follows which. `TRANSITIONS`, at the end of this file, is the whole table.

A stage stops either with a `Halt` of its own, or on a `Finding` of `review`. Without general
constraints and without a Hessian, a run on more than a few variables starts with L-BFGS steps.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .._derivatives.merit import AugmentedLagrangian
from .._derivatives.point import Point
from .._linalg.vectors import norm
from .._problem.status import PAUSES, Halt
from .constrained import choice
from .constrained.choice import Variant
from .constrained.workspace import Workspace
from .inner import InnerRun
from .review import Finding
from .run import Run
from .stages.base import Kind, Stage
from .stages.control import Radius
from .stages.interior.steps import Interior
from .stages.lbfgs import LbfgsSteps
from .stages.nonsmooth import LARGEST_ORDER, NonsmoothSteps
from .stages.penalty import PenaltyRound
from .stages.regularized import RegularizedSteps
from .stages.restoration import Restoration
from .stages.sqp.nonsmooth import NonsmoothSqp
from .stages.sqp.steps import Sqp

MakeStage = Callable[[Run], Stage]

# Empirical counts.
_SETBACKS_BEFORE_RESTORING, _MAX_RESTORATIONS, _MAX_IDLE_ROUNDS, _MAX_INTERIORS = 3, 4, 6, 2


class Plan:
    """The stages of a run without general constraints, which starts with the method's `steps`."""

    def __init__(self, run: Run, steps: MakeStage) -> None:
        self._run = run
        self._steps = steps

    def first(self) -> Stage:
        stage, second_order = self._steps(self._run), self._run.second_order
        if (
            isinstance(stage, RegularizedSteps)
            and second_order.is_plain
            and second_order.source.secants
        ):
            return LbfgsSteps(self._run, stage.control)
        return stage

    def follow(self, stage: Stage, reason: Halt | Finding) -> Stage | None:
        start = TRANSITIONS.get((stage.kind, reason))
        return None if start is None else start(self, stage)

    def second_order(self, last: Stage) -> Stage:
        assert isinstance(last, LbfgsSteps)
        stage = RegularizedSteps(self._run, last.control)
        stage.progress, stage.slowness = last.progress, last.slowness
        return stage

    def nonsmooth(self, last: Stage) -> Stage | None:
        run = self._run
        is_apt = isinstance(last, RegularizedSteps) and run.options.quasi_newton
        self._smooth = last
        return (
            NonsmoothSteps(run, self._for_kinks())
            if is_apt and run.objective.n <= LARGEST_ORDER
            else None
        )

    def smooth_again(self, last: Stage) -> Stage | None:
        if last.origin.x is self._run.state.point.x:
            return None
        self._smooth.restart(is_recalibrated=True)
        self._smooth.origin = self._run.state.point
        return self._smooth

    def _for_kinks(self) -> Point:
        """Return the current point, with the derivatives that suit a function with kinks."""
        functions, point = self._run.functions, self._run.state.point
        has_changed = functions.calibration.return_to_forward_differences()
        return (functions.renewed(point) if has_changed else None) or point


class ConstrainedPlan(Plan):
    """The stages of a run with general constraints. Its penalty rounds take the method's `steps`.

    A round is idle if it neither halves the lowest KKT error nor lowers f. A few idle rounds in a
    row end the run.
    """

    def __init__(self, run: Run, steps: MakeStage, variant: Variant) -> None:
        super().__init__(run, steps)
        self._variant = variant
        self._shared = Workspace(run, variant.has_multipliers)
        self._interiors_left = _MAX_INTERIORS * choice.may_use_interior(
            self._shared.program, variant
        )
        self._shared.program.may_keep_rows = variant.newton_from == math.inf
        self._is_warm = run.options.initial_multipliers is not None
        self._lowest_error = self._lowest_f = math.inf
        self._idle_rounds = self._restorations = 0
        self._has_met_kink = False
        self._origins: list[Point] = []

    def first(self) -> Stage:
        shared, start = self._shared, self._run.state.point
        is_inside = self._interiors_left and choice.starts_inside(
            shared.program, shared.hessians, shared.scaling, start, self._variant
        )
        return self._interior(start) if is_inside else self.sqp(None)

    def sqp(self, last: Stage | None) -> Stage:
        """Start SQP, which always tests its first point for a solution.

        In the penalty methods it may take steps only near a solution, or once the rounds are slow.
        """
        shared, point, limit = self._shared, self._run.state.point, self._variant.newton_from
        if isinstance(last, PenaltyRound) and last.has_diverged:
            point = self._reachable(last.origin)
        may_move = limit > 0 and (
            self._idle_rounds > 1
            or shared.penalty.is_slow
            or limit == math.inf
            or shared.scaling.error(point) <= limit
        )
        # While interior steps have yet to be tried, a costly search for the active rows is left.
        is_untried = self._interiors_left == _MAX_INTERIORS
        return Sqp(shared, point, may_move, choice.MOST_CHANGES if is_untried else None)

    def fallback(self, last: Stage) -> Stage | None:
        """Keep what failed SQP steps gained, and go on by the first of three slower means."""
        penalty, scaling, point = self._shared.penalty, self._shared.scaling, self._run.state.point
        merit = penalty.merit(last.origin)
        if not (point.x is last.origin.x or merit.point(point).f < merit.point(last.origin).f):
            point = last.origin
        error = scaling.error(point)
        has_gained = error < self._lowest_error / 2 or point.f < self._lowest_f - 1e-6 * scaling.f
        self._idle_rounds = 0 if has_gained else self._idle_rounds + 1
        self._lowest_error = min(self._lowest_error, error)
        self._lowest_f = min(self._lowest_f, point.f)
        if not self._has_rounds_left():
            return None
        point, state = self._reachable(point), self._run.state
        if penalty.setbacks >= _SETBACKS_BEFORE_RESTORING:
            return self._restoration(point, state.best, state.start)
        return self._interior(point) if self._interiors_left else self._round(point)

    def nonsmooth_sqp(self, last: Stage) -> Stage | None:
        if self._shared.program.is_dense and self._variant.newton_from and not self._has_met_kink:
            self._has_met_kink = True
            return NonsmoothSqp(self._shared, self._for_kinks())
        return None if self._run.state.halt in PAUSES else self.fallback(last)

    def after_escape(self, last: Stage) -> Stage:
        """SQP steps would lead straight back to the saddle point."""
        point = self._run.state.point
        self._lowest_error, self._idle_rounds = math.inf, 0
        self._shared.penalty.adopt(point.y)
        is_large = self._interiors_left and not self._shared.program.is_dense
        return self._interior(point) if is_large else self._round(point)

    def after_restoration(self, last: Stage) -> Stage:
        state = self._run.state
        state.was_feasible = True
        return self._interior(state.point) if self._interiors_left else self._round(state.point)

    def restoration(self, last: Stage) -> Stage:
        state = self._run.state
        starts = [state.start] if self._shared.program.is_dense else []
        return self._restoration(state.point, state.best, *starts)

    def restoration_from_start(self, last: Stage) -> Stage:
        """Far out, rounding hides any violation, so feasibility is sought near the start."""
        return self._restoration(self._run.state.start)

    def restoration_elsewhere(self, last: Stage | None) -> Stage | None:
        """A least violation is local, so the run's other notable points get their turn."""
        if not self._origins:
            return None
        program, point = self._shared.program, self._reachable(self._origins.pop(0))
        if program.calibration.sharpen(point):
            point = program.renewed(point) or point
        # Not the method's steps: a saddle point of the violation must not pass for its minimum.
        inner = self._inner(
            self._shared.penalty.infeasibility(point),
            lambda run: RegularizedSteps(run, Radius(run.options)),
        )
        return Restoration(self._shared, point, inner, last)

    def _restoration(self, *origins: Point) -> Stage:
        self._restorations += 1
        self._idle_rounds = 0 if self._restorations <= _MAX_RESTORATIONS else 2 * _MAX_IDLE_ROUNDS
        self._shared.penalty.forget()
        self._origins = list({id(each.x): each for each in origins}.values())
        stage = self.restoration_elsewhere(None)
        assert stage is not None
        return stage

    def _interior(self, point: Point) -> Stage:
        self._shared.scaling.keep_near(point)
        self._interiors_left -= 1
        is_warm, self._is_warm = self._is_warm, False
        return Interior(self._shared, point, is_warm=is_warm)

    def _round(self, point: Point) -> Stage:
        shared = self._shared
        shared.scaling.keep_near(point)
        return PenaltyRound(shared, point, self._inner(shared.penalty.merit(point), self._steps))

    def _inner(self, merit: AugmentedLagrangian, steps: MakeStage) -> InnerRun:
        return InnerRun(self._shared, merit, partial(Plan, steps=steps))

    def _has_rounds_left(self) -> bool:
        # Without SQP, an idle round is all that has failed.
        return self._idle_rounds < _MAX_IDLE_ROUNDS * (1 if self._variant.newton_from else 2)

    def _reachable(self, point: Point) -> Point:
        """Return an earlier `point`, unless going back is a longer step than the user allows."""
        state = self._run.state
        return state.point if norm(point.x - state.point.x) > state.longest_step else point


_C = ConstrainedPlan
_MOVING = Kind.SQP, Kind.INTERIOR, Kind.PENALTY
_FAILED = Halt.HANDOVER, Finding.UNEXPLAINED

# Each row has the kinds of stage, why they stopped, and what starts the next stage. That may
# decline, and so does a pair that has no row: the run then ends.
_ROWS: list[tuple[tuple[Kind, ...], tuple[Halt | Finding, ...], Callable[[Any, Stage], Any]]] = [
    ((Kind.LBFGS,), (Halt.FINISHED,), Plan.second_order),
    ((Kind.LBFGS, Kind.SMOOTH), (Finding.KINK,), Plan.nonsmooth),
    ((Kind.NONSMOOTH,), (Finding.UNEXPLAINED,), Plan.smooth_again),
    ((Kind.SQP, Kind.PENALTY), _FAILED, _C.fallback),
    ((Kind.INTERIOR, Kind.NONSMOOTH_SQP), _FAILED, _C.sqp),
    (_MOVING, (Finding.KINK,), _C.nonsmooth_sqp),
    ((Kind.INTERIOR,), (Halt.NO_FEASIBLE_STEP,), _C.restoration),
    ((Kind.PENALTY, Kind.RESTORATION), (Halt.FINISHED,), _C.sqp),
    ((Kind.RESTORATION,), (Halt.FEASIBLE,), _C.after_restoration),
    ((Kind.RESTORATION,), (Halt.LEAST_VIOLATION, Halt.STUCK_INFEASIBLE), _C.restoration_elsewhere),
    ((*_MOVING, Kind.NONSMOOTH_SQP), (Halt.RAN_AWAY,), _C.restoration_from_start),
    ((*_MOVING, Kind.RESTORATION), (Halt.ESCAPED,), _C.after_escape),
]
TRANSITIONS = {
    (kind, reason): start for kinds, reasons, start in _ROWS for kind in kinds for reason in reasons
}
