"""The error of a function's values, from one short table of them (Moré and Wild, 2011)."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._linalg.vectors import EPS, Array, generic_direction
from .._problem.box import Box

# Uneven, since equal steps would often give equal rounding errors. x itself is left out, so that a
# jump beside it is not.
_PLACES = np.array([31.0, 47, 83, 118, 133, 171, 203, 250])
_POWERS = np.vander(_PLACES / 100, 4, increasing=True)
_TO_CUBIC = np.linalg.pinv(_POWERS)
# Empirical: the rounding error of a typical function, in units of its last place, and the most
# that is still put down to rounding.
_USUAL_ULPS, _MOST_ULPS = 10.0, 1e3
# Two values differ by less than this many standard deviations of their errors.
_BAND = 4.0
_WIDENING, _WIDEST = 10.0, 4e-4


class Table(NamedTuple):
    """Each value's standard deviation from a cubic, and its change over one ulp of x."""

    deviation: Array
    slope: Array
    spacing: float


def tabulate(
    evaluate: Callable[[Iterable[Array]], Iterable[Any]],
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
    direction, widest = generic_direction(x.size, 1), _WIDEST * np.maximum(np.abs(x), 1.0)
    direction += np.copysign(0.5, direction)
    has_turned, is_widest, ulps = False, False, np.spacing(np.abs(x))
    while not is_widest:
        # The scale of a variable near zero is a guess, so it joins in only if the others fail.
        sizes = (
            scale if may_round else np.clip(np.abs(x), scale * min(1e6 * spacing, 1.0) ** 3, scale)
        )
        step = np.minimum(np.maximum(spacing / 10 * sizes, 3 * ulps), widest)
        is_widest = bool((step == widest).all())
        step = _inward(x, step * direction, box)
        if not may_round:
            step = (x + step) - x
        points = [x + place * step for place in _PLACES]
        points = points if box is None else list(map(box.clip, points))
        first = list(evaluate(points[:1]))
        if (np.ravel(first[0]) != value).any():
            changes = np.reshape([*first, *evaluate(points[1:])], (len(points), value.size)) - value
            is_finite = np.isfinite(changes).all()
            if is_finite and 2 * np.diff(changes, axis=0).any(axis=1).sum() > len(points):
                return _fitted(
                    changes,
                    spacing,
                    np.max(
                        np.maximum(ulps, EPS * scale) / np.abs(step), where=step != 0, initial=0.0
                    ),
                )
            if not has_turned:  # A wall may lie on this side.
                has_turned, is_widest, direction = True, False, -direction
                continue
            if not is_finite:
                return Table(0 * value, 0 * value, spacing)
        spacing *= _WIDENING
    return None


def _inward(x: Array, step: Array, box: Box | None) -> Array:
    if box is None:
        return step
    above, below = (box.upper - x) / _PLACES[-1], (box.lower - x) / _PLACES[-1]
    fits = (below <= step) & (step <= above)
    return np.where(fits, step, np.clip(np.copysign(step, above + below), below, above))


def _fitted(changes: Array, spacing: float, ulp: float) -> Table:
    changes = changes - changes[0]
    cubic = _TO_CUBIC @ changes
    residuals = changes - _POWERS @ cubic
    deviation = np.hypot.reduce(residuals, axis=0) / np.sqrt(_PLACES.size - len(cubic))
    # Noise shows in every second difference, and a jump in two.
    bends = np.abs(np.diff(np.diff(changes, axis=0) / np.diff(_PLACES)[:, None], axis=0))
    typical = 10 * np.sort(bends, axis=0)[-3]
    return Table(
        np.where(deviation > 30 * typical, typical, deviation),
        cubic[1] / 100 * min(ulp, 1.0),
        spacing,
    )


class Noise:
    """The standard deviation of the errors of values whose terms have a given size.

    Rounding is a number of `ulps` of that size. The `level` is what does not shrink with it.
    """

    def __init__(self, level: float | None = None) -> None:
        self.is_given = level is not None
        self.level: Any = level or 0.0
        self.ulps: Any = 0.5
        self._band_ulps: Any = _USUAL_ULPS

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
