"""Chooses the source of Hessians from what the user gave."""

from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg import dense
from .._linalg.convert import as_hessian, refuse_if_too_large
from .._linalg.forms import Explicit
from .._linalg.structure import dense_structure
from .._linalg.vectors import Array
from . import checks
from .calls import Caller, UserFunction
from .hessians import Differenced, Source, SuppliedMatrix, SuppliedProducts, read_sparsity
from .objective import Objective
from .options import SCHEMES, Options
from .quasi_newton import DenseUpdates, LimitedMemory, Strategy

# Empirical: up to this order, a dense model saves more gradients than its algebra costs.
DENSE_LIMIT = 200


def read_hessian(
    hess: Any, hessp: Any, args: tuple, objective: Objective, caller: Caller, options: Options
) -> Source:
    """Return the source for `hess` and `hessp` as `minimize` takes them. `hess` goes first."""
    if callable(hess):
        if isinstance(hess, type) and issubclass(hess, HessianUpdateStrategy):
            raise TypeError(f"hess is the class {hess.__name__}; {hess.__name__}() is needed.")
        return SuppliedMatrix(UserFunction(hess, args, caller, is_limited=False))
    if isinstance(hess, HessianUpdateStrategy):
        what = f"hess={type(hess).__name__}() with {objective.n:,} variables"
        refuse_if_too_large(32.0 * objective.n**2, what, "Leave hess out, or give hessp.")
        return Strategy(differenced(objective, options), hess, objective.n)
    if isinstance(hess, str):
        if checks.choice(hess, "hess", SCHEMES) == "cs" and objective.jac is None:
            raise ValueError("hess is 'cs', which needs a callable jac that takes complex input.")
        return differenced(objective, options, hess)
    if hess is not None:
        raise ValueError(
            f"hess is of type {type(hess).__name__}; a callable, a HessianUpdateStrategy or one "
            f"of {SCHEMES} is needed."
        )
    if hessp is not None:
        checks.function(hessp, "hessp")
        return SuppliedProducts(UserFunction(hessp, args, caller, is_limited=False))
    return own_approximation(objective, options)


def differenced(objective: Objective, options: Options, scheme: str = "2-point") -> Source:
    """Return the source that differences the gradient at every point."""
    n = objective.n
    if options.hess_sparsity is not None:
        return Differenced(objective, scheme, read_sparsity(options.hess_sparsity, n))
    return Differenced(objective, scheme, dense_structure(n) if n <= DENSE_LIMIT else None)


def own_approximation(objective: Objective, options: Options) -> Source:
    """Return the best source that needs the gradient alone."""
    n, exact = objective.n, differenced(objective, options)
    first = None if options.hess_inv0 is None else _first_hessian(options.hess_inv0, n)
    if options.hess_sparsity is not None or not options.quasi_newton:
        return exact
    if n <= DENSE_LIMIT:
        return DenseUpdates(exact, objective, first)
    return LimitedMemory(exact, n, options.maxcor)


def _first_hessian(inverse: Any, n: int) -> Array:
    form = as_hessian(inverse, n, "hess_inv0")
    if not isinstance(form, Explicit) or dense.cholesky(form.toarray()) is None:
        raise ValueError("hess_inv0 is not a positive definite matrix, which is needed.")
    return np.asfortranarray(dense.inverse(form.toarray()))
