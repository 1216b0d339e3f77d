"""Negative curvature of the Lagrangian along the constraints, at a KKT point."""

import numpy as np

from ..._derivatives.program import Program
from ..._linalg.vectors import Array, dot, largest, norm
from .interior.landing import FLAT
from .quadratic import QuadraticModel

_INVERSE_ITERATIONS = 12


def strongly_active(program: Program, model: QuadraticModel, v: Array) -> Array:
    """Mark the rows that hold with equality, or with a multiplier that is clearly not zero."""
    return model.is_equality | (np.abs(v) > program.gradient_precision**0.5)


def negative_curvature(program: Program, model: QuadraticModel, start: Array) -> Array | None:
    """Return a direction of negative curvature that keeps feasible to first order, if one is found.

    If the Hessian is positive semidefinite where the strongly active rows hold, one solve shows
    it. Otherwise inverse iteration runs in the cone that the weakly active rows leave, from the
    random `start` and its opposite: an exact answer there is NP-hard.
    """
    is_strong, near = strongly_active(program, model, model.v), program.precision**0.5
    lower = np.where(is_strong | (model.lower > -near), 0.0, -np.inf)
    upper = np.where(is_strong | (model.upper < near), 0.0, np.inf)
    shift = noise = max(1e-9 if program.is_dense else FLAT, 100 * model.hessian.precision)
    for u in start, -start:
        for _ in range(_INVERSE_ITERATIONS):
            solution = model.minimize(-u, lower, upper, np.zeros(lower.size), shift)
            if solution is not None and solution.shift == noise:
                return None
            if solution is None or largest(solution.u) < 1e-8:
                break
            u, shift = solution.u / norm(solution.u), solution.shift
            if dot(u, model.hessian.dot(u)) < -noise:
                return u * model.scale / largest(u)
    return None
