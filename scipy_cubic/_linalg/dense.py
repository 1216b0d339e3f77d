"""Operations on dense symmetric matrices in Fortran order.

NumPy and SciPy each bring a pool of BLAS threads, which spins after use. The user's functions run
on NumPy's, and a threaded call into SciPy's then waits milliseconds for a core, as does the user's
next call. So orders that OpenBLAS would thread go through NumPy, and smaller ones go straight to
SciPy's wrappers, which cost less to call.
"""

import numpy as np
from scipy.linalg import blas, lapack

from .vectors import EPS, Array, Breakdown

# The orders from which OpenBLAS threads dgetrf, dpotrf and dsymv.
_THREADED_LU, _THREADED_CHOLESKY, _THREADED_PRODUCT = 100, 128, 200
# Empirical: from this order, NumPy's two extra copies matter more than the wait.
_HUGE = 4000
_ONES = np.ones(256)


def product(matrix: Array, v: Array) -> Array:
    if _THREADED_PRODUCT <= len(v) < _HUGE:
        return v.dot(matrix)
    return blas.dsymv(1.0, matrix, v)


def shifted(matrix: Array, shift: float) -> Array:
    """Return ``matrix + shift * I``."""
    result, n = matrix.copy("F"), len(matrix)
    ones = _ONES if n <= _ONES.size else np.ones(n)
    # With a stride of n + 1, BLAS adds to the diagonal in a third of NumPy's time.
    blas.daxpy(ones, result.ravel("F"), n, shift, 0, 1, 0, n + 1)
    return result


def cholesky(matrix: Array, shift: float = 0.0) -> Array | None:
    """Return R with ``R.T @ R = matrix + shift * I`` in an upper triangle, or None."""
    if _THREADED_CHOLESKY <= len(matrix) < _HUGE:
        try:
            return np.linalg.cholesky(shifted(matrix, shift) if shift else matrix).T
        except np.linalg.LinAlgError:
            return None
    factor, info = lapack.dpotrf(shifted(matrix, shift), 0, 0, 1)  # Upper, not cleaned, in place.
    return None if info else factor


def inverse(matrix: Array) -> Array:
    """Return the inverse, which is huge along any direction in which the matrix is singular."""
    result = _inverse_unless_singular(matrix)
    nudge = 10 * EPS
    while result is None:
        result = _inverse_unless_singular(shifted(matrix, nudge * (np.abs(matrix).max() or 1.0)))
        nudge *= 10
    return (result + result.T) / 2


def _inverse_unless_singular(matrix: Array) -> Array | None:
    if len(matrix) < _THREADED_LU:
        factors, pivots, is_singular = lapack.dgetrf(matrix)
        return None if is_singular else lapack.dgetri(factors, pivots)[0]
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None


def lowest_eigenvector(matrix: Array) -> Array:
    """Return the unit eigenvector of the lowest eigenvalue."""
    # Unlike dsyevr's, its default workspace is too small for the blocked code, which is threaded.
    _, vectors, _, _, info = lapack.dsyevx(matrix, 1, "I", 0, 0.0, 1.0, 1, 1)
    if info:
        raise Breakdown("LAPACK's eigenvalue solver did not converge.")
    return vectors[:, 0]
