"""Functions with one value, as the steps see them: the user's objective, or a merit function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import tee

import numpy as np

from .._linalg.vectors import Array, all_finite, norm
from .._problem.functions import Values
from .._problem.problem import Problem
from .calibration import Calibration
from .differences import Differences
from .noise import Noise
from .point import Point
from .sampled import Sampled
from .scale import Scale


class Function(ABC):
    """A function on the box or the projection's set of `problem`. It ignores general constraints.

    Attributes
    ----------
    differences
        What computes its gradient, if that comes from real differences of its own values.
    has_jac
        Whether a gradient of the user's goes into it, which may be wrong.
    is_joint
        Whether each value brings its gradient with it, as with ``jac=True``.
    jac_precision
        The relative noise in the user's gradient, or zero until it has been measured.
    sampled, calibration
        What measures its noise, and what keeps that and the `scale` up to date.
    """

    differences: Differences | None = None
    has_jac = is_joint = False
    jac_precision = 0.0

    def __init__(self, problem: Problem, scale: Scale, values: Values, noise: Noise) -> None:
        self.n = problem.x0.size
        self.box = problem.box
        self.projection = problem.projection
        self.scale = scale
        self.values = values
        self._noise = noise
        self.sampled = Sampled(values, noise, scale, self.box, self.n)
        self.calibration = Calibration(scale, [self.sampled])

    @abstractmethod
    def at(self, x: Array) -> Point: ...

    def point_of(self, x: Array, f: float) -> Point:
        """Return the point of the value `f`, which is the last one that `values` gave."""
        return Point(x, f)

    @abstractmethod
    def gradient(self, x: Array, point: Point | None = None) -> Array:
        """Return the gradient at `x`, which is that of `point` if it has been evaluated."""

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        """Return the gradients at independent points."""
        return map(self.gradient, points)

    @property
    @abstractmethod
    def precision(self) -> float:
        """The machine epsilon of its arithmetic."""

    @property
    def gradient_precision(self) -> float:
        if self.differences:
            return self.differences.precision
        return max(self.values.precision, self.jac_precision)

    @property
    def gradients_left(self) -> float:
        """About how many more gradients the option maxfun allows."""
        return math.inf

    def noise(self, f: float) -> float:
        """Return the change in a value near `f` that its errors may explain."""
        return self._noise.band(abs(f), self.values.precision)

    def nearest(self, x: Array) -> Array:
        """Return the feasible point that is nearest to `x`."""
        if self.projection is not None:
            return self.projection(x)
        return x if self.box is None else self.box.clip(x)

    def just_inside(self, x: Array) -> Array | None:
        """Return `x` a few last digits inside the bounds that it is on, or None if it is on none.

        A derivative that is infinite at a bound, as that of √x is, is taken there instead.
        """
        if self.box is None:
            return None
        s = self.box.inward(x, 16 * self.precision * self.scale.size(x))
        return x + s if s.any() else None

    def step_from(self, point: Point, s: Array) -> Point:
        """Evaluate at ``point.x + s``, or at the nearest feasible point."""
        if self.box is not None:
            return self.at(self.box.move(point.x, s))
        return self.at(point.x + s if self.projection is None else self.projection(point.x + s))

    def differentiate(self, point: Point) -> bool:
        """Give `point` its gradient, unless it has one. Return whether that is finite."""
        if not point.has_gradient and math.isfinite(point.f):
            self.with_gradient(point, self.gradient(point.x, point))
        return point.optimality < math.inf

    def with_gradient(self, point: Point, g: Array) -> Point:
        """Give `point` this gradient, and return it."""
        point.g = point.residual = g
        point.has_gradient = True
        if (size := norm(g)) < math.inf:
            if self.box is not None:
                point.residual = self.box.projected_gradient(point.x, g)
            elif self.projection is not None:
                point.residual = self.projection.projected_gradient(point.x, g, self.scale(point.x))
            point.optimality = size if point.residual is g else norm(point.residual)
        return point

    def renewed(self, point: Point) -> Point | None:
        """Return `point` with the derivatives of the present calibration, if they are finite."""
        if self.differences is None:
            return point
        point = point.undifferentiated()
        return point if self.differentiate(point) else None

    def rough_part(self, point: Point) -> tuple["Function", Point]:
        """Return a function with the same jumps and kinks near `point`, and that point on it."""
        return self, point

    def resolves(self, point: Point, s: Array, gain: float) -> bool:
        """Tell whether the step `s` and its `gain` follow the differences, and not their errors."""
        assert self.differences is not None
        return self.differences.resolves(point.x, point.f, s, gain)

    def gradient_error(self, point: Point) -> Array:
        """Return the error that differences leave in each entry of the residual."""
        if self.differences is None:
            return np.zeros(self.n)
        error = self.calibration.functions[0].gradient_error(point, np.ones(1))
        if self.projection is not None:
            return np.full(self.n, norm(error))
        # If a variable is pressed against its bound by more than twice the error, its entry of the
        # residual is zero for the true gradient too.
        return np.where(np.abs(point.g - point.residual) > 2 * error, 0.0, error)


class _Projected(Values):
    """The objective at the nearest feasible point, since no probe may leave the set."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        assert self._problem.projection is not None
        return self._problem.objective.at_each(map(self._problem.projection, points))


class Objective(Function):
    """The user's `fun`, with its `jac` or with differences."""

    def __init__(self, problem: Problem) -> None:
        self._user = user = problem.objective
        super().__init__(
            problem, Scale(problem.x0, problem.box), user, Noise(problem.options.noise)
        )
        self.differences = self.sampled.differences
        self.has_jac = user.jac is not None
        self.is_joint = user.is_joint
        self._maxfun = problem.options.maxfun
        if self.projection is not None and self.has_jac:
            self.sampled.function = _Projected(problem)
            self.calibration = Calibration(self.scale, [self.sampled], may_survey=False)

    @property
    def precision(self) -> float:
        return self._user.precision

    @property
    def gradient_calls(self) -> int:
        derivative = self.calibration.functions[0].derivative
        jac = self._user.jac
        return jac.calls if jac else derivative.count if derivative else 0

    @property
    def gradients_left(self) -> float:
        if self.has_jac:
            return self._maxfun - self.gradient_calls
        return (self._maxfun - self._user.fun.calls) / self.n

    def at(self, x: Array) -> Point:
        return Point(x, self._user.value(x))

    def gradient(self, x: Array, point: Point | None = None) -> Array:
        if (derivative := self.sampled.derivative) is None:
            g = self._user.gradient(x)
            return g if self.box is None else self._finite(x, g)
        if not math.isfinite(f := self._user.value(x) if point is None else point.f):
            return np.full(self.n, math.nan)
        return derivative.at(x, np.array([f]))[0]

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        if not self.has_jac:
            return super().gradients(points)
        if self.box is None:
            return self._user.gradients(points)
        points, copies = tee(points)
        return (
            self._finite(x, g) for g, x in zip(self._user.gradients(points), copies, strict=True)
        )

    def _finite(self, x: Array, g: Array) -> Array:
        """Replace the entries that are not finite on a bound by their values just inside.

        An infinite slope down into the box is kept, so that no step ends at such a point.
        """
        if np.iscomplexobj(g) or all_finite(g) or (inside := self.just_inside(x)) is None:
            return g
        falls_inward = np.isinf(g) & (g * (inside - x) < 0)
        return np.where(np.isfinite(g) | falls_inward, g, self._user.gradient(inside))
