"""Turns the fit of a `SumOfSquares` into a problem whose Hessian is Gauss-Newton's, 2JᵀJ.

That is the fit to the very values that the model has at the estimate, which statisticians call the
Asimov data. So its covariance is that of `curve_fit`, and is measured and checked as any other.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._derivatives.gauss_newton import gram
from .._derivatives.lagrangian_hessian import total
from .._derivatives.point import Point
from .._derivatives.squares import SquaresObjective, SumObjective, column_lengths
from .._linalg.forms import Hessian
from .._linalg.vectors import EPS, Array, dot, generic_direction, norm
from .._problem.functions import Values
from .._problem.options import Statistic
from .._problem.problem import Problem
from .._problem.residuals import UserSquares
from .._problem.status import Interruption
from .estimate import estimate_covariance
from .report import Covariance

# A curvature counts if it is this many times its error.
_MARGIN = 1e3
_MOST_FOR_VALUES = 50
# Empirical: the relative difference up to which values bear the Jacobian out.
_STRAIGHT = 0.05


class _Asimov(Values):
    """Has the value and the gradient of the sum at `point`, and the Hessian ``2 * share * JᵀJ``."""

    def __init__(self, objective: SumObjective, point: Point, share: float) -> None:
        self._objective, self._point, self._share = objective, point, share
        self._residuals = objective.user.residuals
        self.precision = objective.precision
        # With a jac, the curvature is taken from the Jacobian, and otherwise from values.
        self.jac: Any = None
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


def squares_covariance(
    problem: Problem,
    objective: SumObjective,
    point: Point,
    status: int,
    noise: float,
    is_rough: bool,
) -> Covariance:
    """Return the covariance at `point`. If the sum `is_rough`, its Jacobian is no guide."""
    options = copy.copy(problem.options)
    options.covariance, share = _statistic(options.covariance, objective.user, point)
    asimov: Any = _Asimov(objective, point, share)
    problem = replace(problem, objective=asimov, hess=None, hessp=None, options=options)
    measure = partial(estimate_covariance, problem, point, status, objective.scale(point.x), noise)
    covariance = _by_jacobian_or_values(measure, asimov, objective, point, is_rough)
    secant, _ = objective.user.weights(point.residuals)
    # An outlier is a residual that the loss gives less than half of a square's weight.
    if np.median(secant) >= 0.5:
        return covariance
    reason = "The loss takes most residuals for outliers. Raise f_scale, or check the model."
    return replace(covariance, reasons=(*covariance.reasons, reason))


def _by_jacobian_or_values(
    measure: Callable[..., Covariance],
    asimov: _Asimov,
    objective: SumObjective,
    point: Point,
    is_rough: bool,
) -> Covariance:
    if not isinstance(objective, SquaresObjective):
        return measure()
    # Values follow a rough function from afar, which no Jacobian does. But they take n² calls.
    has_choice = not objective.has_jac and objective.n <= _MOST_FOR_VALUES
    if has_choice and is_rough:
        return measure()
    # Along a direction that the data leave free, JᵀJ is made of errors alone.
    error = _MARGIN * (EPS + objective.gradient_precision**2)
    asimov.jac = asimov.gradients
    covariance = measure(doubts=error * column_lengths(objective.terms(point).jacobian) ** 2)
    if covariance.undetermined or not has_choice:
        return covariance
    if covariance.is_reliable and _holds_over_errors(objective, point, covariance):
        return covariance
    asimov.jac = None
    by_values = measure()
    agree = np.allclose(by_values.errors, covariance.errors, rtol=_STRAIGHT, atol=0.0)
    return covariance if agree and by_values.is_reliable else by_values


def _holds_over_errors(objective: SquaresObjective, point: Point, covariance: Covariance) -> bool:
    """Tell whether the Jacobian predicts the residuals over about the longest error bar.

    Narrow differences may show only the slopes of one smooth piece of a jagged function.
    """
    x, terms = point.x, objective.terms(point)
    force = generic_direction(x.size) / objective.scale.size(x)
    s = covariance.matrix @ force / (np.sqrt(force @ covariance.matrix @ force) or 1.0)
    ends = [objective.nearest(x + s), objective.nearest(x - s)]
    change = np.full(terms.c.size, np.nan)
    # If a limit on the calls has been reached, the next measurement will say so.
    with objective.user.far_afield(), suppress(Interruption):
        change = np.subtract(*objective.user.residuals.at_each(ends))
    predicted = terms.jacobian @ (ends[0] - ends[1])
    return norm(change - predicted) <= _STRAIGHT * norm(predicted)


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
