from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.control import Lipschitz
from .._iteration.free.regularized import RegularizedSteps
from .._iteration.solve import solve
from .._problem import checks
from .._problem.problem import read_newton_problem
from ..subproblem._registry import GLOBAL_NAMES

_UNUSED_OPTIONS = ("eta", "max_trust_radius", "inexact", "hess_inv0", "maxcor")


def cubic_newton(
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
    lipschitz: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize by Nesterov and Polyak's cubic Newton method.

    Each step is a global minimizer of ``gᵀs + sᵀHs / 2 + M ‖s‖³ / 6``. This is the method that the
    theory is about; `arc` is faster.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `arc`. A missing Hessian is taken from differences at every step.
    bounds, constraints
        Not supported: giving them raises ValueError.
    lipschitz : float, optional
        The constant M, which should bound the Lipschitz constant of the Hessian. Where it proves
        too small, it is raised for that step only. By default M is at least doubled until the
        model bounds `fun` at the step, and halved after each step.
    **options
        The :doc:`shared options </options>`. ``subproblem`` must name a global solver.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is M / 2.

    References
    ----------
    [Nesterov2006]_.

    Examples
    --------
    The Hessian of a sum of cosines has the Lipschitz constant 1. This start is a maximum.

    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_cubic import cubic_newton
    >>> result = minimize(lambda x: np.cos(x).sum(), [0.0, 0.0], jac=lambda x: -np.sin(x),
    ...                   hess=lambda x: np.diag(-np.cos(x)), method=cubic_newton,
    ...                   options={"lipschitz": 1.0})
    >>> round(result.fun, 10)
    -2.0
    """
    constant = None if lipschitz is None else checks.positive(lipschitz, "lipschitz")
    arguments = fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options
    problem = read_newton_problem("cubic_newton", arguments, _UNUSED_OPTIONS)
    problem.options.may_rescale &= constant is None
    solver = problem.options.subproblem or "auto"
    problem.options.subproblem = checks.choice(solver, "subproblem", GLOBAL_NAMES)
    return solve(problem, lambda run: RegularizedSteps(run, Lipschitz(run.options, constant)))
