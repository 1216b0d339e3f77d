"""The rounds of a constrained run, and the verdict on it."""

import math
from dataclasses import dataclass

import numpy as np

from ..._linalg.convert import NotFiniteError
from ..._linalg.vectors import norm
from ..._problem.objective import Point
from ..._problem.status import INFEASIBLE, LIMIT, NO_PROGRESS, SUCCESS, UNBOUNDED, Stop
from .. import messages
from ..loop import AUDIT_INTERVAL, MakeStepper
from ..messages import CHECK
from ..verification import gradient_is_wrong
from .accuracy import REACH, is_within_noise
from .curvature import Curvature
from .escape import negative_curvature
from .merit import Lagrangian
from .newton import KktSteps, Outcome
from .penalty import Penalty
from .program import Iterate, Program
from .record import Record
from .units import Units

# Empirical counts.
_SETBACKS_BEFORE_RESTORING, _MAX_RESTORATIONS, _MAX_IDLE_ROUNDS, _MAX_IDLE_ESCAPES = 3, 4, 12, 2
_WRONG_JAC = f"The jac of fun or of a constraint is wrong. {CHECK}"


@dataclass(frozen=True)
class Variant:
    """Which method runs.

    Attributes
    ----------
    has_multipliers
        The merit function is the augmented Lagrangian, and not the quadratic penalty.
    newton_finish, newton_first
        Newton steps are tried after each inner run, and also before the first.
    """

    has_multipliers: bool = True
    newton_finish: bool = True
    newton_first: bool = False


class Rounds:
    """Each round is an inner run on the merit function, and then an attempt to finish."""

    def __init__(
        self, program: Program, record: Record, start: Iterate, steps: MakeStepper, variant: Variant
    ) -> None:
        self._program, self._record, self._start, self._variant = program, record, start, variant
        units = Units(program, start)
        self._curvature = Curvature(program, units)
        self._penalty = Penalty(
            program, self._curvature, steps, record, units, variant.has_multipliers
        )
        self._lowest_error = self._lowest_f = self._saddle_f = math.inf
        self._idle_rounds = self._idle_escapes = self._restorations = 0
        self._is_blocked = False

    def run(self) -> tuple[int, str]:
        try:
            return self._iterate()
        except Stop as stop:
            farthest = self._record.current
            # So far out, rounding hides any violation, so feasibility is sought near the start.
            if stop.status == UNBOUNDED and not self._record.has_been_feasible:
                self._restored(self._start)
                self._record.conclude(farthest)
            is_long = self._record.nit >= AUDIT_INTERVAL and not self._record.has_steps_left
            if stop.status == LIMIT and is_long and self._has_wrong_jac(farthest):
                stop.message += f" {_WRONG_JAC}"
            raise

    def _iterate(self) -> tuple[int, str]:
        point = self._start if self._variant.newton_first else self._penalized(self._start)
        while self._idle_rounds < _MAX_IDLE_ROUNDS:
            outcome = self._finish(point)
            if not outcome.is_final:
                self._record.check_limit()
                point = self._penalized(self._better(point, outcome.point))
            elif lower := self._escape(outcome.point):
                point = self._penalized(lower)
            else:
                return self._verdict(outcome)
        return self._verdict(Outcome(point))

    def _penalized(self, point: Iterate) -> Iterate:
        if self._penalty.setbacks >= _SETBACKS_BEFORE_RESTORING:
            point = self._restored(point, self._record.best, self._start)
        return self._penalty.advance(point) if self._record.has_steps_left else point

    def _finish(self, point: Iterate) -> Outcome:
        units, may_move = self._penalty.units, self._variant.newton_finish
        return KktSteps(self._program, self._curvature, self._record, units, may_move).run(point)

    def _better(self, point: Iterate, finished: Iterate) -> Iterate:
        """Keep what a failed finish gained, as far as the penalty method still converges."""
        program, penalty, units = self._program, self._penalty, self._penalty.units
        merit = penalty.merit(point)
        if units.error(finished) < min(self._lowest_error, units.error(point)) / 2:
            penalty.adopt(finished.y)
            point = finished
        elif merit.point(finished).f < merit.point(point).f:
            point = finished
        error = units.error(point)
        has_gained = error < self._lowest_error / 2 or point.f < self._lowest_f - 1e-6 * units.f
        self._idle_rounds = 0 if has_gained else self._idle_rounds + 1
        self._lowest_error = min(self._lowest_error, error)
        self._lowest_f = min(self._lowest_f, point.f)
        if program.is_coarse and (self._idle_rounds > 1 or error < program.precision ** (1 / 3)):
            return program.sharpened(point) or point
        return point

    def _restored(self, *origins: Point) -> Iterate:
        """Return a feasible point, sought from each origin in turn, or end the run."""
        program, ends = self._program, []
        self._restorations += 1
        self._idle_rounds = 0 if self._restorations <= _MAX_RESTORATIONS else _MAX_IDLE_ROUNDS
        for origin in dict.fromkeys(origins):
            assert isinstance(origin, Iterate)
            origin = (program.sharpened(origin) if program.is_coarse else None) or origin
            end, is_least = self._penalty.restore(origin)
            if is_within_noise(program, end, np.abs(program.constraints.excess(end.c)), REACH):
                return end
            ends.append((program.violation(end), is_least, end))
        violation, is_least, end = min(ends, key=lambda each: each[0])
        self._record.conclude(end)
        found = f"the least violation found is {violation:.3g}"
        if is_least:
            message = f"The constraints appear to be infeasible: {found}, and no step lowers it."
            raise Stop(program.problem.caller, INFEASIBLE, message)
        message = (
            f"{messages.no_progress(found)} The constraints may be infeasible, or not smooth, or "
            f"their jac may be wrong. {CHECK}"
        )
        raise Stop(program.problem.caller, NO_PROGRESS, message)

    def _escape(self, point: Iterate) -> Iterate | None:
        """Return a point beside a saddle point or a maximum that is lower in the merit function."""
        program, penalty = self._program, self._penalty
        self._idle_escapes += point.f >= self._saddle_f - program.objective.noise(point.f)
        if not program.options.check_curvature or self._idle_escapes > _MAX_IDLE_ESCAPES:
            return None
        while True:
            try:
                s = negative_curvature(program, point, self._curvature.at(point, point.y))
                break
            except NotFiniteError as error:
                self._curvature.recover(error)
        if s is None:
            return None
        merit = penalty.merit(point, point.y)
        level = merit.point(point).f
        s *= min(program.options.max_trust_radius / norm(s), 1.0)
        for shrinkings in range(12):
            trial = program.step_from(point, s / 3**shrinkings)
            if merit.point(trial).f < level - merit.noise(level) and program.differentiate(trial):
                self._record.check_limit()
                trial = program.with_multipliers(trial, point.y)
                self._record.add(trial)
                penalty.adopt(point.y)
                self._saddle_f = min(self._saddle_f, point.f)
                self._lowest_error, self._idle_rounds = math.inf, 0
                return trial
        self._is_blocked = not (trial.is_finite and program.differentiate(trial))
        return None

    def _has_wrong_jac(self, point: Point) -> bool:
        assert isinstance(point, Iterate)
        lagrangian = Lagrangian(self._program, 1.0, point.y, point)
        return gradient_is_wrong(lagrangian, lagrangian.origin())

    def _verdict(self, outcome: Outcome) -> tuple[int, str]:
        program, point = self._program, outcome.point
        if outcome.is_final:
            self._record.conclude(point)
        if self._is_blocked:
            return NO_PROGRESS, messages.no_progress("a function is not finite nearby")
        if outcome.reason:
            if self._has_wrong_jac(point):
                return NO_PROGRESS, _WRONG_JAC
            return SUCCESS, messages.success(outcome.reason)
        best = self._record.state(self._record.best)
        reached = (
            f"the optimality is {best.optimality:.3g} and the violation {best.constr_violation:.3g}"
        )
        if outcome.is_final:
            reached += f", and rounding errors keep them from gtol={program.options.gtol:g}"
            return NO_PROGRESS, messages.no_progress(reached)
        return NO_PROGRESS, (
            f"{messages.no_progress(reached)} A function may be noisy, not smooth or not finite "
            f"nearby, the solution may have no multipliers, or a jac may be wrong. {CHECK}"
        )
