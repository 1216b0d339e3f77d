"""The user's derivatives along rays from one point, in the form that the Taylor test takes."""

import math
from collections.abc import Callable

import numpy as np

from .._linalg.forms import Explicit, Hessian
from .._linalg.taylor import Claim
from .._linalg.vectors import Array, dot
from .objective import Function
from .point import Point

HessianAt = Callable[[Array], Hessian]


def product(hessian: Hessian, v: Array) -> Array:
    """Multiply by all of a stored matrix, of which the solvers may read one triangle."""
    return hessian.matrix @ v if isinstance(hessian, Explicit) else hessian.dot(v)


class Ray:
    """The points ``x + t d``, which stay in the bounds for ``0 <= t <= 1``."""

    def __init__(self, objective: Function, point: Point, direction: Array) -> None:
        self._objective = objective
        self._point = point
        self.direction = direction
        if not math.isfinite(self._value(1e-12)):  # The point is on the edge of the domain.
            self.direction = -direction
        if (box := objective.box) is not None:
            above = box.upper - point.x
            below = point.x - box.lower
            size = np.abs(direction)
            fits = size <= np.where(self.direction > 0, above, below)
            roomier = np.where(above >= below, np.minimum(size, above), -np.minimum(size, below))
            self.direction = np.where(fits, self.direction, roomier)

    def gradient_claim(self) -> Claim:
        point = self._point
        d = self.direction
        return Claim(
            lambda t: np.array([dot(self._gradient(t), d)]),
            lambda t: np.array([(self._value(t) - point.f) / t]),
            np.array([abs(point.f)]),
        )

    def product_claim(self, hessian_at: HessianAt, rows: Array) -> Claim:
        """Return the claim that ``rows @ H @ d`` is the derivative of ``rows @ jac``."""
        g = self._point.g
        return Claim(
            lambda t: rows @ self._product(hessian_at, t),
            lambda t: rows @ (self._gradient(t) - g) / t,
            np.abs(rows) @ np.abs(g),
        )

    def curvature_claim(self, hessian_at: HessianAt) -> Claim:
        """Return the claim that ``d @ H @ d`` is the second derivative of `fun`."""
        f = self._point.f
        return Claim(
            lambda t: np.array([dot(self._product(hessian_at, t), self.direction)]),
            lambda t: np.array([((self._value(2 * t) - f) - 2 * (self._value(t) - f)) / t / t]),
            np.array([4 * abs(f)]),
            order=2,
        )

    def _place(self, t: float) -> Array:
        return self._objective.nearest(self._point.x + t * self.direction)

    def _value(self, t: float) -> float:
        try:
            return self._objective.at(self._place(t)).f
        except (ArithmeticError, ValueError):  # This is how `math` marks the end of a domain.
            return math.nan

    def _gradient(self, t: float) -> Array:
        if not t:
            return self._point.g
        if not math.isfinite(self._value(t)):
            return np.full(self.direction.size, math.nan)
        return self._objective.gradient(self._place(t))

    def _product(self, hessian_at: HessianAt, t: float) -> Array:
        return product(hessian_at(self._place(t) if t else self._point.x), self.direction)
