"""Vector operations, straight from BLAS: for short vectors NumPy's dispatch is most of the cost."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

Array = NDArray[Any]
LinearMap = Callable[[Array], Array]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


class Breakdown(np.linalg.LinAlgError):
    """The package's own linear algebra failed, as opposed to that in a user's function."""


dot: Callable[[Array, Array], float] = blas.ddot
# add_multiple(v, y, n, a) does y += a v in place. Keywords would double the cost of the call.
add_multiple: Callable[[Array, Array, int, float], Array] = blas.daxpy


def norm(v: Array) -> float:
    """Return the 2-norm, without overflow or underflow."""
    squared = dot(v, v)
    return math.sqrt(squared) if 1e-290 < squared < 1e290 else blas.dnrm2(v)


def largest(v: Array) -> float:
    """Return the largest absolute entry."""
    return abs(v.item(blas.idamax(v)))


def all_finite(values: Array) -> bool:
    """Tell whether a float64 array of any shape is free of NaN and infinity."""
    if values.size == 0:
        return True
    return math.isfinite(blas.dasum(values.ravel("K"))) or bool(np.isfinite(values).all())


def combine(vectors: Sequence[Array], weights: Array) -> Array:
    """Return the sum of ``weights[i] * vectors[i]``."""
    total = np.zeros(vectors[0].size)
    for vector, weight in zip(vectors, weights.tolist(), strict=False):
        add_multiple(vector, total, total.size, weight)
    return total
