"""The log barrier on the bounds and on the slacks of the inequalities.

The vector w is x followed by a slack for each row, and a "side" is one finite limit of an entry of
w. Distances, multipliers and residuals are in units that give w and the objective a size of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._derivatives.point import Point
from ...._linalg.vectors import Array, generic_direction, largest
from ..workspace import Scaling, Workspace, objective_size

# The barrier stops pushing a variable once it is 1 / _DAMPING of its units from its only limit.
_DAMPING = 1e-2


class Iterate(NamedTuple):
    """A point with its `slacks`, and the multipliers `y` of the rows and `z` of the sides.

    `d` has the sides' distances, which may be below the last digit of w.
    """

    point: Point
    slacks: Array
    y: Array
    d: Array
    z: Array

    @property
    def w(self) -> Array:
        return np.concatenate([self.point.x, self.slacks])


class Barrier:
    """The `sides` of a program, or else all that it has, in the units of a `scaling` at `point`.

    Attributes
    ----------
    units, size
        Those of w, and that of the objective.
    index, sign, limit
        For each side: its entry of w, 1 for a lower limit or -1 for an upper one, and that limit.
    damping
        The slope that is added to each side's ``-log(d)``. Without it, the barrier would push a
        variable with one limit ever further along a ray of zero cost (Wächter and Biegler, §3.7).
    scale
        The factors of the KKT system's columns and rows that put it in these units.
    """

    def __init__(
        self, shared: Workspace, point: Point, scaling: Scaling, sides: Array | None = None
    ) -> None:
        n, box, rows = shared.program.n, shared.program.box, shared.program.constraints
        self.n, self.forces = n, shared.program.forces
        hessian = shared.hessians.weighted(point, np.zeros(point.c.size), 1.0)
        changes = hessian.dot(scaling.x * generic_direction(n))
        self._slope = largest(point.g * scaling.x)
        # Far from its origin, a variable is much larger than its units from the first.
        self._sizes = np.maximum(scaling.x, np.abs(point.x))
        self.size = objective_size(shared.program, point, scaling.x, changes) or scaling.f
        self.units = np.concatenate([scaling.x, scaling.c])
        self.lower = np.concatenate([np.full(n, -np.inf) if box is None else box.lower, rows.lower])
        self.upper = np.concatenate([np.full(n, np.inf) if box is None else box.upper, rows.upper])
        self.is_free = self.lower < self.upper
        limits = np.concatenate([self.lower, self.upper])
        if sides is None:
            is_open = self.is_free & ~self._is_pinned(point)
            sides = np.flatnonzero(np.isfinite(limits) & np.tile(is_open, 2))
        self.sides = sides
        self.index = sides % self.units.size
        self.sign = np.where(sides == self.index, 1.0, -1.0)
        self.limit = limits[sides]
        self.damping = _DAMPING * np.isinf(self.upper - self.lower).take(self.index)
        root = self.size**0.5
        self.scale = np.concatenate([scaling.x / root * self.is_free[:n], root / scaling.c])
        self._per_unit = self.sign / self.units[self.index]

    def suits(self, point: Point) -> bool:
        """Tell whether x and the objective's slope are still of the sizes that the units assume."""
        slope, growth = largest(point.g * self.units[: self.n]), largest(point.x / self._sizes)
        return growth <= 100 and 1e-3 * self._slope <= slope <= 100 * self.size

    def value(self, d: Array) -> float:
        """Return the term that μ multiplies in the barrier function."""
        return float((self.damping * d - np.log(d)).sum())

    def gathered(self, values: Array) -> Array:
        """Add up a value for each side, by the entry of w."""
        return np.bincount(self.index, values, self.units.size).astype(float, copy=False)

    def distances(self, w: Array) -> Array:
        return (w.take(self.index) - self.limit) * self._per_unit

    def pushed(self, w: Array, margin: float) -> Array:
        """Return `w`, `margin` units inside its limits, or else that share of a short range."""
        inset = np.minimum(margin * self.units, min(margin, 0.5) * (self.upper - self.lower))
        return np.clip(w, self.lower + inset, self.upper - inset)

    def violations(self, iterate: Iterate) -> Array:
        return (iterate.point.c - iterate.slacks) / self.units[self.n :]

    def multipliers(self, y: Array) -> Array:
        """Return those of the rows in the user's units."""
        return y * self.size / self.units[self.n :]

    def converted(self, iterate: Iterate, old: "Barrier") -> Iterate:
        """Return an iterate of the same sides in other units."""
        ratios, weight = old.units / self.units, old.size / self.size
        sides = ratios[self.index]
        return iterate._replace(
            y=iterate.y * weight / ratios[self.n :],
            d=iterate.d * sides,
            z=iterate.z * weight / sides,
        )

    def _is_pinned(self, point: Point) -> Array:
        """Mark the variables that an equality on them alone puts on a bound.

        Initial conditions often do. They leave no inside, so a barrier's multiplier would diverge.
        """
        n, jacobian = self.n, sparse.csr_array(point.jacobian)
        rows = np.flatnonzero((np.diff(jacobian.indptr) == 1) & ~self.is_free[n:])
        columns, slopes = (
            each[jacobian.indptr[rows]] for each in (jacobian.indices, jacobian.data)
        )
        targets = point.x[columns] + (self.lower[n + rows] - point.c[rows]) / slopes
        gaps = np.abs(targets - [self.lower[columns], self.upper[columns]]).min(axis=0)
        is_pinned = np.zeros(self.units.size, bool)
        is_pinned[columns[gaps <= 1e-12 * self.units[columns]]] = True
        return is_pinned
