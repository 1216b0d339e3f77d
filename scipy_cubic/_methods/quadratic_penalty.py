from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.constrained.choice import Variant
from .._iteration.solve import solve
from .._problem import checks
from .._problem.problem import read_problem, refuse_keep_feasible
from .arc import arc
from .augmented_lagrangian import NEWTON_FROM, read_inner


def quadratic_penalty(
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
    inner: Callable[..., OptimizeResult] = arc,
    newton_finish: bool = True,
    **options: Any,
) -> OptimizeResult:
    """Minimize under constraints by the quadratic penalty method.

    Each round minimizes ``f + β ‖violations‖² / 2`` within the bounds, and then multiplies the
    weight β by 10. The error of a round's minimizer is proportional to 1 / β.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in `arc`.
    inner : {arc, trust_region, gradient_descent}, optional
        The method that minimizes within the bounds.
    newton_finish : bool, optional
        Whether to finish with Newton steps, as in `augmented_lagrangian`. Without them, accuracy
        needs a huge β, which makes the inner problem ill-conditioned.
    **options
        The :doc:`shared options </options>`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As for `augmented_lagrangian`.

    References
    ----------
    [Boumal]_, chapter 10.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint, minimize
    >>> from scipy_cubic import quadratic_penalty
    >>> half_plane = LinearConstraint([1, 1], lb=1)
    >>> result = minimize(lambda x: x @ x, [3.0, 0.0], constraints=half_plane,
    ...                   method=quadratic_penalty)
    >>> result.x.round(6).tolist()
    [0.5, 0.5]
    """
    make_stage = read_inner(inner)
    newton_finish = checks.flag(newton_finish, "newton_finish")
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    refuse_keep_feasible(problem, "quadratic_penalty")
    return solve(problem, make_stage, Variant(False, NEWTON_FROM * newton_finish))
