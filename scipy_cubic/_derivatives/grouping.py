"""Samples a constraint with a known pattern by groups of variables that share no row.

All variables of a group move in one call, and each row's change belongs to the one that it has
(Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._linalg.colouring import column_groups
from .._linalg.sparsity import Pattern, row_indices
from .._linalg.vectors import Array
from .._problem.box import Box
from .._problem.functions import Values
from .lines import Lines

# Empirical: from this many groups on, other estimates of the Hessians are cheaper than groups.
MOST_GROUPS = 40
_BATCH_ENTRIES = 2**21


class Grouping:
    """Puts the `axes`, which are the variables that can move, into `count` groups.

    Attributes
    ----------
    groups
        The group of each of the axes, from 0 up.
    """

    def __init__(self, function: Values, box: Box | None, axes: Array, pattern: Pattern) -> None:
        self.function = function
        self.box = box
        self.axes = axes
        self.pattern = pattern
        distinct, self.groups = np.unique(column_groups(pattern)[axes], return_inverse=True)
        self.count = distinct.size

    def steps(self, x: Array, intervals: Array) -> Array:
        """Return a step for each variable, turned to the roomier side so that four of them fit."""
        steps = np.zeros(x.size)
        steps[self.axes] = intervals
        if self.box is not None:
            above, below = (self.box.upper - x) / 4, (x - self.box.lower) / 4
            steps = np.where(above >= below, np.minimum(steps, above), -np.minimum(steps, below))
        # The slopes are divided by the steps as they are after rounding, unless that leaves none.
        rounded = (x + steps) - x
        return np.where(rounded == 0, steps, rounded)

    def jacobian(
        self, x: Array, value: Array, intervals: Array, slopes_on: Callable[[Lines, Array], Array]
    ) -> sparse.csr_array:
        """Difference with an interval for each axis. `slopes_on` does so on the groups' lines."""
        pattern, axes = self.pattern, self.axes
        steps = self.steps(x, intervals)
        moves = sparse.csr_array((steps[axes], (self.groups, axes)), shape=(self.count, x.size))
        groups = np.full(x.size, -1)
        groups[axes] = self.groups
        owners, rows = groups[pattern.indices], row_indices(pattern)
        entries = np.zeros(pattern.nnz)
        # A dense row needs a group for each variable, whose slopes must not be held all at once.
        batch = max(_BATCH_ENTRIES // (value.size + 1), 1)
        for first in range(0, self.count, batch):
            part = moves if self.count <= batch else moves[first : first + batch]
            lines = Lines(self.function, x, value, self.box, part)
            slopes = slopes_on(lines, np.ones(lines.count))
            which = np.flatnonzero((first <= owners) & (owners < first + batch))
            changes = slopes[owners[which] - first, rows[which]]
            entries[which] = changes / steps[pattern.indices[which]]
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
