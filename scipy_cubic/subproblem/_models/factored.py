"""The model of a stored Hessian that is expensive to factorize.

One Cholesky factor of ``H + shift * B`` preconditions a small `Subspace`, on which the multiplier
is found. That takes about one factorization for each point, and none while the factor of an earlier
Hessian still works.
"""

import math

from ..._linalg import costs, curvature
from ..._linalg.cholesky import Factorizer
from ..._linalg.forms import Explicit
from ..._linalg.metric import Metric
from ..._linalg.vectors import Array, Breakdown, dot, generic_direction
from .._regularizers import Regularizer
from .base import CLEARANCE, Model, Step
from .subspace import Subspace

_MAX_FACTORIZATIONS = 8
_MAX_FAILURES = 200
# An old factor is tried only if a new one costs more iterations than this.
_LEAST_BUDGET = 2
# Empirical: the largest relative error of a step, in the norm of ``H + λB``, that does not make the
# run longer. It is measured before the last vector is added to the subspace.
_LOOSEST = 0.1


class Factors(Factorizer):
    """A factorizer that remembers, from point to point, what its latest factor is good for."""

    def __init__(self) -> None:
        super().__init__()
        # How many factors the models have made, and the order and the shift of the latest.
        self.made = self.size = 0
        self.shift = 0.0
        # The least shift to try on the next Hessian. It starts as the last shift that was needed
        # after a failure. Each factorization that succeeds at once multiplies it by `decay`, and
        # halves `decay`.
        self.safe_shift = 0.0
        self.decay = 0.5
        # Whether the factor has stopped paying as a preconditioner for later Hessians.
        self.is_stale = False

    def is_of_use(self, n: int) -> bool:
        """Tell whether the latest factor is worth trying on a later Hessian of order `n`."""
        return self.latest is not None and self.size == n and not self.is_stale


class Factored(Model):
    """Grows a subspace with the latest factor of ``H + shift * B`` as the preconditioner.

    The factor may be an earlier Hessian's, or have the wrong shift. A new one is made, at the
    subspace's multiplier, once more iterations would cost more.
    """

    def __init__(
        self, hessian: Explicit, g: Array, metric: Metric, factors: Factors, start: Array | None
    ) -> None:
        self.subspace = Subspace(hessian, g, metric)
        self._hessian = hessian
        self._g = g
        self._metric = metric
        self._factors = factors
        factorization, solve = factors.cost(hessian)
        iteration = costs.subspace_iteration(hessian.n, solve, costs.product(hessian))
        self._budget = min(factorization / iteration, 20.0)  # The iterations that a factor costs.
        self._factorized_at = -1
        self._too_small = -1.0  # The largest shift that failed for this Hessian.
        if start is not None:
            self.subspace.add(start.copy())

    @property
    def _is_current(self) -> bool:
        """Whether this object made the latest factor, which models on other faces may replace."""
        return self._factorized_at == self._factors.made and self._factors.latest is not None

    def _converge(self, term: Regularizer, accuracy: float) -> bool:
        """Iterate with the latest factor, for as long as that beats making a new one.

        Return whether the step has reached `accuracy`. Give up early if, at the rate of convergence
        so far, `budget` further iterations would not reach it.
        """
        factors = self._factors
        subspace = self.subspace
        if factors.latest is None or factors.size != self._g.size:
            return False
        budget = max(self._budget, 3.0)
        accuracy = min(accuracy, _LOOSEST)
        first = math.inf
        for count in range(int(2 * budget)):
            residual = subspace.residual()
            direction = factors.latest(residual)
            # For the residual r, ``rᵀ(H + λB)⁻¹r / 2`` is the decrease that the step still misses.
            # A factor whose shift is above λ understates that by up to shift / λ, along the
            # eigenvectors of small eigenvalues.
            least = max(subspace.multiplier, self._too_small, 1e-4 * factors.shift, 1e-300)
            error = dot(residual, direction) * max(factors.shift / least, 1.0)
            if has_grown := subspace.add(direction):
                subspace.minimize(term, clearance=CLEARANCE)
            goal = 2 * accuracy * accuracy * subspace.decrease
            is_done = error <= goal or (not count and self._is_as_good_as_exact())
            if is_done and (self._is_current or self._has_small_residual(accuracy)):
                # The next Hessian is further from the factor's, and will need more iterations yet.
                factors.is_stale = not self._is_current and count + 1 > 0.8 * budget
                return True
            if count == 1:
                first = error
            has_rate = count > 2 and error > 0 and first > 0
            rate = (math.log(error) - math.log(first)) / (count - 1) if has_rate else -math.inf
            if not has_grown or error * math.exp(min(rate, 0.0) * budget) > goal:
                break
        return False

    def _has_small_residual(self, accuracy: float) -> bool:
        """Test the residual without the factor.

        An old factor understates the error along directions whose curvature has since fallen.
        """
        size = self._metric.dual_norm
        return size(self.subspace.residual()) <= math.sqrt(accuracy) * size(self._g)

    def _is_as_good_as_exact(self) -> bool:
        """Tell whether the factor is this Hessian's, and ``λ‖s‖²`` is under 1% of the decrease.

        The factor's shift must be at most λ. One solve then gives nearly the exact step.
        """
        subspace = self.subspace
        held = subspace.multiplier * subspace.length * subspace.length
        is_below = self._is_current and self._factors.shift <= subspace.multiplier
        return is_below and held <= 0.01 * subspace.decrease

    def step(self, term: Regularizer, accuracy: float) -> Step:
        factors = self._factors
        if not self.subspace.size:
            self.subspace.add(self._metric.solve(self._g).copy())
        self.subspace.minimize(term, clearance=CLEARANCE)
        may_reuse = self._budget > _LEAST_BUDGET and factors.is_of_use(self._hessian.n)
        if not (self._is_current or may_reuse):
            self._factorize(term)
        for _ in range(_MAX_FACTORIZATIONS):
            if self._converge(term, accuracy):
                break
            if self._is_current and factors.shift / 2 <= self._next_shift() <= 2 * factors.shift:
                # The factor is as good as it can be, so what remains is rounding, or the hard case:
                # a shift above the step's has failed, on an eigenvector that g has no part of.
                if self._too_small > self.subspace.multiplier and factors.latest is not None:
                    start = generic_direction(self._g.size)
                    self.subspace.add(curvature.by_inverse_iteration(factors.latest, start))
                    self.subspace.minimize(term)
                break
            self._factorize(term)
        else:
            return self.subspace.current_step(is_solved=False)
        return self.subspace.current_step()

    def _next_shift(self) -> float:
        """Return the subspace's multiplier, kept safely beyond what is known of the pole."""
        subspace = self.subspace
        factors = self._factors
        shift = max(subspace.multiplier, 2 * subspace.pole)
        if not self._is_current:
            return max(shift, factors.safe_shift)
        if shift <= 2 * self._too_small:
            # Bisect, on a logarithmic scale, between the shift that failed and the one that worked.
            return math.sqrt(max(self._too_small, 1e-4 * factors.shift) * factors.shift)
        return shift

    def _factorize(self, term: Regularizer) -> None:
        factors = self._factors
        shift = self._next_shift()
        known = factors.shift if self._is_current else math.inf
        for failures in range(_MAX_FAILURES):
            if factors.factorize(self._hessian, shift, self._metric.stored) is not None:
                factors.size = self._hessian.n
                factors.shift = shift
                factors.is_stale = False
                if self._too_small >= 0:
                    factors.safe_shift = shift
                    factors.decay = 0.5
                else:
                    factors.safe_shift = min(factors.safe_shift, shift) * factors.decay
                    factors.decay /= 2
                factors.made += 1
                self._factorized_at = factors.made
                return
            self._too_small = shift
            shift = min(max(shift * 4.0 * 2.0**failures, self._least_shift(term)), known)
        raise Breakdown("No shift makes the Hessian positive definite.")

    def _least_shift(self, term: Regularizer) -> float:
        """Return a small shift on the problem's own scale, to restart from after zero fails."""
        size = self._metric.dual_norm(self._g)
        return 1e-4 * term._intersect(0.0, 0.0, 1 / size) if size > 1e-300 else 1e-8
