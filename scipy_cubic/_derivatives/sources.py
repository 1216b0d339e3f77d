"""Chooses the source of Hessians from what the user gave."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg import dense
from .._linalg.convert import as_hessian, refuse_if_too_large
from .._linalg.forms import Explicit
from .._linalg.structure import dense_structure
from .._linalg.vectors import Array, Random
from .._problem.calls import UserFunction
from .._problem.options import Options
from .._problem.problem import Problem
from .gauss_newton import GaussNewton
from .hessians import Differenced, Source, SuppliedMatrix, SuppliedProducts, read_sparsity
from .objective import Function
from .quasi_newton import DenseUpdates, LimitedMemory, Strategy
from .sampled import DENSE_LIMIT
from .squares import SquaresObjective

# Empirical: up to this order, dense updates take fewer steps than limited-memory ones.
_FEW = 8


def objective_source(problem: Problem, objective: Function, rng: Random) -> Source:
    hess, options = problem.hess, problem.options
    if isinstance(hess, UserFunction):
        return SuppliedMatrix(hess, objective)
    if isinstance(objective, SquaresObjective) and problem.hessp is None:
        return own_approximation(objective, options, rng)
    if isinstance(hess, HessianUpdateStrategy):
        what = f"hess={type(hess).__name__}() with {objective.n:,} variables"
        refuse_if_too_large(32.0 * objective.n**2, what, "Leave hess out, or give hessp.")
        return Strategy(_differenced(objective, options), objective, hess)
    if isinstance(hess, str):
        return _differenced(objective, options, hess)
    return (
        SuppliedProducts(problem.hessp, objective)
        if problem.hessp
        else own_approximation(objective, options, rng)
    )


def own_approximation(objective: Function, options: Options, rng: Random) -> Source:
    """Return the best source that needs first derivatives alone."""
    if isinstance(objective, SquaresObjective):
        return GaussNewton(objective, options, rng)
    n, exact = objective.n, _differenced(objective, options)
    memory = options.memory
    if options.hess_inv0 is not None:
        memory = replace(memory, hessian=_first_hessian(options.hess_inv0, n))
    if options.hess_sparsity is not None or not options.quasi_newton:
        return exact
    if n <= DENSE_LIMIT:
        exact = DenseUpdates(exact, objective, memory)
        if n <= _FEW or memory.hessian is not None:
            return exact
    return LimitedMemory(exact, objective, options)


def _differenced(objective: Function, options: Options, scheme: str = "2-point") -> Source:
    """Return the source that takes differences at every point."""
    n = objective.n
    if options.hess_sparsity is not None:
        return Differenced(objective, scheme, read_sparsity(options.hess_sparsity, n))
    return Differenced(objective, scheme, dense_structure(n) if n <= DENSE_LIMIT else None)


def _first_hessian(inverse: Any, n: int) -> Array:
    form = as_hessian(inverse, n, "hess_inv0")
    if not isinstance(form, Explicit) or dense.cholesky(form.toarray()) is None:
        raise ValueError("hess_inv0 is not a positive definite matrix, which is needed.")
    return np.asfortranarray(dense.inverse(form.toarray()))
