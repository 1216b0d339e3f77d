"""Solve the optimality conditions of a quadratic under linear equalities.

The system is ``(H + shift I) u + Aᵀ v = a`` and ``A u - SOFTNESS v = b``, where H and the rows of
A have norms of about 1. The term in v makes it solvable when rows are redundant (Wright, 1998).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .forms import Dense, Explicit, Hessian
from .vectors import Array, all_finite, dot, norm

SOFTNESS = 1e-12
# A factorization without pivoting is stable only with this much on the diagonal.
_STATIC_PIVOT = 1e-8
_DENSE_ORDER = 400
_CG_ACCURACY = 1e-6


def solve_saddle(hessian: Hessian, shift: float, rows: Any, a: Array, b: Array) -> Array | None:
    """Return u followed by v, or None if the quadratic is not convex where ``A u = 0``."""
    right = np.concatenate([a, b])
    if not isinstance(hessian, Explicit):
        solution = _by_projected_cg(hessian, shift, sparse.csr_array(rows), right)
    elif (
        isinstance(hessian, Dense)
        or right.size <= _DENSE_ORDER
        or hessian.matrix.nnz + 2 * rows.size > 0.1 * right.size**2
    ):
        dense_rows = rows.toarray() if sparse.issparse(rows) else rows
        solution = _by_dense_factor(hessian.toarray(), shift, dense_rows, right)
    else:
        solution = _by_sparse_factor(hessian.matrix, shift, sparse.csr_array(rows), right)
    return solution if solution is not None and all_finite(solution) else None


def is_dense_row(matrix: sparse.csr_array) -> Array:
    """Mark the rows whose outer product would outweigh the rest of a sparse matrix."""
    return np.diff(matrix.indptr) > 4 * np.sqrt(matrix.shape[1])


def _by_dense_factor(matrix: Array, shift: float, rows: Array, right: Array) -> Array | None:
    n, size = len(matrix), right.size
    system = np.zeros((size, size), order="F")
    system[:n, :n], system[:n, n:] = matrix, rows.T
    diagonal = system.ravel("K")[:: size + 1]
    diagonal[:n] += shift
    diagonal[n:] = -SOFTNESS
    factor, pivots, solution, info = lapack.dsysv(system, right, lwork=64 * size, overwrite_a=1)
    # Each of Bunch and Kaufman's blocks of order 2 has one eigenvalue of either sign.
    positive = np.count_nonzero(factor.diagonal()[pivots > 0] > 0) + (pivots < 0).sum() // 2
    return solution if info == 0 and positive == n else None


def _by_sparse_factor(matrix: Any, shift: float, rows: Any, right: Array) -> Array | None:
    """Factorize a nearby matrix on its diagonal, which shows the inertia, and then refine."""
    n, m = matrix.shape[0], rows.shape[0]
    system = _assembled(matrix + shift * sparse.eye_array(n), rows)
    nearby = system + sparse.diags_array(np.repeat([_STATIC_PIVOT / 100, -_STATIC_PIVOT], [n, m]))
    factor = _factorized(nearby, 0.0)
    if factor is None or np.count_nonzero(factor.U.diagonal() > 0) != n:
        return None
    preconditioned = LinearOperator(system.shape, lambda v: system @ factor.solve(v), dtype=float)
    size = norm(right) or 1.0
    inner = gmres(preconditioned, right / size, rtol=1e-12, restart=20, maxiter=2)[0]
    return size * factor.solve(inner)


def _by_projected_cg(hessian: Hessian, shift: float, rows: Any, right: Array) -> Array | None:
    """Run conjugate gradients in the null space (Gould, Hribar and Nocedal, 2001)."""
    n, zeros = hessian.n, np.zeros(rows.shape[0])
    factor = _factorized(_assembled(sparse.eye_array(n), rows), 0.01)
    if factor is None:
        return None
    normal = factor.solve(np.concatenate([np.zeros(n), right[n:]]))
    u, v = normal[:n], zeros.copy()
    residual = right[:n] - hessian.dot(u) - shift * u
    direction, previous, goal = np.zeros(n), np.inf, None
    for _ in range(2 * n + 20):
        # Moving the normal part of the residual to v at every step keeps rounding errors small.
        split = factor.solve(np.concatenate([residual, zeros]))
        residual = split[:n]
        v += split[n:]
        squared = dot(residual, residual)
        if goal is None:
            goal = max(_CG_ACCURACY**2 * squared, (10 * SOFTNESS * norm(split)) ** 2)
        if not squared > goal:
            # What the normal step could not remove from b is SOFTNESS times the multipliers.
            return np.concatenate([u, v + normal[n:] + _multipliers_of(factor, normal[:n], n)])
        direction = residual + squared / previous * direction
        product = hessian.dot(direction) + shift * direction
        if not (curvature := dot(direction, product)) > 0:
            return None
        u = u + squared / curvature * direction
        residual, previous = residual - squared / curvature * product, squared
    return None


def _multipliers_of(factor: Any, u: Array, n: int) -> Array:
    return factor.solve(np.concatenate([u, np.zeros(factor.shape[0] - n)]))[n:]


def _assembled(matrix: Any, rows: Any) -> sparse.csr_array:
    corner = -SOFTNESS * sparse.eye_array(rows.shape[0])
    return sparse.block_array([[matrix, rows.T], [rows, corner]], format="csr")


def _factorized(system: sparse.csr_array, pivot_threshold: float) -> Any:
    # The minimum degree ordering takes quadratic time on a dense row, which COLAMD sets aside.
    ordering = "COLAMD" if pivot_threshold or is_dense_row(system).any() else "MMD_AT_PLUS_A"
    matrix = sparse.csc_matrix((system.data, system.indices, system.indptr), shape=system.shape)
    try:
        return splu(matrix, ordering, pivot_threshold, options={"SymmetricMode": True})
    except RuntimeError:  # An exactly zero pivot.
        return None
