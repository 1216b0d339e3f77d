"""Choose the sets from sif2jax, and export a problem's functions and derivatives.

Importing sif2jax takes over a minute, so only the process that builds the cache does it.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from . import store

MAX_DENSE_SIZE = 200
MAX_SIZE = 10_000


def preload():
    _sif2jax()


def select_sets():
    """The names in each set."""
    sif2jax = _sif2jax()
    # The two DMN problems fit thousands of data points, and would take most of the set's time.
    unconstrained = [
        problem
        for problem in sif2jax.unconstrained_minimisation_problems
        if not problem.name.startswith("DMN")
    ]
    bounded = sif2jax.bounded_minimisation_problems
    hock_schittkowski = [
        problem
        for problem in bounded + sif2jax.constrained_minimisation_problems
        if re.match(r"HS\d", problem.name)
    ]
    return {
        "small": _names(unconstrained, 0, MAX_DENSE_SIZE),
        "large": _names(unconstrained, MAX_DENSE_SIZE, MAX_SIZE),
        "bounds": _names(bounded, 0, MAX_SIZE),
        "hs": _names(hock_schittkowski, 0, MAX_DENSE_SIZE),
    }


def find_problem(name):
    return next(problem for problem in _sif2jax().problems if problem.name == name)


def export_problem(name):
    problem = find_problem(name)
    x0, unravel = ravel_pytree(problem.y0)
    x0 = _flat(x0)
    arguments = problem.args

    def fun(x):
        return jnp.reshape(problem.objective(unravel(x), arguments), ())

    def hessp(x, v):
        return jax.jvp(jax.grad(fun), (x,), (v,))[1]

    arrays = {"x0": x0}
    functions = {"fun": _export(fun, x0), "jac": _export(jax.grad(fun), x0)}
    if x0.size <= MAX_DENSE_SIZE:
        functions["hess"] = _export(jax.hessian(fun), x0)
    else:
        functions["hessp"] = _export(hessp, x0, x0)
    if (bounds := getattr(problem, "bounds", None)) is not None:
        arrays["lower"], arrays["upper"] = map(_flat, bounds)
    if hasattr(problem, "constraint"):
        for index, kind in enumerate(["equality", "inequality"]):
            functions |= _export_constraint(
                kind, lambda x, index=index: _flat(problem.constraint(unravel(x))[index]), x0
            )
    store.write_problem(name, functions, arrays)
    # Traces are never reused, and would add up to gigabytes.
    jax.clear_caches()


def _export_constraint(kind, constraint, x0):
    values = jax.eval_shape(constraint, x0)
    if values.size == 0:
        return {}
    return {
        f"{kind}_fun": _export(constraint, x0),
        f"{kind}_jac": _export(jax.jacfwd(constraint), x0),
        f"{kind}_hess": _export(jax.hessian(lambda x, v: v @ constraint(x)), x0, values),
    }


def _export(function, *examples):
    shapes = [jax.ShapeDtypeStruct(example.shape, np.float64) for example in examples]
    return jax.export.export(jax.jit(function))(*shapes)


def _flat(tree):
    return ravel_pytree(tree)[0].astype(np.float64)


def _names(problems, above, up_to):
    return sorted({problem.name for problem in problems if above < _flat(problem.y0).size <= up_to})


@functools.cache
def _sif2jax():
    # Imported after `store` has turned on float64, since sif2jax builds arrays on import.
    import sif2jax

    return sif2jax
