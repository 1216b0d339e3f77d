"""The restoration phase, which follows the central path of the squared violation alone."""

import math

from ...._derivatives.merit import AugmentedLagrangian, Lagrangian
from ...._derivatives.point import Point
from ...._linalg.vectors import largest, norm
from ...._problem.status import Halt
from ... import probes
from ...judge.case import REACH
from ...judge.decision import judge
from ...stage import HaltAt, Kind, Outcome, Stage
from ...state import Slope
from ..inner import run_on
from ..workspace import Workspace
from .barrier import Barrier
from .path import NEAR, Path, PathSteps
from .start import PUSH, centred, cold_start
from .steps import Interior, landed

# It has found the least violation once its residuals are below this share of the violation. For
# linear rows, any feasible point is then as many times further away as the variables are large.
_SETTLED = 1e-8


class Restoration(PathSteps):
    """Lowers the violation to the goal of the `blocked` interior steps, or else to nothing."""

    kind = Kind.RESTORATION

    def __init__(self, shared: Workspace, origin: Point, blocked: Interior | None = None) -> None:
        super().__init__(shared, origin)
        self._blocked, self._last_end = blocked, math.inf
        self._goal = blocked.goal if blocked else REACH
        if blocked and blocked.path:
            self.label, self._barrier = blocked.label, blocked.path.barrier
        else:
            shared.scaling.keep_near(origin)
            self._barrier = Barrier(shared, origin, shared.scaling)

    def resumed(self) -> Stage | None:
        """Return the interior steps that were blocked, if any, set to go on from here."""
        if self._blocked is not None and self.path is not None:
            iterate = self.path.here.iterate
            iterate = iterate._replace(y=0 * iterate.y, z=centred(iterate, 1.0, PUSH))
            self._blocked.follow(self._barrier, iterate)
            self._blocked.origin = self._run.state.point
        return self._blocked

    def _advance(self, point: Point) -> Outcome:
        if self._run.state.nit >= self._run.state.maxiter:
            return Halt.MAXITER
        if (path := self.path) is None:
            return self._start(point)
        iterate = path.here.iterate
        if norm(iterate.y) * path.softness < self._goal:
            return Halt.FEASIBLE
        if (size := largest(iterate.y)) < 1e-2:  # Keep the violation's size near 1.
            iterate = iterate._replace(z=iterate.z / size)
            path = self.follow(path.barrier, iterate, path.softness * size)
        self.progress.observe(path.here.error)
        is_settled = path.here.error < _SETTLED * min(path.softness, 1e-3)
        if is_settled or self._has_lost_patience() or not path.step(self.progress.idle):
            return self._end(path, is_settled)
        return self._shown(path.here.iterate.point)

    def _start(self, point: Point) -> Outcome:
        barrier, longest = self._barrier, self._run.state.longest_step
        blocked = self._blocked.path if self._blocked and point is self.origin else None
        violation = (
            blocked.here.violation
            if blocked
            else largest(point.violations / barrier.units[barrier.n :])
        )
        push = PUSH * min(max(violation, NEAR), 1.0)
        if (iterate := cold_start(self._program, barrier, point, push, push, longest)) is None:
            return Halt.HANDOVER
        self.follow(barrier, iterate, max(violation, NEAR))
        return self._advance(point) if iterate.point.x is point.x else self._shown(iterate.point)

    def _shown(self, point: Point) -> Point:
        return self._program.with_multipliers(point, 0 * point.y)

    def _end(self, path: Path, is_settled: bool) -> Outcome:
        """Say whether the violation is at a local minimum, or go on from a lower point."""
        program, state = self._program, self._run.state
        end = landed(program, path.here, state.longest_step) if path.here.error < NEAR else None
        point = self._shown(end or path.here.iterate.point)
        least, found = (
            norm(each.violations / self._barrier.units[program.n :]) for each in (state.best, point)
        )
        # If the run has been much nearer to feasible, this point shows nothing.
        has_been_nearer = state.was_feasible or least < found / 2
        if has_been_nearer or program.is_within_noise(point, point.violations, REACH):
            return HaltAt(Halt.HANDOVER, point)
        # This spares a large problem the judge, whose challenge also sees through wrong units.
        is_shown = is_settled and program.has_linear_rows_only and not program.is_dense
        if is_shown and not program.is_feasible(point, NEAR):
            return HaltAt(Halt.LEAST_VIOLATION, point)
        if program.calibration.sharpen(point):
            point = program.renewed(point) or point
        weights = self._barrier.units[program.n :] ** -2
        merit = AugmentedLagrangian(program, 0.0, point.y, weights, point)
        run = run_on(self._shared, merit)
        run.second_order.sharpen(start := run.state.point)
        # A small share of the violation is all that a step may still gain.
        run.options.ftol = NEAR * min(start.f, 1.0)
        judgement = judge(run.case(is_last_word=True))
        # With a wrong Jacobian, the steps lead from each lower point back to the same end.
        x = judgement.lower if start.f < (1 - NEAR) * self._last_end else None
        self._last_end = start.f
        if x is not None and (lower := self._run.begin_at(x)):
            self.path = None
            return self._shown(lower)
        rows = Lagrangian(program, 0.0, merit.multipliers(point.c), point)
        is_least = judgement.stationary and not judgement.objection
        if is_least and probes.slope_of(rows, rows.origin(), math.inf) is not Slope.CONTRADICTS:
            return HaltAt(Halt.LEAST_VIOLATION, point)
        return HaltAt(Halt.HANDOVER, point)
