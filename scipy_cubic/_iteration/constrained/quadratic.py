"""The quadratic model of the Lagrangian under linearized constraints and bounds."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.forms import Explicit, Hessian, Sparse, absolute, row_norms, scaled_entries
from ..._linalg.kkt import DUAL_REGULARIZATION, KKT, dense_saddle
from ..._linalg.vectors import Array, all_finite, generic_direction, largest, norm
from ..._problem.box import beyond
from .workspace import objective_size

_LEAST_SHIFT, _LEAST_SHARE = 1e-12, 1e-6
# Empirical: the weight of the multipliers' proximal term, for each unit of violation.
_STABILIZING = 1e-4
# No shift is sought beyond this power of two.
_GREATEST_EXPONENT = 11
# Empirical: changing many rows at once is fast but may cycle, so it is tried only this often.
_BOLD_CHANGES = 8
_MAX_LARGE_CHANGES, _WINDOW = 30, 4

Solve = Callable[[Array], Array | None]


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

    The bounds follow the `rows` in all arrays of limits and multipliers. A solve fails after
    `max_changes` of the active rows, if that is given, or after as many as suit the size.
    """

    def __init__(
        self,
        program: Program,
        point: Point,
        hessian: Hessian,
        kkt: KKT,
        max_changes: int | None = None,
    ) -> None:
        self._kkt, self.given, self.was_shifted = kkt, hessian, kkt.was_shifted
        # The last solver, and what it was made for.
        self._made: tuple[object, Solve | None] = None, None
        is_stored = isinstance(hessian, Explicit) and isinstance(point.jacobian, np.ndarray)
        self._is_small = program.is_dense and is_stored
        if self._is_small and isinstance(hessian, Sparse):
            hessian = hessian.densified()
        self._program, self.point, self.scale = program, point, program.scale.reach(point.x)
        most = _BOLD_CHANGES + 10 * program.n + 20 if program.is_dense else _MAX_LARGE_CHANGES
        self._max_changes = min(most, max_changes or most)
        scale, box, constraints = self.scale, program.box, program.constraints
        if isinstance(hessian, Explicit):
            self.gradient_changes = absolute(hessian.matrix).dot(scale)
        else:
            self.gradient_changes = np.abs(hessian.dot(scale * generic_direction(scale.size)))
        self.size = objective_size(program, point, scale, self.gradient_changes) or 1.0
        self.hessian = hessian.scaled(scale / math.sqrt(self.size))
        self.g = point.g * scale / self.size
        lengths = row_norms(point.jacobian, scale)
        if np.count_nonzero(lengths) < lengths.size:
            others = np.where(point.violations > 0, point.violations, 1.0)
            lengths = np.where(lengths > 0, lengths, others)
        self.row_lengths = lengths
        self.rows = scaled_entries(1 / self.row_lengths, point.jacobian, scale)
        self.lower = (constraints.lower - point.c) / self.row_lengths
        self.upper = (constraints.upper - point.c) / self.row_lengths
        self.v = point.y * self.row_lengths / self.size
        self.is_equality = program.is_equality
        # Rows that follow from each other differ by about their violations, and multipliers would
        # grow without limit to exploit that. A proximal term in proportion to the violations keeps
        # them bounded, and the convergence quadratic (Wright, 1998). It would slow a fine
        # grid, whose rows are nearly dependent by nature, so large problems go without.
        self._proximal = DUAL_REGULARIZATION
        if program.is_dense and not program.has_linear_rows_only:
            self._proximal += _STABILIZING * min(largest(point.violations / lengths), 1.0)
        if box is not None:
            held = np.zeros(scale.size)
            if np.count_nonzero(point.residual) < scale.size:
                held = np.where(point.residual, 0.0, -(self.g + self._row_forces(self.v)))
                held *= box.blocks(point.x, held)
            self.lower = np.concatenate([self.lower, (box.lower - point.x) / scale])
            self.upper = np.concatenate([self.upper, (box.upper - point.x) / scale])
            self.v = np.concatenate([self.v, held])

    def values(self, u: Array) -> Array:
        """Return the change of the rows and of the bounded variables."""
        values = self.rows.dot(u)
        return values if self._program.box is None else np.concatenate([values, u])

    def forces(self, v: Array) -> Array:
        """Return the multipliers' part of the Lagrangian's gradient."""
        m = self.point.c.size
        return self._row_forces(v) if v.size == m else self._row_forces(v) + v[m:]

    def _row_forces(self, v: Array) -> Array:
        return self._program.forces(v[: self.point.c.size], self.rows)

    def is_strong(self, v: Array) -> Array:
        """Mark the rows that hold with equality, or with a multiplier that is clearly not zero."""
        return self.is_equality | (np.abs(v) > self._program.gradient_precision**0.5)

    def normals(self, which: Array) -> Array:
        """Return the marked rows and bounds as a dense array."""
        m, rows = self.point.c.size, self.rows
        rows = rows[which[:m]].toarray() if sparse.issparse(rows) else rows[which[:m]]
        return np.concatenate([rows, np.eye(self.g.size)[which[m:].nonzero()]])

    def step_of(self, solution: Solution) -> Array:
        """Return the step in the user's units, exactly onto each active bound."""
        s, box, x = solution.u * self.scale, self._program.box, self.point.x
        if box is None:
            return s
        if np.count_nonzero(sides := solution.sides[self.point.c.size :]):
            s = np.where(sides, sides * np.inf, s)
        return np.minimum(np.maximum(s, box.lower - x), box.upper - x)

    def multipliers_of(self, solution: Solution) -> Array:
        return solution.v[: self.point.c.size] * self.size / self.row_lengths

    def minimize(
        self, g: Array, lower: Array, upper: Array, v: Array, shift: float = _LEAST_SHIFT
    ) -> Solution | None:
        """Find the active rows, starting from those that `v` names. Return None on failure.

        The shift grows wherever the model is not convex on the rows tried. After some changes
        of many rows at once, this is Lawson and Hanson's method on the dual, which cannot cycle.
        """
        n, is_inequality, centre = g.size, lower != upper, v
        if not np.count_nonzero(is_inequality):
            return self._convex_solution(g, upper, np.ones(v.size), centre, shift)
        sides = np.where(is_inequality, _signs_of_largest(v * is_inequality, 2 * n), 1.0)
        is_small, counts = self._program.is_dense, list[int]()
        for changes in range(self._max_changes):
            solution = self._convex_solution(
                g, np.where(sides > 0, upper, lower), sides, centre, shift
            )
            if solution is None:
                return None
            shift, values = solution.shift, self.values(solution.u)
            is_wrong = (solution.v * sides < 0) & is_inequality
            excess = np.where(sides, 0.0, beyond(values, lower, upper))
            excess[np.abs(excess) <= 1e-15 + 1e-13 * largest(solution.u)] = 0.0
            wrong = np.count_nonzero(is_wrong)
            counts.append(int(wrong + np.count_nonzero(excess)))
            if not counts[-1]:
                return solution
            # Each change of a large problem takes a factorization, so they must dwindle.
            if not is_small and len(counts) > _WINDOW and counts[-1] > counts[-1 - _WINDOW] / 2:
                break
            if wrong and changes >= _BOLD_CHANGES and is_small:
                fractions = np.where(is_wrong, v / (v - solution.v), np.inf)
                v = v + fractions.min() * (solution.v - v)
                is_wrong = fractions == fractions.min()
            else:
                v = solution.v
                if not (wrong and is_small):
                    sides = sides + _signs_of_largest(excess, n)
            sides, v = np.where(is_wrong, 0.0, sides), np.where(is_wrong, 0.0, v)
        return None

    def with_least_multipliers(self, g: Array, solution: Solution) -> Solution:
        """Replace multipliers that cancel each other by the least that exert the same force.

        Dependent rows that disagree leave a part in the multipliers that exerts none, but that
        would swamp the Lagrangian's Hessian. It is absent if the rows aim at what the step reaches.
        """
        v, sides, most = solution.v, solution.sides, 3 * largest(g)
        if (
            largest(v) <= most
            or largest(self._program.forces(np.abs(v[: self.point.c.size]), absolute(self.rows)))
            <= most
        ):
            return solution
        found = self._convex_solution(g, self.values(solution.u), sides, 0 * v, solution.shift)
        if found is None or largest(found.v) > largest(v) / 2:
            return solution
        return solution._replace(v=np.where(self.is_equality | (found.v * sides > 0), found.v, 0.0))

    def _convex_solution(
        self, g: Array, targets: Array, sides: Array, centre: Array, shift: float
    ) -> Solution | None:
        """Solve with the rows `sides` as equalities, and a shift within twice the least."""
        m, n, is_active = self.point.c.size, g.size, sides.astype(bool)
        u, v = np.zeros(n), centre * is_active
        is_held = is_active[m:] if sides.size > m else np.zeros(n, bool)
        # Solving for the change of the multipliers undoes the dual regularization's bias.
        right = np.concatenate([-(g + self._row_forces(v)), targets[:m]])
        if has_held := np.count_nonzero(is_held):
            np.copyto(u, targets[m:], where=is_held)
            if np.count_nonzero(u):
                right -= np.concatenate([self.hessian.dot(u), self.rows @ u])
        is_kept = np.concatenate([~is_held, is_active[:m]])
        found, shift = self._with_least_shift(partial(self._solve, is_kept, right), shift)
        if found is None or not all_finite(found):
            return None
        u += found[:n]
        v[:m] += found[n:]
        if has_held:
            v[m:] = -(g + self.hessian.dot(u) + shift * u + self._row_forces(v)) * is_held
        return Solution(u, v, sides, shift)

    def _solve(self, is_kept: Array, right: Array, shift: float) -> Array | None:
        """Solve in the variables and rows that are kept, with the last factor if that is theirs."""
        factorizer = self._kkt.factorizer
        if self._made[0] != (is_kept.tobytes(), shift, factorizer.count):
            solve = self._factorized(is_kept, shift)
            self._made = (is_kept.tobytes(), shift, factorizer.count), solve
        return None if self._made[1] is None else self._made[1](right)

    def _factorized(self, is_kept: Array, shift: float) -> Solve | None:
        """Return a solver, unless the model is not convex."""
        n, kkt = self.g.size, self._kkt
        if not np.count_nonzero(is_kept):
            return np.zeros_like
        if self._is_small:
            assert isinstance(self.hessian, Explicit)
            free, rows = is_kept[:n].nonzero()[0], self.rows[is_kept[n:]]
            matrix, rows = self.hessian.toarray().take(free, 0).take(free, 1), rows.take(free, 1)
            kkt.factorizer.count += 1
            proximal = self._proximal if free.size == n else self._proximal * _shares_left(rows)
            if (inverse := dense_saddle(matrix, rows, shift, proximal)) is None:
                return None

            def solve_small(right: Array) -> Array:
                found = np.zeros(right.size)
                found[is_kept] = inverse(right[is_kept])
                return found

            return solve_small
        root = math.sqrt(self.size)
        scale = np.concatenate([self.scale / root, root / self.row_lengths]) * is_kept
        system, dropped = kkt.system(self.given, self.point.jacobian, scale), 1.0 - is_kept

        def solve(right: Array) -> Array | None:
            right = np.where(is_kept, right, 0.0)
            return system.solve(right, 1e-12 * norm(right))

        return (
            solve if system.factorize(dropped[:n] + shift, dropped[n:] + self._proximal) else None
        )

    def _with_least_shift(
        self, solve: Callable[[float], Array | None], shift: float
    ) -> tuple[Array | None, float]:
        """Solve with `shift` if that will do, and else with the least power of two that will.

        The search starts where the last one ended.
        """
        kkt, check_time = self._kkt, self._program.problem.caller.check_time
        check_time()
        # The exponents `low` and `high` bracket the answer, and `place` is the one to try next.
        low = first = math.frexp(max(shift, _LEAST_SHIFT))[1] - 1
        high = max(_GREATEST_EXPONENT, low + 1) + 1
        place, stride, found = kkt.shift_exponent, 1, None
        # While shifts are needed, a failure just below the last one spares the try without any.
        if kkt.was_shifted and place - 1 > low:
            if (found := solve(2.0 ** (place - 1))) is None:
                low = place - 1
            else:
                high = place - 1
                place -= 2
        if low == first and (unshifted := solve(shift)) is not None:
            kkt.was_shifted &= shift > _LEAST_SHIFT
            return unshifted, shift
        while high > low + 1:
            check_time()
            place = place if low < place < high else (low + high) // 2
            if (trial := solve(2.0**place)) is None:
                low, place = place, place + stride
            else:
                found, high, place = trial, place, place - stride
            stride *= 2
        kkt.shift_exponent, kkt.was_shifted = high, True
        return found, 2.0**high


def _shares_left(rows: Array) -> Array:
    """Return the squared lengths of what held variables leave of unit rows, within limits.

    Near a cusp that part is tiny, and a proximal term that ignored this would swamp it.
    """
    squares = np.einsum("ij,ij->i", rows, rows)
    return np.where(squares > _LEAST_SHIFT**2, np.maximum(squares, _LEAST_SHARE), 1.0)


def _signs_of_largest(values: Array, count: int) -> Array:
    """Return the signs of the `count` largest `values`, and zero for the others."""
    signs = np.sign(values)
    if np.count_nonzero(signs) > count:
        signs[np.argpartition(np.abs(values), -count)[:-count]] = 0.0
    return signs
