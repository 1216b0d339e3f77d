"""Tells, at little cost, whether the user's Hessian belongs to the user's gradient."""

import numpy as np

from .._derivatives.hessians import DifferenceProducts
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.rays import HessianAt, Ray
from .._linalg.convert import NotFiniteError, asymmetry
from .._linalg.forms import Hessian
from .._linalg.taylor import is_refuted
from .._linalg.vectors import Array, dot, generic_direction, largest, norm
from ..subproblem._models.base import Step

# Empirical: a Hessian that is off by less than this still converges quickly.
_TOLERATED = 0.3


class HessianWatch:
    """Counts the steps that the model mispredicted, and tests the Hessian when they add up.

    Attributes
    ----------
    is_unproven
        Neither a test nor fast convergence has vouched for the Hessian at the current point.
    """

    def __init__(self, objective: Function) -> None:
        self._objective = objective
        self._misses, self._next_test = 0, 6
        self.is_unproven = True

    def is_suspicious(self, old: Point, new: Point, step: Step) -> bool:
        """Tell whether it is time for a test. Tests grow rarer as the Hessian passes them."""
        self.is_unproven = not new.optimality < 0.01 * old.optimality
        if not self.is_unproven:
            return False
        curvature = dot(new.g, step.s) - step.slope
        self._misses += abs(curvature - step.curvature) > _TOLERATED * abs(step.slope)
        if self._misses < self._next_test:
            return False
        self._next_test *= 4
        return True

    def fault(
        self, hessian: Hessian, hessian_at: HessianAt, point: Point, direction: Array | None
    ) -> str | None:
        """Say what is wrong with the `hessian` at `point`, if the gradients contradict it.

        One difference raises the suspicion, and the Taylor test must confirm it.
        """
        self.is_unproven = False
        objective = self._objective
        if direction is None or not direction.any():
            direction = generic_direction(objective.n) * objective.scale(point.x)
        movable = 1.0 if objective.box is None else ~objective.box.is_fixed
        # Entries far below the others would be rounded out of a difference step.
        shares = np.abs(direction / objective.scale(point.x))
        direction = direction * (movable * shares > objective.precision**0.25 * shares.max())
        direction /= norm(direction) or 1.0
        claimed = hessian.dot(direction) * movable
        try:
            measured = DifferenceProducts(objective, point).dot(direction)
        except NotFiniteError:
            return None
        # The curvature shows an error in a soft direction, which the norm would hide.
        error = claimed - measured
        rows = np.array([error / (norm(error) or 1.0), direction])
        sizes = np.array([norm(measured), abs(dot(measured, direction))])
        if not (is_off := np.abs(rows @ error) > _TOLERATED * sizes).any() or not measured.any():
            return None
        length = objective.gradient_precision**0.25 / largest(direction / objective.scale(point.x))
        claim = Ray(objective, point, length * direction).product_claim(hessian_at, rows[is_off])
        if not is_refuted(claim, objective.gradient_precision):
            return None
        return asymmetry(hessian) or "does not predict how the gradient changes"
