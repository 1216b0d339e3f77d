"""Steps along the central path of one problem, in one set of units."""

import math
from collections import deque

from ...._derivatives.point import Point
from ...._linalg.vectors import EPS, largest
from ...._problem.status import Halt
from ...judge.case import DEVIATIONS, FEASIBLE, REACH
from ...log import logger
from ...progress import Progress
from ..stage import ConstrainedStage, tilt
from ..workspace import Workspace
from . import centring
from .barrier import Barrier, Iterate
from .centring import Aim
from .linearization import Linearization
from .search import FilterSearch, Move
from .shift import Shift

_MAX_ATTEMPTS = 3
# Empirical: with a shift above the first, the multipliers may grow by the second in one step.
_LARGE_SHIFT, _MOST_GROWTH = 1e-3, 3.0
# Growth beyond this comes from curved rows whose gradients are nearly dependent at this point.
_LEAP = 1e3
# Empirical: this many steps show whether the limits block the path.
_WINDOW = 6
# An iterate with scaled residuals below this is near a solution.
NEAR = 1e-6
# Empirical counts of steps that do not halve the error: before the Hessian is doubted, and before
# the method gives up near a solution or anywhere.
_DOUBT, _NEAR_PATIENCE, _PATIENCE = 12, 15, 200


class Path:
    """The path of the program itself or, given a `softness`, that of its squared violation.

    Attributes
    ----------
    here
        The present iterate, with its residuals.
    move
        The step that led to it, if any.
    """

    def __init__(
        self, shared: Workspace, barrier: Barrier, iterate: Iterate, softness: float = 0.0
    ) -> None:
        self._shared = shared
        self.barrier = barrier
        self.softness = softness
        self.here = self._linearized(iterate)
        self.mu = self.here.mean
        self.move: Move | None = None
        self.shift = Shift()
        self._has_curved_rows = not shared.scaling.has_linear_rows
        self._search = FilterSearch(shared.program, self.here, self._has_curved_rows)
        self._fractions: deque[float] = deque(maxlen=_WINDOW)

    @property
    def coverage(self) -> float:
        """The sum of the last few steps' fractions, which is small if the limits block the path."""
        return sum(self._fractions) if len(self._fractions) == _WINDOW else math.inf

    def step(self, idle: int) -> bool:
        """Move on after so many `idle` steps, and return whether that was possible."""
        shared, here, n = self._shared, self.here, self.barrier.n
        if idle >= _DOUBT and self.shift.value:
            here.gradient[:n] += tilt(here.dual[:n]) * self.barrier.is_free[:n]
        y = self.barrier.multipliers(here.iterate.y)
        hessian = shared.hessians.weighted(here.iterate.point, y, float(not self.softness))
        here.load(shared.kkt, hessian)
        for attempt in range(_MAX_ATTEMPTS):
            if (aim := self._aim(is_retry=attempt > 0)) is None:
                break
            self.mu = aim.mu
            if move := self._search.along(here, self._tamed(aim), shared.run.state.longest_step):
                self._accept(move)
                return True
            self.shift.reject()
        return False

    def _aim(self, *, is_retry: bool) -> Aim | None:
        """Raise the shift until the model is convex, and return that model's direction."""
        shared, here = self._shared, self.here
        for shift in self.shift.trials():
            shared.program.problem.caller.check_time()
            is_convex = here.factorize(shift)
            if not is_convex and shared.kkt.doubt_inertia(shift):
                is_convex = here.factorize(shift)
            if not is_convex:
                continue
            # A corrected direction need not lower the barrier function, so a retry is plain.
            if is_retry or not here.iterate.d.size:
                aim = centring.central(here, max(self.mu, here.mean))
            else:
                aim = centring.predictor_corrector(here, self._least_mu(shift))
            if aim:
                return aim
        return None

    def _tamed(self, aim: Aim) -> Aim:
        """Keep the multipliers from feeding on the shift.

        They must pay for the shift along the step to the rows. Their growth then raises the
        Hessian, and that the shift. Those of a step that leaves the rows' values alone do not.
        """
        here, y = self.here, self.here.iterate.y
        growth = largest(y + aim.direction.y) / max(1.0, largest(y))
        is_fed = self.shift.value > _LARGE_SHIFT and growth > _MOST_GROWTH
        if self.softness or not (is_fed or (self._has_curved_rows and growth > _LEAP)):
            return aim
        still = here.direction(aim.mu, aim.products, here.tolerance, 0 * here.primal)
        return aim._replace(direction=aim.direction._replace(y=still.y)) if still else aim

    def _least_mu(self, shift: float) -> float:
        """Keep μ from falling far below what a step could gain. The factors are empirical."""
        here, move = self.here, self.move
        is_long = move is not None and largest(move.u) > 1e-3
        is_unfinished = here.violation > FEASIBLE and here.infeasibility > 10 * REACH
        if self._has_curved_rows and is_long and is_unfinished and here.error < 10 * NEAR:
            # On a singular arc, the barrier's curvature is all that shortens the steps.
            return min(3e-6 * here.infeasibility, here.mean)
        # The steps of a non-convex problem would crawl along the limits, so there μ may rise again.
        if not (move and move.fraction < 0.5 and shift > 1e-8 and here.error > NEAR):
            return 0.0
        gain = min(here.infeasibility, 1.0) * min(largest(move.u), 1.0)
        return min(0.03 * gain, 10 * here.mean)

    def _accept(self, move: Move) -> None:
        old = self.here
        self.move = move
        self.here = new = self._linearized(move.iterate)
        logger.debug(
            "    residuals %.0e and %.0e, mean product %.0e, after a fraction %.2g with shift %.0e",
            *(new.violation, new.infeasibility, new.mean, move.fraction, self.shift.value),
        )
        self.shift.accept(old, move, new)
        if self._has_curved_rows:
            self.shift.settle(old, move, new)
        self._fractions.append(move.fraction)

    def _linearized(self, iterate: Iterate) -> Linearization:
        """Tell it the errors of the inputs, if they are more than rounding."""
        program, run, point = self._shared.program, self._shared.run, iterate.point
        if self.softness or (program.gradient_precision == EPS and not run.state.jac_error):
            return Linearization(self.barrier, iterate, self.softness)
        gradient = run.errors.of_jac(point.x)
        if not program.calibration.is_coarse:
            y = self.barrier.multipliers(iterate.y)
            gradient = gradient + DEVIATIONS * program.gradient_error(point, y)
        return Linearization(self.barrier, iterate, 0.0, (gradient, program.row_noise(point)))


class PathSteps(ConstrainedStage):
    path: Path | None = None

    def observe(self, old: Point, new: Point) -> Halt | None:
        if self.path:
            self.weight = self.path.mu
        return super().observe(old, new)

    def restart(self, *, is_recalibrated: bool) -> None:
        """Go on with the derivatives as they now are."""
        super().restart(is_recalibrated=is_recalibrated)
        if path := self.path:
            iterate = path.here.iterate
            point = self._program.renewed(iterate.point) or iterate.point
            self.follow(path.barrier, iterate._replace(point=point), path.softness)

    def follow(self, barrier: Barrier, iterate: Iterate, softness: float = 0.0) -> Path:
        self.path = Path(self._shared, barrier, iterate, softness)
        self.progress = Progress(0.5)
        return self.path

    def _has_lost_patience(self) -> bool:
        """Tell whether to give up. Before that, idle steps get a better Hessian."""
        idle, point = self.progress.idle, self._run.state.point
        if idle == _DOUBT and not self._shared.measure_hessians(point):
            self._shared.drop_wrong_hessians(point)
        return idle >= (_NEAR_PATIENCE if self.progress.error < NEAR else _PATIENCE)
