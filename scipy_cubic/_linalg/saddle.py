"""Solve the optimality conditions of a quadratic under linear equalities.

The system is ``(H + shift I) u + Aᵀ v = a`` and ``A u - DUAL_REGULARIZATION v = b``, where H and
the rows of A have norms of about 1. The term in v makes it solvable when rows are redundant
(Wright, 1998).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .cholesky import Factorizer
from .forms import Dense, Explicit, Hessian, explicit
from .vectors import Array, LinearMap, dot, norm

DUAL_REGULARIZATION = 1e-13
# A factorization without pivoting is stable only with this much on the diagonal.
_STATIC_PIVOT = 1e-8
_DENSE_ORDER = 400
_REFINED, _MAX_REFINEMENTS = 1e-12, 6
_CG_ACCURACY = 1e-6


class Saddle(ABC):
    """The system for one right-hand side, which is a followed by b."""

    def __init__(self, hessian: Any, rows: Any, right: Array, factorizer: Factorizer) -> None:
        self._hessian, self._rows, self._right = hessian, rows, right
        self._factorizer, self._n = factorizer, hessian.n

    @abstractmethod
    def solve(self, shift: float) -> Array | None:
        """Return u followed by v, or None if the quadratic is not convex where ``A u = 0``."""

    def is_convex(self, shift: float) -> bool:
        return self.solve(shift) is not None


def make_saddle(hessian: Hessian, rows: Any, right: Array, factorizer: Factorizer) -> Saddle:
    if not hessian.n:
        return _Empty(hessian, rows, right, factorizer)
    if not isinstance(hessian, Explicit):
        return _Projected(hessian, sparse.csr_array(rows), right, factorizer)
    is_full = hessian.matrix.size + 2 * rows.size > 0.1 * right.size**2
    if isinstance(hessian, Dense) or right.size <= _DENSE_ORDER or is_full:
        return _Dense(hessian, rows.toarray() if sparse.issparse(rows) else rows, right, factorizer)
    rows = sparse.csr_array(rows)
    return (_Augmented if is_dense_row(rows).any() else _Condensed)(
        hessian, rows, right, factorizer
    )


def is_dense_row(matrix: sparse.csr_array) -> Array:
    """Mark the rows whose outer product would outweigh the rest of a sparse matrix."""
    return np.diff(matrix.indptr) > 2 * np.sqrt(matrix.shape[1])


class _Empty(Saddle):
    def solve(self, shift: float) -> Array:
        return -self._right / DUAL_REGULARIZATION


class _Dense(Saddle):
    def solve(self, shift: float) -> Array | None:
        n, size = self._n, self._right.size
        system = np.zeros((size, size), order="F")
        system[:n, :n], system[:n, n:] = self._hessian.toarray(), self._rows.T
        diagonal = system.ravel("K")[:: size + 1]
        diagonal[:n] += shift
        diagonal[n:] = -DUAL_REGULARIZATION
        self._factorizer.count += 1
        factor, pivots, solution, info = lapack.dsysv(system, self._right, 64 * size, overwrite_a=1)
        # Each of Bunch and Kaufman's blocks of order 2 has one eigenvalue of either sign.
        positive = np.count_nonzero(factor.diagonal()[pivots > 0] > 0) + (pivots < 0).sum() // 2
        return solution if info == 0 and positive == n else None


class _Augmented(Saddle):
    """Factorizes a nearby matrix on its diagonal, which shows the inertia, and then iterates."""

    def solve(self, shift: float) -> Array | None:
        if (inverse := self._inverse(shift)) is None:
            return None
        size, length = self._right.size, norm(self._right) or 1.0
        operator = LinearOperator((size, size), lambda z: self._dot(inverse(z), shift), dtype=float)
        solution, _ = gmres(operator, self._right / length, rtol=_REFINED, restart=20, maxiter=2)
        return length * inverse(solution)

    def is_convex(self, shift: float) -> bool:
        return self._inverse(shift) is not None

    def _dot(self, z: Array, shift: float) -> Array:
        u, v = z[: self._n], z[self._n :]
        top = self._hessian.dot(u) + shift * u + self._columns @ v
        return np.concatenate([top, self._rows @ u - DUAL_REGULARIZATION * v])

    @cached_property
    def _columns(self) -> Any:
        return self._rows.T

    @cached_property
    def _system(self) -> sparse.csr_array:
        return _assembled(self._hessian.matrix, self._rows, _STATIC_PIVOT)

    def _inverse(self, shift: float) -> LinearMap | None:
        shifts = np.repeat([shift + _STATIC_PIVOT / 100, 0.0], [self._n, self._rows.shape[0]])
        self._factorizer.count += 1
        factor = _factorized(self._system + sparse.diags_array(shifts), 0.0)
        if factor is None or np.count_nonzero(factor.U.diagonal() > 0) != self._n:
            return None
        return factor.solve


class _Condensed(_Augmented):
    """Eliminates v, which leaves a Cholesky factorization: much faster, but less accurate."""

    def solve(self, shift: float) -> Array | None:
        if (inverse := self._cholesky(shift)) is None:
            return None
        solution, residual = np.zeros(self._right.size), self._right
        for _ in range(_MAX_REFINEMENTS):
            a, b = residual[: self._n], residual[self._n :]
            u = inverse(a + self._columns @ (b / _STATIC_PIVOT))
            solution += np.concatenate([u, (self._rows @ u - b) / _STATIC_PIVOT])
            residual = self._right - self._dot(solution, shift)
            if norm(residual) <= max(_REFINED * norm(self._right), 1e-15 * norm(solution)):
                return solution
        return super().solve(shift)

    def is_convex(self, shift: float) -> bool:
        return self._cholesky(shift) is not None

    @cached_property
    def _penalized(self) -> Explicit:
        return explicit(self._hessian.matrix + self._columns.tocsr() @ (self._rows / _STATIC_PIVOT))

    def _cholesky(self, shift: float) -> LinearMap | None:
        # The sum has lost the Hessian's digits below this margin.
        return self._factorizer.factorize(self._penalized, shift + 10 * _STATIC_PIVOT)


class _Projected(Saddle):
    """Conjugate gradients in the null space of the rows (Gould, Hribar and Nocedal, 2001)."""

    def solve(self, shift: float) -> Array | None:
        n, hessian, zeros = self._n, self._hessian, np.zeros(self._rows.shape[0])
        if self._projector is None:
            return None

        def split(vector: Array) -> list[Array]:
            return np.split(self._projector.solve(np.concatenate([vector, zeros])), [n])

        u, v = np.split(self._projector.solve(np.concatenate([np.zeros(n), self._right[n:]])), [n])
        # What remains of v is the part of b that no step can meet, over the regularization.
        v += split(u)[1]
        residual = self._right[:n] - hessian.dot(u) - shift * u
        floor, goal = _REFINED * norm(residual), None
        accuracy = max(_CG_ACCURACY, 30 * hessian.precision)
        direction, previous = np.zeros(n), np.inf
        for _ in range(2 * n + 20):
            # Moving the residual's normal part to v at every step keeps rounding errors small.
            residual, normal = split(residual)
            v += normal
            squared = dot(residual, residual)
            goal = max(accuracy**2 * squared, floor**2) if goal is None else goal
            if not squared > goal:
                return np.concatenate([u, v])
            direction = residual + squared / previous * direction
            product = hessian.dot(direction) + shift * direction
            if not (curvature := dot(direction, product)) > 0:
                break
            u = u + squared / curvature * direction
            residual, previous = residual - squared / curvature * product, squared
        return None

    @cached_property
    def _projector(self) -> Any:
        self._factorizer.count += 1
        return _factorized(
            _assembled(sparse.eye_array(self._n), self._rows, DUAL_REGULARIZATION), 0.01
        )


def _assembled(matrix: Any, rows: Any, regularization: float) -> sparse.csr_array:
    corner = -regularization * sparse.eye_array(rows.shape[0])
    return sparse.block_array([[matrix, rows.T], [rows, corner]], format="csr")


def _factorized(system: sparse.csr_array, pivot_threshold: float) -> Any:
    # The minimum degree ordering takes quadratic time on a dense row, which COLAMD sets aside.
    ordering = "COLAMD" if pivot_threshold or is_dense_row(system).any() else "MMD_AT_PLUS_A"
    matrix = sparse.csc_matrix((system.data, system.indices, system.indptr), shape=system.shape)
    try:
        return splu(matrix, ordering, pivot_threshold, options={"SymmetricMode": True})
    except RuntimeError:  # An exactly zero pivot.
        return None
