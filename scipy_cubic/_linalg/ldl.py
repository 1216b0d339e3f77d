"""Sparse LDLᵀ without pivoting, whose pivots show the inertia. Each object serves one pattern."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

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
