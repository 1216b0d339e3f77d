"""Models that factorize anew for every multiplier, because that costs next to nothing."""

import numpy as np

from ..._linalg.vectors import LinearMap, dot
from .._regularizers import Regularizer
from .._secular import SmallDense, System
from .base import SLACK, Model, Step


class Direct(Model):
    """Moré and Sorensen's method, which tries the Newton step before anything dearer."""

    def __init__(self, system: System) -> None:
        self.system = system

    def step(self, term: Regularizer, accuracy: float) -> Step:
        s, length, multiplier, _ = self.system.minimize(term, SLACK)
        slope = dot(self.system.g, s)
        return Step(s, length, multiplier, slope, -slope - multiplier * length * length)

    def inverse(self) -> LinearMap | None:
        return self.system.latest


class Line(Model):
    """The model on a ray that does not point uphill, given as a `Step` of unit norm."""

    def __init__(self, direction: Step) -> None:
        self._direction = direction
        self._system = SmallDense(np.array([[direction.curvature]]), np.array([direction.slope]))

    def step(self, term: Regularizer, accuracy: float) -> Step:
        length, _, multiplier, _ = self._system.minimize(term, 1e-6)
        return self._direction.scaled(abs(float(length[0])))._replace(multiplier=multiplier)
