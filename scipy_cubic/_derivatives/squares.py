"""A sum of squares as the steps see it. Its derivatives and errors follow from the residuals'."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._linalg.vectors import Array, all_finite, dot, generic_direction, largest, norm
from .._problem.constraints import Constraints
from .._problem.problem import Problem
from .._problem.residuals import UserSquares
from .calibration import Calibration
from .merit import Lagrangian
from .noise import WIDE, Noise
from .objective import Function, Objective
from .point import Point
from .program import Program
from .sampled import Sampled

# Empirical: differences need no survey if two kinds agree to this share, within this relative move.
_CONFIRMED, _NEAR = 3e-6, 1e-2
# The largest relative error of a Jacobian that does the steps no harm.
_LOOSEST = 1e-4
# A column that is this short beside the residuals loses most digits of its forward differences.
_FAINT = 1e-4
# The products that estimate the lengths of an operator's columns.
_PROBES = 8


class Terms(Point):
    """The residuals `c` at a point, with their `jacobian` and the gradient of the sum.

    Attributes
    ----------
    y
        The slope of the objective in each residual, so that the gradient is ``y @ jacobian``.
    secant, tangent
        Half of the loss's slope over each residual, and half of its curvature there.
    """

    secant: Array
    tangent: Array


class SampledResiduals(Sampled):
    """The residuals of an `objective`, which the user wants minimized to `ftol`."""

    def __init__(self, objective: "SquaresObjective", ftol: float) -> None:
        function = objective.user.residuals
        super().__init__(function, Noise(), objective.scale, objective.box, objective.n)
        self._terms_of = objective.terms
        # An error of the Jacobian costs about its square in the sum.
        self._tolerance = min(max(_CONFIRMED, math.sqrt(ftol)), _LOOSEST)
        self._forward: Terms | None = None
        self._confirmed = np.full(objective.n, math.nan)

    def view(self, point: Point) -> Point:
        return self._terms_of(point)

    def observe(self, terms: Terms) -> None:
        """Compare central differences with forward ones at the same point.

        Noise, a kink or a wrong scale would each make them differ, and a survey necessary.
        """
        forward, differences = self._forward, self.differences
        if differences is None or differences.is_fitted:
            return
        self._forward = terms if differences.is_coarse else None
        if forward is not None and forward.x is terms.x and not differences.is_coarse:
            errors = column_lengths(terms.jacobian - forward.jacobian)
            if (errors < self._tolerance * column_lengths(terms.jacobian))[differences.axes].all():
                self._confirmed = terms.x

    def check_first_differences(self, point: Point, may_look_widely: bool) -> bool:
        """Gauss-Newton steps need few digits of the Jacobian, and one value can confirm those."""
        x, terms = point.x, self.view(point)
        s = WIDE * self._scale(x) * generic_direction(x.size)
        moved = x + s if self._box is None else self._box.clip(x + self._box.turned(x, s))
        (values,), predicted = self.function.at_each([moved]), terms.jacobian @ (moved - x)
        if norm(values - terms.c - predicted) < _LOOSEST * norm(predicted):
            return False
        # Far from the origin, the likelier cause is that the variables' size is not their scale.
        return super().check_first_differences(point, may_look_widely) or not may_look_widely

    def is_confirmed_at(self, x: Array) -> bool:
        return bool((np.abs(x - self._confirmed) <= _NEAR * self._scale(x)).all())

    def has_faint_slopes(self, point: Point) -> bool:
        assert self.differences is not None
        terms = self.view(point)
        rises = column_lengths(terms.jacobian) * self._scale(point.x)
        return bool((rises <= _FAINT * largest(terms.c))[self.differences.axes].any())

    def gradient_error(self, point: Point, weights: Array) -> Array:
        """The errors of many residuals add up as random ones do."""
        terms = self.view(point)
        in_a_column = max(terms.jacobian.size / point.x.size, 1.0)
        return super().gradient_error(point, terms.y / math.sqrt(in_a_column))


class SumObjective(Objective):
    """Keeps the residuals with each point. Its gradient is the user's own."""

    def __init__(self, problem: Problem, user: UserSquares) -> None:
        super().__init__(problem)
        self.user = user

    def point_of(self, x: Array, f: float) -> Point:
        point = Point(x, f)
        point.residuals = self.user.last
        return point

    def at(self, x: Array) -> Point:
        return self.point_of(x, self.user.value(x))


class SquaresObjective(SumObjective):
    """Takes its gradient from the Jacobian of the residuals.

    Attributes
    ----------
    rows
        A program whose rows are the residuals. It differences them as it would any constraint.
    differences
        Those of the residuals, and not of their sum.
    """

    def __init__(self, problem: Problem, user: UserSquares) -> None:
        super().__init__(problem, user)
        self._sampled = SampledResiduals(self, problem.options.forgone(0.0))
        unlimited = replace(problem, constraints=Constraints([user.residuals]))
        self.rows = Program(unlimited, self, [self._sampled])
        self.rows.kept = None
        self.differences = self._sampled.differences
        self.calibration = Calibration(self.scale, [self._sampled], may_survey=not self.projection)
        self.rows.calibration = self.calibration

    def terms(self, point: Point) -> Terms:
        if isinstance(point, Terms):
            return point
        if point.terms is None:
            point.terms = self._terms_at(point.x, point.f, point.residuals)
        return point.terms

    def gradient(self, x: Array, point: Point | None = None) -> Array:
        if not math.isfinite((point or (probe := self.at(x))).f):
            return np.full(self.n, math.nan)
        terms = self.terms(point or probe)
        if point is not None:
            self._follow(terms)
            self._sampled.observe(terms)
        return terms.g.copy()

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self.gradient, points)

    def renewed(self, point: Point) -> Point | None:
        self._follow(self.terms(point))
        return super().renewed(point)

    def rough_part(self, point: Point) -> tuple[Function, Point]:
        """Leave out the squaring and the loss, whose shapes could pass for jumps and kinks."""
        weighted = self.weighted(self.terms(point))
        return weighted, weighted.origin()

    def weighted(self, terms: Terms) -> Lagrangian:
        """Return ``terms.y @ residuals``, which has the gradient of the sum at their point."""
        return Lagrangian(self.rows, 0.0, terms.y, terms)

    def resolves(self, point: Point, s: Array, gain: float) -> bool:
        assert self.differences is not None
        if self.differences.is_within_bias(point.x, s):
            return False
        return not gain <= norm(self.gradient_error(point) * s) < math.inf

    def _terms_at(self, x: Array, f: float, residuals: Array) -> Terms:
        terms = Terms(x, f)
        terms.secant, terms.tangent = self.user.weights(residuals)
        terms.c, terms.y = residuals, 2 * terms.secant * residuals
        terms.jacobian = jacobian = self.rows.block_jacobian(0, x, residuals)
        terms.blocks, terms.has_gradient = [jacobian], True
        self.differences = self._sampled.differences
        if isinstance(jacobian, LinearOperator):
            terms.g = np.asarray(jacobian.rmatvec(terms.y.copy()), float)
            terms.row_terms = np.abs(residuals) + np.abs(jacobian @ (x * generic_direction(x.size)))
            terms.slopes = sparse.csr_array(jacobian.shape)
        else:
            terms.g = self.rows.forces(terms.y, jacobian)
        return terms

    def _follow(self, terms: Terms) -> None:
        """Take the noise of the sum from the residuals', whose own terms may be far larger."""
        if self._noise.is_given or not all_finite(terms.g):
            return
        deviations: Any = self._sampled.deviation(terms)
        self._noise.level = norm(terms.y * deviations) + dot(deviations, deviations)


def column_lengths(jacobian: Array | sparse.csr_array | LinearOperator) -> Array:
    if isinstance(jacobian, LinearOperator):
        signs = (np.sign(generic_direction(jacobian.shape[0], k)) for k in range(_PROBES))
        return np.sqrt(sum(jacobian.rmatvec(each) ** 2 for each in signs) / _PROBES)
    if isinstance(jacobian, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    return np.sqrt(np.bincount(jacobian.indices, jacobian.data**2, jacobian.shape[1]))


def objective_of(problem: Problem) -> Objective:
    if not isinstance(user := problem.objective, UserSquares):
        return Objective(problem)
    return (SumObjective if user.has_gradient else SquaresObjective)(problem, user)
