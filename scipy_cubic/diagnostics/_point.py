"""Tell whether a point is a minimum, by minimizing in a small box and a wider one around it.

The gradient and the Hessian at the point cannot tell: just beside a valley of minimizers, the
Newton step is undefined and the curvature is slightly negative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.vectors import Array, dot
from .._methods.arc import arc
from .._problem import checks
from ._start import probe_scale, read_start

Kind = Literal["minimum", "saddle", "not stationary", "undecided"]

_WIDENING = 100.0
_MAXITER = 300
_NOISE_PROBES = 2


@dataclass(frozen=True, repr=False, eq=False)
class PointReport:
    """What `check_point` found. It is true if the point is a minimum.

    Attributes
    ----------
    kind : {"minimum", "saddle", "not stationary", "undecided"}
        A maximum counts as a saddle.
    message : str
        The evidence, in words.
    optimality : float
        The 2-norm of the projected gradient at the point.
    lower_point : numpy.ndarray or None
        Where `fun` is lower, if the point is shown not to be a minimum. A new run can start there.
    """

    kind: Kind
    message: str
    optimality: float
    lower_point: Array | None = None

    def __bool__(self) -> bool:
        return self.kind == "minimum"

    def __repr__(self) -> str:
        return f"{self.kind}: {self.message}"


def check_point(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    *,
    xtol: float = 1e-4,
    rng: Any = 0,
) -> PointReport:
    """Tell whether `x`, from any solver, is a local minimum, a saddle point or not stationary.

    `arc` minimizes `fun` within `xtol` of `x`, and then within 100 times that. The point is a
    minimum if the wider search gains nothing more, and a saddle if it gains far more than the slope
    explains. The answer does not depend on the units of `fun`. It costs three short runs, and needs
    no more memory than they do.

    Parameters
    ----------
    fun, args, jac, hess, hessp, bounds
        As in `scipy.optimize.minimize`. Missing derivatives are taken from differences.
    x : array_like
        The point.
    xtol : float, optional
        How far each variable may be from a minimizer, relative to ``max(abs(x), 1)``. Lower it for
        variables in small units. It is raised to what the precision of `fun` can resolve.
    rng : int or numpy.random.Generator, optional
        The source of the random directions.

    Returns
    -------
    PointReport
        It prints the answer and the evidence, and is true for a minimum.

    Examples
    --------
    BFGS reports success at the saddle point of this function.

    >>> from scipy.optimize import minimize
    >>> from scipy_cubic.diagnostics import check_point
    >>> def fun(x):
    ...     return x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2
    >>> result = minimize(fun, [1.0, 0.0], method="BFGS")
    >>> result.success, check_point(fun, result.x).kind
    (True, 'saddle')
    """
    xtol = checks.number(xtol, "xtol", 0.0, 1.0)
    # The probes may leave the domain, and the warnings of that are no news to the user.
    with np.errstate(all="ignore"):
        scheme = None if jac else "3-point"
        problem, objective, point = read_start(
            fun, x, args, jac, bounds, {"rng": rng, "jac_scheme": scheme}
        )
        generator = np.random.default_rng(problem.options.rng)
        if not objective.differentiate(point):
            return PointReport("undecided", "the gradient is not finite at x.", math.nan)

        def search(start: Array, box: Bounds) -> OptimizeResult:
            options: dict[str, Any] = {"xtol": 0.0, "maxiter": _MAXITER, "rng": generator}
            return arc(fun, start, args, jac, hess, hessp, box, jac_scheme=scheme, **options)

        xtol = max(xtol, 10 * math.sqrt(objective.precision))
        return _classify(objective, point, xtol, search, generator)


def _classify(
    objective: Objective,
    point: Point,
    xtol: float,
    search: Callable[[Array, Bounds], OptimizeResult],
    generator: np.random.Generator,
) -> PointReport:
    x = point.x
    scale = np.maximum(np.abs(point.x), 1.0)
    small, wide = (
        Bounds(objective.nearest(x - size * scale), objective.nearest(x + size * scale))
        for size in (xtol, min(_WIDENING * xtol, 1.0))
    )
    near = objective.at(search(x, small).x)
    # Starts on both sides also find a way down that only the third derivative shows.
    nudge = xtol / 10 * probe_scale(objective, near.x) * generator.uniform(-1, 1, x.size)
    starts = [objective.step_from(near, move) for move in (nudge, -nudge)]
    runs = [search(each.x if math.isfinite(each.f) else near.x, wide) for each in starts]
    far = max((objective.at(run.x) for run in runs), key=lambda end: _gain(objective, near, end))

    gradient = f"The gradient norm at x is {point.optimality:.3g}."
    inner = _gain(objective, point, near)
    outer = _gain(objective, near, far)
    is_outside = ((far.x < small.lb) | (far.x > small.ub)).any()
    # The searches end within `reach` of their minimizers. So the variation of f over such moves is
    # the noise that a gain must exceed.
    reach = (
        objective.precision**0.55 * probe_scale(objective, near.x) * _is_inside(objective, near.x)
    )
    if not (is_outside and outer > 3 * _variation(objective, near, reach, generator)):
        if not any(run.success for run in runs):
            message = f"a search from x found no lower point, but failed. {runs[0].message}"
            return PointReport("undecided", message, point.optimality)
        if not (objective.has_jac or _variation(objective, near, 10 * xtol * scale, generator)):
            message = "fun is constant to rounding level around x, so jac is needed to tell."
            return PointReport("undecided", message, point.optimality)
        message = f"x is within xtol={xtol:.1g} of a local minimizer. {gradient}"
        return PointReport("minimum", message, point.optimality)
    fall = f"fun falls by {inner + outer:.3g} within {np.abs(far.x - x).max():.2g} of x"
    by_slope = dot(point.g, x - np.where(point.g > 0, small.lb, small.ub))
    # The gain from a slope grows in proportion to the box, by `_WIDENING`, and that from negative
    # curvature by its square. The power 1.5 lies between them.
    if inner > 2 * by_slope or outer > _WIDENING**1.5 * inner:
        message = f"{fall}, though x is nearly stationary. {gradient}"
        return PointReport("saddle", message, point.optimality, far.x)
    return PointReport("not stationary", f"{fall}. {gradient}", point.optimality, far.x)


def _gain(objective: Objective, start: Point, end: Point) -> float:
    """Return how much f falls. Where rounding hides that, the user's gradient may show it."""
    fall = start.f - end.f
    if not abs(fall) <= objective.noise(start.f):
        return fall if math.isfinite(fall) else 0.0
    if objective.has_jac and objective.differentiate(start) and objective.differentiate(end):
        return dot(start.g + end.g, start.x - end.x) / 2
    return 0.0


def _is_inside(objective: Objective, x: Array) -> Array | bool:
    return objective.box is None or objective.box.is_inside(x)


def _variation(
    objective: Objective, point: Point, reach: Array, generator: np.random.Generator
) -> float:
    """Return how much f measurably varies over random moves of at most `reach`."""
    moves = (reach * generator.uniform(-1, 1, reach.size) for _ in range(_NOISE_PROBES))
    ends = (objective.step_from(point, way) for move in moves for way in (move, -move))
    return max(abs(_gain(objective, point, end)) for end in ends)
