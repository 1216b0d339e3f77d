from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.newton import UNUSED_OPTIONS, ConstantNewtonSteps, RegularizedNewtonSteps
from .._iteration.solve import solve
from .._problem import checks
from .._problem.problem import read_newton_problem


def regularized_newton(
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
    gamma: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize by Newton's method with a shifted Hessian.

    Each step solves ``(H + γI) s = -g``. A small γ gives the Newton step, and a large one a short
    gradient step. The method does not leave a saddle point: it reports one as a failure.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `arc`. A missing Hessian is taken from differences at every step.
    bounds, constraints
        Not supported: giving them raises ValueError.
    gamma : float, optional
        A fixed γ, with which every step is taken as it comes, so the run may diverge. By default
        γ is a multiple of ‖g‖, which rises until the matrix is positive definite and `fun` falls
        enough, and drops after a step that succeeded at once.
    **options
        The :doc:`shared options </options>`. A ``metric`` takes the place of the identity. With a
        fixed γ, ``inexact`` is False by default.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is γ. A run that diverges returns its lowest point.

    References
    ----------
    [Nocedal2006]_, section 3.4.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> from scipy_cubic import regularized_newton
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess,
    ...                   method=regularized_newton)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    shift = None if gamma is None else checks.positive(gamma, "gamma")
    if options.get("inexact") is None:
        options["inexact"] = shift is None
    arguments = fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options
    problem = read_newton_problem("regularized_newton", arguments, UNUSED_OPTIONS)
    problem.options.may_rescale &= shift is None
    if shift is None:
        return solve(problem, RegularizedNewtonSteps)
    return solve(problem, lambda run: ConstantNewtonSteps(run, 1.0, shift))
