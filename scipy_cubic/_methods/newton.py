from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.descent import read_rule
from .._iteration.free.newton import UNUSED_OPTIONS, ConstantNewtonSteps, NewtonSteps
from .._iteration.solve import solve
from .._problem.problem import read_newton_problem


def newton(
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
    **options: Any,
) -> OptimizeResult:
    """Minimize by Newton's method, with a line search or with steps of constant length.

    Each step is ``t s``, where ``H s = -g``. A stored Hessian is factorized by Cholesky's method,
    and products go to conjugate gradients. The method does not leave a saddle point: it reports
    one as a failure. `arc` is the more reliable choice.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `arc`. A missing Hessian is taken from differences at every step.
    bounds, constraints
        Not supported: giving them raises ValueError.
    step : {"backtracking", "exact"} or float, optional
        The length t. "backtracking" halves it from 1 until `fun` falls enough, and "exact"
        minimizes `fun` along s. Both add a multiple of the identity to a Hessian that is not
        positive definite. A number is a constant length, and 1 is the pure method. It has no
        safeguard: an indefinite system is solved as it is, by MINRES, and the run may diverge.
    **options
        The :doc:`shared options </options>`. With a constant length, ``inexact`` is False by
        default.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is t. A run that diverges returns its lowest point.

    References
    ----------
    [Boumal]_, chapter 5, and [Nocedal2006]_.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> from scipy_cubic import newton
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess, method=newton,
    ...                   options={"step": 1.0})
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    rule = read_rule(step)
    if options.get("inexact") is None:
        options["inexact"] = isinstance(rule, str)
    arguments = fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options
    problem = read_newton_problem("newton", arguments, UNUSED_OPTIONS)
    if isinstance(rule, str):
        return solve(problem, lambda run: NewtonSteps(run, rule))
    return solve(problem, lambda run: ConstantNewtonSteps(run, rule))
