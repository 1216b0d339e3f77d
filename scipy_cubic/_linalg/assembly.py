"""Adds sparse blocks into one symmetric matrix, doing the work on their patterns once."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .sparsity import row_indices
from .vectors import Array

_Made = TypeVar("_Made")


class _Map(NamedTuple):
    """Where the entries of a block with these `indices` go, and those of its mirror image."""

    indices: Array
    indptr: Array
    places: list[Array]

    def fits(self, block: sparse.csr_array) -> bool:
        return block.indices is self.indices or (
            np.array_equal(block.indptr, self.indptr)
            and np.array_equal(block.indices, self.indices)
        )


class Assembly:
    """The `pattern` stores the `diagonal`, and only grows: blocks often drop their zeros."""

    def __init__(self, order: int) -> None:
        self._order, self._keys = order, np.zeros(0, np.int64)
        self._maps: dict[int, _Map] = {}
        self._made: dict[Any, Any] = {}

    def entries(self, squares: list[sparse.csr_array], border: Any = None) -> Array:
        """Return those of ``[[sum(squares), border.T], [border, 0]]``, in the pattern's order."""
        blocks = dict(enumerate(squares)) | ({} if border is None else {-1: border})
        blocks = {k: each for k, each in blocks.items() if each.nnz}
        if not (self._keys.size and all(self._is_mapped(*each) for each in blocks.items())):
            self._map(blocks)
        entries = np.zeros(self._keys.size)
        for k, block in blocks.items():
            for places in self._maps[k].places:
                if k > 0:
                    entries[places] += block.data
                else:
                    entries[places] = block.data
        return entries

    def once_per_pattern(self, make: Callable[[sparse.csr_array], _Made]) -> _Made:
        if make not in self._made:
            self._made[make] = make(self.pattern)
        return self._made[make]

    def _is_mapped(self, k: int, block: sparse.csr_array) -> bool:
        return k in self._maps and self._maps[k].fits(block)

    def _map(self, blocks: dict[int, sparse.csr_array]) -> None:
        order, keys = self._order, dict[int, list[Array]]()
        for k, block in blocks.items():
            rows, columns = row_indices(block).astype(np.int64), block.indices.astype(np.int64)
            rows += block.shape[1] * (k < 0)
            keys[k] = [rows * order + columns, columns * order + rows]
        diagonal = np.arange(order, dtype=np.int64) * (order + 1)
        # The keys come in sorted runs, which the stable sort only has to merge.
        every = np.sort(
            np.concatenate([self._keys, diagonal, *chain(*keys.values())]), kind="stable"
        )
        every = every[np.append(True, every[1:] != every[:-1])]
        if every.size > self._keys.size:
            self._keys, self._maps, self._made = every, {}, {}
            self.rows, self.columns = np.divmod(every, order)
            indptr = np.searchsorted(every, np.arange(order + 1, dtype=np.int64) * order)
            index = np.int32 if every.size < 2**31 else np.int64
            self.pattern = sparse.csr_array(
                (np.ones(every.size), self.columns.astype(index), indptr.astype(index)),
                (order, order),
            )
            self.diagonal = np.flatnonzero(self.rows == self.columns)
        for k, block in blocks.items():
            places = [np.searchsorted(every, each) for each in keys[k][: 1 + (k < 0)]]
            self._maps[k] = _Map(block.indices, block.indptr, places)
