"""The Hessian of a sum of squares: 2JᵀJ, plus the residuals' own curvature where that matters.

That second term is the Hessian of ``y @ residuals`` for fixed y, just as in a Lagrangian.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._linalg.convert import NotFiniteError
from .._linalg.forms import Hessian, Products, explicit
from .._linalg.vectors import EPS, Array, Random, all_finite, dot, largest, norm
from .._problem.memory import NOTHING
from .._problem.options import Options
from .hessians import DifferenceProducts, Measured, Source
from .lagrangian_hessian import LagrangianHessian, outer_products, total
from .lines import Lines
from .point import Point
from .sampled import ALWAYS_AFFORDABLE
from .scale import hessian_intervals
from .squares import SquaresObjective, Terms, column_lengths

# A step that gains less than this share of f shows large residuals (Fletcher and Xu, 1987).
_LARGE_GAIN = 0.2
# Empirical: Gauss-Newton steps are slow once this many in a row have missed this share of the
# curvature along them.
_SLOW_STEPS, _MISSED = 2, 0.4
# A far start may leave columns whose lengths would freeze their variables for good.
_LEAST_UNIT = 1e-6
# Empirical: over a relative move this short, a second term that was measured is kept.
_STILL_EXACT = 1e-4


class GaussNewton(Source):
    """Estimates the second term while the steps are slow, and measures it after `sharpen`."""

    is_structured = True

    def __init__(self, objective: SquaresObjective, options: Options, rng: Random) -> None:
        self._objective, self._rng = objective, rng
        # The classical methods' theory needs the true Hessian at every step.
        self._may_estimate = options.quasi_newton
        self.is_estimate = self._may_estimate
        self._second: LagrangianHessian | None = None
        self._measured: tuple[Array, Hessian] | None = None
        self._steps = self._slow_steps = 0
        # Whether the last step gained little of f, so that the residuals are near their last size.
        self._is_near = False
        self._columns, self._size = np.zeros(objective.n), 0.0

    def at(self, point: Point) -> Hessian:
        terms = self._objective.terms(point)
        # Far from the answer, a robust loss is reweighted, which keeps the model convex.
        is_exact = self._is_near or not self.is_estimate
        parts = gram(terms.jacobian, 2 * (terms.tangent if is_exact else terms.secant))
        if not self.is_estimate:
            parts.append(self._measured_term(terms))
        elif self._slow_steps >= _SLOW_STEPS and not isinstance(terms.jacobian, LinearOperator):
            parts.append(self._second_terms(terms).weighted(terms, terms.y, 0.0))
        return total(parts, point.x.size)

    def units_at(self, point: Point) -> Array | None:
        """Divide each variable by the longest that its column has been (Moré, 1978).

        No unit exceeds the reach, or a variable with a tiny column would leap onto a plateau.
        """
        if not self._may_estimate:
            return None
        terms, reach = self._objective.terms(point), self._objective.scale.reach(point.x)
        self._columns = np.maximum(self._columns, column_lengths(terms.jacobian))
        self._size = self._size or norm(self._columns * reach) / math.sqrt(reach.size)
        return np.fmax(np.fmin(self._size / self._columns, reach), _LEAST_UNIT * reach)

    def corrected_gradient(self, point: Point, trial: Point) -> Array | None:
        """Return the gradient as if the residuals had bent already as they do up to `trial`."""
        terms = self._objective.terms(point)
        bend = trial.residuals - terms.c - terms.jacobian @ (trial.x - point.x)
        return terms.g + terms.jacobian.T @ (2 * terms.secant * bend)

    def observe(self, old: Point, new: Point) -> None:
        before, after = map(self._objective.terms, (old, new))
        self._steps += 1
        if self._second is not None:
            self._objective.rows.latest = after
            self._second.observe(before, after)
        image = before.jacobian @ (new.x - old.x)
        seen, missed = dot(image, image * before.secant), dot(before.y, after.c - before.c - image)
        self._is_near = old.f - new.f < _LARGE_GAIN * old.f
        is_slow = abs(missed) > _MISSED * seen + 10 * self._objective.noise(old.f)
        if not self._is_near:
            self._slow_steps = 0
        elif self._slow_steps < _SLOW_STEPS:
            self._slow_steps = (self._slow_steps + 1) * is_slow
        if old.f - new.f > math.sqrt(EPS) * old.f and not new.optimality < old.optimality / 10:
            self._measured = None  # With a true Hessian, the step would have done better.
        self.is_estimate = self._may_estimate and not self._is_measured(new.x)

    def sharpen(self) -> bool:
        was_estimate, self.is_estimate = self.is_estimate, False
        return was_estimate

    def restart(self) -> None:
        self._second = self._measured = None

    def _is_measured(self, x: Array) -> bool:
        if self._measured is None:
            return False
        return largest((x - self._measured[0]) / self._objective.scale(x)) <= _STILL_EXACT

    def _measured_term(self, terms: Terms) -> Hessian:
        if not self._is_measured(terms.x):
            self._measured = terms.x, self._measure(terms)
        assert self._measured is not None
        return self._measured[1]

    def _measure(self, terms: Terms) -> Hessian:
        objective, n = self._objective, terms.x.size
        most = ALWAYS_AFFORDABLE + 2 * self._steps if self._may_estimate else n
        differences, is_dense = objective.differences, isinstance(terms.jacobian, np.ndarray)
        if differences and is_dense and 0 < differences.axes.size <= most:
            return self._from_values(terms)
        if isinstance(terms.jacobian, LinearOperator):
            weighted = objective.weighted(terms)
            return DifferenceProducts(weighted, weighted.origin())
        second = self._second_terms(terms)
        second.measure(terms, None, most)
        self.cut_short_at = second.cut_short_at
        return second.weighted(terms, terms.y, 0.0)

    def _from_values(self, terms: Terms) -> Hessian:
        """Take second differences, of which the known slopes leave n (n + 1) / 2 to be had."""
        objective, x = self._objective, terms.x
        differences = objective.differences
        assert differences is not None
        weighted = objective.weighted(terms)
        lines = Lines(weighted, x, np.zeros(1), objective.box, differences.axes)
        relative = differences.precision**0.5 * abs(objective.scale.stretch)
        intervals = hessian_intervals(x, objective.scale, objective.box, relative)
        offsets, changes = lines.forward(intervals[differences.axes], math.inf)
        curvatures = 2 * (changes[:, 0] / offsets - terms.g[differences.axes]) / offsets
        matrix = lines.hessian(offsets[None], changes[None], curvatures[:, None])
        if not all_finite(matrix):
            raise NotFiniteError("a residual beside the current point")
        return explicit(differences.on_axes(matrix))

    def _second_terms(self, terms: Terms) -> LagrangianHessian:
        if self._second is None:
            self._objective.rows.latest = terms
            self._second = LagrangianHessian(self._objective.rows, Measured(np.zeros(0)), self._rng)
            self._second.memory = NOTHING
            self._second.restart()
        return self._second


def gram(jacobian: Array | sparse.csr_array | LinearOperator, weights: Array) -> list[Hessian]:
    """Return terms that sum to ``jacobian.T @ diag(weights) @ jacobian``."""
    n = jacobian.shape[1]
    if isinstance(jacobian, LinearOperator):
        return [Products(lambda v: jacobian.rmatvec(weights * jacobian.matvec(v.copy())), n)]
    return outer_products(jacobian, weights, is_dense=isinstance(jacobian, np.ndarray))
