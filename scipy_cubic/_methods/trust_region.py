from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.control import Radius
from .._iteration.free.regularized import RegularizedSteps
from .._iteration.run import Run
from .._iteration.solve import solve
from .._iteration.stage import Stage
from .._problem.problem import read_problem


def trust_region(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize by Newton's method in a trust region.

    Each step nearly minimizes ``gᵀs + sᵀHs / 2`` subject to ``‖s‖ ≤ Δ``. It takes the same
    problems as `arc`, and differs only in how the length of a step is controlled.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in `arc`.
    **options
        The :doc:`shared options </options>`, such as ``initial_trust_radius``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Its ``weight`` is the radius Δ.

    References
    ----------
    [Conn2000]_.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from scipy_cubic import trust_region
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=trust_region).x.round(6).tolist()
    [1.0, 1.0]
    """
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    if problem.options.subproblem == "gep":
        raise ValueError(
            "subproblem is 'gep', which is for the cubic term; trust_region needs another solver."
        )
    return solve(problem, trust_region_steps)


def trust_region_steps(run: Run) -> Stage:
    return RegularizedSteps(run, Radius(run.options))
