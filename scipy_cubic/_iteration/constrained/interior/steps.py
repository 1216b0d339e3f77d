"""Follows the central path to its end, or until the limits block its steps."""

import math
from typing import NamedTuple

import numpy as np

from ...._derivatives.point import Point
from ...._derivatives.program import Program
from ...._linalg.vectors import Array, largest, norm
from ...._problem.status import Halt
from ...judge.case import ACCEPTABLE, FEASIBLE, LOCAL, REACH
from ...stage import HaltAt, Kind, Outcome
from ..stage import moved_inside
from ..workspace import Scaling, Workspace
from .barrier import Barrier, Iterate
from .linearization import Linearization
from .path import NEAR, Path, PathSteps
from .start import PUSH, cold_start, least_squares_start, warm_start


def is_ripe(here: Linearization, distance: float, residual: float) -> bool:
    """Tell whether landing would leave at most these errors, to judge by the iterate."""
    if here.violation > distance or here.infeasibility > residual:
        return False
    return not ((here.iterate.d > distance) & (here.iterate.z > residual)).any()


def landed(program: Program, here: Linearization, longest: float) -> Point | None:
    """Return the point on its active bounds, with no multiplier for an inactive row."""
    barrier, iterate, n = here.barrier, here.iterate, program.n
    # A row's distance must end a hundred times nearer to zero than the gradient.
    is_active, point, w = 100 * iterate.d < iterate.z, iterate.point, iterate.w
    w[barrier.index[is_active]] = barrier.limit[is_active]
    sides = barrier.gathered(barrier.sign * is_active)[n:]
    y = np.where((sides * iterate.y < 0) | ~barrier.is_free[n:], iterate.y, 0.0)
    # Variables that an equality pins to a bound have no side, and may be a rounding error off.
    for limit in barrier.lower, barrier.upper:
        w = np.where(np.abs(w - limit) <= FEASIBLE / 100 * barrier.units, limit, w)
    x, y, move = w[:n].copy(), barrier.multipliers(y), w[:n] - point.x
    if norm(move) > longest:
        return None
    # The slope of x log(x) can turn round on the last tiny move to the bound. The minimizer then
    # lies within that move, so the variable stays where it was, and counts as held by the bound.
    end = _at(program, point, x, y)
    stays = (move != 0) & (np.abs(move) <= FEASIBLE * barrier.units[:n])
    if end is not None:
        stays &= end.residual * np.sign(move) > LOCAL * largest(point.g)
    return _at(program, point, np.where(stays, point.x, x), y) if stays.any() else end


def _at(program: Program, known: Point, x: Array, y: Array) -> Point | None:
    point = known if np.array_equal(x, known.x) else program.at(x)
    return program.with_multipliers(point, y) if program.differentiate(point) else None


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
# A restoration also begins at this mean product: without a feasible point, the multipliers diverge.
_DIVERGING = 1e8
# On a singular arc the steps cease to converge. After this many, an `ACCEPTABLE` gradient will do.
_SINGULAR_STEPS = 3


class Interior(PathSteps):
    """Steps from `origin`, whose multipliers are used if it `is_warm`.

    Attributes
    ----------
    goal
        The violation that a restoration is to reach, once the steps are blocked.
    """

    kind = Kind.INTERIOR
    label = "interior_point"

    def __init__(self, shared: Workspace, origin: Point, *, is_warm: bool) -> None:
        super().__init__(shared, origin)
        shared.scaling.keep_near(origin)
        self._is_warm = is_warm
        self._restoring = _BRIEFLY
        self._first_extent = self.goal = math.inf
        self._is_singular = False
        # The halt that follows the step onto the limits.
        self._ending: Halt | None = None

    def follow(self, barrier: Barrier, iterate: Iterate, softness: float = 0.0) -> Path:
        self._is_singular, self._ending = False, None
        return super().follow(barrier, iterate)

    def polished(self, point: Point) -> Point:
        return point if self._run.options.gtol is None else super().polished(point)

    def _is_near_a_solution(self) -> bool:
        return True

    def _advance(self, point: Point) -> Outcome:
        if self._ending:
            return self._ending
        if self._run.state.nit >= self._run.state.maxiter:
            return Halt.MAXITER
        if self.path is None:
            return self._start(point)
        path = self._rescaled(self.path)
        here = path.here
        # Once the gradient is as small as it will get, only the products have to go on falling.
        is_settled = self._is_singular and here.infeasibility < ACCEPTABLE
        self.progress.observe(here.mean if is_settled else here.error)
        self._is_singular |= self.progress.idle >= _SINGULAR_STEPS and here.error < NEAR
        if self._wants_finer_differences(point, here.error / 10):
            return Halt.SHORT_STEP
        if landed := self._land(path):
            return landed
        if self._has_lost_patience():
            return self._give_up(path)
        is_blocked = path.coverage < self._restoring.blocked or here.mean > _DIVERGING
        if not (is_blocked and here.violation >= NEAR) and path.step(self.progress.idle):
            return self._shown(path)
        if here.violation < NEAR:
            return self._give_up(path)
        self.goal = self._restoring.share * min(norm(here.primal), self.goal)
        return Halt.BLOCKED

    def _start(self, point: Point) -> Outcome:
        shared, program, longest = self._shared, self._program, self._run.state.longest_step
        may_jump = longest == math.inf and program.kept is None and not self._is_warm
        iterate: Iterate | None
        if may_jump and (found := least_squares_start(shared, point)):
            barrier, iterate = found
            self._restoring = _THOROUGHLY
        else:
            barrier = Barrier(shared, point, shared.scaling)
            if self._is_warm:
                iterate = warm_start(program, barrier, point, longest)
            else:
                iterate = cold_start(program, barrier, point, 1.0, PUSH, longest)
        if iterate is None:
            return Halt.HANDOVER
        self._first_extent = largest(iterate.point.x)
        path = self.follow(barrier, iterate)
        return self._advance(point) if iterate.point.x is point.x else self._shown(path)

    def _rescaled(self, path: Path) -> Path:
        """Take new units once x or the objective has outgrown the old ones."""
        old, iterate = path.barrier, path.here.iterate
        if old.suits(point := iterate.point):
            return path
        new = Barrier(self._shared, point, Scaling(self._program, point), old.sides)
        return self.follow(new, new.converted(iterate, old))

    def _handover(self) -> Halt:
        """No stage follows steps that have gone so far along a ray that rounding stops them."""
        state = self._run.state
        has_run_out = state.is_far_out and state.extent > 1e6 * self._first_extent
        return Halt.FINISHED if has_run_out else Halt.HANDOVER

    def _shown(self, path: Path) -> Point:
        """Return the iterate's point, with the residual that all its multipliers leave."""
        barrier, (point, _, y, d, _) = path.barrier, path.here.iterate
        residual = path.here.residual * barrier.size / barrier.units[: barrier.n]
        point = self._program.with_multipliers(point, barrier.multipliers(y), residual)
        if d.size:  # Each side has a multiplier, and none is at its limit.
            point.gap = math.inf
        return point

    def _land(self, path: Path) -> Point | None:
        """Return the point on the active limits, if it is one for the judge."""
        state, barrier, move = self._run.state, path.barrier, path.move
        distance, residual = (REACH, ACCEPTABLE) if self._is_singular else (FEASIBLE, REACH)
        if gtol := state.options.gtol:
            distance = max(distance, min(gtol / largest(barrier.units), 1e-4))
            residual = max(residual, min(gtol * barrier.units.min() / barrier.size, 100 * distance))
        # Landing costs a gradient, so it waits until it has a chance.
        if not is_ripe(path.here, distance, residual):
            return None
        if (point := landed(self._program, path.here, state.longest_step)) is None:
            return None
        # A whole step without a shift stands for the Newton step, since the next would be shorter.
        is_newton = move and move.fraction > 0.9 and path.shift.value < 1e-8
        # A row that is still short of its limit may exert so little force that it is not needed.
        is_reached = point.gaps <= self._program.row_tolerance(point, distance) + (gtol or 0.0)
        is_newton = is_newton and bool(is_reached.all())
        step = move.u * barrier.units[: barrier.n] if move and is_newton else None
        y = point.y * is_reached
        candidate = self._candidate(point, y, step, is_last_word=self._is_singular)
        # Far below the products that landing needs, a lower barrier only spoils the factors.
        floor = REACH * ACCEPTABLE / 100 if self._is_singular else 1e-30
        if candidate is None and path.here.mean > floor:
            return None
        self._ending = Halt.STALLED if candidate else self._handover()
        return moved_inside(self._program, state, candidate or point)

    def _give_up(self, path: Path) -> Outcome:
        here, program = path.here, self._program
        if not self._run.state.was_feasible and self.goal > REACH:
            self.goal = REACH
            return Halt.BLOCKED
        if here.error < NEAR and (point := landed(program, here, self._run.state.longest_step)):
            self._ending = self._handover()
            return point
        return HaltAt(
            self._handover(), program.with_multipliers(here.iterate.point, 0 * here.iterate.y)
        )
