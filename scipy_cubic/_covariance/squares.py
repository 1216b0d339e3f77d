"""Turns the fit of a `SumOfSquares` into a problem whose Hessian is Gauss-Newton's, 2JᵀJ.

That is the fit to the very values that the model has at the estimate, which statisticians call the
Asimov data. So its covariance is that of `curve_fit`, and is measured and checked as any other.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._derivatives.gauss_newton import gram
from .._derivatives.lagrangian_hessian import total
from .._derivatives.point import Point
from .._derivatives.sampled import ALWAYS_AFFORDABLE
from .._derivatives.squares import SquaresObjective, SumObjective
from .._linalg.forms import Hessian
from .._linalg.vectors import Array, dot
from .._problem.functions import Values
from .._problem.options import Statistic
from .._problem.problem import Problem
from .._problem.residuals import UserSquares


class _Asimov(Values):
    """Has the value and the gradient of the sum at `point`, and the Hessian ``2 * share * JᵀJ``."""

    def __init__(self, objective: SumObjective, point: Point, share: float) -> None:
        self._objective, self._point, self._share = objective, point, share
        self._residuals = objective.user.residuals
        self.precision = objective.precision
        # Values show jaggedness, which no Jacobian does, but take n² calls.
        is_cheap = not objective.has_jac and objective.n <= ALWAYS_AFFORDABLE
        has_jacobian = isinstance(objective, SquaresObjective) and not is_cheap
        self.jac = self.gradients if has_jacobian else None
        self.far_afield = objective.user.far_afield  # type: ignore[method-assign]

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        origin, points = self._point, list(points)
        for x, residuals in zip(points, self._residuals.at_each(points), strict=True):
            change = residuals - origin.residuals
            yield origin.f + dot(origin.g, x - origin.x) + self._share * dot(change, change)

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        return (self._point.g + self._hessian.dot(x - self._point.x) for x in points)

    @cached_property
    def _hessian(self) -> Hessian:
        assert isinstance(self._objective, SquaresObjective)
        terms = self._objective.terms(self._point)
        return total(gram(terms.jacobian, np.full(terms.c.size, 2 * self._share)), terms.x.size)


def asimov_problem(problem: Problem, objective: SumObjective, point: Point) -> Problem:
    """Return the problem to take the covariance of, with the statistic that scales it."""
    statistic, share = _statistic(problem.options.covariance, objective.user, point)
    options = copy.copy(problem.options)
    options.covariance = statistic
    asimov: Any = _Asimov(objective, point, share)
    return replace(problem, objective=asimov, hess=None, hessp=None, options=options)


def _statistic(asked: Any, user: UserSquares, point: Point) -> tuple[Statistic, float]:
    """Return the statistic, and the mean curvature of the loss over that of a square.

    With ψ half the slope of a robust loss, the covariance is ``mean(ψ²) / mean(ψ')² inv(JᵀJ)``
    (Huber, 1973). The residuals' variance is then always estimated.
    """
    residuals, is_robust = point.residuals, user.squares.loss != "linear"
    if asked == Statistic(2.0) and not is_robust:
        return asked, 1.0
    count = asked.observations or residuals.size
    secant, tangent = user.weights(residuals)
    if not (is_robust and point.f > 0):
        return Statistic(2.0, count), 1.0
    if not (share := float(tangent.mean())) > 0:  # Most residuals are outliers.
        return Statistic(np.nan, count), 1.0
    influence = secant * residuals
    return Statistic(2 * dot(influence, influence) / share / point.f, count), share
