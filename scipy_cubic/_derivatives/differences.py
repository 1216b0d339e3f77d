"""The derivative of the objective or of a constraint from its values, as exact as the run needs."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.convert import NotFiniteError, refuse_if_too_large
from .._linalg.forms import Hessian, absolute, scaled_entries, with_entries
from .._linalg.jacobian_discovery import FEW_COLUMNS
from .._linalg.sparsity import only_rows, row_lengths
from .._linalg.vectors import EPS, Array, all_finite, dot
from .._problem import checks
from .._problem.box import Box
from .._problem.functions import Values
from .grouping import MOST_GROUPS, Grouping
from .lines import WALL, WIDER, Lines, extrapolated, parabola
from .noise import Noise
from .patterns import FoundPattern, LinearRows
from .scale import Scale
from .survey import ConjugateLines, Survey

# A forward difference says something about a slope only if it is this many times the noise.
_SIGNAL = 10.0
# A kink that matters leaves more than this share of a survey's second difference unexplained.
_SMOOTH = 1e-4
# The calls for one derivative above which the user is told how to avoid them.
_MANY_CALLS = 10_000
# Up to this many variables, a pattern is worth having only if it saves calls at every point.
_SMALL = 200


class Differences:
    """Forward differences at first and central ones near the end, at the intervals of a survey.

    Attributes
    ----------
    precision
        The relative error to expect.
    conjugate
        The lines that replace the axes, if the axes cannot resolve an ill-conditioned objective.
    held_at
        The bound that a clear force presses each variable against, or NaN. While it stays there,
        only the sign of that force matters, so a forward difference will do.
    """

    def __init__(
        self, function: Values, noise: Noise, scale: Scale, box: Box | None, n: int
    ) -> None:
        self._function, self._noise, self._scale, self._box = function, noise, scale, box
        self.scheme, self.count, self.is_linear = function.scheme, 0, False
        self.axes = np.arange(n) if box is None else np.flatnonzero(~box.is_fixed)
        self._grouping: Grouping | None = None
        self._regroup(function.pattern)
        has_steps = function.absolute_step is not None or function.relative_step is not None
        # Whether the user has left the kind of difference and its intervals to the run.
        self._is_free = self.scheme != "cs" and not has_steps
        is_apt = function.rows is not None and self._is_free
        self._linear = LinearRows(function, scale, box) if is_apt else None
        self._has_warned = False
        self._found: FoundPattern | None = None
        self._suggested: sparse.csr_array | None = None
        self.conjugate: ConjugateLines | None = None
        self._share: float | None = None
        # The forward and the central intervals over the scale, once a survey has chosen them.
        self._ratios: Array | None = None
        self._survey: Survey | None = None
        self._x = self.held_at = np.full(n, math.nan)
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
    def linear_rows(self) -> Array | bool:
        """Marks the rows that are known to be linear."""
        linear = self._linear
        return False if linear is None or linear.matrix is None else linear.is_linear

    @property
    def is_fitted(self) -> bool:
        return self._ratios is not None

    @property
    def precision(self) -> float:
        order = 1 / 2 if self.is_coarse else 2 / 3 if self.scheme == "3-point" else 1.0
        return self.value_precision**order

    @property
    def value_precision(self) -> float:
        """The error of the values, relative to their change over the scale."""
        return max(self._share or 0.0, self._function.precision)

    @property
    def intervals_for_noise(self) -> tuple[Any, ...] | None:
        """What a survey has made of the function's noise, if it has any."""
        is_noisy = self.is_fitted and np.any(self._noise.level)
        return (self._ratios, self._share) if is_noisy else None

    @property
    def found_pattern(self) -> sparse.csr_array | None:
        return None if self._found is None else self._function.pattern

    def inherit(self, intervals: tuple[Any, ...] | None, pattern: sparse.csr_array | None) -> None:
        """Start from an earlier run's `intervals_for_noise` and `found_pattern`."""
        self._ratios, self._share = intervals or (None, None)
        self._suggested = pattern

    def at(self, x: Array, value: Array) -> Any:
        """Return a row for each value: an array, or a CSR array if a pattern is given or found."""
        self.count += 1
        if self.count == 1:
            self._begin(x, value)
        derivative = self._differenced(x, value)
        while self._found is not None and not self.is_linear and self._mend(x, value, derivative):
            derivative = self._differenced(x, value)
        return derivative

    def _begin(self, x: Array, value: Array) -> None:
        if self._is_worth_a_search(x, value):
            function = self._function
            warn = partial(self._warn_of, self.axes.size)
            self._found = FoundPattern(function, self._scale, self._box, value.size, warn)
            self._found.begin(x, value, self._suggested)
            self._use_found_pattern()
            if self._saves_little(x, value):
                function.pattern = self._found = self._grouping = None
        if value.size:
            self._warn_of(self.axes.size if self._grouping is None else self._grouping.count)

    def _is_worth_a_search(self, x: Array, value: Array) -> bool:
        function, n = self._function, self.axes.size
        is_unknown = function.rows is not None and value.size > 0 and function.pattern is None
        if not (is_unknown and function.may_discover and n > FEW_COLUMNS):
            return False
        # Linear rows are differenced only once.
        return n > _SMALL or not (self._linear and self._linear.screen(x, value).all())

    def _saves_little(self, x: Array, value: Array) -> bool:
        """Tell whether a small Jacobian has a dense row that must be differenced at every point."""
        grouping, n = self._grouping, self.axes.size
        if grouping is None or n > _SMALL:
            return False
        is_dense = row_lengths(grouping.pattern) > n / 2
        is_linear = self._linear is not None and self._linear.screen(x, value)[is_dense].all()
        return bool(is_dense.any() and not is_linear)

    def _warn_of(self, calls: int) -> None:
        if calls <= _MANY_CALLS or self._has_warned:
            return
        self._has_warned = True
        if self._function.rows is None:
            what, advice = "Each gradient of fun", "Give jac"
        else:
            what = "A Jacobian of the residuals or of a constraint"
            advice = "Give its jac, or give its linear rows as a LinearConstraint"
        checks.warn(
            f"{what} takes {calls:,} calls by differences. {advice}, or write the function in JAX "
            "or PyTorch and set the option autodiff."
        )

    def _mend(self, x: Array, value: Array, jacobian: sparse.csr_array) -> bool:
        """Return whether the found pattern has proved incomplete, and has been extended."""
        assert self._found is not None and self._grouping is not None
        function, scale = self._function, self._scale(x)
        is_central = self._has_few_groups or not self.is_coarse
        intervals = self.intervals(x, is_central=is_central)
        precision = self.value_precision ** (2 / 3 if is_central else 1 / 2)
        if self.scheme == "cs":  # The test takes real steps.
            intervals = function.precision ** (1 / 3) * scale[self.axes]
        steps = self._grouping.steps(x, intervals)
        terms = np.abs(value) + absolute(jacobian) @ np.maximum(np.abs(x), scale)
        noise = self._noise.band(terms, function.precision)
        if not self._found.mend(x, value, jacobian, steps, noise, precision, is_central=is_central):
            return False
        self._use_found_pattern()
        if self._linear is not None:
            self._linear.matrix = None  # It was laid out for the old pattern.
        return True

    def _use_found_pattern(self) -> None:
        assert self._found is not None
        self._function.pattern = pattern = self._found.pattern
        self._regroup(pattern)
        if pattern is None:
            self._found = self._survey = None

    @property
    def _has_few_groups(self) -> bool:
        """Whether the Jacobian costs little beside the Hessian, so that it can start central.

        That saves many steps, as the multipliers of a fine grid magnify the errors of forward
        differences.
        """
        is_large = (
            self._is_free and self._function.may_start_central and self.axes.size > FEW_COLUMNS
        )
        return is_large and self._grouping is not None and self._grouping.count < MOST_GROUPS

    def _differenced(self, x: Array, value: Array) -> Any:
        if self._grouping is None:
            refuse_if_too_large(
                32.0 * x.size * value.size, "A difference Jacobian", "Give its jac or its sparsity."
            )
        linear = self._linear_rows(x, value) if self._linear else None
        self.is_linear = bool(linear and linear.is_linear.all())
        if linear and self.is_linear:
            return linear.matrix
        if self._grouping is not None:
            intervals = self.intervals(x, is_central=self._has_few_groups)
            slopes_on = self._central if self._has_few_groups else self._slopes
            others = self._grouping.jacobian(x, value, intervals, slopes_on)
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
            if self._grouping is not None:
                return self._grouping.jacobian(x, value, intervals[self.axes], forward)
            return self._by_variable(forward(self.lines(x, value), intervals[self.axes]), x.size)

        if linear.matrix is None:
            lengths = np.ones(value.size) if pattern is None else np.diff(pattern.indptr)
            is_dear = lengths >= lengths.max(initial=0) / 4
            if self.axes.size and linear.find(x, value, is_dear, slopes):
                if pattern is not None and not linear.is_linear.all():
                    self._regroup(only_rows(pattern, ~linear.is_linear))
                return linear
        elif linear.hold_at(x, value):
            return linear
        self._linear = None
        if self._grouping is not None and self._grouping.pattern is not pattern:
            self._regroup(pattern)
        return None

    def _regroup(self, pattern: sparse.csr_array | None) -> None:
        self._grouping = (
            None if pattern is None else Grouping(self._function, self._box, self.axes, pattern)
        )

    def lines(self, x: Array, value: Array) -> Lines:
        directions = self.conjugate.rows if self.conjugate else self.axes
        return Lines(self._function, x, value, self._box, directions)

    def intervals(self, x: Array, *, is_central: bool = False) -> Array:
        """Return one for each line. A user's is meant for forward differences, which need less."""
        if self.conjugate and self._survey:
            return self._survey.intervals / 2
        function = self._function
        scale = self._scale(x)
        is_coarse = self.is_coarse and not is_central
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
        if self._found is not None:
            self._found.forget_allowances()
        is_seen = survey.lengths > 0
        self._share = float(np.median(survey.shares[is_seen])) if is_seen.any() else None
        if conjugate is None:
            forward = np.fmin(2 * survey.lengths * np.sqrt(survey.shares), survey.intervals / 2)
            self._ratios = np.ones((2, x.size))
            self._ratios[:, self.axes] = [forward, survey.intervals / 2] / self._scale(x)[self.axes]

    def forget(self) -> None:
        """Treat the last survey as out of date, though its intervals serve until the next."""
        self._x = self._x * math.nan

    def start_afresh(self) -> None:
        self.conjugate = self._survey = self._ratios = self._share = self._matrix = None

    def has_hessian_near(self, x: Array) -> bool:
        return self._matrix is not None and self.is_surveyed_near(x)

    def is_surveyed_near(self, x: Array) -> bool:
        if self._survey is None:
            return False
        lengths = self._survey.lengths
        reach = np.fmin(np.fmax(self._survey.intervals, 1e-4 * lengths), lengths / 10)
        return bool((np.abs(self._along(x - self._x)) <= reach).all())

    def is_smooth_at(self, x: Array) -> bool:
        """Tell whether a survey near `x` found parabolas, which rules out a kink or a jump."""
        if not (self._survey and self.is_surveyed_near(x)):
            return self.is_linear
        bend, quartic = self._survey.terms[..., 1], self._survey.terms[..., 3]
        is_centred = self._survey.offsets.prod(axis=0) < 0
        return self._grouping is None and bool(
            is_centred.all() and (quartic <= _SMOOTH * bend).all()
        )

    def errors(self, x: Array, size: Array) -> Array:
        """Return the error of the slope on each line, for each of the values of this `size`."""
        if self._survey is not None and not self.is_coarse and self._grouping is None:
            return np.broadcast_to(self._survey.errors, self._survey.slopes.shape)
        deviation = self._noise.deviation(size, self._function.precision)
        return (1 + self.is_coarse) * deviation / self.intervals(x)[:, None]

    def error(self, x: Array, size: Array, weights: Array) -> Array:
        """Return the error of each entry of ``weights @ derivative``."""
        result, weights = np.zeros(x.size), np.abs(weights)
        if self.conjugate:
            return np.abs(self.conjugate.dual) @ self.errors(x, size) @ weights
        if self._grouping is None:
            result[self.axes] = self.errors(x, size) @ weights
        else:
            deviations = weights * self._noise.deviation(size, self._function.precision)
            entries = with_entries(self._grouping.pattern, np.ones(self._grouping.pattern.nnz))
            result[self.axes] = (deviations @ entries)[self.axes] * 3 / self.intervals(x)
        return result

    def is_within_bias(self, x: Array, s: Array) -> bool:
        """Tell whether `s` is so short that forward differences mislead the model (empirical)."""
        if not self.is_coarse:
            return False
        shortest = self.intervals(x, is_central=True) / (10 if self.is_fitted else 1)
        return bool((np.abs(self._along(s)) <= shortest).all())

    def resolves(self, x: Array, f: float, s: Array, gain: float) -> bool:
        """Tell whether the step `s` and its `gain` follow the slopes, and not their errors."""
        moves = np.abs(self._along(s))
        if self.is_within_bias(x, s):
            return False
        if self.is_coarse and not self.is_fitted:
            return True
        # An error that is not finite shows nothing to be within it.
        error = dot(self.errors(x, np.array([abs(f)]))[:, 0], moves) if moves.size else gain
        # The slopes hold their own errors, and those of the gradient that steered the last step.
        return not gain <= 2 * error < math.inf

    def hessian(self, x: Array, value: Array) -> Array:
        """Return the second derivatives on the lines, of a function with one value."""
        lines, survey = self.lines(x, value), self._survey
        if self._matrix is not None and self.is_surveyed_near(x):
            return self._matrix
        if survey is not None and x is self._x:
            matrix = self._matrix = lines.hessian(survey.offsets, survey.changes, survey.curvatures)
        else:
            offsets, changes = self._pairs(lines, 2 * self.intervals(x, is_central=True))
            matrix = lines.hessian(offsets, changes, parabola(offsets, changes)[1])
        if not all_finite(matrix):
            self._matrix = None
            raise NotFiniteError("fun beside the current point")
        return matrix

    def on_lines(self, hessian: Hessian) -> Array:
        """Return the second derivatives on the lines, given the Hessian in x."""
        vectors = self.conjugate.vectors if self.conjugate else np.eye(hessian.n)[self.axes]
        return np.array(list(hessian.dot_each(vectors))) @ vectors.T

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
                self.intervals(lines.x, is_central=True) if self._grouping is None else intervals
            )
        x, value, axes = lines.x, lines.value, self.axes
        if self._grouping or self.conjugate or not (is_held := (x == self.held_at)[axes]).any():
            return self._central(lines, intervals)
        slopes = np.empty((lines.count, value.size))
        held, free = (
            Lines(self._function, x, value, self._box, axes[k]) for k in (is_held, ~is_held)
        )
        shorter = intervals[is_held] * self.value_precision ** (1 / 6)
        offsets, changes = held.forward(shorter, np.inf)
        slopes[is_held] = changes / offsets[:, None]
        slopes[~is_held] = self._central(free, intervals[~is_held], ~is_held)
        return slopes

    def _central(self, lines: Lines, intervals: Array, among: Array | slice = slice(None)) -> Array:
        """Return the slopes on `lines`, which are those marked `among` the survey's."""
        offsets, changes = self._pairs(lines, intervals)
        slopes = parabola(offsets, changes)[0]
        if self._survey and (is_truncated := self._survey.is_truncated[among]).any():
            # A line that moves a whole group is likely to hold one of the truncated variables.
            which = np.arange(lines.count) if self._grouping else np.flatnonzero(is_truncated)
            wide = lines.pairs(which, WIDER * intervals[which], self._band(lines))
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
