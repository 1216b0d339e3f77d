"""The steps of a constrained run: SQP or interior ones, and penalty rounds where those fail."""

import math

from ..._derivatives.lagrangian_hessian import LagrangianHessian
from ..._derivatives.point import Point
from ..._derivatives.program import is_finite
from ..._linalg.kkt import KKT
from ..._linalg.vectors import norm
from ..._problem.status import LIMIT, UNBOUNDED, Halt
from ..run import MakeStepper, Run, Stepper
from ..state import Evidence, Newton, Saddle, Shape, Slope
from ..steps.control import Radius
from ..steps.regularized import RegularizedSteps
from . import choice
from .accuracy import is_kkt_within_noise
from .augmented_lagrangian import Penalty
from .choice import Variant
from .escape import negative_curvature
from .inner import InnerRun
from .inside import moved_inside
from .interior.steps import Interior
from .restoration import Restoration
from .scaling import Scaling
from .sqp import Sqp

# Empirical counts.
_SETBACKS_BEFORE_RESTORING, _MAX_RESTORATIONS, _MAX_IDLE_ROUNDS, _MAX_INTERIORS = 3, 4, 6, 2


def with_constraints(inner: MakeStepper, variant: Variant | None = None) -> MakeStepper:
    """Return steps that honour general constraints, which are `inner`'s if there are none."""
    return lambda run: (
        inner(run) if run.program is None else ConstrainedSteps(run, inner, variant or Variant())
    )


class ConstrainedSteps(Stepper):
    """Each round is a run of the `inner` steps on a merit function. SQP tries to finish between."""

    def __init__(self, run: Run, inner: MakeStepper, variant: Variant) -> None:
        assert run.program is not None and isinstance(run.source, LagrangianHessian)
        self._run, self._state, self._program, self._hessians = (
            run,
            run.state,
            run.program,
            run.source,
        )
        self._inner, self._variant = inner, variant
        self._penalty = Penalty(run.program, run.state.point, variant.has_multipliers)
        self._hessians.first_size, self.weight = self._penalty.scaling.f, self._penalty.weight
        self._hessians.restart()
        self._units = run.program.scale.units
        self._lowest_error = self._lowest_f = math.inf
        self._idle_rounds = self._restorations = 0
        self._phase: InnerRun | Restoration | Interior | None = None
        self._kkt = KKT(run.second_order.planner.factors)
        self._interiors_left = _MAX_INTERIORS * choice.may_use_interior(run.program, variant)
        self._is_warm = run.options.initial_multipliers is not None
        self._begin_sqp()
        self._has_chosen = False

    def advance(self, point: Point) -> Point | Halt:
        outcome, phase = self._advance(), self._phase
        if isinstance(outcome, Point):
            is_inside = isinstance(phase, Interior)
            self.weight = phase.mu if isinstance(phase, Interior) else self.weight
            rounds = (
                "augmented_lagrangian" if self._variant.has_multipliers else "quadratic_penalty"
            )
            name = "interior_point" if is_inside else "sqp" if phase is None else rounds
            if name not in self._run.kinds and not isinstance(phase, Restoration):
                self._run.kinds.append(name)
        return outcome

    def _advance(self) -> Point | Halt:
        state = self._state
        if not self._has_chosen:
            if self._interiors_left and choice.starts_inside(
                self._program, self._hessians, state.point, self._variant
            ):
                self._begin_interior(state.point)
            self._has_chosen = True
        if state.has_run_away and not (state.was_feasible or isinstance(self._phase, Restoration)):
            # So far out, rounding hides any violation, so feasibility is sought near the start.
            self._begin_restoration(state.start)
        if isinstance(self._phase, Restoration):
            if (outcome := self._phase.advance()) is not Halt.HANDOVER:
                return outcome
            state.was_feasible = True
            self._begin_fallback()
        if isinstance(interior := self._phase, Interior):
            if (outcome := interior.advance()) is not Halt.HANDOVER:
                return outcome
            if interior.is_infeasible:
                self._begin_restoration(
                    state.point, state.best, *[state.start] * self._program.is_dense
                )
                return self._advance()
            self._begin_sqp()
        if isinstance(self._phase, InnerRun) and (found := self._continue_round(self._phase)):
            return found
        return self._sqp.advance(state.point)

    def observe(self, old: Point, new: Point) -> None:
        self._run.second_order.observe(old, new)

    def restart(self, *, is_recalibrated: bool) -> None:
        if isinstance(self._phase, Interior):
            self._phase.resume()
        elif self._program.scale.units is not self._units:
            self._units, self._penalty.scaling = (
                self._program.scale.units,
                Scaling(self._program, self._state.point),
            )
            self._begin_sqp()
        elif self._phase is not None:
            self._begin_sqp()
        self._sqp.restart()

    def sharpen_hessian(self, point: Point) -> bool:
        return self._sqp.sharpen_hessian(point)

    def newton_step(self, point: Point) -> Newton:
        return (self._phase if isinstance(self._phase, Interior) else self._sqp).newton_step(point)

    def is_within_error(self, point: Point) -> bool:
        if isinstance(self._phase, Interior):
            return self._phase.is_within_error
        return is_kkt_within_noise(self._program, point)

    def escape(self, point: Point) -> Point | Saddle:
        """Return a point beside a saddle point or a maximum that is lower in the merit function."""
        program, penalty = self._program, self._penalty
        start = self._run.second_order.rng().standard_normal(program.n)
        if isinstance(self._phase, Interior) and self._phase.has_ended:
            s = self._phase.negative_curvature(point, start)
        else:
            s = negative_curvature(program, self._sqp.model(point), start)
        if s is None:
            return Saddle.NONE
        merit = penalty.merit(point, point.y)
        level = merit.point(point).f
        s *= min(self._state.longest_step / norm(s), 1.0)
        for shrinkings in range(12):
            trial = program.step_from(point, s / 3**shrinkings)
            if merit.point(trial).f < level - merit.noise(level) and program.differentiate(trial):
                self._lowest_error, self._idle_rounds = math.inf, 0
                penalty.adopt(point.y)
                trial = program.with_multipliers(trial, point.y)
                if self._program.is_dense or not self._interiors_left:
                    self._begin_round(trial)
                else:
                    self._begin_interior(trial)
                return trial
        return Saddle.NONE if is_finite(trial) and program.differentiate(trial) else Saddle.BLOCKED

    def fall_back(self, point: Point, shape: Shape | None) -> Stepper | None:
        state, evidence = self._state, self._state.evidence
        if evidence.slope is Slope.CONTRADICTS or evidence.saddle is Saddle.BLOCKED:
            return None
        if isinstance(self._phase, Interior) and not (
            state.start.is_feasible and point.f > state.start.f
        ):
            self._begin_sqp()
            return self
        was_stationary = evidence.slope is not None or evidence.saddle is not None
        if not (was_stationary and state.start.is_feasible and point.f > state.start.f):
            point = self._better(self._sqp.origin, point)
        else:
            # A solution above a feasible start: a heavier penalty keeps the steps below that.
            point, self._idle_rounds = state.best, self._idle_rounds + 4
            self._penalty.forget()
            self._penalty.weight *= 100
            self._interiors_left = 0
        # Without SQP, an idle round is all that has failed.
        if self._idle_rounds >= _MAX_IDLE_ROUNDS * (1 if self._variant.newton_from else 2):
            return None
        self._go_back(point)
        if self._penalty.setbacks >= _SETBACKS_BEFORE_RESTORING:
            self._begin_restoration(state.point, state.best, state.start)
        else:
            self._begin_fallback()
        return self

    def polished(self, point: Point) -> Point:
        has_landed = isinstance(self._phase, Interior) and self._run.options.gtol is None
        return point if has_landed else moved_inside(self._program, self._state, point)

    def _begin_sqp(self) -> None:
        scaling, limit = self._penalty.scaling, self._variant.newton_from
        may_move = limit > 0 and (
            self._idle_rounds > 1
            or self._penalty.is_slow
            or limit == math.inf
            or scaling.error(self._state.point) <= limit
        )
        self._phase, self._sqp = (
            None,
            Sqp(self._run, self._program, self._hessians, self._kkt, scaling, may_move),
        )

    def _begin_fallback(self) -> None:
        if self._interiors_left:
            self._begin_interior(self._state.point)
        else:
            self._begin_round(self._state.point)

    def _begin_interior(self, point: Point) -> None:
        if not self._penalty.scaling.hold_at(point):
            self._penalty.scaling = Scaling(self._program, point)
        self._phase = Interior(
            self._run,
            self._program,
            self._hessians,
            self._kkt,
            self._penalty.scaling,
            point,
            is_warm=self._is_warm,
        )
        self._is_warm, self._interiors_left = False, self._interiors_left - 1

    def _begin_round(self, point: Point) -> None:
        penalty = self._penalty
        if not penalty.scaling.hold_at(point):
            penalty.scaling = Scaling(self._program, point)
        self._phase = InnerRun(
            self._run, self._program, self._hessians, penalty.merit(point), self._inner
        )
        self._round_start, self._round_steps, self.weight = point, 0, penalty.weight

    def _continue_round(self, inner: InnerRun) -> Point | Halt | None:
        """Return the round's next point, or end it."""
        penalty, start, point, status = self._penalty, self._round_start, inner.point, None
        is_over = self._round_steps and penalty.is_solved(point)
        if not (is_over or self._round_steps >= penalty.max_steps):
            if isinstance(outcome := inner.advance(), Point):
                self._round_steps += 1
                return outcome
            if (status := outcome.status) == LIMIT:
                return Halt.MAXITER
        self._state.revise(point)
        self._state.evidence = Evidence()
        if status == UNBOUNDED:
            # Below some weight, the merit function may have no minimizer.
            penalty.raise_weight()
            self._hessians.restart()
            self._go_back(start)
        elif status is None and not is_over:
            penalty.max_steps *= 2
        else:
            penalty.update(point)
        self._begin_sqp()
        return None

    def _begin_restoration(self, *origins: Point) -> None:
        program, penalty, here = self._program, self._penalty, self._state.point
        self._restorations += 1
        self._idle_rounds = 0 if self._restorations <= _MAX_RESTORATIONS else 2 * _MAX_IDLE_ROUNDS
        penalty.forget()

        def begin(origin: Point) -> InnerRun:
            self._go_back(origin)
            if program.calibration.sharpen(self._state.point):
                self._state.revise(program.renewed(self._state.point) or self._state.point)
            # Not the inner method: a saddle point of the violation must not pass for its minimum.
            merit = penalty.infeasibility(self._state.point)
            return InnerRun(
                self._run,
                program,
                self._hessians,
                merit,
                lambda run: RegularizedSteps(run, Radius(run.options)),
            )

        distinct = {id(each.x): each for each in origins or [here]}
        self._phase = Restoration(program, self._state, list(distinct.values()), begin)

    def _go_back(self, point: Point) -> None:
        """Return to an earlier point, unless that would be a longer step than the user allows."""
        if not norm(point.x - self._state.point.x) > self._state.longest_step:
            self._state.revise(point)
            self._state.has_run_away = False

    def _better(self, point: Point, finished: Point) -> Point:
        """Keep what a failed finish gained, as far as the penalty method still converges."""
        penalty, scaling = self._penalty, self._penalty.scaling
        merit = penalty.merit(point)
        if finished.x is point.x or merit.point(finished).f < merit.point(point).f:
            point = finished
        error = scaling.error(point)
        has_gained = error < self._lowest_error / 2 or point.f < self._lowest_f - 1e-6 * scaling.f
        self._idle_rounds = 0 if has_gained else self._idle_rounds + 1
        self._lowest_error, self._lowest_f = (
            min(self._lowest_error, error),
            min(self._lowest_f, point.f),
        )
        return point
