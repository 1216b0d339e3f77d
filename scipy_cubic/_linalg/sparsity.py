"""Sparsity patterns: Boolean CSR arrays whose stored entries are the possible nonzeros."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .vectors import Array

Pattern: TypeAlias = sparse.csr_array


def entry_limit(n: int) -> int:
    """Return the most entries that a pattern found by probing may have, to cap memory."""
    return max(10_000_000, 32 * n)


def pattern_of_entries(rows: Array, columns: Array, shape: tuple[int, int]) -> Pattern:
    """Return the pattern with the given entries, which may repeat."""
    index = _index_type(*shape, rows.size)
    rows, columns = rows.astype(index, copy=False), columns.astype(index, copy=False)
    return Pattern((np.ones(rows.size, bool), (rows, columns)), shape=shape)


def pattern_of_diagonals(offsets: Array, n: int) -> Pattern:
    """Return the pattern with the given distinct diagonals."""
    return sparse.dia_array((np.ones((offsets.size, n), bool), offsets), shape=(n, n)).tocsr()


def symmetric_pattern(matrix: Any) -> Pattern:
    """Return the canonical pattern of the stored entries, their mirror images and the diagonal."""
    stored = sparse.csr_array(matrix)
    n = stored.shape[0]
    index = _index_type(2 * stored.nnz + n)
    half = Pattern(
        (np.ones(stored.nnz, bool), stored.indices.astype(index), stored.indptr.astype(index)),
        shape=(n, n),
    )
    whole = half + half.T + pattern_of_diagonals(np.zeros(1, int), n)
    whole.sum_duplicates()
    return whole


def row_lengths(pattern: Pattern) -> Array:
    """Return the number of entries in each row."""
    return np.diff(pattern.indptr)


def row_indices(pattern: Pattern) -> Array:
    """Return the row of each entry, as ``pattern.indices`` holds its column."""
    rows = np.arange(pattern.shape[0], dtype=pattern.indices.dtype)
    return np.repeat(rows, row_lengths(pattern))


def dense_rows_last(pattern: Pattern, ordering: Callable[[Pattern], Array]) -> Array:
    """Apply `ordering` to all but the dense rows, on which it would take quadratic time."""
    # AMD's threshold (Amestoy, Davis and Duff, 2004).
    is_dense = row_lengths(pattern) > 10 * np.sqrt(pattern.shape[0])
    if not is_dense.any():
        return ordering(pattern)
    others = np.flatnonzero(~is_dense)
    if others.size:
        others = others[ordering(pattern[others][:, others])]
    return np.concatenate([others, np.flatnonzero(is_dense)])


def _index_type(*counts: int) -> type:
    # SuperLU takes 32-bit indices only.
    return np.int32 if max(counts) < 2**31 else np.int64
