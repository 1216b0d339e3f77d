"""Sparse factorizations that need SciPy alone: Cholesky's, and LDLᵀ without pivoting."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spilu, splu

from .assembly import Assembly
from .forms import with_entries
from .sparsity import dense_rows_last
from .vectors import Array, LinearMap

_ON_DIAGONAL = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class LDL(Protocol):
    def factorize(self, entries: Array) -> tuple[LinearMap, Array] | None:
        """Return a solver and the pivots, or None if one is zero."""


class SuperLDL:
    """SuperLU, held to the diagonal. The `pattern` is symmetric, and stores its diagonal."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._order = dense_rows_last(pattern, _minimum_degree)
        self._rank = np.argsort(self._order)
        numbered = with_entries(pattern, np.arange(pattern.nnz))[self._order][:, self._order]
        numbered.sort_indices()
        self._source, self._matrix = numbered.data, as_csc(numbered)
        self._blocking: dict[str, int] | None = None

    def factorize(self, entries: Array) -> tuple[LinearMap, Array] | None:
        matrix, order, rank = self._matrix, self._order, self._rank
        matrix.data = entries.take(self._source)
        try:
            factor = splu(matrix, "NATURAL", **_ON_DIAGONAL, **self._blocking or _UNBLOCKED)
        except RuntimeError:
            return None
        # Empirical: supernodes pay only once the columns are this long.
        self._blocking = {"relax": 1, "panel_size": 8} if factor.nnz > 60 * rank.size else None
        if not np.array_equal(factor.perm_r, factor.perm_c):
            return None
        return (lambda b: factor.solve(b.take(order)).take(rank)), factor.U.diagonal()


_UNBLOCKED = {"relax": 1, "panel_size": 1}


def _minimum_degree(pattern: sparse.csr_array) -> Array:
    """SciPy offers its orderings only with a factor, so make one that drops all its entries."""
    n = pattern.shape[0]
    dominant = with_entries(pattern, np.full(pattern.nnz, 1e-3 / n)) + sparse.eye_array(n)
    factor = spilu(
        as_csc(dominant), 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL, **_UNBLOCKED
    )
    return np.argsort(factor.perm_c)


def as_csc(matrix: sparse.csr_array) -> sparse.csc_matrix:
    """View a symmetric CSR array as CSC, with 32-bit indices wherever they are enough."""
    return sparse.csc_matrix((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)


class Backend(Protocol):
    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        """Return a solver for ``matrix + shift * I``, or None if it is not positive definite."""


class Band:
    """LAPACK's band Cholesky, with the rows taken in `order` if one is given."""

    def __init__(self, indptr: Array, indices: Array, order: Array | None) -> None:
        self._n = n = indptr.size - 1
        self._order = order
        rows = np.repeat(np.arange(n), np.diff(indptr))
        columns = indices.astype(np.intp)
        if order is not None:
            self._rank = np.argsort(order)
            rows = self._rank[rows]
            columns = self._rank[columns]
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
    """The signs of the pivots tell whether the matrix is positive definite."""

    def __init__(self) -> None:
        self._assembly: Assembly | None = None

    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        if self._assembly is None:
            self._assembly = Assembly(matrix.shape[0])
        entries = self._assembly.entries([matrix])
        entries[self._assembly.diagonal] += shift
        found = self._assembly.once_per_pattern(SuperLDL).factorize(entries)
        return found[0] if found and (found[1] > 0).all() else None
