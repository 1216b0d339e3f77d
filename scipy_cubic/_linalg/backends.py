"""Sparse positive definite factorizations that need SciPy alone."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .vectors import Array, LinearMap


class Backend(Protocol):
    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        """Return a solver for ``matrix + shift * I``, or None if it is not positive definite."""


class Band:
    """LAPACK's band Cholesky, with the rows taken in `order` if one is given."""

    def __init__(self, indptr: Array, indices: Array, order: Array | None) -> None:
        self._n = n = indptr.size - 1
        self._order = order
        rows, columns = np.repeat(np.arange(n), np.diff(indptr)), indices.astype(np.intp)
        if order is not None:
            self._rank = np.argsort(order)
            rows, columns = self._rank[rows], self._rank[columns]
        self._source = np.flatnonzero(rows >= columns)
        columns = columns[self._source]
        depth = rows[self._source] - columns
        self._height = max(int(depth.max(initial=0)) + 1, 2)
        # dpttrf takes its two diagonals as separate vectors; dpbtrf takes columns.
        self._is_tridiagonal = self._height == 2 and n > 1
        self._target = (
            depth * n + columns if self._is_tridiagonal else columns * self._height + depth
        )

    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        band = np.zeros(self._height * self._n)
        band[self._target] = matrix.data[self._source]
        if self._is_tridiagonal:
            solve = tridiagonal_solver(band[: self._n] + shift, band[self._n : -1])
        else:
            solve = _band_solver(band.reshape(self._n, self._height).T, shift)
        if solve is None or self._order is None:
            return solve
        return lambda b: solve(b[self._order])[self._rank]


def tridiagonal_solver(diagonal: Array, off_diagonal: Array) -> LinearMap | None:
    """Return a solver for a tridiagonal matrix of order 2 or more, if it is positive definite."""
    pivots, multipliers, info = lapack.dpttrf(diagonal, off_diagonal)
    return None if info else lambda b: lapack.dpttrs(pivots, multipliers, b)[0]


def _band_solver(band: Array, shift: float) -> LinearMap | None:
    band[0] += shift
    factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return None if info else lambda b: lapack.dpbtrs(factor, b, lower=1)[0]


class SuperLU:
    """LU with diagonal pivots only, whose signs tell whether the matrix is positive definite."""

    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        shifted = as_csc(matrix + shift * sparse.eye_array(matrix.shape[0], format="csr"))
        try:
            factor = splu(
                shifted,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # An exactly zero pivot.
            return None
        if np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all():
            return factor.solve
        return None


def as_csc(matrix: sparse.csr_array) -> sparse.csc_matrix:
    """View a symmetric CSR array as CSC, with 32-bit indices wherever they are enough."""
    return sparse.csc_matrix((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
