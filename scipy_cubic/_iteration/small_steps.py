"""What a small step says: that x has converged, that differences fall short, or nothing."""

import numpy as np

from .._linalg.vectors import largest, norm
from .._problem.objective import Point
from .._problem.problem import Problem
from ..subproblem._models.base import Step
from ..subproblem._regularizers import TrustRegion
from .rounding import significant_scale
from .second_order import SecondOrder

XTOL = 1e-10
# A Newton step measures the distance to a minimizer only if it is solved this well.
TRUSTED_ACCURACY = 1e-6
_MAX_DEFERRALS = 3


class SmallSteps:
    """The tests of `xtol` and `ftol`. `is_tested` keeps the Newton step to one solve a point."""

    def __init__(self, problem: Problem, second_order: SecondOrder) -> None:
        self._objective, self._options = problem.objective, problem.options
        self._second_order = second_order
        self.is_tested = False
        self._deferrals = 0
        self._xtol = XTOL if problem.options.xtol is None else problem.options.xtol

    def xtol(self) -> float:
        """Return the relative step at which to stop, or to turn to central differences."""
        objective = self._objective
        if objective.differences is None or objective.differences.scheme == "cs":
            floor = 4 * objective.precision
        else:
            floor = objective.precision ** (1 / 3 if objective.differences.is_coarse else 1 / 2)
        return self._xtol if self._xtol > floor else floor

    def is_lost_in_differences(self, point: Point, step: Step, rejections: int) -> bool:
        """Tell whether `step` is so short that it may follow the differences' error alone."""
        differences = self._objective.differences
        if differences is None or differences.scheme == "cs":
            return False
        if not (differences.is_coarse or rejections > 1):
            return False
        return largest(step.s / self._objective.scale(point.x)) <= differences.precision

    def is_crawl(self, old: Point, new: Point) -> bool:
        """Tell whether a step too short for differences to resolve has upset the gradient."""
        is_short = largest((new.x - old.x) / self._objective.scale(new.x)) <= self.xtol()
        return is_short and norm(new.g - old.g) > 1e-3 * norm(old.g)

    def convergence(self, point: Point, step: Step, xtol: float, reach: float) -> str | None:
        """Say why `point` has converged, if it has. `reach` is the largest that x has been."""
        objective, options = self._objective, self._options
        is_coarse = objective.differences is not None and objective.differences.is_coarse
        if self.is_tested or not (options.gtol is None or is_coarse):
            return None
        if objective.differences and not is_coarse and self._is_visible(point, step):
            # The differences' floor is no reason to forgo a gain that f shows so clearly.
            xtol = min(xtol, options.xtol or XTOL)
        # Until x has been as large as its typical size, that size is only a guess.
        scale = objective.scale(point.x, np.minimum(objective.typical, reach))
        enough = (options.ftol or 0.0) * max(1.0, abs(point.f))

        def smallness(step: Step) -> str | None:
            if (np.abs(step.s) <= xtol * scale).all():
                return f"the Newton step is below xtol={xtol:.1g}, relative to x"
            if 0 < step.decrease <= enough:
                return f"the Newton step would gain less than ftol={options.ftol:g}"
            return None

        if not smallness(step):
            return None
        self.is_tested = True
        # A step may be small because it is regularized or solved roughly, so solve anew.
        size = self._second_order.site(point).metric.norm(objective.scale(point.x))
        newton = self._second_order.face_model(point).step(TrustRegion(size), TRUSTED_ACCURACY)
        # Along a flat direction the step may reach the ball, which is as large as x, for no gain.
        if not (newton.is_solved and (newton.norm < size / 2 or 0 < newton.decrease <= enough)):
            return None
        if self._is_clear_gain(point, newton):
            scale = significant_scale(objective, point, scale)
        reason = smallness(newton)
        return reason if reason and self._solves_each_row(point, newton) else None

    def _is_visible(self, point: Point, step: Step) -> bool:
        return step.decrease > 1e6 * self._objective.noise(point.f)

    def _is_clear_gain(self, point: Point, step: Step) -> bool:
        """Tell whether `step` would change leading digits of f, other than by taking it to zero."""
        return self._is_visible(point, step) and step.decrease < 0.9 * abs(point.f)

    def _solves_each_row(self, point: Point, newton: Step) -> bool:
        """Tell whether an iterative or shifted solve has left out no variable in large units."""
        if self._second_order.planner.path == "dense" and not newton.multiplier:
            return True
        # The scale of a variable near zero is a guess, and its row may hide all the others.
        if self._is_clear_gain(point, newton) and self._deferrals < _MAX_DEFERRALS:
            self._deferrals += 1
            return False
        g = self._objective.projected_gradient(point)
        scale = significant_scale(self._objective, point, self._objective.scale(point.x))
        residual = np.where(g, g + self._second_order.site(point).hessian.dot(newton.s), 0.0)
        return largest(residual * scale) <= largest(g * scale) / 10
