"""Gradient descent and projected gradient descent (Boumal, chapter 3 and section 10.1)."""

import math
from functools import partial

from .._linalg.vectors import dot, norm
from .._problem.objective import Point
from ..subproblem._models.base import Step
from .descent import FAR, Descent, Rule, size_of
from .loop import Run

# Empirical: the gradient zigzags, so it may need this many steps to reach a new low.
_MAX_IDLE = 2000


class GradientSteps(Descent):
    """Steps to the feasible point nearest to ``x - t g``."""

    def __init__(self, run: Run, rule: Rule) -> None:
        super().__init__(run, rule)
        run.stopping.max_idle = _MAX_IDLE
        self._guess: float | None = None
        self._last_tested = math.inf

    def restart(self) -> None:
        self._guess, self._last_tested = None, math.inf

    def advance(self, point: Point) -> Point | None:
        path, fresh = partial(self._step, point), size_of(point) / point.optimality
        trial = self.follow(point, path, min(self._guess or fresh, FAR * fresh))
        # A length learnt in stiff variables may be too short to move the others at all.
        if trial is None and self._guess and not self.run.stopping.is_done(point):
            trial = self.follow(point, path, fresh)
        if trial is not None:
            self.weight = self.length
            self._guess = self._next_guess(point, trial) if isinstance(self.rule, str) else None
        return trial

    def ends_search(self, point: Point, step: Step, rejections: int, may_converge: bool) -> bool:
        # The test of convergence solves a Newton system, so it waits for the gradient to halve.
        is_due = may_converge and point.optimality < self._last_tested / 2
        if is_due:
            self._last_tested = point.optimality
        return super().ends_search(point, step, rejections, is_due)

    def _step(self, point: Point, length: float) -> Step:
        s = -length * point.g
        if norm(s) < math.inf:
            s = self.objective.nearest(point.x + s) - point.x
        size = norm(s)
        # By Boumal's Lemma 10.1 this bounds gᵀs, and it is free of the part of g across the set.
        return Step(s, size, 0.0, -size * (size / length), 0.0)

    def _next_guess(self, old: Point, new: Point) -> float:
        """Return the inverse of the curvature along the last step (Barzilai and Borwein, 1988)."""
        s = new.x - old.x
        y = self.objective.projected_gradient(new) - self.objective.projected_gradient(old)
        size = norm(s)
        curvature = dot(y, s / size) / size if size else 0.0
        return 1 / curvature if 1e-300 < curvature < math.inf else 4 * self.length


class ProjectedSteps(GradientSteps):
    """Gradient steps in a user's set, of which the Newton step and the Hessian know nothing."""

    def ends_search(self, point: Point, step: Step, rejections: int, may_converge: bool) -> bool:
        return super().ends_search(point, step, rejections, False)

    def decrease(self, point: Point, trial: Point, step: Step) -> float:
        """Judge a short step by the projected gradients, since the others swamp it in rounding."""
        objective = self.objective
        assert objective.projection is not None
        noise = objective.noise(point.f) + objective.projection.noise(point.x, point.g)
        if not abs(point.f - trial.f) <= noise:
            return super().decrease(point, trial, step)
        if not objective.differentiate(trial):
            return math.nan
        gradients = objective.projected_gradient(point) + objective.projected_gradient(trial)
        return -dot(gradients, step.s) / 2
