from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.newton import UNUSED_OPTIONS, DampedNewtonSteps
from .._iteration.solve import solve
from .._problem import checks
from .._problem.problem import read_newton_problem


def damped_newton(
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
    concordance: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize by the damped Newton method, which is made for self-concordant functions.

    Each step is the Newton step times ``1 / (1 + M δ)``, where ``δ = sqrt(gᵀ inv(H) g)`` is the
    Newton decrement. If `fun` is self-concordant with the constant M, as a logarithmic barrier is
    with M = 1, that step lowers it and stays in its domain. For other functions the method has the
    safeguards of `newton`, and it too reports a saddle point as a failure.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `arc`. A missing Hessian is taken from differences at every step.
    bounds, constraints
        Not supported: giving them raises ValueError.
    concordance : float, optional
        The constant M in ``|D³f[u, u, u]| ≤ 2 M (uᵀHu)^(3/2)``. By default it is 1 for the first
        100 steps, and is then halved for as long as it holds the steps back, because a `fun` in
        large units would otherwise crawl. Give it to keep the guarantee on a longer run.
    **options
        The :doc:`shared options </options>`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is the fraction of the Newton step that was taken.

    References
    ----------
    [Nesterov2004]_.

    Examples
    --------
    A full Newton step from this start would ask for the logarithm of a negative number.

    >>> import math
    >>> from scipy.optimize import minimize
    >>> from scipy_cubic import damped_newton
    >>> result = minimize(lambda x: 10 * x[0] - math.log(x[0]), [0.5], jac=lambda x: 10 - 1 / x,
    ...                   hess=lambda x: 1 / x**2, method=damped_newton)
    >>> result.x.round(8).tolist()
    [0.1]
    """
    constant = None if concordance is None else checks.positive(concordance, "concordance")
    arguments = fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options
    problem = read_newton_problem("damped_newton", arguments, UNUSED_OPTIONS)
    return solve(problem, lambda run: DampedNewtonSteps(run, constant))
