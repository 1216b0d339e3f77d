"""What has been measured of one function: its noise, and the survey that its differences use."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.convert import NotFiniteError
from .._linalg.forms import Hessian
from .._linalg.vectors import EPS, Array, all_finite, generic_direction, largest
from .._problem.box import Box
from .._problem.functions import SINGLE_EPS, Values
from .differences import Differences
from .lines import Lines
from .noise import SPACINGS, WIDE, WIDEST, Noise, Table, tabulate
from .point import Point
from .scale import Scale
from .survey import Survey, Surveyor, conjugated

# Empirical: up to this order, a dense model saves more gradients than its algebra costs.
DENSE_LIMIT = 200
# Empirical: a difference Hessian of this order is worth its price even in the shortest run.
ALWAYS_AFFORDABLE = 20
_MAX_TURNS = 3
# Below this share of a function's variation, noise hides no minimizer even along the axes.
_HARMLESS = 1e-6
_FAINT = 1e-12
# A move of this share of the scale crosses many steps of a part that is computed in float32.
_FAR = 1e-4


class Sampled:
    """One function with its noise, and its differences if it has no derivative."""

    def __init__(
        self, function: Values, noise: Noise, scale: Scale, box: Box | None, n: int
    ) -> None:
        self.function, self.noise, self._scale, self._box = function, noise, scale, box
        self.derivative = (
            None if function.scheme is None else Differences(function, noise, scale, box, n)
        )
        self.is_constant, self._is_resolved = False, True
        self._spacing = 0.0
        self._has_fine_digits = False
        self._measured: Point | None = None
        self.start: Point | None = None
        self._found = np.zeros((3, 0))

    @property
    def differences(self) -> Differences | None:
        return None if self.derivative is None or self.derivative.is_exact else self.derivative

    @property
    def rows(self) -> slice | None:
        return self.function.rows

    def view(self, point: Point) -> Point:
        """Return the point that has this function's values among its rows."""
        return point

    def is_confirmed_at(self, x: Array) -> bool:
        """Tell whether its differences are known to be good near `x`, without a survey."""
        return False

    def has_faint_slopes(self, point: Point) -> bool:
        """Tell whether a value changes so little over the scale that its differences suffer."""
        rises = abs(self.slopes(point)) @ self._scale(point.x)
        return bool((rises < 1e-4 * np.abs(self.value(point))).any())

    def value(self, point: Point) -> Array:
        return np.array([point.f]) if self.rows is None else self.view(point).c[self.rows]

    def size(self, point: Point) -> Array:
        """Return the size of the terms that make up each value."""
        return (
            np.array([abs(point.f)]) if self.rows is None else self.view(point).row_terms[self.rows]
        )

    def slopes(self, point: Point) -> Any:
        return point.g[None] if self.rows is None else self.view(point).jacobian[self.rows]

    def gradient_error(self, point: Point, weights: Array) -> Array:
        """Return the error that differences leave in each entry of ``weights @ slopes``."""
        assert self.differences is not None
        return self.differences.error(point.x, self.size(point), weights)

    def deviation(self, point: Point) -> Array:
        return self.noise.deviation(self.size(point), self.function.precision)

    def check_first_differences(self, point: Point, may_look_widely: bool) -> bool:
        """Measure the noise if it may have spoilt the differences. Return whether it has changed.

        That is so if their slope on one line is not that of two values much farther apart.
        """
        x, scale = point.x, self._scale(point.x)
        value, slopes = self.value(point), self.slopes(point)
        # On a line that happens to be level, rounded values would not change at all.
        s = _FAR * scale * np.copysign(generic_direction(x.size), np.ones(value.size) @ slopes)
        s = s if self._box is None else self._box.turned(x, s)
        points = [x + s / 2, x + s] if self._box is None else [x + s / 2, self._box.clip(x + s)]
        near, far = (each - value for each in self.function.at_each(points))
        rises = _FAR * (abs(slopes) @ scale) / math.sqrt(x.size)
        mismatch = np.abs(4 * near - far - slopes @ s) / (rises + rises.mean())
        if (mismatch <= 1e-5).all():
            # That rules out float32, unless the value is so small that its last digit is too.
            self._has_fine_digits = bool((np.abs(far) < 1e-2 * np.abs(value)).all())
            return False
        is_gross = may_look_widely and not (mismatch <= 1e-2).all()
        return self.measure_noise(point) or (is_gross and self.measure_noise(point, WIDEST))

    def measure_noise(self, point: Point, widest: float = 0.0, vetted: Table | None = None) -> bool:
        """Measure it, from the spacing `widest` down. Return whether it has changed.

        Only a wide table shows float32 or coarse rounding, but it may show kinks and the function's
        own shape too. Unlike errors, those shrink with the spacing. So the noise is the first
        deviation that is at rounding level, or that the next table bears out, or else the last.

        Whoever gives a `vetted` table has seen from the gradients that it crosses no kink.
        """
        if self.noise.is_given or not self.value(point).size:
            return False
        is_known = self._has_fine_digits or (np.any(self.noise.level) and widest > WIDE)
        if not is_known and (table := self._wide_table(point, widest, vetted)):
            return self._learn(point, table)
        if self._knows_noise(point):
            return False
        finest = 200 * self.function.precision
        table = self._tabulate(point, max(self._spacing / 10, finest))
        if table and self._spacing > 10 * finest and table.shows_shape(self.noise.level):
            # The spacing of an earlier point shows the shape at this one.
            table, self._spacing = self._tabulate(point, finest), 0.0
        if table and self._spacing < WIDE:
            # A tiny scale may be a wrong guess, so what the table was widened for it is left out.
            share = largest(self._scale(point.x) / np.maximum(np.abs(point.x), 1.0))
            self._spacing = table.spacing * min(share, 1.0)
        if table and table.spacing > WIDEST and not self._shows_errors(point, table):
            # The values were level, and the table has widened beyond the edge of their plateau.
            self._measured, self.is_constant, self._spacing = point, False, 0.0
            return False
        return self._learn(point, table, is_wide=False)

    def _wide_table(self, point: Point, widest: float, vetted: Table | None) -> Table | None:
        size, wider = self.size(point), None
        for spacing in (each for each in SPACINGS if each <= widest):
            table = vetted or self._tabulate(point, spacing)
            if not (table and self._shows_errors(point, table)):
                wider = None
            elif wider and table.bears_out(wider):
                pooled = np.hypot(wider.deviation, table.deviation) / math.sqrt(2)
                return wider._replace(deviation=pooled)
            elif vetted or (table.deviation <= 1e3 * EPS * size).all():
                return table
            else:  # Rounding errors are in proportion to the values, which may be larger there.
                wider = table if table.share(size) > 1e3 * EPS else None
            vetted = None
        return None

    def _shows_errors(self, point: Point, table: Table) -> bool:
        """A table is too wide if the values change on it by a good part of their size."""
        size, start = self.size(point), self.start or point
        usual = size + self.size(start) + self.function.limit_sizes
        changes = np.abs(table.middle - self.value(point))
        # Values that do not change at all are rounded more coarsely than this table can show.
        is_near = bool(table.rate.any() and changes.max() <= usual.max() / 100)
        return is_near and table.shows_errors(size)

    def _learn(self, point: Point, table: Table | None, *, is_wide: bool = True) -> bool:
        known, self._measured, self.is_constant = self._measured, point, table is None
        if table is None:
            return False
        precision, share = self.function.precision, table.share(self.size(point))
        if is_wide and share > 1e3 * precision:
            self._spacing = min(10 * table.spacing, WIDEST)
            if self.rows is not None:
                # Pooled, since eight values leave a few of many rows' deviations far too low.
                self.function.precision = min(4 * share, SINGLE_EPS)
        # Errors that only a wide table shows are the steps of rounded values. A table that crosses
        # few of those may miss them, so their level falls only as far as the values have.
        level, deviation, size = self.noise.level, table.deviation, self.size(point)
        if known and table.spacing >= WIDE:
            is_short = np.abs(table.rate) * table.extent < 30 * level
            deviation = np.maximum(
                deviation, is_short * level * np.fmin(size / self.size(known), 1)
            )
        has_changed = self.noise.learn(deviation, size, self.function.precision)
        if has_changed and self.differences:
            self.differences.forget()
        return has_changed or self.function.precision > precision

    def _tabulate(self, point: Point, spacing: float) -> Table | None:
        x, value = point.x, self.value(point)
        return tabulate(self.function.at_each, x, value, self._scale(x), self._box, spacing)

    def is_constant_at(self, point: Point) -> bool:
        x, box = point.x, self._box
        if box is not None and box.is_fixed.all():
            return False
        if self._measured is not None and self._measured.x is x:
            return self.is_constant
        return self._tabulate(point, 1e-4) is None

    def survey(self, point: Point, by_axis: bool) -> Array:
        """Return rows with each variable's length, and the two `Survey.distances`.

        Many variables are surveyed in groups, unless their differences ask for it `by_axis`.
        """
        x, box, differences = point.x, self._box, self.differences
        axes = np.arange(x.size) if box is None else np.flatnonzero(~box.is_fixed)
        if differences and (lines := differences.conjugate) and lines.fit_at(x):
            self._last = self._along(point, lines.rows, 2 * differences.intervals(x))
            return self._found
        size = self.size(point) + self.function.limit_sizes
        self._found = np.full((3, x.size), math.nan)
        if axes.size <= ALWAYS_AFFORDABLE or (differences and by_axis):
            if differences:
                differences.conjugate = None
            first = (
                2 * differences.intervals(x, is_central=True)
                if differences and differences.is_fitted
                else None
            )
            self._last = self._along(point, axes, first)
            self._found[:, axes] = (
                self._last.lengths,
                *self._last.distances(self.function.pooled(size)),
            )
            return self._found
        # Variables of like size share a line, so that the cost does not grow with their number.
        decades = np.round(np.log10(self._scale(x)[axes]) / 2)
        # Only its slope tells of the units of a variable that started at zero.
        slopes = np.round(np.log10(np.abs(point.g) + largest(point.g) * 1e-40 + 1e-300) / 4)
        classes, groups = np.unique(
            decades + 1e3 * (slopes * self._scale.is_zero)[axes], return_inverse=True
        )
        sizes = 100.0**decades
        entries = np.copysign(sizes, generic_direction(axes.size))
        if box is not None:
            above, below = (box.upper - x)[axes], (x - box.lower)[axes]
            inward = np.copysign(np.minimum(sizes, above + below), above - below)
            entries = np.where(np.minimum(above, below) < sizes, inward, entries)
        survey = self._along(
            point, sparse.csr_array((entries, (groups, axes)), shape=(classes.size, x.size)), None
        )
        distances = np.array(survey.distances(self.function.pooled(size))) * np.sqrt(
            np.bincount(groups)
        )
        intervals, lengths = survey.intervals[groups] * sizes, survey.lengths[groups] * sizes
        self._last = survey._replace(
            intervals=intervals, lengths=lengths, shares=survey.shares[groups]
        )
        self._found[:, axes] = lengths, *(distances[:, groups] * sizes)
        return self._found

    def fit_differences(self, point: Point) -> None:
        """Give the differences the intervals of the last survey, once the scale has taken it in."""
        if self.differences:
            self.differences.adopt(point.x, self._last, self.differences.conjugate)

    def conjugate(self, point: Point, given: Callable[[], Hessian] | None) -> None:
        """Turn an objective's lines until they resolve its Hessian, which may be `given`.

        Under constraints another Hessian counts, so only noise makes that worth the calls.
        """
        differences, x, value = self.differences, point.x, self.value(point)
        assert differences is not None
        k, survey = differences.axes.size, self._last
        self._is_resolved = differences.precision <= max(
            _HARMLESS, 10 * self.function.precision
        ) ** (2 / 3)
        if k > DENSE_LIMIT or (
            self._is_resolved and (point.c.size or k > ALWAYS_AFFORDABLE + 2 * differences.count)
        ):
            return
        lines = differences.lines(x, value)
        for turns in range(_MAX_TURNS + 1):
            try:
                hessian = differences.on_lines(given()) if given else differences.hessian(x, value)
            except NotFiniteError:
                return
            if (
                better := conjugated(lines, differences.conjugate, survey, hessian, self._box)
            ) is None:
                self._is_resolved = True
                return
            if turns < _MAX_TURNS:
                lines = Lines(self.function, x, value, self._box, better.rows)
                survey = self._along(point, better.rows, better.intervals)
                if not all_finite(survey.slopes):
                    return
                self._last = survey
                differences.adopt(x, survey, better)

    def is_reliable(self, point: Point, gain: float) -> bool:
        """Tell whether differences can locate a minimizer, in a run that has made this `gain`.

        If the noise is much of that gain, a valley may bend away unseen. The signs of one are a
        line whose curvature the noise hides, and lines that had to be turned to follow it.
        """
        if self.differences is None or not self.differences.is_fitted:
            return True
        # Errors this faint, beside the run's gain or beside f's own variation, hide nothing.
        deviation = self.deviation(point).item()
        if deviation <= _FAINT * gain or self.differences.value_precision <= _FAINT:
            return True
        is_blind = (self._last.shares > 0.03) & (self._last.intervals > self._last.lengths)
        may_bend = is_blind.any() or self.differences.conjugate is not None
        return self._is_resolved and not (may_bend and deviation > 2e-3 * gain)

    def _along(
        self, point: Point, directions: Array | sparse.csr_array, first: Array | None
    ) -> Survey:
        lines = Lines(self.function, point.x, self.value(point), self._box, directions)
        size, precision = self.size(point), self.function.precision
        noise, guess = self.noise.deviation(size, precision), lines.extent(self._scale(point.x))
        surveyor = Surveyor(lines, guess, noise, size, precision)
        if self.rows is not None and not lines.are_axes:
            slopes = abs(directions) @ self.view(point).slopes[self.rows].T
            surveyor.least_slopes = (slopes.toarray() if sparse.issparse(slopes) else slopes) / 2
        return surveyor.run(first)

    def _knows_noise(self, point: Point) -> bool:
        if (known := self._measured) is None:
            return False
        if self.differences and self.differences.is_surveyed_near(point.x):
            is_near = self.differences.is_surveyed_near(known.x)
            if self.differences.precision < 100 * self.function.precision ** (2 / 3):
                return is_near
        else:
            is_near = bool((np.abs(point.x - known.x) <= 1e-4 * self._scale(point.x)).all())
        # Noise may be in proportion to the value.
        return is_near and not (
            self.rows is None and abs(point.f) < abs(known.f) / 10 > self.noise.level
        )
