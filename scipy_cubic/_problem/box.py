"""Bounds on the variables."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.convert import real_array
from .._linalg.vectors import EPS, Array


class Box:
    """The set ``lower <= x <= upper``, with at least one finite bound."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper
        self.is_fixed = lower == upper

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def move(self, x: Array, s: Array) -> Array:
        """Return ``x + s`` in the box, exactly on each bound that `s` was cut to reach."""
        moved = self.clip(x + s)
        np.putmask(moved, s <= self.lower - x, self.lower)
        np.putmask(moved, s >= self.upper - x, self.upper)
        return moved

    def is_inside(self, x: Array) -> Array:
        """Mark the variables that are on neither of their bounds."""
        return (self.lower < x) & (x < self.upper)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Mark the variables that cannot move along `direction` at all."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def behind(self, x: Array, direction: Array) -> Array:
        """Return each variable's distance to the bound that `direction` leads away from."""
        return np.where(direction > 0, x - self.lower, self.upper - x)

    def turned(self, x: Array, s: Array) -> Array:
        """Return `s`, with entries that do not fit turned to the farther bound and clipped."""
        below = self.lower - x
        above = self.upper - x
        fits = (below <= s) & (s <= above)
        if np.count_nonzero(fits) == s.size:
            return s
        return np.where(fits, s, np.clip(np.copysign(s, above + below), below, above))

    def split(self, x: Array, s: Array) -> list[tuple[Array, float]]:
        """Return moves that fit, with signs by which they sum to `s`.

        A difference along `s` can be made of theirs, even in a corner where neither `s` nor its
        opposite fits. Each entry must fit on one side, with room for a second such move.
        """
        below, above = (self.lower - x) / 2, (self.upper - x) / 2
        for sign in 1.0, -1.0:
            if (fits := (below <= sign * s) & (sign * s <= above)).all():
                return [(sign * s, sign)]
        return [(np.where(fits, 0.0, s), 1.0), (np.where(fits, -s, 0.0), -1.0)]

    def inward(self, x: Array, lengths: Array) -> Array:
        """Return the move that takes each variable on a bound inside, by up to these `lengths`."""
        lengths = np.minimum(lengths, (self.upper - self.lower) / 2)
        return lengths * (x <= self.lower) - lengths * (x >= self.upper)

    def projected_gradient(self, x: Array, g: Array, near: Array | None = None) -> Array:
        """Return `g`, with zeros for the variables on a bound that -g pushes outwards.

        It is at least as large as ``x - clip(x - g)`` in every entry, and unlike that it has the
        units of `g`. A variable that is `near` a bound counts as on it.
        """
        if near is not None:
            return np.where(self.behind(x, g) <= near, 0.0, g)
        return np.where(np.where(g > 0, x <= self.lower, x >= self.upper), 0.0, g)


def beyond(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far each value is above its upper limit, or, negated, below its lower one."""
    return values - np.minimum(np.maximum(values, lower), upper)


def read_bounds(bounds: Any, n: int) -> Box | None:
    """Read `bounds` in any form that `minimize` takes. Return None if nothing is bounded."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        lower = bounds.lb
        upper = bounds.ub
    else:
        try:
            pairs = np.asarray(bounds) if hasattr(bounds, "__array__") else _listed_pairs(bounds)
        except (TypeError, ValueError):
            pairs = _ragged_pairs(bounds)
        if pairs.ndim == 1 and pairs.dtype == object:  # As a pandas Series of pairs is.
            pairs = _ragged_pairs(pairs) if all(map(np.iterable, pairs)) else pairs
        if pairs.size == 0:
            return None
        if pairs.ndim < 2 or pairs.shape[1] != 2:
            raise ValueError(
                f"bounds has shape {pairs.shape}; a (low, high) pair for each variable is needed."
            )
        lower = pairs[:, 0]
        upper = pairs[:, 1]
    lower = _side(lower, -np.inf, n)
    upper = _side(upper, np.inf, n)
    upper = uncrossed(lower, upper)
    if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = int(is_empty.argmax())
        raise ValueError(
            f"bounds[{i}] is ({lower[i]:g}, {upper[i]:g}), which holds no number: "
            "an upper bound is less than the corresponding lower bound, or both are infinite."
        )
    return Box(lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def uncrossed(lower: Array, upper: Array) -> Array:
    """Return `upper`, raised to `lower` where only rounding puts it below, as 0.3 is 0.1 + 0.2."""
    if not (is_crossed := upper < lower).any():
        return upper
    return np.where(is_crossed & np.isclose(lower, upper, rtol=8 * EPS, atol=0.0), lower, upper)


def _listed_pairs(bounds: Any) -> Array:
    # As objects, since NumPy 1.23 only warns of a ragged list where later versions raise.
    pairs = np.array(list(bounds), dtype=object)
    return _ragged_pairs(pairs) if np.ndarray in set(map(type, pairs.flat)) else pairs


def _ragged_pairs(bounds: Any) -> Array:
    """Read pairs that mix numbers with arrays of one element."""
    try:
        return np.array([[np.asarray(low).item(), np.asarray(high).item()] for low, high in bounds])
    except (TypeError, ValueError):
        raise ValueError(
            "bounds is not a Bounds or a sequence of (low, high) pairs, one of which is needed."
        ) from None


def _side(values: Any, missing: float, n: int) -> Array:
    values = np.asarray(values)
    if values.dtype == object:
        values = np.where(np.equal(values, np.array(None)), missing, values)
    side = real_array(values, "bounds").ravel()
    if side.size not in (1, n):
        raise ValueError(f"bounds has {side.size} entries; x0 has {n}, so {n} are needed.")
    if np.isnan(side).any():
        raise ValueError(f"bounds[{np.isnan(side).argmax()}] is NaN; use None for no bound.")
    return np.full(n, side)
