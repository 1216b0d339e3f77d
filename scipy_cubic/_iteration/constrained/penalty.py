"""The weight and the multipliers of the penalty methods: Boumal's algorithms 10.1 and 10.3."""

import math

import numpy as np

from ..._derivatives.merit import AugmentedLagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.vectors import Array, largest
from .accuracy import FEASIBLE, REACH
from .scaling import Scaling

# Empirical, in units that give f and each constraint a size of 1.
_FIRST_WEIGHT, _GROWTH, _EXPECTED_RATE = 10.0, 10.0, 0.25
_FIRST_TOLERANCE, _FIRST_STEPS = 0.1, 5
_MAX_MULTIPLIER = 1e12


class Penalty:
    """Says when a round has minimized the merit function well enough, and then updates that.

    Attributes
    ----------
    setbacks
        The rounds in a row in which a larger weight did not halve the violation.
    max_steps
        The steps after which a round is interrupted for an attempt to finish.
    """

    def __init__(self, program: Program, scaling: Scaling, has_multipliers: bool) -> None:
        self._program = program
        self._scaling = scaling
        self.has_multipliers = has_multipliers
        self.weight = program.problem.options.initial_weight or _FIRST_WEIGHT
        self._tolerance, self.max_steps = _FIRST_TOLERANCE, _FIRST_STEPS
        self.forget()

    @property
    def is_slow(self) -> bool:
        return self.max_steps >= 8 * _FIRST_STEPS

    def forget(self) -> None:
        m = self._scaling.c.size
        self._y, self._gaps, self.setbacks = np.zeros(m), np.full(m, math.inf), 0

    def merit(self, point: Point, y: Array | None = None) -> AugmentedLagrangian:
        weights = self.weight * (self._scaling.f / self._scaling.c) / self._scaling.c
        return AugmentedLagrangian(self._program, 1.0, self._y if y is None else y, weights, point)

    def infeasibility(self, point: Point) -> AugmentedLagrangian:
        return AugmentedLagrangian(self._program, 0.0, 0 * self._y, self._scaling.c**-2, point)

    def adopt(self, y: Array) -> None:
        if self.has_multipliers:
            limit = _MAX_MULTIPLIER * self._scaling.f / self._scaling.c
            self._y = np.clip(y, -limit, limit)

    def is_solved(self, point: Point) -> bool:
        return (
            largest(point.residual * self._program.scale.reach(point.x))
            <= self._tolerance * self._scaling.f
        )

    def raise_weight(self) -> None:
        self.weight *= _GROWTH
        self.setbacks += 1

    def update(self, point: Point) -> None:
        program, gaps = self._program, point.gaps
        now, before = ((each / self._scaling.c).max(initial=0.0) for each in (gaps, self._gaps))
        is_slow = not self.has_multipliers or now > _EXPECTED_RATE * before
        if is_slow and not program.is_within(point, gaps, FEASIBLE):
            self.weight *= _GROWTH
        is_setback = now > before / 2 and not program.is_feasible(point, REACH)
        self.setbacks = self.setbacks + 1 if is_setback else 0
        self._gaps, self._tolerance = gaps, self._tolerance / 10
        self.adopt(point.y)
