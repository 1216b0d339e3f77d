"""Models that factorize anew for every multiplier, because that costs next to nothing."""

from ..._linalg.cholesky import Factorizer
from ..._linalg.vectors import dot
from .._regularizers import Regularizer
from .._secular import ShiftedSystem
from .base import SLACK, Model, Step

# Empirical: the Newton step s is taken unchanged if ``term(‖s‖) <= -_NEGLIGIBLE * gᵀs``.
_NEGLIGIBLE = 0.01


class Direct(Model):
    """Moré and Sorensen's method, which tries the Newton step before anything dearer."""

    def __init__(self, system: ShiftedSystem, factorizer: Factorizer) -> None:
        self._system = system
        self._factorizer = factorizer
        self._multiplier = 0.0

    def step(self, term: Regularizer, accuracy: float) -> Step:
        # After a rejection the term is tighter, so the last multiplier is a good start.
        system = self._system
        multiplier = self._multiplier
        solution = system.at(0.0, multiplier)
        if solution and not multiplier and solution[1] <= term.radius:
            s, length = solution
            slope = dot(system.g, s)
            if term.value(length) <= -_NEGLIGIBLE * slope:
                self._factorizer.count += 1
                return Step(s, length, 0.0, slope, -slope)
        before = system.factorizations - 1
        s, length, multiplier = system.minimize_from(solution, term, SLACK, multiplier)
        self._multiplier = multiplier
        self._factorizer.count += system.factorizations - before
        slope = dot(system.g, s)
        return Step(s, length, multiplier, slope, -slope - multiplier * length * length)
