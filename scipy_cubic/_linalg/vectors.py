"""Vector operations, straight from BLAS: for short vectors NumPy's dispatch is most of the cost."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, ddot, dnrm2, idamax

Array = NDArray[Any]
LinearMap = Callable[[Array], Array]
# Returns the one generator of a run.
Random = Callable[[], np.random.Generator]
_Any = TypeVar("_Any")

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


class Breakdown(np.linalg.LinAlgError):
    """The package's own linear algebra failed, as opposed to that in a user's function."""


# OpenBLAS starts its threads for longer vectors, so those are done in blocks. The module `dense`
# explains why threads are avoided.
_BLOCK = 10_000


def dot(u: Array, v: Array) -> float:
    if len(u) <= _BLOCK:
        return ddot(u, v)
    return sum(ddot(u[k : k + _BLOCK], v[k : k + _BLOCK]) for k in range(0, len(u), _BLOCK))


def add_multiple(v: Array, y: Array, n: int, a: float) -> None:
    """Do ``y += a * v`` in place, for contiguous float64 vectors of length `n`."""
    if n <= _BLOCK:
        daxpy(v, y, n, a)
        return
    for k in range(0, n, _BLOCK):
        daxpy(v, y, min(_BLOCK, n - k), a, k, 1, k)


def norm(v: Array) -> float:
    """Return the 2-norm, without overflow or underflow."""
    if len(v) <= 200:  # Beyond this, dnrm2's care costs more than a second call.
        return dnrm2(v)
    squared = dot(v, v)
    return math.sqrt(squared) if 1e-290 < squared < 1e290 else dnrm2(v)


def largest(v: Array) -> float:
    """Return the largest absolute entry, or zero if there is none."""
    return abs(v.item(idamax(v))) if v.size else 0.0


def all_finite(values: Array) -> bool:
    """Tell whether a float64 array of any shape is free of NaN and infinity."""
    flat = values.ravel("K")
    return not flat.size or dot(flat, flat) < math.inf or bool(np.isfinite(flat).all())


def shallow_copy(original: _Any) -> _Any:
    """Do as `copy.copy` does for a plain object, in a tenth of the time."""
    new = object.__new__(type(original))
    new.__dict__ = original.__dict__.copy()
    return new


def combine(vectors: Sequence[Array], weights: Array) -> Array:
    """Return the sum of ``weights[i] * vectors[i]``."""
    total = np.zeros(vectors[0].size)
    for vector, weight in zip(vectors, weights.tolist(), strict=False):
        add_multiple(vector, total, total.size, weight)
    return total


def generic_direction(n: int, variant: int = 0) -> Array:
    """Return entries in [-1, 1] that follow no problem's pattern, without seeding a generator."""
    return (_scattered(n, variant) if n > _BLOCK else _remembered(n, variant)).copy()


def _scattered(n: int, variant: int) -> Array:
    return np.sin(np.arange(1.0 + variant, 1.0 + variant + n) ** 2 * (1.7 + variant))


_remembered = lru_cache(maxsize=16)(_scattered)
