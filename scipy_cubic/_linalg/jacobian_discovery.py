"""Find the pattern of a Jacobian from products with it, and mend it when entries turn up.

The products may be exact or differences. Either way, a row that ignores the variables that moved
gives an exact zero, so no threshold is needed to find an entry.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .colouring import column_groups
from .forms import absolute
from .sieve import Supports, classes_hit, sieve_rows
from .sparsity import Pattern, entry_limit, has_entries, pattern_of_entries, row_indices
from .structure import Probe, unit_vectors
from .vectors import Array

# Empirical: up to this many columns, the search costs about as much as the pattern saves.
FEW_COLUMNS = 50
# If a few columns have this share of their entries, some row is about as full, and so groups of
# columns would save little.
_SAMPLED_COLUMNS = 3
_DENSE_SHARE = 0.25
# If a row fails the test but a search finds no new entry, it is taken to be noisy. From then on it
# passes with up to `_ALLOWANCE` times that mismatch. A mismatch above `_LARGEST_ALLOWED` comes from
# a kink or a jump, which says nothing about other points.
_ALLOWANCE = 10.0
_LARGEST_ALLOWED = 1e-2


class Test(NamedTuple):
    """A recovered `jacobian`, and the `slopes` that were measured along one more `direction`."""

    jacobian: Any
    direction: Array
    slopes: Array
    rtol: float
    atol: Array | float = 0.0


class JacobianDiscovery:
    """The entries found so far in the Jacobians of one function.

    `before_reading` is called before a search takes one product for each column.

    Attributes
    ----------
    pattern
        The entries, or None once the matrix has turned out to be too full for a pattern to pay.
    is_long
        The rows that were too long for the sieve.
    """

    def __init__(
        self, shape: tuple[int, int], before_reading: Callable[[], None] = lambda: None
    ) -> None:
        self._shape = shape
        self._before_reading = before_reading
        self._rng = np.random.default_rng(0)
        self._allowed = np.zeros(shape[0])
        self.pattern: Pattern | None = Pattern(shape, dtype=bool)
        self.is_long = np.zeros(shape[0], bool)

    def begin(self, probe: Probe, transposed: Probe | None = None) -> None:
        """Search all rows. `transposed` gives products with the transpose, if they can be had."""
        m, n = self._shape
        columns = (2 * np.arange(_SAMPLED_COLUMNS) + 1) * n // (2 * _SAMPLED_COLUMNS)
        lengths = [np.count_nonzero(answer) for answer in probe(unit_vectors(columns, n))]
        if np.median(lengths) > _DENSE_SHARE * m:
            self.pattern = None
        else:
            self.search(np.ones(m, bool), probe, transposed)

    def mend(self, test: Test, probe: Probe, transposed: Probe | None = None) -> bool:
        """Search the rows that fail a `test`, and return whether the pattern has changed.

        A missing entry is read as a part of another one in its group. Along a direction that moves
        the two variables by different amounts, the row's slope then comes out wrong.
        """
        errors = np.abs(test.jacobian @ test.direction - test.slopes)
        sizes = absolute(test.jacobian) @ np.abs(test.direction) + errors
        mismatch = np.where(errors > test.atol + test.rtol * sizes, errors / sizes, 0.0)
        is_suspect = mismatch > self._allowed
        if not is_suspect.any():
            return False
        if self.search(is_suspect, probe, transposed):
            return True
        # No entry is missing, so these rows are less exact than the test assumed.
        is_noisy = is_suspect & (mismatch <= _LARGEST_ALLOWED)
        self._allowed[is_noisy] = _ALLOWANCE * mismatch[is_noisy]
        return False

    def forget_allowances(self) -> None:
        """Test all rows strictly again, since the products have become more exact."""
        self._allowed[:] = 0.0

    def search(self, is_wanted: Array, probe: Probe, transposed: Probe | None = None) -> bool:
        """Add the entries of the wanted rows, and return whether the pattern has changed."""
        known = self.pattern
        assert known is not None
        self.pattern = None
        supports = _supports(probe, is_wanted)
        if (sieved := sieve_rows(supports, self._shape, self._rng)) is None:
            return True
        candidates, is_long = sieved
        if is_long.any() and transposed is None:
            # Every column has to be read by itself, which settles the short rows as well.
            self._before_reading()
            found = classes_hit(supports, np.arange(self._shape[1]), is_long.size, self._rng)
        else:
            found = self._confirmed(candidates, supports)
            if found is not None and transposed is not None and is_long.any():
                found = self._with_long_rows(found, np.flatnonzero(is_long), transposed)
        if found is None:
            return True
        self.is_long |= is_long
        self.pattern = known + found
        self.pattern.sort_indices()
        return bool(self.pattern.nnz > known.nnz)

    def _confirmed(self, candidates: Pattern, supports: Supports) -> Pattern | None:
        """Keep the true candidates. No row has two in one group, so each is seen by itself."""
        if not candidates.nnz:
            return candidates
        groups = column_groups(candidates)
        if (hits := classes_hit(supports, groups, self._shape[0], self._rng)) is None:
            return None
        rows = row_indices(candidates)
        columns = candidates.indices
        is_true = has_entries(hits, rows, groups[columns])
        return pattern_of_entries(rows[is_true], columns[is_true], self._shape)

    def _with_long_rows(self, found: Pattern, rows: Array, transposed: Probe) -> Pattern | None:
        m, n = self._shape
        if rows.size >= n:
            return None
        columns = []
        total = found.nnz
        for answer in transposed(unit_vectors(rows, m)):
            columns.append(np.flatnonzero(answer))
            total += columns[-1].size
            if total > entry_limit(max(m, n)):
                return None
        owners = np.repeat(rows, [each.size for each in columns])
        return found + pattern_of_entries(owners, np.concatenate(columns), self._shape)


def _supports(probe: Probe, is_wanted: Array) -> Supports:
    def supports(vectors: Iterable[Array]) -> Iterator[Array]:
        return (np.flatnonzero((answer != 0) & is_wanted) for answer in probe(vectors))

    return supports
