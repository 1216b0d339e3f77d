"""Follows the central path, and restores feasibility where its steps are blocked."""

import math
from typing import NamedTuple

from ...._derivatives.point import Point
from ...._linalg.vectors import largest, norm
from ...._problem.status import Halt
from ...constrained.accuracy import ACCEPTABLE, FEASIBLE, REACH
from ...constrained.inside import moved_inside
from ...constrained.scaling import Scaling
from ...constrained.workspace import Workspace
from ...judge import optimality
from ...progress import Progress
from ..base import HaltAt, Kind, Outcome
from ..constrained import ConstrainedStage
from . import landing
from .barrier import Barrier, Iterate
from .path import NEAR, Path
from .start import PUSH, centred, cold_start, least_squares_start, warm_start


class _Restoring(NamedTuple):
    """When a restoration begins and ends. The values are empirical.

    It begins once the last few steps add up to less than `blocked` whole ones. It ends at this
    `share` of the violation that it began with, or that the last one ended with.
    """

    blocked: float
    share: float


_BRIEFLY = _Restoring(0.6, 0.1)
# Short steps are usual at first in a quadratic program. Far shorter ones are a sign that it is
# infeasible, which only a thorough restoration can show.
_THOROUGHLY = _Restoring(0.06, 1e-6)
# Empirical counts of steps that do not halve the error: before the Hessian is doubted, and before
# the method gives up near a solution or anywhere.
_DOUBT, _NEAR_PATIENCE, _PATIENCE = 12, 15, 200
# A restoration also begins at this mean product: without a feasible point, the multipliers diverge.
_DIVERGING = 1e8
# It has found the least violation once its residuals are below this share of the violation. For
# linear rows, any feasible point is then as many times further away as the variables are large.
_SETTLED = 1e-8
# On a singular arc the steps cease to converge. After this many, an `ACCEPTABLE` gradient will do.
_SINGULAR_STEPS = 3


class Interior(ConstrainedStage):
    """Steps from `origin`, whose multipliers are used if it `is_warm`."""

    kind = Kind.INTERIOR
    label = "interior_point"

    _path: Path
    _is_singular: bool

    def __init__(self, shared: Workspace, origin: Point, *, is_warm: bool) -> None:
        super().__init__(shared, origin)
        self._is_warm = is_warm
        self._is_started = False
        self._restoring = _BRIEFLY
        self._ending: Halt | None = None
        self._first_extent = math.inf
        self._goal = math.inf  # The violation at which a restoration ends.
        # The iterate at which it last halted for finer differences.
        self._tested: object = None

    def _advance(self, point: Point) -> Outcome:
        state = self._run.state
        if self._ending:
            return self._ending
        if state.nit >= state.maxiter:
            return Halt.MAXITER
        if not self._is_started and (outcome := self._start()):
            return outcome
        if self._path.softness:
            self._follow_restoration()
        else:
            self._rescale()
        path, here = self._path, self._path.here
        # Once the gradient is as small as it will get, only the products have to go on falling.
        is_settled = self._is_singular and here.infeasibility < ACCEPTABLE
        self.progress.observe(here.mean if is_settled else here.error)
        self._is_singular |= self.progress.idle >= _SINGULAR_STEPS and here.error < NEAR
        if not path.softness:
            is_near = here.error < max(10 * NEAR, 100 * self._program.gradient_precision)
            if is_near and self._program.is_coarse and self._tested is not point.x:
                self._tested = point.x
                return Halt.SHORT_STEP
            if landed := self._land():
                return landed
        elif here.error < _SETTLED * min(path.softness, 1e-3):
            return self._at_least_violation()
        if self.progress.idle >= (_NEAR_PATIENCE if here.error < NEAR else _PATIENCE):
            return self._give_up()
        if self.progress.idle == _DOUBT and not self._shared.measure_hessians(state.point):
            self._shared.drop_wrong_hessians(state.point)
        if path.coverage < _THOROUGHLY.blocked and self._has_outgrown_its_rows():
            return self._give_up()
        is_blocked = path.coverage < self._restoring.blocked or here.mean > _DIVERGING
        if (is_blocked and here.violation >= NEAR) or not path.step():
            return self._restore()
        return self._shown()

    def observe(self, old: Point, new: Point) -> Halt | None:
        if self._is_started:
            self.weight = self._path.mu
        return super().observe(old, new)

    def restart(self, *, is_recalibrated: bool) -> None:
        """Go on with the derivatives as they now are."""
        super().restart(is_recalibrated=is_recalibrated)
        self._ending = None
        if self._is_started:
            path, iterate = self._path, self._path.here.iterate
            point = self._program.renewed(iterate.point) or iterate.point
            self._follow(path.barrier, iterate._replace(point=point), path.softness)

    def _is_near_a_solution(self) -> bool:
        return True

    def polished(self, point: Point) -> Point:
        return point if self._run.options.gtol is None else super().polished(point)

    def _start(self) -> Point | Halt | None:
        shared, program, origin = self._shared, self._program, self.origin
        longest = self._run.state.longest_step
        may_jump = longest == math.inf and program.kept is None and not self._is_warm
        iterate: Iterate | None
        if may_jump and (found := least_squares_start(shared, origin)):
            barrier, iterate = found
            self._restoring = _THOROUGHLY
        else:
            barrier = Barrier(shared, origin, shared.scaling)
            if self._is_warm:
                iterate = warm_start(program, barrier, origin, longest)
            else:
                iterate = cold_start(program, barrier, origin, 1.0, PUSH, longest)
        if iterate is None:
            return Halt.HANDOVER
        self._is_started = True
        self._first_extent = largest(iterate.point.x)
        self._follow(barrier, iterate)
        return None if iterate.point.x is origin.x else self._shown()

    def _follow(self, barrier: Barrier, iterate: Iterate, softness: float = 0.0) -> None:
        self._path = Path(self._shared, barrier, iterate, softness)
        self.progress = Progress(0.5)
        self._is_singular = False

    def _rescale(self) -> None:
        """Take new units once x or the objective has outgrown the old ones."""
        old, iterate = self._path.barrier, self._path.here.iterate
        if not old.suits(point := iterate.point):
            new = Barrier(self._shared, point, Scaling(self._program, point), old.sides)
            self._follow(new, new.converted(iterate, old))

    def _restore(self) -> Outcome:
        """Turn to the path of the violation alone, unless that is the one that is blocked."""
        path, here = self._path, self._path.here
        if path.softness or here.violation < NEAR:
            return self._give_up()
        self._goal = self._restoring.share * min(norm(here.primal), self._goal)
        point, longest = here.iterate.point, self._run.state.longest_step
        push = PUSH * min(here.violation, 1.0)
        iterate = cold_start(self._program, path.barrier, point, push, push, longest)
        if iterate is None:
            return self._give_up()
        self._follow(path.barrier, iterate, here.violation)
        return self._advance(point) if iterate.point.x is point.x else self._shown()

    def _follow_restoration(self) -> None:
        """End it, or keep the violation's size near 1."""
        path, iterate = self._path, self._path.here.iterate
        if norm(iterate.y) * path.softness < self._goal:
            self._follow(
                path.barrier, iterate._replace(y=0 * iterate.y, z=centred(iterate, 1.0, PUSH))
            )
        elif (size := largest(iterate.y)) < 1e-2:
            self._follow(path.barrier, iterate._replace(z=iterate.z / size), path.softness * size)

    def _at_least_violation(self) -> Outcome:
        """For linear rows it is the least of all. Otherwise the plan has other places searched."""
        program, here = self._program, self._path.here
        if program.has_linear_rows_only and (
            point := landing.landed(program, here, self._run.state.longest_step)
        ):
            excess = point.violations
            if not program.is_within_noise(point, excess, NEAR):
                return HaltAt(Halt.LEAST_VIOLATION, program.with_multipliers(point, 0 * point.y))
        return self._give_up()

    def _has_outgrown_its_rows(self) -> bool:
        """Tell whether x has gone so far along a ray that its rounding errors reach the limits."""
        state = self._run.state
        is_far = state.growth > 1e10 and state.extent > 1e6 * self._first_extent
        return is_far and state.point.is_feasible and state.was_feasible

    def _shown(self) -> Point:
        """Return the iterate's point, with the residual that all its multipliers leave."""
        barrier, here = self._path.barrier, self._path.here
        point, _, y, d, _ = here.iterate
        if here.softness:
            return self._program.with_multipliers(point, 0 * y)
        residual = here.residual * barrier.size / barrier.units[: barrier.n]
        point = self._program.with_multipliers(point, barrier.multipliers(y), residual)
        if d.size:  # Each side has a multiplier, and none is at its limit.
            point.gap = math.inf
        return point

    def _land(self) -> Point | None:
        """Return the point to end at, if the iterate is near enough to it."""
        program, state = self._program, self._run.state
        here, barrier = self._path.here, self._path.barrier
        distance, residual = FEASIBLE, ACCEPTABLE if self._is_singular else REACH
        if gtol := state.options.gtol:
            distance = max(distance, min(gtol / largest(barrier.units), 1e-4))
            residual = max(residual, min(gtol * barrier.units.min() / barrier.size, 100 * distance))
        if not (
            landing.is_ripe(here, distance, residual)
            and (point := landing.landed(program, here, state.longest_step))
        ):
            return None
        case = self._run.case(point, is_last_word=self._is_singular)
        case = optimality.with_multipliers(case, point.y)
        if optimality.first_order_test(case) or self._has_converged(case.point):
            self._ending = Halt.STALLED
            return moved_inside(program, state, case.point)
        if here.mean < 1e-30 or (self.progress.idle and not here.mean):
            self._ending = Halt.FINISHED if self._has_outgrown_its_rows() else Halt.HANDOVER
            return point
        self._ending = None
        return None

    def _has_converged(self, point: Point) -> bool:
        """Tell whether the last step was a whole Newton step below xtol."""
        path, program, move = self._path, self._program, self._path.move
        if not (move and move.fraction > 0.9 and path.shift.value < 1e-8):
            return False
        length = largest(move.u * path.barrier.units[: program.n] / program.scale.size(point.x))
        return length <= self._run.state.xtol and program.is_within(point, point.gaps, FEASIBLE)

    def _give_up(self) -> Outcome:
        here, state = self._path.here, self._run.state
        if self._has_outgrown_its_rows():
            return Halt.FINISHED  # No stage follows, and the verdict is "unbounded".
        self._ending = Halt.NO_FEASIBLE_STEP if here.softness else Halt.HANDOVER
        if here.error < NEAR and (point := landing.landed(self._program, here, state.longest_step)):
            return self._program.with_multipliers(point, point.y * (not here.softness))
        point = self._program.with_multipliers(here.iterate.point, 0 * here.iterate.y)
        return HaltAt(self._ending, point)
