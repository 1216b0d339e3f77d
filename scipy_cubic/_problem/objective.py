"""The objective and its gradient."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._linalg.convert import as_vector, is_ready, is_single, real_array
from .._linalg.vectors import EPS, Array, largest, norm
from . import checks
from .box import Box
from .calls import Caller, UserFunction
from .gradients import DifferenceGradient
from .options import SCHEMES, Options
from .projection import Projection

SINGLE_EPS = float(np.finfo(np.float32).eps)
# Empirical: the rounding error of a typical objective, in units of its last place.
_ULPS = 10.0


class Point:
    """A point with its value. `Objective.differentiate` adds the gradient and its norm."""

    __slots__ = ("f", "g", "has_gradient", "optimality", "x")
    g: Array

    def __init__(self, x: Array, f: float) -> None:
        self.x, self.f, self.has_gradient = x, f, False
        # The 2-norm of the projected gradient, and NaN until that is known to be finite.
        self.optimality = math.nan


class Objective:
    """The user's `fun` and `jac`, with what is known of their precision.

    Attributes
    ----------
    precision
        The machine epsilon of the arithmetic that `fun` and `jac` appear to use.
    is_joint
        One call computes the value and the gradient, which is free until the next call.
    measured_noise
        An absolute error of `fun` that was found by probing.
    zoom
        The factor by which probing has shown the variables' scale to be smaller than their size.
    units, typical
        A start below 1 shows a variable's units, and a zero does not. `typical` is the floor under
        `scale`, for which a very small start may equally well stand for zero.
    differences
        The source of gradients, if the user gave no `jac`.
    projection
        The feasible set, if a method takes it in that form instead of a box.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple,
        x0: Array,
        box: Box | None,
        caller: Caller,
        options: Options,
    ) -> None:
        checks.function(fun, "fun")
        # For jac=True, `minimize` passes a one-point cache as `fun` and its method as `jac`.
        self.is_joint = jac is True or getattr(jac, "__self__", None) is fun
        if jac is True:
            pair = _ValueAndGradient(fun)
            fun, jac = pair.value, pair.gradient
        self.n, self.box = x0.size, box
        self.units = np.minimum(np.abs(x0), 1.0)
        self.units[x0 == 0] = 1.0
        self.typical = np.maximum(self.units, 1e-4)
        self.fun = UserFunction(fun, args, caller)
        self.jac = UserFunction(jac, args, caller) if callable(jac) else None
        self.projection: Projection | None = None
        self.precision = EPS
        self.measured_noise, self.zoom = 0.0, 1.0
        self._may_be_single = True
        self._difference_gradients = 0
        self.differences: DifferenceGradient | None = None
        if self.jac is None:
            scheme = None if jac is None or jac is False else checks.choice(jac, "jac", SCHEMES)
            self.differences = DifferenceGradient(self, options, scheme)

    @property
    def gradient_calls(self) -> int:
        return self.jac.calls if self.jac else self._difference_gradients

    @property
    def gradient_precision(self) -> float:
        return self.differences.precision if self.differences else self.precision

    def at(self, x: Array) -> Point:
        value = self.fun(x)
        is_plain = isinstance(value, float) and not self._may_be_single
        return Point(x, float(value) if is_plain else self._scalar(value))

    def nearest(self, x: Array) -> Array:
        """Return the feasible point that is nearest to `x`."""
        if self.projection is not None:
            return self.projection(x)
        return x if self.box is None else self.box.clip(x)

    def step_from(self, point: Point, s: Array) -> Point:
        """Evaluate at ``point.x + s``, or at the nearest feasible point."""
        if self.box is not None:
            return self.at(self.box.move(point.x, s))
        return self.at(point.x + s if self.projection is None else self.projection(point.x + s))

    def differentiate(self, point: Point) -> bool:
        """Give `point` its gradient, unless it has one. Return whether that is finite."""
        if not point.has_gradient:
            point.g = g = self.gradient(point.x, point.f)
            point.has_gradient = True
            size = norm(g)
            if size < math.inf:
                is_free = self.box is None and self.projection is None
                point.optimality = size if is_free else norm(self.projected_gradient(point))
        return point.optimality < math.inf

    def projected_gradient(self, point: Point) -> Array:
        if self.projection is not None:
            return self.projection.projected_gradient(point.x, point.g, self.typical)
        return point.g if self.box is None else self.box.projected_gradient(point.x, point.g)

    def gradient(self, x: Array, f: float | None = None) -> Array:
        if self.jac is not None:
            return self._vector(self.jac(x))
        assert self.differences is not None
        f = self.at(x).f if f is None else f
        if not math.isfinite(f):
            return np.full(self.n, math.nan)
        self._difference_gradients += 1
        return self.differences.at(x, f)

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        """Return the gradients at independent points, which may be complex."""
        if self.jac is None:
            return map(self.gradient, points)
        return map(self._any_vector, self.jac.each(((x,) for x in points), self.n))

    def values(self, points: Iterable[Array]) -> Iterator[Any]:
        """Return the values at independent points, which may be complex."""
        results = self.fun.each(((x,) for x in points), self.n)
        if self.differences and self.differences.scheme == "cs":
            return (np.asarray(result).item() for result in results)
        return map(self._scalar, results)

    def noise(self, f: float) -> float:
        """Return the change in a value near `f` that rounding alone may explain."""
        return _ULPS * self.precision * abs(f) + self.measured_noise

    def scale(self, x: Array, floor: Array | float | None = None) -> Array:
        """Return the size of each variable, with a `floor` for those near zero."""
        size = np.maximum(np.abs(x), self.typical if floor is None else floor)
        if self.zoom == 1:
            return size
        # Steps that are a small share of the scale must still change x.
        return np.maximum(self.zoom * size, self.precision**0.4 * np.abs(x))

    def _scalar(self, value: Any) -> float:
        if not isinstance(value, float):
            array = real_array(value, "the value of fun")
            if array.size != 1:
                raise ValueError(
                    f"fun returned shape {array.shape}; it must return a scalar value."
                )
            self._inspect_type(value)
            value = array.item()
        if self._may_be_single:
            self._inspect_bits(value)
        return float(value)

    def _vector(self, value: Any) -> Array:
        if is_ready(value, (self.n,)):
            g = value.copy()
        else:
            self._inspect_type(value)
            g = as_vector(value, self.n, "the value of jac")
        if self._may_be_single and self.precision != EPS:
            # Cancellation shortens the values of f too, but leaves the gradient's bits.
            self._inspect_bits(largest(g))
        return g

    def _any_vector(self, value: Any) -> Array:
        return np.array(value).reshape(self.n) if np.iscomplexobj(value) else self._vector(value)

    def _inspect_type(self, value: Any) -> None:
        if is_single(value):
            self.precision, self._may_be_single = SINGLE_EPS, False

    def _inspect_bits(self, value: float) -> None:
        """Notice float32 arithmetic behind a Python float: every value has at most 24 bits."""
        mantissa = math.frexp(value)[0]
        if not math.isfinite(value) or (mantissa * 2**16).is_integer():
            return  # Short numbers are common in any precision.
        self._may_be_single = (mantissa * 2**24).is_integer()
        self.precision = SINGLE_EPS if self._may_be_single else EPS


class _ValueAndGradient:
    """Splits a `fun` that returns both, for callers that bypass `minimize`."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun = fun
        self._last: tuple[Array | None, Any] = (None, None)

    def value(self, x: Array, *args: Any) -> Any:
        value, gradient = self._fun(x.copy(), *args)
        self._last = x, gradient
        return value

    def gradient(self, x: Array, *args: Any) -> Any:
        place, gradient = self._last
        self._last = (None, None)
        is_known = place is not None and np.array_equal(place, x)
        return gradient if is_known else self._fun(x, *args)[1]
