"""The form that every test and benchmark problem takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint


@dataclass(frozen=True)
class Problem:
    """A named set of arguments for `scipy.optimize.minimize`."""

    name: str
    x0: np.ndarray
    fun: Callable
    jac: Callable | None = None
    hess: Callable | None = None
    hessp: Callable | None = None
    bounds: Bounds | None = None
    constraints: tuple[NonlinearConstraint, ...] = ()
    # Given a time limit, it returns a call that solves the same problem with Ipopt.
    ipopt: Callable | None = None
