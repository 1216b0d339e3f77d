from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.free.control import Weight
from .._iteration.free.regularized import RegularizedSteps
from .._iteration.run import Run
from .._iteration.solve import solve
from .._iteration.stage import Stage
from .._problem import checks
from .._problem.problem import read_problem


def arc(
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
    power: float = 3.0,
    **options: Any,
) -> OptimizeResult:
    """Minimize by adaptive cubic regularization. This is the method to try first.

    It is a hybrid with a trust region. Each step nearly minimizes ``gᵀs + sᵀHs / 2 + σ ‖s‖³ / 3``
    within a ball. The weight σ and the radius adapt to how well that model predicts, and the ball
    limits most steps. So it keeps the trust region's worst case of O(ε⁻²) steps to a gradient of ε,
    and not the O(ε^-1.5) of `cubic_newton`. It works with whatever derivatives are given, leaves
    saddle points, and honours bounds and constraints.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in `scipy.optimize.minimize`. `hess` may return an array, a sparse matrix or a
        `~scipy.sparse.linalg.LinearOperator`.
    power : float, optional
        The power p > 2 of the term ``σ ‖s‖ᵖ / p``. Use 4 for quartic regularization.
    **options
        The :doc:`shared options </options>`, such as ``gtol``, ``maxiter`` and
        ``max_trust_radius``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/results`. Without general constraints, its ``weight`` is σ.

    References
    ----------
    [Cartis2011]_, and :doc:`/algorithms` for where this method departs from it.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> from scipy_cubic import arc
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess, method=arc)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    make_stage = partial(arc_steps, power=checks.number(power, "power", 2.0))
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    return solve(problem, make_stage)


def arc_steps(run: Run, power: float = 3.0) -> Stage:
    return RegularizedSteps(run, Weight(run.options, power))
