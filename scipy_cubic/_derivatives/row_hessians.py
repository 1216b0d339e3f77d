"""The Hessians of short constraint rows, from a few differences of their Jacobian.

A row's Hessian lies within its own variables. So variables that share no row can move together,
and each change of the Jacobian belongs to the one that its row has (Curtis, Powell and Reid, 1974).
"""

import numpy as np
from scipy import sparse

from .._linalg.colouring import column_groups
from .._linalg.convert import NotFiniteError
from .._linalg.forms import Hessian, explicit, scaled_entries, with_entries
from .._linalg.vectors import Array, all_finite
from .point import Point
from .program import Program

# Empirical: beyond this many Jacobians for each Hessian, other estimates are cheaper.
MOST_GROUPS = 40


class RowHessians:
    """Serves the rows that `is_served` marks. Their pattern grows with the entries that turn up."""

    def __init__(self, program: Program, jacobian: sparse.csr_array, is_served: Array) -> None:
        self._program, self.is_served, self._x = program, is_served, np.zeros(0)
        self._pattern = sparse.csr_array(jacobian.shape, dtype=bool)
        self.groups = np.zeros(program.n, int)
        self._grow(self._served(jacobian))

    def weighted(self, point: Point, y: Array, stretch: float) -> Hessian:
        """Return the Hessian of ``y @ c``. `stretch` multiplies the difference steps."""
        while point.x is not self._x:
            self._difference(point, stretch)
        weights = np.tile(y / 2, self._changes.shape[1] // y.size)
        half = self._changes @ scaled_entries(weights, self._causes, np.ones(point.x.size))
        hessian = explicit(half + half.T)
        hessian.precision = self._program.gradient_precision**0.5
        return hessian

    def _difference(self, point: Point, stretch: float) -> None:
        program, x, groups, pattern = self._program, point.x, self.groups, self._pattern
        steps = stretch * program.gradient_precision**0.5 * program.scale(x)
        if (box := program.box) is not None:
            roomier = np.copysign(steps, (box.upper - x) - (x - box.lower))
            steps = box.clip(x + np.where(box.clip(x + steps) == x + steps, steps, roomier)) - x
        base, count = self._served(point.jacobian), groups.max() + 1
        moved = (program.objective.nearest(x + steps * (groups == k)) for k in range(count))
        changes = [self._served(program.jacobian(each)) - base for each in moved]
        if not all(all_finite(each.data) for each in changes):
            raise NotFiniteError("a derivative beside the current point")
        if self._grow(sum(map(abs, changes), abs(base))):
            return
        entries, m = pattern.tocoo(), pattern.shape[0]
        inverse = np.where(steps == 0, 0.0, 1 / steps)[entries.col]
        places = groups[entries.col] * m + entries.row, entries.col
        self._causes = sparse.csr_array((inverse, places), shape=(count * m, x.size))
        self._changes, self._x = sparse.vstack(changes, format="csr").T.tocsr(), x

    def _served(self, jacobian: Array | sparse.csr_array) -> sparse.csr_array:
        rows = sparse.csr_array(jacobian)
        if self.is_served.all():
            return rows
        rows = with_entries(
            rows, np.repeat(self.is_served, np.diff(rows.indptr)) * rows.data
        ).copy()
        rows.eliminate_zeros()
        return rows

    def _grow(self, entries: sparse.csr_array) -> bool:
        pattern = self._pattern + with_entries(entries, np.ones(entries.nnz, bool))
        if has_grown := pattern.nnz > self._pattern.nnz:
            self._pattern, self.groups = pattern, column_groups(pattern)
        return has_grown
