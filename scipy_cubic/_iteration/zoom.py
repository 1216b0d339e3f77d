"""Finds the distance over which f is smooth, where the size of x is no guide to it."""

import numpy as np

from .._linalg.vectors import largest
from .._problem.objective import Objective, Point
from .._problem.problem import Problem
from .verification import inner_direction

# Relative to the variables' scale: a move over which f should be close to a parabola.
_SHORT = 1e-5
_FACTOR, _MAX_TRIES = 0.03, 30
# A run that has moved by less than this share of the variables' scale has not confirmed it.
_CONFIRMING_TRAVEL = 1e-3


class Zoom:
    """Tests the variables' scale once, unless the run has crossed a good part of it.

    The scale is too large if x is in tiny units, or is a small change to a large number, as a
    date is.
    """

    def __init__(self, problem: Problem) -> None:
        self._objective, self._x0, self._is_tested = problem.objective, problem.x0, False

    def corrects(self, point: Point, size: float) -> bool:
        """Shrink the scale if need be, and tell whether it was. `size` is that of x."""
        if self._is_tested or largest(point.x - self._x0) > _CONFIRMING_TRAVEL * max(size, 1.0):
            return False
        self._is_tested = True
        objective = self._objective
        objective.zoom = _smooth_share(objective, point)
        if objective.zoom < 1 and objective.differences:
            objective.differences.forget_steps()
        return objective.zoom < 1


def _smooth_share(objective: Objective, point: Point) -> float:
    """Return 1, or a smaller share of the scale if f is a parabola only over moves that short."""
    move = inner_direction(objective, point.x, 2 * _SHORT) / 2
    for tries in range(_MAX_TRIES):
        step = (point.x + _FACTOR**tries * move) - point.x
        if (np.abs(step) <= 100 * np.spacing(np.abs(point.x))).all():
            break
        values = [objective.step_from(point, c * step).f if c else point.f for c in range(-2, 3)]
        second, third = np.abs(np.diff(values, 2)).max(), np.abs(np.diff(values, 3)).max()
        noise = 100 * objective.noise(point.f)
        if third <= 0.01 * second + noise < np.inf:
            return _FACTOR ** (tries + 1) if tries and second > 100 * noise else 1.0
    return 1.0
