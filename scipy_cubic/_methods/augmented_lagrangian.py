from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._iteration.constrained.choice import Variant
from .._iteration.plan import MakeStage
from .._iteration.solve import solve
from .._problem import checks
from .._problem.problem import read_problem, refuse_keep_feasible
from .arc import arc, arc_steps
from .gradient_descent import gradient_descent, gradient_descent_steps
from .trust_region import trust_region, trust_region_steps

# Empirical: below this scaled KKT error, Newton steps converge, while further penalty rounds would
# only grow more expensive.
NEWTON_FROM = 1e-3


def augmented_lagrangian(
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
    """Minimize under constraints by the augmented Lagrangian method.

    Each round minimizes ``f + vᵀc + β ‖c‖² / 2`` within the bounds, or its form for inequalities,
    and then updates the multipliers v. The weight β grows only while the violation falls slowly.
    `arc` and `trust_region` fall back on these rounds where their own steps fail.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in `arc`.
    inner : {arc, trust_region, gradient_descent}, optional
        The method that minimizes within the bounds.
    newton_finish : bool, optional
        Whether to finish with Newton steps on the KKT system, once the scaled residuals are below
        1e-3 or the rounds have stalled. Without them, every step is the inner method's, and
        convergence is linear.
    **options
        The :doc:`shared options </options>`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See :doc:`/constraints`. Its ``weight`` is β, in units that give `fun` and each constraint
        a size of 1.

    References
    ----------
    [Boumal]_, chapter 10.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_cubic import augmented_lagrangian
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> result = minimize(sum, [1.0, 0.0], constraints=circle, method=augmented_lagrangian)
    >>> result.x.round(6).tolist(), result.multipliers.round(6).tolist()
    ([-1.0, -1.0], [-0.5])
    """
    make_stage = read_inner(inner)
    newton_finish = checks.flag(newton_finish, "newton_finish")
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    refuse_keep_feasible(problem, "augmented_lagrangian")
    return solve(problem, make_stage, Variant(True, NEWTON_FROM * newton_finish))


def read_inner(inner: Any) -> MakeStage:
    stages: dict[Any, MakeStage] = {
        arc: arc_steps,
        trust_region: trust_region_steps,
        gradient_descent: gradient_descent_steps,
    }
    if not any(inner is method for method in stages):
        raise ValueError(
            f"inner is {inner!r}; scipy_cubic's arc, trust_region or gradient_descent is needed."
        )
    return stages[inner]
