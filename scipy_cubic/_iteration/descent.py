"""Steps along a path that the method chooses, with a constant length or by a line search."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from scipy.optimize import brentq

from .._linalg.vectors import dot, largest, norm
from .._problem import checks
from .._problem.objective import Point
from .._problem.status import NO_PROGRESS, SUCCESS
from ..subproblem._models.base import Step
from .control import Radius
from .loop import Run, Stepper
from .regularized import RegularizedSteps

# Maps a length t > 0 to a step, which shrinks to nothing with t.
Path = Callable[[float], Step]
# A constant length, or the name of a line search.
Rule = float | str

# The constants of Boumal's Algorithm 3.2. The usual 1e-4 would accept step after step across a
# V-shaped valley; any value below 1/2 admits the full Newton step near a minimizer.
_SUFFICIENT, _SHRINK = 0.1, 0.5
_MAX_REJECTIONS = 200
_MAX_EXPANSIONS = 30
_EXACT_RTOL = 1e-10
# Empirical: how many times as long as x a step may be and still be worth halving.
FAR = 1e3
# Empirical: the growth of x, and the rises of f since its lowest value, that show divergence.
_RUNAWAY, _MAX_RISES = 1e8, 50

_SADDLE = (
    "The iteration stopped at a saddle point or a maximum: the gradient is small, but fun falls "
    "along a direction of negative curvature. This method cannot leave such a point; arc would."
)
_ADVICE = "Shorten the steps, leave their length to the method's default, or use arc."


def read_rule(step: Any) -> Rule:
    """Check the option `step`."""
    if step is None:
        return "backtracking"
    if isinstance(step, str):
        return checks.choice(step, "step", ("backtracking", "exact"))
    return checks.positive(step, "step")


class Descent(Stepper):
    """The base of the methods that choose a path, and leave the length along it to a `rule`.

    Attributes
    ----------
    length
        The length t of the last step taken.
    trouble
        Why a constant step could not be taken, which is reported unless the point is a minimizer.
    """

    def __init__(self, run: Run, rule: Rule) -> None:
        self.run, self.objective, self.rule = run, run.objective, rule
        self.length = math.nan
        self.trouble: str | None = None
        self._lowest, self._rises = math.inf, 0

    def follow(self, point: Point, path: Path, guess: float) -> Point | None:
        """Return the next point on `path`, if any. A line search starts from the length `guess`."""
        self.trouble = None
        if not isinstance(self.rule, str):
            return self._take(point, path, self.rule)
        if self.rule == "exact":
            return self._minimize_along(point, path, guess)
        return self._backtrack(point, path, guess)

    def review(self, point: Point, status: int, message: str) -> tuple[int, str]:
        if status != SUCCESS:
            return (NO_PROGRESS, f"{self.trouble} {_ADVICE}") if self.trouble else (status, message)
        # Curvature alone proves nothing beside a valley of minimizers; a lower point does.
        if RegularizedSteps(self.run, Radius(self.run.options)).escape(point):
            return NO_PROGRESS, _SADDLE
        if self.run.stopping.is_blocked:
            return NO_PROGRESS, _SADDLE
        if self._has_climbed(point):
            return NO_PROGRESS, (
                f"The iteration stopped where the gradient is small but fun is {point.f:.6g}, "
                f"which is higher than at an earlier point. {_ADVICE}"
            )
        return status, message

    def ends_search(self, point: Point, step: Step, rejections: int, may_converge: bool) -> bool:
        differences = self.objective.differences
        # A search that has shrunk to the error of the differences would creep along their bias.
        if rejections and differences:
            error = differences.precision * self.objective.scale(point.x)
            if (abs(step.s) <= error).all():
                return True
        # Linear convergence to x = 0 would last until underflow, if every change of x counted.
        rejections += self.run.options.gtol is None
        return self.run.stopping.ends_search(point, step, rejections, may_converge=may_converge)

    def decrease(self, point: Point, trial: Point, step: Step) -> float:
        return self.run.stopping.decrease(point, trial, step, -step.slope)

    def _take(self, point: Point, path: Path, length: float) -> Point | None:
        """Take the step whatever it does to f, unless the iteration is getting nowhere."""
        best, step = self.run.progress.best, path(length)
        if self.ends_search(point, step, 0, True):
            return None
        if best.f < self._lowest:
            self._lowest, self._rises = best.f, 0
        trial = self._trial(point, step)
        is_far = largest(trial.x) > _RUNAWAY * max(1.0, largest(best.x))
        if is_far and trial.f > best.f:
            self.trouble = f"The iteration diverges: x has reached {largest(trial.x):.3g}."
        elif not (math.isfinite(trial.f) and self.objective.differentiate(trial)):
            self.trouble = "The iteration diverges: fun or jac is not finite at the next point."
        elif self._rises >= _MAX_RISES:
            self.trouble = f"The iteration diverges or cycles: fun keeps rising from {best.f:.6g}."
        else:
            # Only a long step makes a level one suspect: it may be half of a cycle.
            noise = self.objective.noise(point.f)
            self._rises += trial.f > point.f + (noise if -step.slope < 100 * noise else -noise)
            self.length = length
            return trial
        return None

    def _backtrack(
        self, point: Point, path: Path, length: float, known: Point | None = None
    ) -> Point | None:
        """Halve `length` until Armijo's condition holds, or take `known` if it is lower at all."""
        for rejections in range(_MAX_REJECTIONS):
            step = path(length)
            if self.ends_search(point, step, rejections, not rejections):
                return None
            needed = 0.0 if known else _SUFFICIENT * max(-step.slope, 0.0)
            trial, known = known or self._trial(point, step), None
            if self.decrease(point, trial, step) > needed and self.objective.differentiate(trial):
                self.length = length
                return trial
            farthest = FAR * size_of(point)
            length *= farthest / step.norm if 2 * farthest < step.norm < math.inf else _SHRINK
        return None

    def _minimize_along(self, point: Point, path: Path, guess: float) -> Point | None:
        """Find a zero of the slope along `path`. Values alone would give only half the digits."""
        objective, first = self.objective, path(guess)
        if self.ends_search(point, first, 0, True):
            return None
        steepness = -first.slope / first.norm
        ceiling = point.f + objective.noise(point.f)

        @lru_cache(maxsize=3)
        def trial_at(length: float) -> Point:
            return self._trial(point, path(length))

        def slope(length: float) -> float:
            trial = trial_at(length) if length else point
            if not (distance := norm(move := trial.x - point.x)) and math.isfinite(trial.f):
                return -steepness
            if not (math.isfinite(trial.f) and objective.differentiate(trial)):
                return steepness
            value = dot(objective.projected_gradient(trial), move / distance)
            # Beyond a hill the slope is negative again, but a minimum lies before it.
            return steepness if value <= 0 and trial.f > ceiling else value

        low, high = 0.0, guess * min(1.0, FAR * size_of(point) / first.norm)
        for _ in range(_MAX_EXPANSIONS):
            if not slope(high) < 0:
                break
            low, high = high, 4 * high
        else:
            return self._backtrack(point, path, low, trial_at(low))
        # A function that does not repeat its values must not make the bracket invalid.
        ends = {low: -abs(slope(low)), high: abs(slope(high))}
        length = brentq(
            lambda t: ends[t] if t in ends else slope(t),
            low,
            high,
            xtol=1e-300,
            rtol=_EXACT_RTOL,
            maxiter=40,
            disp=False,
        )
        return self._backtrack(point, path, length or high, trial_at(length or high))

    def _trial(self, point: Point, step: Step) -> Point:
        if step.norm < math.inf:
            return self.objective.step_from(point, step.s)
        return Point(point.x, math.nan)

    def _has_climbed(self, point: Point) -> bool:
        """Tell whether constant steps have led to a higher minimum, or onto a plateau."""
        best = self.run.progress.best
        margin = 1e3 * self.objective.noise(point.f) + 1e-6 * best.optimality * size_of(best)
        return self._rises > 0 and point.f - best.f > margin


def size_of(point: Point) -> float:
    """Return the only length that is known before any step."""
    return max(1.0, norm(point.x))
