"""The Lagrangian near the answer, and the directions that the active bounds and rows leave free."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from scipy import linalg, sparse

from .._derivatives.lines import Lines
from .._derivatives.point import Point
from .._linalg.convert import NotFiniteError, as_hessian, finite_vector
from .._linalg.forms import Explicit, Hessian
from .._linalg.vectors import Array
from .._problem.box import Box
from .._problem.calls import UserFunction
from .._problem.constraint_blocks import Block
from .._problem.functions import Values
from .._problem.problem import Problem

# A row is active if changing x by this share of its lengths would take the row to its limit. The
# second share is for a row with a multiplier, which a loose `gtol` may leave short of its limit.
_TOUCHING = 1e-9
_HELD = 1e-5
# Rows of unit length are dependent if they differ by less than the error of a difference Jacobian.
_DEPENDENT = 1e-7
# No step changes a variable by more than this share of its size.
_LONGEST = 0.4
# The most points that are held at once.
_BATCH = 1000


class ActiveLagrangian(Values):
    """``f + y @ c`` over the active nonlinear rows, near `point`.

    Linear rows are left out, since they are constant along every step that is taken.

    Attributes
    ----------
    lengths
        For each variable, a guess of the distance over which the functions stay near a parabola.
    sizes
        The same, or the variable's own size if that is larger.
    is_at_bound
        Marks the variables that stay where they are.
    tangents
        Its rows are a basis of the steps that keep the active bounds and rows, to first order.
    """

    def __init__(
        self, problem: Problem, point: Point, lengths: Array, jac_precision: float
    ) -> None:
        self._problem = problem
        self._point = point
        self.x = x = point.x
        self.lengths = lengths
        self.sizes = np.maximum(np.abs(x), lengths)
        self.has_jac = problem.objective.jac is not None
        self.is_at_bound = find_at_bound(problem.box, x)
        room = _room(problem.box, x)
        # Half the room, so that the sum of two steps stays in the box too.
        self._reach = np.minimum(room / 2, _LONGEST * self.sizes)
        self._terms: list[tuple[Block, Array]] = []
        rows, y = np.zeros((0, x.size)), np.zeros(0)
        if problem.constraints is not None and point.c.size:
            is_active = self._active_rows()
            rows = sparse.csr_array(point.jacobian)[np.flatnonzero(is_active)].toarray()
            is_equality = problem.constraints.lower == problem.constraints.upper
            y = np.where(is_equality, np.inf, point.y)[is_active]
            for block in problem.constraints.blocks:
                if block.fun is not None and (weights := (point.y * is_active)[block.rows]).any():
                    self._terms.append((block, weights))
        self._rows, self._multipliers = rows, y
        self.tangents = _null_space(rows, lengths * ~self.is_at_bound)
        self.value = point.f + sum(y @ point.c[block.rows] for block, y in self._terms)
        self.precision = max([problem.objective.precision, *(b.precision for b, _ in self._terms)])
        self.gradient_precision = max(self.precision, jac_precision)

    def loose_bounds(self, negligible: float) -> Array:
        """Mark the variables at a bound whose multiplier is as good as zero.

        Moving such a variable by its size, or by 1, would change the value by a `negligible` amount
        to first order.
        """
        point = self._point
        box = self._problem.box
        slopes = point.g + point.y @ point.jacobian if point.c.size else point.g
        is_level = np.abs(slopes) * np.maximum(self.sizes, 1.0) <= negligible
        return self.is_at_bound & is_level & (box is not None and ~box.is_fixed)

    def has_loose_rows(self, negligible: float) -> bool:
        """Tell whether some direction is held only by rows with such multipliers."""
        forces = np.abs(self._multipliers) * (np.abs(self._rows) @ np.maximum(self.sizes, 1.0))
        if (is_firm := ~(forces <= negligible)).all():
            return False
        freed = _null_space(self._rows[is_firm], self.lengths * ~self.is_at_bound)
        return len(freed) > len(self.tangents)

    def limits(self, steps: Array, shortest: float = 0.0) -> tuple[Array, Array]:
        """Return the factors that make each step `shortest`, beside the lengths, and longest."""
        most = np.min(self._reach / np.abs(steps), axis=-1, where=steps != 0, initial=np.inf)
        return shortest / np.abs(steps / self.lengths).max(axis=-1), most

    def lines(self, steps: Array) -> Lines:
        """Return lines on which a survey stays within the reach, and samples both sides."""
        x, room, rows = self.x, 4 * self._reach, sparse.csr_array(steps)
        return Lines(
            self, x, np.array([self.value]), Box(x - room, x + room), rows, avoids_walls=False
        )

    def within_reach(self, steps: Array) -> Array:
        return np.minimum(self.limits(steps)[1], 1.0)[..., None] * steps

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        box, points = self._problem.box, iter(points)
        while batch := [x if box is None else box.clip(x) for x in islice(points, _BATCH)]:
            values = np.fromiter(self._problem.objective.at_each(batch), float)
            for block, y in self._terms:
                values += [y @ c for c in block.at_each(batch)]
            yield from values

    def gradients(self, steps: Iterable[Array]) -> Array:
        """Return the gradient at the end of each step, as a row."""
        points = [self._moved(step) for step in steps]
        gradients = np.array(list(self._problem.objective.gradients(points)))
        for block, y in self._terms:
            gradients += [self._row_gradient(block, y, x) for x in points]
        return np.where(self.is_at_bound, 0.0, gradients)

    def gradient(self) -> Array:
        """Return the gradient at `x`, with the very errors that `gradients` has near it."""
        rows = sum(self._row_gradient(block, y, self.x) for block, y in self._terms)
        return np.where(self.is_at_bound, 0.0, self._point.g + rows)

    def supplied_hessian(self) -> Array | None:
        """Return the Hessian from the user's functions, if each term has a finite one."""
        problem = self._problem
        x = self.x
        if not all(block.hess for block, _ in self._terms):
            return None
        try:
            if isinstance(problem.hess, UserFunction):
                matrix = _entries(as_hessian(problem.hess(x), x.size, "the value of hess"))
            elif problem.hessp is not None:
                products = problem.hessp.each(((x, v.copy()) for v in np.eye(x.size)), x.size)
                matrix = np.array(
                    [finite_vector(v, x.size, "the value of hessp") for v in products]
                )
            else:
                return None
            for block, y in self._terms:
                assert block.hess is not None
                name = f"the value of the hess of {block.name}"
                matrix += _entries(as_hessian(block.hess(x, y.copy()), x.size, name))
        except NotFiniteError:
            return None
        return (matrix + matrix.T) / 2

    def _moved(self, step: Array) -> Array:
        box = self._problem.box
        return self.x + step if box is None else box.clip(self.x + step)

    def _active_rows(self) -> Array:
        point = self._point
        constraints = self._problem.constraints
        assert constraints is not None
        slack = np.minimum(point.c - constraints.lower, constraints.upper - point.c)
        share = np.where(point.y != 0, _HELD, _TOUCHING)
        return slack <= share * (point.slopes @ self.lengths)

    def _row_gradient(self, block: Block, y: Array, x: Array) -> Array:
        """Return the gradient of ``y @ c``, by central differences if the rows have no `jac`."""
        if block.jac is not None:
            return y @ block.jacobian(x)
        free = np.flatnonzero(~self.is_at_bound)
        # Far longer than is best for a slope. What counts here is the change of the slope between
        # nearby points, in which the truncation errors cancel and the rounding errors do not.
        intervals = np.minimum(block.precision**0.25 * self.lengths, self._reach)[free]
        moves = intervals[:, None] * np.eye(x.size)[free]
        points = (self._moved(x - self.x + move) for move in [*moves, *-moves])
        ahead, behind = np.reshape([y @ c for c in block.at_each(points)], (2, -1))
        gradient = np.zeros(x.size)
        gradient[free] = (ahead - behind) / (2 * intervals)
        return gradient


def find_at_bound(box: Box | None, x: Array) -> Array:
    return _room(box, x) <= 4 * np.spacing(np.abs(x))


def _room(box: Box | None, x: Array) -> Array:
    return np.full(x.size, np.inf) if box is None else np.minimum(x - box.lower, box.upper - x)


def _entries(hessian: Hessian) -> Array:
    """Return a dense copy."""
    if isinstance(hessian, Explicit):
        return hessian.toarray().copy()
    return np.array(list(hessian.dot_each(np.eye(hessian.n))))


def _null_space(rows: Array, lengths: Array) -> Array:
    """Return steps that `rows` map to zero. Variables of length zero do not move.

    Each step moves one variable by its length, and the variables that the rows eliminate make up
    for it. Unlike an orthogonal basis, this does not mix variables that no row ties together.
    """
    free = np.flatnonzero(lengths)
    scaled = rows[:, free] * lengths[free]
    scaled = scaled[scaled.any(axis=1)]
    basis = np.eye(free.size)
    if scaled.size:
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        r, order = linalg.qr(scaled, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(r.diagonal()) > _DEPENDENT)
        basis = basis[order[rank:]]
        basis[:, order[:rank]] = -np.linalg.solve(r[:rank, :rank], r[:rank, rank:]).T
    steps = np.zeros((len(basis), lengths.size))
    steps[:, free] = basis * lengths[free]
    return steps
