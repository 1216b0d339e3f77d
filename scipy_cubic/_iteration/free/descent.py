"""Steps along a path that the method chooses, with a constant length or by a line search."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from scipy.optimize import brentq

from ..._derivatives.point import Point
from ..._linalg.vectors import dot, largest, norm
from ..._problem import checks
from ..._problem.status import Halt
from ...subproblem._models.base import Step
from ..run import Run
from .descending import Descending

# Maps a length t > 0 to a step, which shrinks to nothing with t.
Path = Callable[[float], Step]
# A constant length, or the name of a line search.
Rule = float | str

# The constants of Boumal's Algorithm 3.2. The usual 1e-4 would accept step after step across a
# V-shaped valley; any value below 1/2 admits the full Newton step near a minimizer.
_SUFFICIENT = 0.1
_SHRINK = 0.5
_MAX_REJECTIONS = 200
_MAX_EXPANSIONS = 30
_EXACT_RTOL = 1e-10
# Empirical: how many times as long as x a step may be and still be worth halving.
FAR = 1e3
# Empirical: the growth of x that shows divergence.
_RUNAWAY = 1e8


def read_rule(step: Any) -> Rule:
    """Check the option `step`."""
    if step is None:
        return "backtracking"
    if isinstance(step, str):
        return checks.choice(step, "step", ("backtracking", "exact"))
    return checks.positive(step, "step")


class Descent(Descending):
    """The base of the methods that choose a path, and leave the length along it to a `rule`.

    `length` is that of the last step taken.
    """

    leaves_saddles = False

    def __init__(self, run: Run, rule: Rule) -> None:
        super().__init__(run)
        self.rule = rule
        self.length = math.nan

    def follow(self, point: Point, path: Path, guess: float) -> Point | Halt:
        """Return the next point on `path`, if any. A line search starts from the length `guess`."""
        if not isinstance(self.rule, str):
            return self._take(point, path, self.rule)
        if self.rule == "exact":
            return self._minimize_along(point, path, guess)
        return self._backtrack(point, path, guess)

    def observe(self, old: Point, new: Point) -> Halt | None:
        halt = super().observe(old, new)
        if halt is not Halt.STALLED or isinstance(self.rule, str):
            return halt
        # Steps of constant length that promise a clear gain, and never make one, go in circles.
        is_long = abs(dot(old.g, new.x - old.x)) > 100 * self.state.noise
        return Halt.CYCLES if is_long else halt

    def screen(
        self, point: Point, step: Step, rejections: int, *, may_converge: bool = True
    ) -> Halt | None:
        # Before the first rejection, the base class lets any step pass that changes x at all.
        # Linear convergence to x = 0 would then go on until underflow. So with a given jac and no
        # gtol, the first trial is screened as if one had been rejected already.
        return super().screen(
            point,
            step,
            rejections + (self.run.options.gtol is None and not self.objective.differences),
            may_converge=may_converge,
        )

    def _take(self, point: Point, path: Path, length: float) -> Point | Halt:
        """Take the step whatever it does to f, unless the iteration is getting nowhere."""
        best = self.state.best
        step = path(length)
        if halt := self.screen(point, step, 0):
            return halt
        trial = self._trial(point, step)
        if largest(trial.x) > _RUNAWAY * max(1.0, largest(best.x)) and trial.f > best.f:
            return Halt.DIVERGES
        if not self.objective.differentiate(trial):
            return Halt.LEAVES_DOMAIN
        self.length = length
        return trial

    def _backtrack(
        self, point: Point, path: Path, length: float, known: Point | None = None
    ) -> Point | Halt:
        """Halve `length` until Armijo's condition holds.

        `known` is the point at the first length, if the exact search has evaluated it. It is
        accepted for any decrease.
        """
        for rejections in range(_MAX_REJECTIONS):
            step = path(length)
            if halt := self.screen(point, step, rejections):
                return halt
            needed = 0.0 if known else _SUFFICIENT * max(-step.slope, 0.0)
            trial = known or self._trial(point, step)
            known = None
            if self.decrease(point, trial, -step.slope) > needed and self.objective.differentiate(
                trial
            ):
                self.length = length
                return trial
            self.note_rejection(point, trial, -step.slope)
            farthest = FAR * size_of(point)
            length *= farthest / step.norm if 2 * farthest < step.norm < math.inf else _SHRINK
        return Halt.STALLED

    def _minimize_along(self, point: Point, path: Path, guess: float) -> Point | Halt:
        """Find a zero of the slope along `path`. Values alone would give only half the digits."""
        objective = self.objective
        first = path(guess)
        if halt := self.screen(point, first, 0):
            return halt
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
            value = dot(trial.residual, move / distance)
            # Beyond a hill the slope is negative again, but a minimum lies before it.
            return steepness if value <= 0 and trial.f > ceiling else value

        low = 0.0
        high = guess * min(1.0, FAR * size_of(point) / first.norm)
        for _ in range(_MAX_EXPANSIONS):
            if not slope(high) < 0:
                break
            low = high
            high = 4 * high
        else:
            return self._backtrack(point, path, low, trial_at(low))
        # brentq evaluates both ends again, and raises if their signs agree, as they may if the
        # function is noisy. So it is given fixed values there.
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


def size_of(point: Point) -> float:
    """Return the only length that is known before any step."""
    return max(1.0, norm(point.x))
