"""Newton's method on the dual, with ARPACK for the pole and conjugate gradients for the steps.

The dual is stationary where ``‖s(λ)‖ = term.norm_at(λ)``. Newton's method is applied to the
reciprocal of that equation, which is nearly linear and so needs no line search.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._linalg.vectors import EPS
from ._arpack import Pole
from ._certificate import Candidate, by_spectrum
from ._newton import newton_step
from ._recovery import EigenSolver
from ._regularizers import Regularizer
from ._solver import Iterations

# The fraction of its distance from the pole that a step keeps when Newton's would cross it.
_TO_BOUNDARY = 1e-3
# The derivative ds/dλ only chooses the next shift, so it needs fewer digits than the step.
_TANGENT_TOL = 1e-5


class DualNewton(EigenSolver):
    @cached_property
    def pole(self) -> Pole:
        return Pole(self.problem)

    def candidates(
        self, term: Regularizer, tol: float, iterations: Iterations
    ) -> Iterator[Candidate]:
        start = self.problem.multiplier_bound(term, self.pole.value)
        return self.newton(term, tol, iterations, start)

    def newton(
        self, term: Regularizer, tol: float, iterations: Iterations, shift: float
    ) -> Iterator[Candidate]:
        problem = self.problem
        pole = self.pole
        shift = max(shift, pole.shift)
        s = np.zeros(problem.g.size)
        is_rising = False
        for _ in iterations:
            # Only the correction to the last step is solved for, which is the warm start.
            residual = problem.shifted(shift)(s) + problem.g
            size = problem.metric.dual_norm(residual)
            if size > (goal := tol / 100 * problem.g_norm):
                s = s - pole.solver(shift, goal / size)(residual)
            solve = pole.solver(shift, _TANGENT_TOL)
            change, tangent = newton_step(term, problem.metric, shift, s, solve)
            point = problem.best_in(term, [pole.vector, s, tangent])
            yield by_spectrum(term, point, pole.spectrum)
            nearest = pole.shift + _TO_BOUNDARY * (shift - pole.shift) * (pole.shift > 0)
            following = max(shift + change, nearest)
            # From the left of the root the shifts can only rise, but for rounding.
            if abs(following - shift) <= 4 * EPS * shift or (is_rising and change < 0):
                return
            shift = following
            is_rising = change > 0
