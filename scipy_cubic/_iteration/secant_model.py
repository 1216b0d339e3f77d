"""Limited-memory BFGS steps, at the price of two passes over the stored pairs."""

import numpy as np

from .._derivatives.point import Point
from .._linalg.secants import Secants
from .._linalg.vectors import Array, dot, norm
from .._problem.box import Box
from ..subproblem._models.base import Model, Step
from ..subproblem._regularizers import Regularizer


class SecantModel(Model):
    """The quasi-Newton step, projected onto the box. A rejection shortens it and does not turn it.

    The `secants` are in the given `units`, and lengths are measured in the `metric_units`.
    """

    def __init__(
        self,
        secants: Secants,
        point: Point,
        box: Box | None,
        units: Array | None,
        metric_units: Array | None,
    ) -> None:
        self._g, self._metric_units, self._is_new = point.g, metric_units, secants.count > 0
        self._limits = None if box is None else (box.lower - point.x, box.upper - point.x)
        self._is_gradient = not secants.count
        squares = 1.0 if units is None else units * units
        steepest = -secants.softness * squares * point.g
        if not secants.count:
            self._direction = -squares * point.residual
        elif self._limits is None:
            self._direction = _solved(secants, -point.g, units)
        else:
            # A variable that its own slope takes to a bound stays out (Bertsekas, 1982).
            is_free = (self._limits[0] < steepest) & (steepest < self._limits[1])
            is_free |= point.g == 0
            self._direction = np.where(
                is_free, _solved(secants, -point.g * is_free, units), steepest
            )

    def step(self, term: Regularizer, accuracy: float) -> Step:
        fraction, s = 1.0, self._projected(self._direction)
        length = self._length(s)
        if self._is_gradient:
            fraction = min(term.radius, 1e280) / (self._length(self._direction) or 1.0)
        elif length > term.radius and not self._is_new:
            fraction = term.radius / length
        self._is_new = False
        for _ in range(30):
            if fraction != 1:
                s = self._projected(fraction * self._direction)
                if not self._is_gradient and (length := self._length(s)) > term.radius:
                    s *= term.radius / length
                length = self._length(s)
            # The projection can turn a long step uphill.
            if (slope := dot(self._g, s)) < 0 or not length:
                break
            fraction /= 4
        return Step(s, length, 0.0, slope, -slope * (1.0 if self._is_gradient else fraction))

    def _projected(self, s: Array) -> Array:
        return (
            s
            if self._limits is None
            else np.minimum(np.maximum(s, self._limits[0]), self._limits[1])
        )

    def _length(self, s: Array) -> float:
        return norm(s if self._metric_units is None else s / self._metric_units)


class StructureSearch:
    """Says when these steps have cost enough to pay for a look at the Hessian's sparsity."""

    def __init__(self, price: float) -> None:
        self.steps, self._price, self._halfway = 0, price, 1.0

    def observe(self, point: Point) -> None:
        self.steps += 1
        if 2 * self.steps <= self._price:
            self._halfway = point.optimality or 1.0

    def is_due(self, point: Point, gtol: float | None) -> bool:
        """Put it off if the rate over the second half of the steps shows that few are left."""
        if self.steps < self._price:
            return False
        rate = min(point.optimality / self._halfway, 1.0)
        if point.optimality * rate**3 > (gtol or 1e-10 * self._halfway):
            return True
        self.steps, self._halfway = self.steps // 2, point.optimality or 1.0
        return False


def _solved(secants: Secants, v: Array, units: Array | None) -> Array:
    return secants.solve(v) if units is None else units * secants.solve(units * v)
