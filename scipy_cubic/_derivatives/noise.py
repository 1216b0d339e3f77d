"""The error of a function's values, from one short table of them (Moré and Wild, 2011)."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._linalg.vectors import EPS, TINY, Array, generic_direction, norm
from .._problem.box import Box
from .._problem.functions import SINGLE_EPS

# The places of a table's points, in steps from x. They are uneven, since equal steps would often
# give equal rounding errors. x itself is left out, so that a jump beside x does not count as noise.
_PLACES = np.array([31.0, 47, 83, 118, 133, 171, 203, 250])
_INTERVALS = np.diff(_PLACES)[:, None]
_POWERS = np.vander(_PLACES / 100, 4, increasing=True)
_TO_CUBIC = np.linalg.pinv(_POWERS)
# Two orthonormal combinations of the values that vanish for every polynomial of degree five.
_BEYOND_QUINTIC = np.linalg.svd(np.vander(_PLACES / 100, 6))[0][:, 6:].T
# Turns a cubic's coefficients into its value and its first two derivatives in the table's middle.
_M = _PLACES.mean() / 100
_AT_MIDDLE = np.array([[1, _M, _M**2, _M**3], [0, 1, 2 * _M, 3 * _M**2], [0, 0, 2, 6 * _M]])
# Empirical: the rounding error of a typical function, in units of its last place, and the most
# that is still put down to rounding.
_USUAL_ULPS, _MOST_ULPS = 10.0, 1e3
# Two values differ by less than this many standard deviations of their errors.
_BAND = 4.0
_WIDENING, WIDEST = 10.0, 4e-4


# Arithmetic in float32 is smooth, or constant, at the spacing that suits float64. A table at this
# spacing steps over many last digits of a float32 x.
WIDE = 1e-6
SPACINGS = WIDEST, 20 * WIDE, WIDE, WIDE / 20

Evaluate = Callable[[Iterable[Array]], Iterable[Any]]


class Table(NamedTuple):
    """The cubics through eight points on the line ``x + t * direction``, for t up to `extent`.

    Attributes
    ----------
    deviation, remainder
        Each value's standard deviation from its cubic, and from a polynomial of degree five.
    per_ulp
        Its change over one ulp of x.
    middle, rate, bend
        Its value and its first two derivatives in t, in the middle of the table.
    """

    deviation: Array
    remainder: Array
    per_ulp: Array
    middle: Array
    rate: Array
    bend: Array
    direction: Array
    spacing: float

    @property
    def extent(self) -> float:
        return _PLACES[-1] * self.spacing / 10

    def part(self, which: slice | int) -> "Table":
        return Table._make([*(each[which] for each in self[:-2]), *self[-2:]])

    def share(self, size: Array, weights: Array | None = None) -> float:
        """Return the deviations over the `size` of the values and of their changes."""
        size = size + np.abs(self.rate) + TINY
        weights = 1 / size if weights is None else weights
        return norm(self.deviation * weights) / norm(size * weights)

    def bears_out(self, wider: "Table") -> bool:
        """Tell whether two tables scatter alike, within what their few values leave open."""
        is_alike = 1 / 5 < norm(self.deviation) / norm(wider.deviation) < 5
        return is_alike and norm(wider.remainder) < 8 * norm(self.remainder)

    def shows_shape(self, level: Any) -> bool:
        """Tell whether a quintic explains the deviations, and noise of the known `level` does not.

        Noise looks like a quintic in about one table of two thousand.
        """
        is_known = (level / 5 < self.deviation) & (self.deviation < 5 * level)
        return bool(((self.deviation > 30 * self.remainder) & ~is_known).all())

    def shows_errors(self, size: Array, weights: Array | None = None) -> bool:
        """Tell whether the deviations of a wide table are errors, and not the function's own shape.

        A polynomial of higher degree would follow a shape, unless that is so fine that the
        deviations rival the changes across the table.
        """
        if not self.direction.any():
            return False
        if self.share(size, weights) <= _MOST_ULPS * EPS:
            return True
        weights = 1 / (size + np.abs(self.rate) + TINY) if weights is None else weights
        changes = (np.abs(self.rate) + np.abs(self.bend) * self.extent) * self.extent
        deviation = norm(self.deviation * weights)
        is_small = deviation <= norm((1e-5 * size + 1e-2 * changes) * weights)
        return is_small and norm(self.remainder * weights) > deviation / 30


def tabulate(
    evaluate: Evaluate,
    x: Array,
    value: Array,
    scale: Array,
    box: Box | None,
    spacing: float,
    *,
    may_round: bool = False,
) -> Table | None:
    """Tabulate at the least `spacing`, relative to `scale`, at which the values change.

    Return None if they never do. With `may_round`, the rounding of x counts as noise.
    """
    direction, widest = generic_direction(x.size, 1), WIDEST * np.maximum(np.abs(x), 1.0)
    direction += np.copysign(0.5, direction)
    has_turned, is_widest, ulps = False, False, np.spacing(np.abs(x))
    while not is_widest:
        # The scale of a variable near zero is a guess, so it joins in only if the others fail.
        sizes = (
            scale if may_round else np.clip(np.abs(x), scale * min(1e6 * spacing, 1.0) ** 3, scale)
        )
        step = np.minimum(np.maximum(spacing / 10 * sizes, 3 * ulps), widest)
        is_widest = bool((step == widest).all())
        step *= direction
        if box is not None:
            step = box.turned(x, _PLACES[-1] * step) / _PLACES[-1]
        if not may_round:
            step = (x + step) - x
        points = [x + place * step for place in _PLACES.tolist()]
        points = points if box is None else list(map(box.clip, points))
        first = list(evaluate(points[:1]))
        if (np.ravel(first[0]) != value).any():
            changes = np.reshape([*first, *evaluate(points[1:])], (len(points), value.size)) - value
            is_finite = np.isfinite(changes).all()
            if is_finite and 2 * (changes[1:] != changes[:-1]).any(axis=1).sum() > len(points):
                last_digits = np.maximum(ulps, EPS * scale) / np.abs(step)
                ulp = np.max(last_digits, where=step != 0, initial=0.0)
                return _fitted(value, changes, step, spacing, ulp)
            if not has_turned:  # A wall may lie on this side.
                has_turned, is_widest, direction = True, False, -direction
                continue
            if not is_finite:
                return Table._make([*np.zeros((6, value.size)), 0 * x, spacing])
        spacing *= _WIDENING
    return None


class Segment(NamedTuple):
    """What eight values of a function on a segment show.

    Attributes
    ----------
    deviation
        Their standard deviation from a polynomial of degree five, which would follow a shape.
    change
        Their range.
    """

    deviation: float
    change: float
    is_convex: bool

    def is_jagged(self, misfit: float) -> bool:
        """Tell whether a quadratic's `misfit` here is more than a smooth shape.

        Values that do not change at all are on a stair. Those that are not finite are at a wall.
        """
        return bool(min(misfit, self.change) / 150 <= self.deviation < np.inf)


def sample_segment(evaluate: Evaluate, start: Array, end: Array, box: Box | None) -> Segment:
    if box is not None:  # Clipping only the points would bend the line, and so add a kink.
        start, end = box.clip(start), box.clip(end)
    places = (_PLACES - _PLACES[0]) / np.ptp(_PLACES)
    points = (start + place * (end - start) for place in places.tolist())
    values = np.fromiter(evaluate(points if box is None else map(box.clip, points)), float)
    change, bends = np.ptp(values), np.diff(np.diff(values) / np.diff(places))
    deviation = norm(_BEYOND_QUINTIC @ (values - values[0])) / np.sqrt(2)
    return Segment(deviation, change, bool(bends.min() >= -1e-6 * change))


def _fitted(value: Array, changes: Array, step: Array, spacing: float, ulp: float) -> Table:
    """Fit the `changes` at multiples of `step`, of which the last digit of x is the share `ulp`."""
    first, changes = value + changes[0], changes - changes[0]
    cubic = _TO_CUBIC @ changes
    residuals = changes - _POWERS @ cubic
    deviation = np.hypot.reduce(residuals, axis=0) / np.sqrt(_PLACES.size - len(cubic))
    # Noise shows in every second difference, and a jump in two.
    slopes = (changes[1:] - changes[:-1]) / _INTERVALS
    typical = 10 * np.sort(np.abs(slopes[1:] - slopes[:-1]), axis=0)[-3]
    # But on a wide table, a lone jump of the size of float32's last digit is rounding.
    last_digit = SINGLE_EPS * np.abs(value) * (spacing >= WIDE)
    middle, rate, bend = _AT_MIDDLE.dot(cubic)
    return Table(
        np.where(deviation > np.maximum(30 * typical, last_digit), typical, deviation),
        np.hypot.reduce(_BEYOND_QUINTIC @ changes, axis=0) / np.sqrt(2),
        cubic[1] / 100 * min(ulp, 1.0),
        first + middle,
        rate / (10 * spacing),
        bend / (10 * spacing) ** 2,
        step * (10 / spacing),
        spacing,
    )


class Noise:
    """The standard deviation of the errors of values whose terms have a given size.

    Rounding is a number of `ulps` of that size. The `level` is what does not shrink with it.
    """

    def __init__(self, level: float | None = None) -> None:
        self.is_given, self.is_jagged = level is not None, False
        self.level: Any = level or 0.0
        self.ulps: Any = 0.5
        self._band_ulps: Any = _USUAL_ULPS

    def pin(self, jaggedness: float) -> None:
        """Take a level that only wide differences show, and that no table may lower."""
        self.level, self.is_given, self.is_jagged = jaggedness, True, True

    def deviation(self, size: Any, precision: float) -> Any:
        return self.ulps * precision * size + self.level

    def band(self, size: Any, precision: float) -> Any:
        """Return the difference between two values that their errors may explain."""
        return self._band_ulps * precision * size + _BAND * self.level

    def learn(self, deviation: Array, size: Array, precision: float) -> bool:
        """Take in a measurement. Return whether it changes the picture."""
        before, known = self.band(size, precision), self.deviation(size, precision)
        # A table of few values errs, so one that roughly agrees is pooled with the last.
        is_alike = (known < 5 * deviation) & (deviation < known)
        deviation = np.where(is_alike, np.hypot(known, deviation) / np.sqrt(2), deviation)
        is_rounding = deviation <= _MOST_ULPS * precision * size
        ulps = np.fmax(np.where(is_rounding, deviation / size / precision, 0.0), 0.3)
        found = np.where(is_rounding, 0.0, deviation), ulps, np.maximum(_BAND * ulps, _USUAL_ULPS)
        # Plain floats, since the objective's band is needed several times in each step.
        self.level, self.ulps, self._band_ulps = (
            each.item() if each.size == 1 else each for each in found
        )
        after = self.band(size, precision)
        return bool(((after > 2 * before) | (5 * after < before)).any())
