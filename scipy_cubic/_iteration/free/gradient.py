"""Gradient descent and projected gradient descent (Boumal, chapter 3 and section 10.1)."""

import math
from functools import partial

from ..._derivatives.point import Point
from ..._linalg.vectors import dot, norm
from ..._problem.status import Halt
from ...subproblem._models.base import Step
from ..run import Run
from .descent import FAR, Descent, Rule, size_of


class GradientSteps(Descent):
    """Steps to the feasible point nearest to ``x - t g``."""

    # Empirical: the gradient zigzags, so it may need this many steps to reach a new low.
    patience = 2000

    def __init__(self, run: Run, rule: Rule) -> None:
        super().__init__(run, rule)
        self._guess: float | None = None
        self._last_tested = math.inf

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self._guess = None if is_recalibrated else self._guess
        self._last_tested = math.inf

    def advance(self, point: Point) -> Point | Halt:
        path = partial(self._step, point)
        fresh = size_of(point) / point.optimality
        trial = self.follow(point, path, min(self._guess or fresh, FAR * fresh))
        # The guess is the inverse of the curvature along the last step. If that was very high, the
        # guess may be too short to change the other variables at all.
        if trial is Halt.STALLED and self._guess:
            trial = self.follow(point, path, fresh)
        if isinstance(trial, Point):
            self.weight = self.length
            self._guess = self._next_guess(point, trial) if isinstance(self.rule, str) else None
        return trial

    def screen(
        self, point: Point, step: Step, rejections: int, *, may_converge: bool = True
    ) -> Halt | None:
        halt = super().screen(point, step, rejections)
        if halt not in (Halt.SHORT_STEP, Halt.IDLE):
            return halt
        # After these halts `review` solves a Newton system, which costs far more than a gradient
        # step. So they are passed on only once the gradient has halved since the last one.
        if may_converge and not rejections and point.optimality < self._last_tested / 2:
            self._last_tested = point.optimality
            return halt
        return super().screen(point, step, rejections, may_converge=False)

    def _step(self, point: Point, length: float) -> Step:
        s = -length * point.g
        if norm(s) < math.inf:
            s = self.objective.nearest(point.x + s) - point.x
        size = norm(s)
        # The slope is given as -‖s‖² / t, an upper bound on gᵀs (Boumal's Lemma 10.1). In gᵀs
        # itself, the large part of g that is normal to the set would magnify the rounding errors of
        # s.
        return Step(s, size, 0.0, -size * (size / length), 0.0)

    def _next_guess(self, old: Point, new: Point) -> float:
        """Return the inverse of the curvature along the last step (Barzilai and Borwein, 1988)."""
        s = new.x - old.x
        y = new.residual - old.residual
        size = norm(s)
        curvature = dot(y, s / size) / size if size else 0.0
        return 1 / curvature if 1e-300 < curvature < math.inf else 4 * self.length


class ProjectedSteps(GradientSteps):
    """Gradient steps in a user's set, of which the Newton step and the Hessian know nothing."""

    def screen(
        self, point: Point, step: Step, rejections: int, *, may_converge: bool = True
    ) -> Halt | None:
        return super().screen(point, step, rejections, may_converge=False)

    def decrease(self, point: Point, trial: Point, predicted: float) -> float:
        """Return how much f fell, by the trapezoidal rule if that is within the noise of f.

        The rule uses the projected gradients. The full ones have a large part normal to the set,
        whose product with the rounding error of the step would swamp the decrease.
        """
        objective = self.objective
        assert objective.projection is not None
        noise = objective.noise(point.f) + objective.projection.noise(point.x, point.g)
        if not abs(point.f - trial.f) <= noise:
            return super().decrease(point, trial, predicted)
        if not objective.differentiate(trial):
            return math.nan
        return -dot(point.residual + trial.residual, trial.x - point.x) / 2
