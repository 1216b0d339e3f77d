"""The Hessians of short constraint rows, from a few differences of their Jacobian or their values.

A row's Hessian lies within its own variables. So variables that share no row can move together,
and each change of the Jacobian belongs to the one that its row has (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.colouring import column_groups
from .._linalg.convert import NotFiniteError
from .._linalg.forms import Hessian, explicit, scaled_entries, with_entries
from .._linalg.sparsity import only_rows, pattern_of_entries, row_indices, row_lengths
from .._linalg.vectors import Array, all_finite
from .grouping import MOST_GROUPS
from .point import Point
from .program import Program
from .sampled import Sampled
from .scale import hessian_intervals


class _Changes(NamedTuple):
    """How much entries of the Jacobian change when the variables of a group move."""

    groups: Array
    rows: Array
    columns: Array
    amounts: Array


class RowHessians:
    """Serves those of the rows `is_wanted` that are short.

    Attributes
    ----------
    is_served
        The rows served. Their pattern grows with the entries that turn up, so a row whose gradient
        was zero at first may prove to be long, and is then given up.
    """

    def __init__(
        self, program: Program, jacobian: Array | sparse.csr_array, is_wanted: Array
    ) -> None:
        self._program = program
        self.is_served = is_wanted
        self._x = np.zeros(0)
        self._pattern = sparse.csr_array(jacobian.shape, dtype=bool)
        self._groups = np.zeros(program.n, int)
        self._included: dict[int, sparse.csr_array] = {}
        self._grow(sparse.csr_array(jacobian))

    def weighted(self, point: Point, y: Array) -> Hessian:
        """Return the Hessian of ``y @ c``."""
        while point.x is not self._x:
            self._difference(point)
        weights = np.tile(y / 2, self._changes.shape[1] // y.size)
        half = self._changes @ scaled_entries(weights, self._causes, np.ones(point.x.size))
        hessian = explicit(half + half.T)
        hessian.precision = self._precision
        return hessian

    def _difference(self, point: Point) -> None:
        """Measure the changes at `point`, unless the pattern grows meanwhile."""
        program, x = self._program, point.x
        base = sparse.csr_array(point.jacobian)
        self._grow(base)
        self._include_patterns()
        m = base.shape[0]
        steps = self._steps(x)
        none = np.zeros(0, int)
        parts = [_Changes(none, none, none, np.zeros(0))]
        for index, block in enumerate(program.sampled):
            if not self.is_served[block.rows].any():
                continue
            if block.derivative is None or block.function.pattern is None:
                parts += self._from_jacobians(index, base, x, steps)
            elif not block.derivative.is_linear:
                parts += self._from_values(block, point, steps)
        groups, rows, columns, amounts = map(np.concatenate, zip(*parts, strict=True))
        if not all_finite(amounts):
            raise NotFiniteError("a derivative beside the current point")
        if self._grow(pattern_of_entries(rows, columns, base.shape)):
            return
        height = (self._groups.max() + 1) * m
        self._changes = sparse.csr_array((amounts, (columns, groups * m + rows)), (x.size, height))
        entries = self._pattern.tocoo()
        inverse = np.where(steps == 0, 0.0, 1 / steps)[entries.col]
        places = self._groups[entries.col] * m + entries.row, entries.col
        self._causes = sparse.csr_array((inverse, places), shape=(height, x.size))
        self._x = x

    def _include_patterns(self) -> None:
        """Add the blocks' own patterns, since values alone do not show an entry that is missing."""
        for index, block in enumerate(self._program.constraints.blocks):
            if block.pattern is not None and block.pattern is not self._included.get(index):
                self._included[index] = pattern = block.pattern
                rows = row_indices(pattern) + block.rows.start
                self._grow(pattern_of_entries(rows, pattern.indices, self._pattern.shape))

    def _steps(self, x: Array) -> Array:
        """Return a step for each variable, two of which fit in the box."""
        program = self._program
        # A second difference of values is a forward difference of a forward difference.
        errors = [each.value_precision**0.5 for each in program.calibration.differences]
        self._precision = max([program.gradient_precision, *errors]) ** 0.5
        steps = hessian_intervals(x, program.scale, program.box, self._precision)
        steps *= program.scale.stretch
        if program.box is not None:
            steps = program.box.turned(x, 2 * steps) / 2
        return (x + steps) - x

    def _from_jacobians(
        self, index: int, base: sparse.csr_array, x: Array, steps: Array
    ) -> Iterator[_Changes]:
        program = self._program
        rows = program.constraints.blocks[index].rows
        base = base[rows]
        for group in range(self._groups.max() + 1):
            moved = program.objective.nearest(x + steps * (self._groups == group))
            change = sparse.csr_array(program.block_jacobian(index, moved)) - base
            change = only_rows(change, self.is_served[rows])
            owners = np.full(change.nnz, group)
            yield _Changes(owners, row_indices(change) + rows.start, change.indices, change.data)

    def _from_values(self, block: Sampled, point: Point, steps: Array) -> Iterator[_Changes]:
        """Take ``c(x + s + t) - c(x + s) - c(x + t) + c(x)`` for the moves of each pair of groups.

        That is half of the calls that differences of a difference Jacobian would make.
        """
        function, x, nearest = block.function, point.x, self._program.objective.nearest
        assert function.rows is not None
        pattern = self._pattern[function.rows]
        rows, columns = row_indices(pattern), pattern.indices
        owners = np.where(steps[columns] == 0, -1, self._groups[columns])
        groups = np.unique(owners[owners >= 0]).tolist()
        # The variable that each row has in each group, or -1.
        members = {group: np.full(pattern.shape[0], -1, columns.dtype) for group in groups}
        for group in groups:
            members[group][rows[owners == group]] = columns[owners == group]
        moves = {group: steps * (self._groups == group) for group in groups}
        value = block.value(point)
        singles = function.at_each(x + moves[group] for group in groups)
        firsts = {group: each - value for group, each in zip(groups, singles, strict=True)}
        # Most pairs of variables have no second derivative, and should not get one from rounding.
        noise = block.noise.band(block.size(point), function.precision)
        pairs = list(combinations_with_replacement(groups, 2))
        doubles = function.at_each(nearest(x + moves[a] + moves[b]) for a, b in pairs)
        for (a, b), moved in zip(pairs, doubles, strict=True):
            second = moved - value - firsts[a] - firsts[b]
            has_both = (members[a] >= 0) & (members[b] >= 0)
            which = np.flatnonzero(has_both & ~(np.abs(second) <= noise))
            for cause, effect in {(a, b), (b, a)} if which.size else ():
                variables = members[effect][which]
                amounts = second[which] / steps[variables]
                causes = np.full(which.size, cause)
                yield _Changes(causes, which + function.rows.start, variables, amounts)

    def _grow(self, entries: sparse.csr_array) -> bool:
        """Add the stored `entries` to the pattern. Return whether any was new."""
        entries = only_rows(with_entries(entries, np.ones(entries.nnz, bool)), self.is_served)
        pattern = self._pattern + entries
        if pattern.nnz == self._pattern.nnz:
            return False
        for longest in MOST_GROUPS, MOST_GROUPS / 2, 0:
            self.is_served = self.is_served & (row_lengths(pattern) < longest)
            self._pattern = only_rows(pattern, self.is_served)
            self._groups = column_groups(self._pattern)
            if self._groups.max() < MOST_GROUPS:
                break
        return True
