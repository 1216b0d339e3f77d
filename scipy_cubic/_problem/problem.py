"""One call of a method, with every argument checked."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.convert import real_array
from .._linalg.vectors import Array, all_finite
from . import checks
from .autodiff.adapter import Adapter
from .box import Box, read_bounds
from .calls import Callback, Caller, UserFunction, read_callback
from .constraints import Constraints, read_constraints
from .functions import UserObjective
from .kept_rows import ConfinedObjective, KeptRows
from .options import SCHEMES, Options, Statistic, read_options, refuse_large_covariance
from .projection import Projection
from .residuals import UserSquares, as_rows
from .squares import SumOfSquares


@dataclass
class Problem:
    """Minimize `objective` from `x0`, which lies in the `box`.

    Attributes
    ----------
    hess, hessp
        At most one is set. `hess` is a function, a scheme or a `HessianUpdateStrategy`.
    projection
        The feasible set, if a method takes it in that form instead of a box.
    adapter
        What stands between the run and the user's functions, with the option `autodiff`.
    """

    x0: Array
    objective: UserObjective
    hess: UserFunction | HessianUpdateStrategy | str | None
    hessp: UserFunction | None
    box: Box | None
    constraints: Constraints | None
    options: Options
    caller: Caller
    callback: Callback | None
    projection: Projection | None = None
    adapter: Adapter | None = None

    @property
    def kept(self) -> KeptRows | None:
        return self.objective.kept if isinstance(self.objective, ConfinedObjective) else None


def read_problem(
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    bounds: Any,
    constraints: Any,
    callback: Any,
    given_options: dict[str, Any],
    *,
    unused: Collection[str] = (),
    quasi_newton: bool = True,
) -> Problem:
    """Check the arguments of a method, without calling any of the user's functions.

    `unused` names the shared options that mean nothing to it.
    """
    x = read_point(x0, "x0")
    options = read_options(given_options, x.size, unused)
    options.quasi_newton = quasi_newton
    args = args if isinstance(args, tuple) else (args,)
    box = read_bounds(bounds, x.size)
    caller = Caller(options)
    # For jac=True, `minimize` passes a one-point cache as `fun` and its method as `jac`. The
    # limits and the counts are for the function behind it.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun = fun.fun
        jac = True
    adapter = None
    if options.autodiff is not None:
        adapter = Adapter(options.autodiff, x.size, box, caller, may_discover=options.discover)
        constraints = adapter.constraints(constraints)
    rows = read_constraints(constraints, x.size, caller, options)
    objective: UserObjective
    if isinstance(fun, SumOfSquares) and jac is not True:
        residuals = as_rows(fun) if adapter is None else adapter.residuals(as_rows(fun), args)
        objective = UserSquares(fun, residuals, jac, args, x.size, caller, options)
    else:
        if adapter is not None:
            fun, jac, hess, hessp = adapter.objective(
                fun, args, jac, hess, hessp, has_constraints=rows is not None
            )
            args = ()
        kind = UserObjective if rows is None else ConfinedObjective
        objective = kind(fun, jac, args, x.size, caller, options)
    if options.covariance:
        _check_covariance(options.covariance, objective, x.size)
    is_confined = rows is not None and any(block.is_kept.any() for block in rows.blocks)
    if rows is not None and is_confined and isinstance(objective, ConfinedObjective):
        objective.kept = KeptRows(rows, box)
    if hess is not None:
        hess = _read_hess(hess, args, objective, caller)
        hessp = None
    elif hessp is not None:
        hessp = UserFunction(checks.function(hessp, "hessp"), args, caller, is_limited=False)
    problem = Problem(
        x if box is None else box.clip(x),
        objective,
        hess,
        hessp,
        box,
        rows,
        options,
        caller,
        read_callback(callback, caller),
        adapter=adapter,
    )
    if adapter is not None:
        # A method sets the projection later, so the answer has to wait until the run asks.
        adapter.may_probe_objective = lambda: problem.kept is None and problem.projection is None
    return problem


def _check_covariance(statistic: Statistic, objective: UserObjective, n: int) -> None:
    is_sum = isinstance(objective, UserSquares)
    refuse_large_covariance(n, is_sum or objective.jac is not None)
    if statistic.observations == 0 and not is_sum:
        raise ValueError(
            "covariance is 'rss', which needs a SumOfSquares for fun. For any other function, "
            "give ('rss', number of observations)."
        )


def _read_hess(hess: Any, args: tuple, objective: UserObjective, caller: Caller) -> Any:
    if callable(hess):
        if isinstance(hess, type) and issubclass(hess, HessianUpdateStrategy):
            raise TypeError(f"hess is the class {hess.__name__}; {hess.__name__}() is needed.")
        return UserFunction(hess, args, caller, is_limited=False)
    if isinstance(hess, str):
        if checks.choice(hess, "hess", SCHEMES) == "cs" and objective.jac is None:
            raise ValueError("hess is 'cs', which needs a callable jac that takes complex input.")
    elif not isinstance(hess, HessianUpdateStrategy):
        raise ValueError(
            f"hess is of type {type(hess).__name__}; a callable, a HessianUpdateStrategy or one "
            f"of {SCHEMES} is needed."
        )
    return hess


def read_point(value: Any, name: str) -> Array:
    """Return a float64 copy of a point that is written as a scalar, a row or a column."""
    x = real_array(value, name)
    if x.ndim != 1 and x.squeeze().ndim <= 1:
        x = x.reshape(-1)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(f"{name} has shape {x.shape}; a vector of at least one number is needed.")
    if not all_finite(x):
        index = int(np.isfinite(x).argmin())
        raise ValueError(f"{name}[{index}] is {x[index]}; finite numbers are needed.")
    return x


def refuse_constraints(problem: Problem, method: str) -> None:
    if problem.constraints is not None:
        raise ValueError(f"{method} cannot honour constraints; use arc or augmented_lagrangian.")


def refuse_keep_feasible(problem: Problem, method: str) -> None:
    if problem.kept is not None:
        raise ValueError(
            f"{method} cannot honour keep_feasible=True, since a penalty needs violations; "
            "use arc, trust_region or interior_point."
        )


def read_newton_problem(method: str, arguments: tuple, unused_options: Collection[str]) -> Problem:
    """Read the `arguments` of `read_problem` for a classical form of Newton's method.

    Its theory allows no bounds, no constraints and no estimated Hessian.
    """
    problem = read_problem(*arguments, unused=unused_options, quasi_newton=False)
    refuse_constraints(problem, method)
    if problem.box is not None:
        raise ValueError(f"{method} cannot honour bounds; use arc or trust_region.")
    return problem
