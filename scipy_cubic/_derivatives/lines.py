"""Samples of a function along lines through a point, which stay inside the box.

They also avoid a *wall*: a place beside x where the function jumps up or is not finite.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.vectors import Array
from .._problem.box import Box
from .._problem.functions import Values

# A change counts as a jump if it is this many times the change on the other side of x, or the
# largest one in the last differences. It is then treated like a value that is not finite.
WALL = 1e3

# Two offsets on each line, and the changes of the values there.
Pairs = tuple[Array, Array]
# The ratio of the intervals of two parabolas. With a whole number, coarsely rounded values could
# give two that agree exactly.
WIDER = 2.3


class Parabolas(NamedTuple):
    """What the pairs `near` and `wide` show, for each line and each of the function's values.

    Attributes
    ----------
    slopes, thirds
        The slope that the two parabolas tend to (Richardson), and the near one's error.
    curvatures, misfits
        The near one's curvature, and how much the wide one's exceeds it.
    is_centred
        Marks the lines that were sampled on both sides of x.
    """

    slopes: Array
    thirds: Array
    curvatures: Array
    misfits: Array
    is_centred: Array
    near: Pairs
    wide: Pairs


class Lines:
    """The lines ``x + t v``, where `directions` has indices of axes, or sparse rows v.

    Results have an entry for each line, and then one for each of the function's values. Unless it
    `avoids_walls`, a wall is sampled like any other place.
    """

    def __init__(
        self,
        function: Values,
        x: Array,
        value: Array,
        box: Box | None,
        directions: Any,
        *,
        avoids_walls: bool = True,
    ) -> None:
        self._avoids_walls = avoids_walls
        self.function = function
        self.x = x
        self.value = value
        self._box = box
        self.directions = directions
        self.count = directions.shape[0]
        self.are_axes = isinstance(directions, np.ndarray)
        self.is_objective = function.rows is None
        self._room: Array | None = None

    @property
    def room(self) -> Array:
        """How far t may go on each line, upwards and then downwards."""
        if self._room is None:
            box = self._box
            x = self.x
            directions = self.directions
            if box is None:
                self._room = np.full((2, self.count), np.inf)
            elif self.are_axes:
                self._room = np.array([box.upper - x, x - box.lower]).take(directions, 1)
            else:
                ends = np.array([box.upper - x, x - box.lower])[:, directions.indices]
                ends = np.where(directions.data > 0, ends, ends[::-1]) / np.abs(directions.data)
                # Half, so that a move along two lines at once fits as well.
                self._room = np.minimum.reduceat(ends, directions.indptr[:-1], axis=1) / 2
        return self._room

    @property
    def ceiling(self) -> Array:
        """The longest t to sample, at which some variable has moved by ``max(|x|, 1)``.

        Farther away, the function may overflow or be undefined.
        """
        return self.extent(np.maximum(np.abs(self.x), 1.0))

    def extent(self, sizes: Array) -> Array:
        """Return the t at which the first variable has moved by its entry of `sizes`."""
        directions = self.directions
        if self.are_axes:
            return sizes[directions]
        lengths = sizes[directions.indices] / np.abs(directions.data)
        return np.minimum.reduceat(lengths, directions.indptr[:-1])

    def forward(self, intervals: Array, limit: Array | float) -> tuple[Array, Array]:
        """Return an offset on each line, and the change of the values there.

        Where a change exceeds `limit`, the other side is tried, and the smaller slope is kept.
        """
        every = np.arange(self.count)
        offsets = intervals if self._box is None else self._turned(every, intervals)
        offsets, changes = self._changes(every, offsets)
        if np.count_nonzero(is_tame := np.abs(changes) <= limit) < changes.size:
            which = np.flatnonzero(~is_tame.all(axis=1))
            back = np.clip(-offsets[which], -self.room[1, which], self.room[0, which])
            which = which[back != 0]
            back = back[back != 0]
            back, others = self._changes(which, back)
            is_better = ~(
                _worst(changes[which]) / np.abs(offsets[which]) < _worst(others) / np.abs(back)
            )
            offsets[which[is_better]] = back[is_better]
            changes[which[is_better]] = others[is_better]
        return offsets, changes

    def pairs(self, which: Array, intervals: Array, noise: Array | float) -> Pairs:
        """Return two offsets on each of the lines `which`, and the changes there.

        They lie on both sides of x or, beside a bound or a wall, both on the other side.
        """
        offsets, changes = self._pairs(which, intervals)
        # A fall of the objective is no wall, however steep.
        rises = changes if self.is_objective else np.abs(changes)
        is_wall = ~(np.isfinite(changes) & ~(rises > WALL * (np.abs(changes[::-1]) + noise)))
        if self._avoids_walls and np.count_nonzero(is_wall):
            is_wall = is_wall.any(axis=2) & (offsets[0] * offsets[1] < 0)
            # With a wall on one side only, allow no room there and sample the other side twice.
            is_wall &= ~is_wall[::-1]
            sides, again = np.nonzero(is_wall)
            self.room[sides, which[again]] = 0.0
            offsets[:, again], changes[:, again] = self._pairs(which[again], intervals[again])
        return offsets, changes

    def parabolas(self, which: Array, intervals: Array, noise: Array | float) -> Parabolas:
        """Sample the lines `which` at two spacings. What is left unexplained tells their errors."""
        wide, near = (self.pairs(which, each * intervals, noise) for each in (WIDER, 1.0))
        curvatures = parabola(*near)[1]
        misfits, is_centred = parabola(*wide)[1] - curvatures, np.sign(wide[0]).prod(axis=0) < 0
        return Parabolas(*extrapolated(near, wide), curvatures, misfits, is_centred, near, wide)

    def imaginary(self, intervals: Array) -> Array:
        """Return the slopes by the complex step (Squire and Trapp, 1998)."""
        points = self._points(self.x + 0j, np.arange(self.count), 1j * intervals)
        values = np.array(list(self.function.at_each_complex(points)))
        return values.reshape(self.count, self.value.size).imag / intervals[:, None]

    def quadratic(self, intervals: Array, noise: Array | float) -> tuple[Array, Array]:
        """Return the first and second derivatives in t of a function with one value."""
        pairs = self.pairs(np.arange(self.count), intervals, noise)
        slopes, curvatures = parabola(*pairs)
        return slopes[:, 0], self.hessian(*pairs, curvatures)

    def hessian(
        self, offsets: Array, changes: Array, curvatures: Array, *, is_crossed: bool = False
    ) -> Array:
        """Return a scalar's second derivatives in t, given one or two samples of each line.

        If it `is_crossed`, each sample of one line is combined with both of another. That takes
        twice the values, and keeps a stiff line's curvature out of its entry with a long one.
        """
        matrix = np.diag(curvatures[:, 0])
        rows, columns = np.tril_indices(self.count, -1)
        estimates = []
        sides = list(zip(offsets, changes[..., 0], strict=True))
        pairings = product(sides, sides) if is_crossed else zip(sides, sides, strict=True)
        for (first, rises), (second, others) in pairings:
            points = (
                point
                for row, start in enumerate(self._points(self.x, np.arange(self.count), first))
                for point in self._points(start, np.arange(row), second[:row])
            )
            both = self._sampled(points, rows.size)[:, 0]
            estimates.append((both - rises[rows] - others[columns]) / first[rows] / second[columns])
        matrix[rows, columns] = matrix[columns, rows] = sum(estimates) / len(estimates)
        return matrix

    def _pairs(self, which: Array, intervals: Array) -> tuple[Array, Array]:
        near = intervals
        far = -intervals
        if self._box is not None or self._room is not None:
            is_centred = intervals <= np.minimum(*self.room).take(which)
            if np.count_nonzero(is_centred) < which.size:
                one_sided = self._turned(which, 2 * intervals)
                near = np.where(is_centred, near, one_sided / 2)
                far = np.where(is_centred, far, one_sided)
        offsets, changes = self._changes(
            np.concatenate([which, which]), np.concatenate([near, far])
        )
        return offsets.reshape(2, which.size), changes.reshape(2, which.size, self.value.size)

    def _turned(self, which: Array, intervals: Array) -> Array:
        """Return `intervals`, reversed or shortened to fit."""
        if not np.count_nonzero(intervals > self.room[0].take(which)):
            return intervals
        above, below = self.room[:, which]
        roomier = np.where(above >= below, above, -np.minimum(intervals, below))
        return np.where(intervals <= above, intervals, roomier)

    def _changes(self, which: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the offsets as they are after rounding, and the changes of the values."""
        if self.are_axes:
            axes = self.directions[which]
            starts = self.x[axes]
            places = starts + offsets
            if self._box is not None:
                places = np.minimum(
                    np.maximum(places, self._box.lower[axes]), self._box.upper[axes]
                )
            return places - starts, self._sampled(_replaced(self.x, axes, places), which.size)
        return offsets.copy(), self._sampled(self._points(self.x, which, offsets), which.size)

    def _sampled(self, points: Iterable[Array], count: int) -> Array:
        if not self.value.size:
            return np.zeros((count, 0))
        kind = float if self.is_objective else (float, (self.value.size,))
        values = np.fromiter(self.function.at_each(points), kind, count)
        return values.reshape(count, self.value.size) - self.value

    def _points(self, x: Array, which: Array, offsets: Array) -> Iterator[Array]:
        directions = self.directions
        box = self._box if x.dtype == float else None
        if self.are_axes:
            points = _replaced(x, directions[which], x[directions[which]] + offsets)
        else:
            points = _moved(x, directions, which, offsets)
        return points if box is None else map(box.clip, points)


def parabola(offsets: Array, changes: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature at x of the parabola through `Lines.pairs`."""
    near, far = offsets[..., None]
    slope = changes[0] / near
    half = (slope - changes[1] / far) / (near - far)
    return slope - half * near, 2 * half


def extrapolated(near: Pairs, far: Pairs) -> tuple[Array, Array]:
    """Return the slope that two parabolas tend to (Richardson), and the first one's error."""
    # A parabola's slope errs by the third derivative times the product of its offsets.
    ratios = (far[0] / near[0]).prod(axis=0)[:, None]
    slopes = parabola(*near)[0]
    errors = (parabola(*far)[0] - slopes) / (ratios - 1)
    return slopes - errors, errors


def _replaced(x: Array, axes: Array, places: Array) -> Iterator[Array]:
    for axis, place in zip(axes.tolist(), places.tolist(), strict=True):
        point = x.copy()
        point[axis] = place
        yield point


def _moved(x: Array, rows: sparse.csr_array, which: Array, offsets: Array) -> Iterator[Array]:
    if rows.nnz == rows.shape[0] * x.size:
        yield from x + offsets[:, None] * rows.data.reshape(rows.shape)[which]
        return
    for row, offset in zip(which.tolist(), offsets.tolist(), strict=True):
        point = x.copy()
        entries = slice(rows.indptr[row], rows.indptr[row + 1])
        point[rows.indices[entries]] += offset * rows.data[entries]
        yield point


def _worst(changes: Array) -> Array:
    return np.nan_to_num(np.abs(changes), nan=np.inf, posinf=np.inf).max(axis=1)
