"""Limited-memory BFGS steps, at the cost of two passes over the stored pairs."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.sampled import DENSE_LIMIT
from ..._linalg.secants import Secants
from ..._linalg.vectors import Array, dot, norm
from ..._problem.box import Box
from ..._problem.options import XTOL
from ..._problem.status import Halt
from ...subproblem._models.base import Model, Step
from ...subproblem._regularizers import Regularizer
from ..run import Run
from ..stage import Kind
from .control import Control
from .regularized import RegularizedSteps

# Empirical: the steps before the first look for a sparse structure.
_FIRST_SEARCH = 40


class LbfgsSteps(RegularizedSteps):
    """The first steps of a run without a Hessian. They last until its source has dearer ones."""

    kind = Kind.LBFGS
    # Empirical: the gradient zigzags, so idle steps and rejections are more usual than for Newton.
    usual_idle = 16
    usual_rejections = 6

    def __init__(self, run: Run, control: Control) -> None:
        super().__init__(run, control)
        # A quick run has no use for the entries in its final checks, so they pay off later.
        first = _FIRST_SEARCH * (2 if run.options.is_quick else 1)
        first *= self.second_order.planner.suggested is None
        # The steps since the last look at the Hessian's sparsity, and those that pay for the next.
        self._steps, self._price = 0, first if run.objective.n > DENSE_LIMIT else math.inf
        self._is_tolerant = bool((run.options.xtol or 0.0) > XTOL or self.objective.differences)

    def advance(self, point: Point) -> Point | Halt:
        second_order = self.second_order
        if second_order.source.secants and self._steps >= self._price:
            cost = second_order.look_for_structure(point, max(self._steps, 30))
            self._steps, self._price = 0, 3 * cost
        self._steps += 1
        return super().advance(point) if second_order.source.secants else Halt.FINISHED

    def _model(self, point: Point) -> Model:
        second_order, objective = self.second_order, self.objective
        assert second_order.source.secants is not None
        second_order.planner.path = "limited-memory"
        return SecantModel(
            second_order.source.secants,
            point,
            objective.box,
            objective.scale.units,
            second_order.units,
        )

    def _halt_for_short_step(self, point: Point) -> Halt | None:
        if self._is_tolerant:
            return Halt.SHORT_STEP
        # Going on to rounding level costs less than an accurate Newton step would.
        return None if self.errors.are_known_to_explain(point) is False else Halt.IDLE

    def _refine_steps(self, point: Point) -> None:
        # Without gtol, `review` first asks whether the gradient is at rounding level.
        if self.run.options.gtol is not None:
            super()._refine_steps(point)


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
        if not secants.count:
            self._direction = -squares * point.residual
        elif self._limits is None:
            self._direction = _solved(secants, -point.g, units)
        else:
            steepest = -secants.initial_scale * squares * point.g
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


def _solved(secants: Secants, v: Array, units: Array | None) -> Array:
    return secants.solve(v) if units is None else units * secants.solve(units * v)
