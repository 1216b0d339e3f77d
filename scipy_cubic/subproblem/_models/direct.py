"""Models that factorize anew for every multiplier, because that costs next to nothing."""

import numpy as np

from ..._linalg.cholesky import Factorizer
from ..._linalg.vectors import LinearMap, dot
from .._regularizers import Regularizer
from .._secular import SmallDense, System
from .base import SLACK, Model, Step


class Direct(Model):
    """Moré and Sorensen's method, which tries the Newton step before anything dearer."""

    def __init__(self, system: System, factorizer: Factorizer) -> None:
        self._system, self._factorizer = system, factorizer
        self._multiplier = 0.0

    def step(self, term: Regularizer, accuracy: float) -> Step:
        system = self._system
        # After a rejection the term is tighter, so the last multiplier is a good start.
        s, length, multiplier, _ = system.minimize(term, SLACK, self._multiplier)
        self._multiplier = multiplier
        self._factorizer.count += system.factorizations
        system.factorizations = 0
        slope = dot(system.g, s)
        return Step(s, length, multiplier, slope, -slope - multiplier * length * length)

    def inverse(self) -> LinearMap | None:
        return self._system.solve


class Line(Model):
    """The model on a ray that does not point uphill, given as a `Step` of unit norm."""

    def __init__(self, direction: Step) -> None:
        self._direction = direction
        self._system = SmallDense(np.array([[direction.curvature]]), np.array([direction.slope]))

    def step(self, term: Regularizer, accuracy: float) -> Step:
        length, _, multiplier, _ = self._system.minimize(term, 1e-6)
        return self._direction.scaled(abs(float(length[0])))._replace(multiplier=multiplier)
