"""Test whether a Hessian is symmetric."""

import numpy as np

from .._derivatives.rays import product
from .._linalg.convert import asymmetry
from .._linalg.forms import Hessian
from .._linalg.vectors import Array, dot, norm

# Products that are themselves differences are asymmetric by about this much.
_TOLERATED = 1e-4


def symmetry_fault(hessian: Hessian, u: Array, v: Array) -> str | None:
    """Say how `hessian` is not symmetric, if its entries or two random vectors show that."""
    if fault := asymmetry(hessian):
        return fault
    hu = product(hessian, u)
    hv = product(hessian, v)
    if abs(dot(v, hu) - dot(u, hv)) <= _TOLERATED * (norm(v * hu) + norm(u * hv)):
        return None
    is_early = np.arange(u.size) < u.size // 2
    lower, upper = (product(hessian, u * half)[~half].any() for half in (is_early, ~is_early))
    if lower != upper:
        return "seems to have only one triangle filled; the whole symmetric matrix is needed"
    return "is not symmetric: uᵀHv differs from vᵀHu for random u and v"
