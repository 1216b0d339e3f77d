"""The test of `gtol`, which allows for the error of a difference gradient."""

import numpy as np

from .._problem.objective import Point
from .._problem.problem import Problem


class GradientTolerance:
    """Measures the projected gradient in the user's `norm`."""

    def __init__(self, problem: Problem) -> None:
        self._objective, self._order = problem.objective, problem.options.norm
        self._gtol = problem.options.gtol
        # The norm to reach: `gtol`, less what the error of differences has been found to hide.
        self._target = self._gtol or 0.0

    def norm(self, point: Point) -> float:
        if self._order == 2:
            return point.optimality
        return float(np.linalg.norm(self._objective.projected_gradient(point), self._order))

    def seems_met(self, point: Point) -> bool:
        """Tell whether the gradient is small enough to be worth the full test."""
        return self.norm(point) <= self._target

    def is_met(self, point: Point) -> bool:
        if self._gtol is None:
            return False
        differences = self._objective.differences
        error = np.linalg.norm(differences.error, self._order) if differences else 0.0
        return bool(self.norm(point) + error <= self._gtol)

    def tightens(self, point: Point) -> bool:
        """Aim lower if `point` only seemed to pass, and tell whether that was so."""
        if self.is_met(point) or not 0 < (norm := self.norm(point)) <= self._target:
            return False
        self._target = norm / 4
        return True
