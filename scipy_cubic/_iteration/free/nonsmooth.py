"""BFGS with a weak Wolfe line search, which converges on most kinks (Lewis and Overton, 2013).

The BFGS matrix acquires a huge curvature across each kink, so its steps run along the kink, and the
line search can step over one. A trust region would shrink to nothing at the first kink.
"""

import math

from scipy.optimize import BFGS

from ..._derivatives.point import Point
from ..._linalg.vectors import Array, dot, norm
from ..._problem.status import Halt
from ...subproblem._models.base import Step
from ..run import Run
from ..stage import Kind
from .descending import Descending

LARGEST_ORDER = 1000
# The constants of Armijo's condition and of the weak Wolfe condition on the slope.
_SUFFICIENT = 1e-4
_FLATTER = 0.5
_MAX_TRIALS = 40
# Empirical: convergence is linear at best, so the stage ends once n + 5 steps in a row have gained
# less than this share of |f|, or of the run's gain if that is smaller.
_LEAST_GAIN = 1e-7


class NonsmoothSteps(Descending):
    kind = Kind.NONSMOOTH

    def __init__(self, run: Run, origin: Point) -> None:
        super().__init__(run)
        self.origin = origin
        # The estimate starts from the identity in these units.
        reach = run.objective.scale.reach(origin.x)
        self._units = reach * math.sqrt(0.1 / (norm(origin.residual * reach) or 1.0))
        self._inverse = BFGS(min_curvature=0.0, init_scale=1.0)
        self._inverse.initialize(reach.size, "inv_hess")

    def advance(self, point: Point) -> Point | Halt:
        objective = self.objective
        direction = self._direction(point)
        if not (slope := dot(point.g, direction)) < 0:
            return Halt.STALLED
        longest = self.state.longest_step / norm(direction)
        low = 0.0
        high = math.inf
        length = min(1.0, longest)
        found = None
        for trials in range(_MAX_TRIALS):
            step = Step(length * direction, length * norm(direction), 0.0, length * slope, 0.0)
            if halt := self.screen(point, step, trials, may_converge=False):
                return found or halt
            trial = objective.step_from(point, step.s)
            s = trial.x - point.x
            if not (
                -math.inf < trial.f < point.f + _SUFFICIENT * min(dot(point.g, s), 0.0)
                and objective.differentiate(trial)
            ):
                high = length
            elif dot(trial.g, s) < _FLATTER * dot(point.g, s) and length < longest:
                low = length
                found = trial
            else:
                found = trial
                break
            length = (low + high) / 2 if high < math.inf else min(2 * low, longest)
        self.weight = length
        return found or Halt.STALLED

    def observe(self, old: Point, new: Point) -> Halt | None:
        self._halts.clear()
        s = new.x - old.x
        y = new.g - old.g
        if dot(s, y) > 0:
            self._inverse.update(s / self._units, y * self._units)
        self.progress.observe(math.inf, new.f, _LEAST_GAIN * min(abs(new.f), self.state.gain))
        return Halt.STALLED if self.progress.idle > s.size + 4 else None

    def _direction(self, point: Point) -> Array:
        """Return the quasi-Newton step with the variables that a bound holds fixed."""
        direction = -self._units * self._inverse.dot(self._units * point.residual)
        box = self.objective.box
        if box is not None:
            direction[
                box.is_fixed | box.blocks(point.x, -point.g) | box.blocks(point.x, direction)
            ] = 0.0
        return direction
