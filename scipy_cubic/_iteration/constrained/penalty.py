"""The weight and the multipliers of the penalty methods: Boumal's algorithms 10.1 and 10.3."""

import math

import numpy as np

from ..._derivatives.merit import AugmentedLagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.vectors import EPS, Array, largest
from .accuracy import FEASIBLE
from .scaling import Scaling

# Empirical, in units that give f and each constraint a size of 1.
FIRST_WEIGHT, GROWTH, _EXPECTED_RATE = 10.0, 10.0, 0.25
_FIRST_TOLERANCE, _FIRST_STEPS = 0.1, 5
_MAX_MULTIPLIER = 1e12


class Penalty:
    """Says when a round has minimized the merit function well enough, and then updates that.

    Attributes
    ----------
    max_steps
        The steps after which a round is interrupted for an attempt to finish.
    """

    def __init__(self, program: Program, scaling: Scaling, has_multipliers: bool) -> None:
        self._program = program
        self._scaling = scaling
        self.has_multipliers = has_multipliers
        self.reset(np.zeros(scaling.c.size))

    @property
    def is_slow(self) -> bool:
        return self.max_steps >= 8 * _FIRST_STEPS or self._tolerance < 1e-6

    @property
    def is_spent(self) -> bool:
        """Whether the weight or the tolerance has gone beyond what the arithmetic can follow."""
        return min(self._tolerance, FIRST_WEIGHT / self.weight) < EPS**1.25

    def reset(self, y: Array) -> None:
        self.weight = self._program.problem.options.initial_weight or FIRST_WEIGHT
        self._tolerance, self.max_steps = _FIRST_TOLERANCE, _FIRST_STEPS
        self._y, self._gaps = y * self.has_multipliers, np.full(y.size, math.inf)

    def merit(self, point: Point) -> AugmentedLagrangian:
        weights = self.weight * (self._scaling.f / self._scaling.c) / self._scaling.c
        return AugmentedLagrangian(self._program, 1.0, self._y, weights, point)

    def is_solved(self, point: Point) -> bool:
        return (
            largest(point.residual * self._program.scale.reach(point.x))
            <= self._tolerance * self._scaling.f
        )

    def update(self, point: Point) -> None:
        program, gaps = self._program, point.gaps
        now, before = ((each / self._scaling.c).max(initial=0.0) for each in (gaps, self._gaps))
        is_slow = not self.has_multipliers or now > _EXPECTED_RATE * before
        if is_slow and not program.is_within(point, gaps, FEASIBLE):
            self.weight *= GROWTH
        self._gaps, self._tolerance = gaps, self._tolerance / 10
        limit = _MAX_MULTIPLIER * self._scaling.f / self._scaling.c
        self._y = np.clip(point.y, -limit, limit) * self.has_multipliers
