"""CUTEst problems from sif2jax, as NumPy functions that are compiled and warmed up.

>>> from tests.benchmarks import cutest
>>> problems = cutest.load_set("small")                  # or "large", "bounds", "hs"
>>> problems = cutest.load_set("small", ["BEALE", "BOX3"])
>>> p = cutest.load_problem("ROSENBR")
>>> minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, bounds=p.bounds, constraints=p.constraints)

======  =================================================
Set     Problems
======  =================================================
small   unconstrained, n <= 200
large   unconstrained, 200 < n <= 10,000
bounds  bounds only, n <= 10,000
hs      Hock-Schittkowski, with bounds and constraints
======  =================================================

Each is a `tests.problems.Problem`. It has a dense ``hess`` if n <= 200, and otherwise only
``hessp``. Its ``constraints`` are `NonlinearConstraint` objects with Jacobians and Hessians.

The first use of a set exports it to ``~/.cache/scipy-cubic``, or to the directory named by
``SCIPY_CUBIC_BENCH_CACHE``. That happens in child processes, so a script that may be the first
needs an ``if __name__ == "__main__":`` guard.
"""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from tests.problems import Problem

from . import store
from .build import available_names

__all__ = ["available_names", "load_problem", "load_set"]


def load_set(set_name, names=None):
    """The problems of a set, or those of them that are in `names`."""
    return [load_problem(name) for name in available_names(set_name) if not names or name in names]


def load_problem(name):
    """One problem of a set that has been exported."""
    arrays = store.read_arrays(name)
    functions = store.read_functions(name)
    constraints = tuple(
        NonlinearConstraint(
            functions[f"{kind}_fun"],
            0.0,
            upper,
            functions[f"{kind}_jac"],
            functions[f"{kind}_hess"],
        )
        for kind, upper in [("equality", 0.0), ("inequality", np.inf)]
        if f"{kind}_fun" in functions
    )
    return Problem(
        name,
        arrays["x0"],
        functions["fun"],
        functions["jac"],
        functions.get("hess"),
        functions.get("hessp"),
        Bounds(arrays["lower"], arrays["upper"]) if "lower" in arrays else None,
        constraints,
    )
