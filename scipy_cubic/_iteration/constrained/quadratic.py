"""The quadratic model of the Lagrangian under linearized constraints and bounds."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.cholesky import Factorizer
from ..._linalg.forms import Explicit, Hessian, scaled_entries
from ..._linalg.saddle import Saddle, make_saddle
from ..._linalg.vectors import Array, all_finite, generic_direction, largest

LEAST_SHIFT = 1e-12
_GREATEST_SHIFT = 1e3
# Empirical: changing many rows at once is fast but may cycle, so it is tried only this often.
_BOLD_CHANGES = 8
_MAX_LARGE_CHANGES = 30


class Solution(NamedTuple):
    """A scaled step `u` with scaled multipliers `v`, and the shift that made the model convex.

    `sides` is 1 for a row at its upper limit, -1 for one at its lower limit, and otherwise 0.
    """

    u: Array
    v: Array
    sides: Array
    shift: float


class QuadraticModel:
    """The model in units that give the variables, the Hessian and each row a size of about 1.

    The bounds are rows too, after the constraints'.
    """

    def __init__(
        self, program: Program, point: Point, hessian: Hessian, factorizer: Factorizer
    ) -> None:
        self._factorizer = factorizer
        self._program, self.point, self.scale = program, point, program.scale.reach(point.x)
        scale, box, constraints = self.scale, program.box, program.constraints
        if isinstance(hessian, Explicit):
            self.gradient_changes = abs(hessian.matrix) @ scale
        else:
            self.gradient_changes = np.abs(hessian.dot(scale * generic_direction(scale.size)))
        self.size = max(largest(self.gradient_changes * scale), largest(point.g * scale)) or 1.0
        self.hessian = hessian.scaled(scale / math.sqrt(self.size))
        self.g = point.g * scale / self.size
        lengths = np.sqrt((point.jacobian * point.jacobian) @ scale**2)
        excess = np.abs(constraints.excess(point.c))
        self.row_lengths = np.where(lengths > 0, lengths, np.where(excess > 0, excess, 1.0))
        self.rows = scaled_entries(1 / self.row_lengths, point.jacobian, scale)
        self.lower = (constraints.lower - point.c) / self.row_lengths
        self.upper = (constraints.upper - point.c) / self.row_lengths
        self.v = point.y * self.row_lengths / self.size
        self.is_equality = constraints.lower == constraints.upper
        if box is not None:
            held = np.where(point.residual == 0, -(self.g + self.v @ self.rows), 0.0)
            held[~box.blocks(point.x, held)] = 0.0
            self.rows = _with_identity(self.rows)
            self.lower = np.concatenate([self.lower, (box.lower - point.x) / scale])
            self.upper = np.concatenate([self.upper, (box.upper - point.x) / scale])
            self.v = np.concatenate([self.v, held])
            self.is_equality = np.concatenate([self.is_equality, box.is_fixed])

    def step_of(self, solution: Solution) -> Array:
        """Return the step in the user's units, exactly onto each active bound."""
        s, box, x = solution.u * self.scale, self._program.box, self.point.x
        if box is None:
            return s
        sides = solution.sides[self.point.c.size :]
        s = np.where(sides == 0, s, np.where(sides > 0, np.inf, -np.inf))
        return np.clip(s, box.lower - x, box.upper - x)

    def multipliers_of(self, solution: Solution) -> Array:
        return solution.v[: self.point.c.size] * self.size / self.row_lengths

    def minimize(
        self, g: Array, lower: Array, upper: Array, v: Array, shift: float = LEAST_SHIFT
    ) -> Solution | None:
        """Find the active rows, starting from those that `v` names. Return None on failure.

        The shift grows wherever the model is not convex on the rows tried. After some changes
        of many rows at once, this is Lawson and Hanson's method on the dual, which cannot cycle.
        """
        n, is_equality = g.size, lower == upper
        centre = v
        sides = np.where(is_equality, 1.0, np.sign(v) * _largest(np.abs(v) * ~is_equality, 2 * n))
        v = np.where(sides != 0, v, 0.0)
        is_small = self._program.is_dense
        for changes in range(_BOLD_CHANGES + 10 * n + 20 if is_small else _MAX_LARGE_CHANGES):
            solution = self._convex_solution(
                g, np.where(sides > 0, upper, lower), sides, centre, shift
            )
            if solution is None:
                return None
            shift, values = solution.shift, self.rows @ solution.u
            is_wrong = (solution.v * sides < 0) & ~is_equality
            excess = np.where(sides == 0, values - np.clip(values, lower, upper), 0.0)
            excess[np.abs(excess) <= 1e-15 + 1e-13 * largest(solution.u)] = 0.0
            if not (is_wrong.any() or excess.any()):
                return solution
            if is_wrong.any() and changes >= _BOLD_CHANGES and is_small:
                fractions = np.where(is_wrong, v / (v - solution.v), np.inf)
                v = v + fractions.min() * (solution.v - v)
                is_wrong = fractions == fractions.min()
            else:
                v = solution.v
                if not (is_wrong.any() and is_small):
                    sides = sides + np.sign(excess) * _largest(np.abs(excess), n)
            sides, v = np.where(is_wrong, 0.0, sides), np.where(is_wrong, 0.0, v)
        return None

    def _convex_solution(
        self, g: Array, targets: Array, sides: Array, centre: Array, shift: float
    ) -> Solution | None:
        """Solve with the rows `sides` as equalities, and a shift within a few times the least."""
        m, v = self.point.c.size, np.where(sides != 0, centre, 0.0)
        active, held = np.flatnonzero(sides[:m]), np.flatnonzero(sides[m:])
        hessian, rows = self.hessian, self.rows if active.size == sides.size else self.rows[active]
        # Solving for the change of the multipliers undoes the dual regularization's bias.
        a, b = -(g + v[active] @ rows), targets[active]
        u, free, free_rows = np.zeros(g.size), np.delete(np.arange(g.size), held), rows
        if held.size:
            u[held] = targets[m + held]
            a, b = (a - hessian.dot(u) if u.any() else a)[free], b - rows @ u
            hessian, free_rows = hessian.restrict(free), rows[:, free]
            hessian.precision = self.hessian.precision
        system = make_saddle(hessian, free_rows, np.concatenate([a, b]), self._factorizer)
        found, shift = self._solve_with_least_shift(system, shift)
        if found is None or not all_finite(found):
            return None
        u[free] = found[: free.size]
        v[active] += found[free.size :]
        if held.size:
            v[m + held] = -(g + self.hessian.dot(u) + shift * u + v[active] @ rows)[held]
        return Solution(u, v, sides, shift)

    def _solve_with_least_shift(self, system: Saddle, shift: float) -> tuple[Array | None, float]:
        check_time = self._program.problem.caller.check_time
        check_time()
        if (found := system.solve(shift)) is not None:
            return found, shift
        low, high = shift, max(_GREATEST_SHIFT, shift)
        while high > 2 * low:
            check_time()
            middle = math.sqrt(low * high)
            low, high = (low, middle) if system.is_convex(middle) else (middle, high)
        return system.solve(2 * high), 2 * high


def _largest(sizes: Array, count: int) -> Array:
    """Mark the `count` largest of `sizes`."""
    is_marked = np.ones(sizes.size, bool)
    if sizes.size > count:
        is_marked[np.argpartition(sizes, -count)[:-count]] = False
    return is_marked


def _with_identity(rows: Any) -> Any:
    if sparse.issparse(rows):
        return sparse.vstack([rows, sparse.eye_array(rows.shape[1], format="csr")], format="csr")
    return np.vstack([rows, np.eye(rows.shape[1])])
