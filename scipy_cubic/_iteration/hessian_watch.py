"""Tells, at little cost, whether the user's Hessian belongs to the user's gradient."""

import numpy as np

from .._derivatives.hessians import DifferenceProducts
from .._derivatives.merit import MeritPoint
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._linalg.convert import NotFiniteError, asymmetry
from .._linalg.forms import Hessian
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

    def fault(self, hessian: Hessian, point: Point, direction: Array | None) -> str | None:
        """Say what is wrong with `hessian`, if differences of the gradient contradict it."""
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

        def distance(a: Array, b: Array) -> Array:
            # The curvature shows an error in a soft direction, which the norm would hide.
            return np.array([norm(a - b), abs(dot(a - b, direction))])

        try:
            first = DifferenceProducts(objective, point).dot(direction)
            is_off = distance(claimed, first) > _TOLERATED * distance(first, 0 * first)
            if not (is_off.any() and first.any()):
                return None
            # Noise, a kink or strong nonlinearity would make these differ from the first.
            others = [
                DifferenceProducts(objective, point, stretch=c).dot(direction) for c in (-7.0, 0.13)
            ]
        except NotFiniteError:
            return None
        # Curvature far below the gradient's own terms is rounded out of its differences.
        slopes = point.iterate.g if isinstance(point, MeritPoint) else point.g
        length = largest(direction / objective.scale(point.x))
        rounding = objective.precision**0.5 * norm(slopes) * length / 100
        # Where the curvature changes within the intervals, as that of x log(x) does near zero, the
        # differences disagree among themselves. Such entries say nothing against the Hessian.
        disagreement = sum(np.abs(other - first) for other in others)
        is_followed = disagreement <= _TOLERATED * np.abs(first) + 1e4 * rounding
        error = distance(claimed * is_followed, first * is_followed)
        is_off = error > _TOLERATED * distance(first, 0 * first)
        spread = rounding + sum(distance(other, first) for other in others)
        # Along a very soft direction, the product itself is mostly the rounding of stiff terms.
        terms = np.abs(hessian.dot(direction * generic_direction(objective.n)))
        spread += 10 * objective.precision * np.array([norm(terms), dot(terms, np.abs(direction))])
        if not (is_off & (spread < 0.02 * error)).any():
            return None
        return asymmetry(hessian) or "does not predict how the gradient changes"
