"""The derivative of the objective or of a constraint from its values, as exact as the run needs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.colouring import column_groups
from .._linalg.convert import NotFiniteError, refuse_if_too_large
from .._linalg.forms import scaled_entries
from .._linalg.sparsity import row_indices
from .._linalg.vectors import EPS, Array, all_finite, dot
from .._problem.box import Box
from .._problem.functions import Values
from .conjugate import ConjugateLines
from .linear_rows import LinearRows
from .lines import WALL, Lines, extrapolated, parabola
from .noise import Noise
from .scale import Scale
from .survey import Survey

# A forward difference says something about a slope only if it is this many times the noise.
_SIGNAL = 10.0
_BATCH_ENTRIES = 2**21


class Differences:
    """Forward differences at first and central ones near the end, at the intervals of a survey.

    Attributes
    ----------
    precision
        The relative error to expect.
    conjugate
        The lines that replace the axes, if the axes cannot resolve an ill-conditioned objective.
    """

    def __init__(
        self, function: Values, noise: Noise, scale: Scale, box: Box | None, n: int
    ) -> None:
        self._function, self._noise, self._scale, self._box = function, noise, scale, box
        self.scheme, self.count, self.is_linear = function.scheme, 0, False
        self.axes = np.arange(n) if box is None else np.flatnonzero(~box.is_fixed)
        self._groups = None if function.pattern is None else column_groups(function.pattern)
        self._pattern = function.pattern
        is_free = function.absolute_step is None and function.relative_step is None
        is_apt = function.rows is not None and self.scheme != "cs" and is_free
        self._linear = LinearRows(function, scale, box) if is_apt else None
        self.conjugate: ConjugateLines | None = None
        self._share: float | None = None
        # The forward and the central intervals over the scale, once a survey has chosen them.
        self._ratios: Array | None = None
        self._survey: Survey | None = None
        self._x = np.full(n, math.nan)
        self._matrix: Array | None = None
        self._largest_change: Array | float = 0.0

    @property
    def is_coarse(self) -> bool:
        return self.scheme == "2-point"

    @property
    def is_exact(self) -> bool:
        """Whether the result is as good as a given derivative."""
        return self.is_linear or self.scheme == "cs"

    @property
    def is_fitted(self) -> bool:
        return self._ratios is not None

    @property
    def precision(self) -> float:
        order = 1 / 2 if self.is_coarse else 2 / 3 if self.scheme == "3-point" else 1.0
        return max(self._share or 0.0, self._function.precision) ** order

    def at(self, x: Array, value: Array) -> Any:
        """Return a row for each value: an array, or a CSR array if a pattern is given."""
        self.count += 1
        if self._groups is None:
            refuse_if_too_large(
                32.0 * x.size * value.size, "A difference Jacobian", "Give its jac or its sparsity."
            )
        linear = self._linear_rows(x, value) if self._linear else None
        self.is_linear = bool(linear and linear.is_linear.all())
        if linear and self.is_linear:
            return linear.matrix
        if self._groups is not None:
            others = self._by_groups(x, value, self.intervals(x), self._slopes)
            if linear is None:
                return others
            return others + scaled_entries(1.0 * linear.is_linear, linear.matrix, np.ones(x.size))
        if self.conjugate and not self.conjugate.fit_at(x):
            self.conjugate = self._survey = None
        if self._survey is not None and x is self._x:
            slopes = self._survey.slopes
        else:
            slopes = self._slopes(self.lines(x, value), self.intervals(x))
        if self.conjugate:
            return (self.conjugate.dual @ slopes).T
        return self._by_variable(slopes, x.size)

    def _by_variable(self, slopes: Array, n: int) -> Array:
        if self.axes.size == n:
            return slopes.T
        derivative = np.zeros((slopes.shape[1], n))
        derivative[:, self.axes] = slopes.T
        return derivative

    def _linear_rows(self, x: Array, value: Array) -> LinearRows | None:
        """Return the linear rows, for as long as they spare most of the calls."""
        linear, pattern = self._linear, self._function.pattern
        assert linear is not None

        def forward(lines: Lines, intervals: Array) -> Array:
            offsets, changes = lines.forward(intervals, np.inf)
            return changes / offsets[:, None]

        def slopes(intervals: Array) -> Any:
            if pattern is not None:
                return self._by_groups(x, value, intervals[self.axes], forward)
            return self._by_variable(forward(self.lines(x, value), intervals[self.axes]), x.size)

        if linear.matrix is None:
            lengths = np.ones(value.size) if pattern is None else np.diff(pattern.indptr)
            is_dear = lengths >= lengths.max(initial=0) / 4
            if self.axes.size and linear.find(x, value, is_dear, slopes):
                if pattern is not None and not linear.is_linear.all():
                    self._regroup(sparse.diags_array(1.0 * ~linear.is_linear) @ pattern)
                return linear
        elif linear.hold_at(x, value):
            return linear
        self._linear = None
        if self._pattern is not pattern:
            self._regroup(pattern)
        return None

    def _regroup(self, pattern: sparse.csr_array) -> None:
        self._pattern = pattern
        pattern.sort_indices()
        self._groups = column_groups(pattern)

    def lines(self, x: Array, value: Array) -> Lines:
        directions = self.conjugate.rows if self.conjugate else self.axes
        return Lines(self._function, x, value, self._box, directions)

    def intervals(self, x: Array, *, is_central: bool = False) -> Array:
        """Return one for each line. A user's is meant for forward differences, which need less."""
        if self.conjugate and self._survey:
            return self._survey.intervals / 2
        function, scale, is_coarse = (
            self._function,
            self._scale(x),
            self.is_coarse and not is_central,
        )
        if self.scheme == "cs":
            intervals = 1e-20 * scale
        elif self._ratios is not None:
            intervals = self._ratios[0 if is_coarse else 1] * scale
        else:
            intervals = (
                function.precision**0.5 if is_coarse else 1.5 * function.precision ** (1 / 3)
            ) * scale
        if is_coarse and function.absolute_step is not None:
            intervals = np.maximum(function.absolute_step, 4 * EPS * np.abs(x))
        elif is_coarse and function.relative_step is not None:
            intervals = function.relative_step * scale
        return intervals if self.axes.size == x.size else intervals[self.axes]

    def adopt(self, x: Array, survey: Survey, conjugate: ConjugateLines | None = None) -> None:
        """Take the intervals from a survey along the axes, or along `conjugate` lines."""
        self._x, self._survey, self.conjugate, self._matrix = x, survey, conjugate, None
        is_seen = survey.lengths > 0
        self._share = float(np.median(survey.shares[is_seen])) if is_seen.any() else None
        if conjugate is None:
            forward = np.fmin(2 * survey.lengths * np.sqrt(survey.shares), survey.intervals / 2)
            self._ratios = np.ones((2, x.size))
            self._ratios[:, self.axes] = [forward, survey.intervals / 2] / self._scale(x)[self.axes]

    def forget(self) -> None:
        """Treat the last survey as out of date, though its intervals serve until the next."""
        self._x = self._x * math.nan

    def has_hessian_near(self, x: Array) -> bool:
        return self._matrix is not None and self.is_surveyed_near(x)

    def is_surveyed_near(self, x: Array) -> bool:
        if self._survey is None:
            return False
        lengths = self._survey.lengths
        reach = np.fmin(np.fmax(self._survey.intervals, 1e-4 * lengths), lengths / 10)
        return bool((np.abs(self._along(x - self._x)) <= reach).all())

    def errors(self, x: Array, size: Array) -> Array:
        """Return the error of the slope on each line, for each of the values of this `size`."""
        if self._survey is not None and not self.is_coarse and self._groups is None:
            return self._survey.errors
        deviation = self._noise.deviation(size, self._function.precision)
        return (1 + self.is_coarse) * deviation / self.intervals(x)[:, None]

    def error(self, x: Array, size: Array, weights: Array) -> Array:
        """Return the error of each entry of ``weights @ derivative``."""
        result, weights = np.zeros(x.size), np.abs(weights)
        if self.conjugate:
            return np.abs(self.conjugate.dual) @ self.errors(x, size) @ weights
        if (pattern := self._pattern) is None:
            result[self.axes] = self.errors(x, size) @ weights
        else:
            deviations = weights * self._noise.deviation(size, self._function.precision)
            result[self.axes] = (deviations @ (pattern != 0))[self.axes] * 3 / self.intervals(x)
        return result

    def resolves(self, x: Array, f: float, s: Array, gain: float) -> bool:
        """Tell whether the step `s` and its `gain` follow the slopes, and not their errors."""
        moves = np.abs(self._along(s))
        if self.is_coarse:
            # Empirical: on shorter steps, the bias of forward differences misleads the model.
            if (moves <= self.intervals(x, is_central=True) / (10 if self.is_fitted else 1)).all():
                return False
            if not self.is_fitted:
                return True
        # An error that is not finite shows nothing to be within it.
        error = dot(self.errors(x, np.array([abs(f)]))[:, 0], moves) if moves.size else gain
        return not gain <= error < math.inf

    def hessian(self, x: Array, value: Array) -> Array:
        """Return the second derivatives on the lines, of a function with one value."""
        lines, survey = self.lines(x, value), self._survey
        if self._matrix is not None and self.is_surveyed_near(x):
            return self._matrix
        if survey is not None and x is self._x:
            matrix = self._matrix = lines.hessian(survey.offsets, survey.changes, survey.curvatures)
        else:
            intervals = 2 * self.intervals(x, is_central=True)
            offsets, changes = self._pairs(lines, intervals)
            matrix = lines.hessian(offsets, changes, parabola(offsets, changes)[1])
        if not all_finite(matrix):
            self._matrix = None
            raise NotFiniteError("fun beside the current point")
        return matrix

    def on_axes(self, hessian: Array) -> Array:
        """Return the Hessian in x, given that on the lines."""
        if self.conjugate:
            matrix = self.conjugate.dual @ hessian @ self.conjugate.dual.T
            return (matrix + matrix.T) / 2
        matrix = np.zeros((self._x.size, self._x.size))
        matrix[np.ix_(self.axes, self.axes)] = hessian
        return matrix

    def _along(self, s: Array) -> Array:
        return s @ self.conjugate.dual if self.conjugate else s[self.axes]

    def _slopes(self, lines: Lines, intervals: Array) -> Array:
        if self.scheme == "cs":
            return lines.imaginary(intervals)
        if self.is_coarse:
            size = np.abs(lines.value)
            offsets, changes = lines.forward(
                intervals,
                WALL * self._largest_change + 1e-4 * size + (not self.count > 1) * (size == 0),
            )
            if all_finite(changes):
                self._largest_change = np.abs(changes).max(axis=0, initial=0.0)
                if not (lines.is_objective and self._largest_change < _SIGNAL * self._band(lines)):
                    return changes / offsets[:, None]
                self.scheme = "3-point"
            intervals = (
                self.intervals(lines.x, is_central=True) if self._groups is None else intervals
            )
        offsets, changes = self._pairs(lines, intervals)
        slopes = parabola(offsets, changes)[0]
        if (
            self._groups is None
            and self._survey
            and (which := np.flatnonzero(self._survey.is_truncated)).size
        ):
            wide = lines.pairs(which, 2.3 * intervals[which], self._band(lines))
            better = extrapolated((offsets[:, which], changes[:, which]), wide)[0]
            slopes[which] = np.where(np.isfinite(better), better, slopes[which])
        return slopes

    def _band(self, lines: Lines) -> Array:
        return self._noise.band(np.abs(lines.value), self._function.precision)

    def _pairs(self, lines: Lines, intervals: Array) -> tuple[Array, Array]:
        """Shorten intervals that end outside the domain on both sides, as in tiny units at zero."""
        noise = self._band(lines)
        offsets, changes = lines.pairs(np.arange(lines.count), intervals, noise)
        for factor in 0.3, 0.1, 1e-2, 1e-4, 1e-8, 1e-12:
            if not all_finite(changes):
                which = np.flatnonzero(~np.isfinite(changes).all(axis=(0, 2)))
                offsets[:, which], changes[:, which] = lines.pairs(
                    which, factor * intervals[which], noise
                )
        return offsets, changes

    def _by_groups(
        self, x: Array, value: Array, steps: Array, slopes_on: Callable[[Lines, Array], Array]
    ) -> sparse.csr_array:
        """Move all variables of a group at once, since no row has two of them."""
        pattern, box, axes = self._pattern, self._box, self.axes
        assert self._groups is not None
        if box is not None:
            above, below = (box.upper - x)[axes] / 4, (x - box.lower)[axes] / 4
            steps = np.where(above >= below, np.minimum(steps, above), -np.minimum(steps, below))
        groups, inverse = np.zeros(x.size, int), np.zeros(x.size)
        groups[axes], inverse[axes] = (
            np.unique(self._groups[axes], return_inverse=True)[1],
            1 / steps,
        )
        rows = sparse.csr_array((steps, (groups[axes], axes)), shape=(groups.max() + 1, x.size))
        entries, owners, places = (
            np.zeros(pattern.nnz),
            groups[pattern.indices],
            row_indices(pattern),
        )
        # A dense row needs a group for each variable, whose slopes must not be held all at once.
        batch = max(_BATCH_ENTRIES // (value.size + 1), 1)
        for first in range(0, rows.shape[0], batch):
            lines = Lines(self._function, x, value, box, rows[first : first + batch])
            which = np.flatnonzero((first <= owners) & (owners < first + batch))
            entries[which] = slopes_on(lines, np.ones(lines.count))[
                owners[which] - first, places[which]
            ]
        entries *= inverse[pattern.indices]
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
