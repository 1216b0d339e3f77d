"""One call of a method, with every argument checked."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.convert import real_array
from .._linalg.vectors import Array, all_finite
from .box import read_bounds
from .callback import Callback, read_callback
from .calls import Caller
from .hessians import Source
from .objective import Objective
from .options import Options, read_options
from .sources import read_hessian


@dataclass
class Problem:
    """Minimize `objective` over its box, from the feasible point `x0`."""

    x0: Array
    objective: Objective
    source: Source
    options: Options
    caller: Caller
    callback: Callback | None = None


def read_problem(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    bounds: Any,
    callback: Any,
    given_options: dict[str, Any],
    *,
    unused: Collection[str] = (),
    quasi_newton: bool = True,
) -> Problem:
    """Check the arguments of a method, without calling any of the user's functions.

    `unused` names the shared options that mean nothing to it.
    """
    options = read_options(given_options, unused)
    options.quasi_newton = quasi_newton
    x = read_point(x0, "x0")
    args = args if isinstance(args, tuple) else (args,)
    box = read_bounds(bounds, x.size)
    x = x if box is None else box.clip(x)
    caller = Caller(options)
    objective = Objective(fun, jac, args, x, box, caller, options)
    source = read_hessian(hess, hessp, args, objective, caller, options)
    return Problem(x, objective, source, options, caller, read_callback(callback, caller))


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
