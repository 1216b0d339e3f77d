from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.descent import Rule, read_rule
from .._iteration.free.gradient import GradientSteps, ProjectedSteps
from .._iteration.run import Run
from .._iteration.solve import solve
from .._iteration.stage import Stage
from .._problem.problem import Problem, read_problem, refuse_constraints
from .._problem.projection import Projection

_UNUSED_OPTIONS = (
    "eta",
    "hess_inv0",
    "inexact",
    "initial_trust_radius",
    "initial_weight",
    "max_trust_radius",
    "maxcor",
    "metric",
    "preconditioner",
    "subproblem",
)
# Linear convergence needs far more steps than the second-order methods' limit allows.
_MAXITER = 100_000


def gradient_descent(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    step: float | str = "backtracking",
    projection: Callable[..., ArrayLike] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize by gradient descent, projected onto bounds or onto any closed convex set.

    Each step goes to the feasible point nearest to ``x - t g``. Second derivatives, the given
    ones or else differences, serve only to test the last points: the method does not leave a
    saddle point, and reports one as a failure.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, callback
        As in `arc`.
    constraints
        Not supported: giving them raises ValueError.
    step : {"backtracking", "exact"} or float, optional
        The length t. "backtracking" halves it until `fun` falls enough, starting from the inverse
        of the curvature along the last step. "exact" minimizes `fun` along the path. A number is
        a constant length, which converges if it is below 2 / L for an L-Lipschitz gradient.
    projection : callable, optional
        ``projection(x)`` returns the point of a closed convex set that is nearest to x in the
        2-norm. It excludes `bounds`. ``gtol`` and ``optimality`` then refer to
        ``(x - projection(x - t g)) / t`` for a short move ``t g``, success means a stationary
        point, and curvature is not checked. Only differences, for a missing `jac`, call `fun`
        outside the set.
    **options
        The :doc:`shared options </options>`. ``maxiter`` is 100,000 by default.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is t. A run that diverges returns its lowest point.

    References
    ----------
    [Boumal]_, chapters 3 and 10.

    Examples
    --------
    The point of the unit ball that is nearest to (3, 4):

    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_cubic import gradient_descent
    >>> target = np.array([3.0, 4.0])
    >>> result = minimize(lambda x: np.sum((x - target) ** 2), [1.0, 0.0],
    ...                   jac=lambda x: 2 * (x - target), method=gradient_descent,
    ...                   options={"projection": lambda x: x / max(1, np.linalg.norm(x))})
    >>> result.success, result.x.round(8).tolist()
    (True, [0.6, 0.8])
    """
    rule = read_rule(step)
    arguments = fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options
    problem = read_problem(*arguments, unused=_UNUSED_OPTIONS, quasi_newton=projection is None)
    refuse_constraints(problem, "gradient_descent")
    if problem.options.maxiter is None:
        problem.options.maxiter = _MAXITER
    if projection is not None:
        _confine(problem, projection)
    return solve(problem, lambda run: gradient_descent_steps(run, rule))


def gradient_descent_steps(run: Run, rule: Rule = "backtracking") -> Stage:
    return (GradientSteps if run.objective.projection is None else ProjectedSteps)(run, rule)


def _confine(problem: Problem, projection: Callable[..., ArrayLike]) -> None:
    options = problem.options
    if problem.box is not None:
        raise ValueError(
            "bounds and projection are both given; one projection onto the whole set is needed."
        )
    if options.covariance:
        raise ValueError(
            "covariance and projection are both given; the set is needed as bounds or constraints."
        )
    problem.projection = Projection(projection, problem.caller, drops_noise=options.gtol is None)
    options.check_curvature = None
