"""Follows the central path, and restores feasibility where its steps are blocked."""

import math

import numpy as np

from ...._derivatives.lagrangian_hessian import LagrangianHessian
from ...._derivatives.point import Point
from ...._derivatives.program import Program
from ...._linalg.forms import Explicit
from ...._linalg.kkt import KKT
from ...._linalg.vectors import Array, generic_direction, largest, norm
from ...._problem.status import Halt
from ...run import Run
from ...state import Newton
from ..accuracy import FEASIBLE, REACH, is_nearly_stationary, residual_floor
from ..inside import moved_inside
from ..scaling import Scaling
from . import centring, landing
from .barrier import Barrier, Iterate
from .linearization import Linearization
from .search import FilterSearch, Move
from .shift import Shift
from .start import FIRST_MU, PUSH, cold_start, warm_start

# Empirical counts of steps that do not halve the error: before the Hessian is doubted, and before
# the method gives up near a solution or anywhere.
_DOUBT, _NEAR_PATIENCE, _PATIENCE = 12, 15, 200
# Empirical: a restoration begins if this many infeasible steps add up to less than that many whole
# ones, and ends at this share of the violation.
_WINDOW, _WHOLE_STEPS, _RESTORED = 6, 0.6, 1e-6
_MAX_RESTORATIONS, _MAX_ATTEMPTS = 5, 3
# On a singular arc the steps cease to converge. After this many, that multiple of the usual
# residual is accepted.
_SINGULAR_STEPS, _SINGULAR = 3, 100.0
_NEAR = 1e-6


class Interior:
    """Steps from `origin`, whose multipliers are used if it `is_warm`.

    Attributes
    ----------
    is_infeasible
        The steps ended in a restoration.
    is_within_error
        They landed on a point whose residuals are as small as they can be made.
    """

    _here: Linearization
    _shift: Shift
    _lowest_error: float
    _covered: float
    _idle: int
    _blocked_steps: int

    def __init__(
        self,
        run: Run,
        program: Program,
        hessians: LagrangianHessian,
        kkt: KKT,
        scaling: Scaling,
        origin: Point,
        *,
        is_warm: bool,
    ) -> None:
        self._run, self._program, self._hessians, self._kkt = run, program, hessians, kkt
        self._origin, self._is_warm, self.mu = origin, is_warm, FIRST_MU
        self._barrier = self._scaled_at(self._origin, scaling, None)
        self._is_started = self.is_infeasible = self.is_within_error = False
        self._ending: Halt | None = None
        self._move: Move | None = None
        self._restorations, self._goal = 0, 0.0

    @property
    def has_ended(self) -> bool:
        return self._ending is not None

    def advance(self) -> Point | Halt:
        state = self._run.state
        if self._ending:
            return self._ending
        if state.nit >= state.maxiter:
            return Halt.MAXITER
        if not self._is_started and (outcome := self._start()):
            return outcome
        if not self._here.softness:
            self._rescale()
        else:
            self._follow_restoration()
        here = self._here
        self._idle += 1
        if here.error < self._lowest_error / 2:
            self._idle, self._lowest_error = 0, here.error
        if not here.softness:
            if (
                here.error < 10 * _NEAR
                and self._program.is_coarse
                and state.evidence.gradient_error is None
            ):
                return Halt.IDLE
            if point := self._land():
                return point
        if self._idle >= (_NEAR_PATIENCE if here.error < _NEAR else _PATIENCE):
            return self._give_up()
        if self._idle == _DOUBT and not self._hessians.measure(state.point):
            self._run.second_order.verify(state.point)
        if self._blocked_steps >= _WINDOW or (move := self._step()) is None:
            return self._restore()
        self._move, self._here = move, Linearization(self._barrier, move.iterate, here.softness)
        self._shift.accept(here, move, self._here)
        self._blocked_steps, self._covered = self._blocked_steps + 1, self._covered + move.fraction
        if self._covered > _WHOLE_STEPS or here.violation < 1e-7:
            self._blocked_steps, self._covered = 0, 0.0
        return self._shown()

    def resume(self) -> None:
        """Go on with the derivatives as they now are."""
        self._ending, self.is_within_error = None, False
        if self._is_started:
            iterate = self._here.iterate
            point = self._program.renewed(iterate.point) or iterate.point
            self._begin(iterate._replace(point=point), self.mu, self._here.softness)

    def newton_step(self, point: Point) -> Newton:
        """Return the last step, since the next would be shorter."""
        move, program = self._move, self._program
        if not (self._ending and move and move.fraction > 0.9 and self._shift.value < 1e-8):
            return Newton()
        s = move.u * self._barrier.units[: program.n]
        length = largest(s / program.scale.size(point.x))
        if not (length <= self._run.state.xtol and is_nearly_stationary(program, point)):
            return Newton()
        return Newton(length, abs(point.residual @ s) / 2)

    def negative_curvature(self, point: Point, start: Array) -> Array | None:
        if self._move and self._has_inertia and self._shift.value <= landing.FLAT:
            return None
        self._here.load(self._kkt, self._hessians.at(point))
        return landing.negative_curvature(self._here, start)

    def _start(self) -> Point | Halt | None:
        program, origin, longest = self._program, self._origin, self._run.state.longest_step
        if self._is_warm:
            iterate, mu = warm_start(program, self._barrier, origin, longest)
        else:
            iterate, mu = (
                cold_start(program, self._barrier, origin, FIRST_MU, PUSH, longest),
                FIRST_MU,
            )
        if iterate is None:
            return Halt.HANDOVER
        self._begin(iterate, mu)
        return None if iterate.point.x is origin.x else self._shown()

    def _begin(self, iterate: Iterate, mu: float, softness: float = 0.0) -> None:
        self._here, self.mu = Linearization(self._barrier, iterate, softness), mu
        self._search, self._shift = FilterSearch(self._program, self._here), Shift()
        self._is_started, self._move = True, None
        self._lowest_error, self._idle, self._blocked_steps, self._covered = math.inf, 0, 0, 0.0

    def _scaled_at(self, point: Point, scaling: Scaling, sides: Array | None) -> Barrier:
        """Size the objective by its curvature too, since its gradient may all but vanish."""
        reach, hessian = scaling.x, self._hessians.weighted(point, np.zeros(point.c.size), 1.0)
        self._slope = largest(point.g * reach)
        curvature = largest(reach * hessian.dot(reach * generic_direction(reach.size)))
        size = max(self._slope, curvature) or scaling.f
        return Barrier(self._program, point, scaling, size, sides)

    def _rescale(self) -> None:
        """Take new units once x or the objective has outgrown the old ones."""
        old, iterate = self._barrier, self._here.iterate
        point, units = iterate.point, old.units[: old.n]
        slope = largest(point.g * units)
        if largest(point.x / units) > 100 or not 1e-6 * self._slope <= slope <= 100 * old.size:
            new = self._barrier = self._scaled_at(point, Scaling(self._program, point), old.sides)
            self._begin(new.converted(iterate, old), self.mu * old.size / new.size)

    def _step(self) -> Move | None:
        here, point = self._here, self._here.iterate.point
        y = self._barrier.multipliers(here.iterate.y)
        hessian = self._hessians.weighted(point, y, float(not here.softness))
        here.load(self._kkt, hessian)
        self._has_inertia = isinstance(hessian, Explicit)
        for attempt in range(_MAX_ATTEMPTS):
            for shift in self._shift.trials():
                self._program.problem.caller.check_time()
                aim = self._aim(shift, is_retry=attempt > 0) if here.factorize(shift) else None
                if aim and (direction := here.direction(aim[1], here.tolerance)):
                    break
                self._kkt.doubt_inertia(shift / here.weight)
            else:
                return None
            self.mu, longest = aim[0], self._run.state.longest_step
            if move := self._search.along(here, direction, *aim, longest):
                return move
            self._shift.reject()
        return None

    def _aim(self, shift: float, *, is_retry: bool) -> tuple[float, Array | float] | None:
        """Return μ and the products to aim at. Probing needs a model that can be trusted."""
        here, move = self._here, self._move
        if is_retry or not here.iterate.d.size:
            return max(self.mu, here.mean), max(self.mu, here.mean)
        mu = centring.monotone(here, self.mu)
        if shift <= 1e-8 and not (move and move.rejections):
            return centring.probed(here, mu if mu < self.mu else math.inf)
        if move and move.fraction < 0.5 and self._lowest_error > _NEAR:
            # On a non-convex problem, a μ far below the residuals makes the steps crawl.
            mu = max(mu, 0.03 * min(here.infeasibility, 1.0) * min(largest(move.u), 1.0))
        return mu, mu

    def _restore(self) -> Point | Halt:
        here, longest = self._here, self._run.state.longest_step
        if here.softness or here.violation < _NEAR or self._restorations == _MAX_RESTORATIONS:
            return self._give_up()
        self._restorations, self._goal = self._restorations + 1, _RESTORED * norm(here.primal)
        level, point = min(here.violation, 1.0), here.iterate.point
        iterate = cold_start(self._program, self._barrier, point, level / 10, PUSH * level, longest)
        if iterate is None:
            return self._give_up()
        self._begin(iterate, FIRST_MU * level, here.violation)
        return self.advance() if iterate.point.x is point.x else self._shown()

    def _follow_restoration(self) -> None:
        """End it, or keep the violation's size near 1."""
        iterate, softness = self._here.iterate, self._here.softness
        if norm(iterate.y) * softness < self._goal:
            self._begin(iterate._replace(y=0 * iterate.y, z=FIRST_MU / iterate.d), FIRST_MU)
        elif (size := largest(iterate.y)) < 1e-2:
            self._begin(iterate._replace(z=iterate.z / size), self.mu / size, softness * size)

    def _shown(self) -> Point:
        """Return the iterate's point, with the residual that all its multipliers leave."""
        barrier, (point, _, y, d, _) = self._barrier, self._here.iterate
        if self._here.softness:
            return self._program.with_multipliers(point, 0 * y)
        residual = self._here.dual[: barrier.n] * barrier.size / barrier.units[: barrier.n]
        point = self._program.with_multipliers(point, barrier.multipliers(y), residual)
        if d.size:  # Each side has a multiplier, and none is at its limit.
            point.gap = math.inf
        return point

    def _land(self) -> Point | None:
        """Return the point to end at, if the iterate is near enough to it."""
        program, state, here, barrier = self._program, self._run.state, self._here, self._barrier
        looseness = _SINGULAR if self._idle >= _SINGULAR_STEPS else 1.0
        distance, residual = FEASIBLE, looseness * REACH
        if gtol := state.options.gtol:
            distance = max(distance, min(gtol / largest(barrier.units), 1e-4))
            residual = max(residual, min(gtol * barrier.units.min() / barrier.size, 100 * distance))
        if not (
            landing.is_ripe(here, distance, residual)
            and (point := landing.landed(program, here, state.longest_step))
        ):
            return None
        self._ending = Halt.STALLED
        if gtol is not None and state.meets_gtol(point):
            self._ending = Halt.HANDOVER  # Unless the termination test agrees.
            return point
        if program.is_within(point, program.constraints.gap(point.c, point.y), FEASIBLE):
            floor = looseness * residual_floor(program, point)
            self.is_within_error = bool((np.abs(point.residual) <= floor).all())
            if self.is_within_error or self.newton_step(point).length < math.inf:
                self._ending = Halt.STALLED if gtol is None else Halt.HANDOVER
                return moved_inside(program, state, point)
        if here.mean < 1e-30 or (self._idle and not here.mean):
            self._ending = Halt.HANDOVER
            return point
        self._ending = None
        return None

    def _give_up(self) -> Point | Halt:
        here, state = self._here, self._run.state
        self._ending, self.is_infeasible = Halt.HANDOVER, bool(here.softness)
        if here.error < _NEAR and (
            point := landing.landed(self._program, here, state.longest_step)
        ):
            return self._program.with_multipliers(point, point.y * (not here.softness))
        state.revise(self._program.with_multipliers(here.iterate.point, 0 * here.iterate.y))
        return Halt.HANDOVER
