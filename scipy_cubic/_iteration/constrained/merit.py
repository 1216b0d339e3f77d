"""Functions made from f and c, in the form that the unconstrained parts of the package take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from ..._linalg.vectors import Array
from ..._problem.objective import Objective, Point
from .program import Iterate, Program


class MeritPoint(Point):
    def __init__(self, iterate: Iterate, value: float) -> None:
        super().__init__(iterate.x, value)
        self.iterate = iterate


class Merit(Objective, ABC):
    """``share * f`` plus a function of c. The user's calls are counted where they are made."""

    def __init__(self, program: Program, share: float, start: Iterate) -> None:
        problem = program.problem
        super().__init__(
            self.at, self.gradient, (), problem.x0, program.box, problem.caller, problem.options
        )
        self._program, self.share, self._start = program, share, start
        self.precision = program.precision

    @abstractmethod
    def term(self, c: Array) -> float: ...

    @abstractmethod
    def multipliers(self, c: Array) -> Array:
        """Return the gradient of `term`."""

    @property
    def gradient_precision(self) -> float:
        return self._program.gradient_precision

    def point(self, iterate: Iterate) -> MeritPoint:
        value = self.share * iterate.f + self.term(iterate.c) if iterate.is_finite else math.nan
        return MeritPoint(iterate, value)

    def at(self, x: Array) -> MeritPoint:
        return self.point(self._start if np.array_equal(x, self._start.x) else self._program.at(x))

    def differentiate(self, point: Point) -> bool:
        assert isinstance(point, MeritPoint)
        self._pending = point.iterate
        return super().differentiate(point)

    def gradient(self, x: Array, f: float | None = None) -> Array:
        iterate = self._pending if f is not None else self._program.at(x)
        if not self._program.differentiate(iterate):
            return np.full(self.n, math.nan)
        return self.share * iterate.g + self.multipliers(iterate.c) @ iterate.jacobian

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self.gradient, points)

    def _rounding(self, iterate: Iterate) -> float:
        """Return the error of the terms, which may cancel in the sum."""
        rows = np.abs(self.multipliers(iterate.c)) @ self._program.row_noise(iterate)
        return self.share * self._program.objective.noise(iterate.f) + float(rows)


class Lagrangian(Merit):
    """``share * f + y @ c``, whose gradient calls only the functions that have a weight."""

    def __init__(self, program: Program, share: float, y: Array, start: Iterate) -> None:
        super().__init__(program, share, start)
        self._y = y
        self.measured_noise = self._rounding(start)

    def term(self, c: Array) -> float:
        return float(self._y @ (c - self._start.c))

    def multipliers(self, c: Array) -> Array:
        return self._y

    def gradient(self, x: Array, f: float | None = None) -> Array:
        if f is not None:
            return super().gradient(x, f)
        constraints = self._program.constraints
        total = self.share * self._program.objective.gradient(x) if self.share else np.zeros(self.n)
        for block, y in zip(constraints.blocks, constraints.split(self._y), strict=True):
            if y.any():
                total += y @ block.jacobian(x)
        return total

    def origin(self) -> MeritPoint:
        """Return the start, with its gradient."""
        point = self.point(self._start)
        self.differentiate(point)
        return point


class AugmentedLagrangian(Merit):
    """Equation 10.40 of Boumal's notes, with two-sided rows and a weight for each.

    With `y` zero, it is the quadratic penalty function.
    """

    def __init__(
        self, program: Program, share: float, y: Array, weights: Array, start: Iterate
    ) -> None:
        super().__init__(program, share, start)
        self._y, self.weights = y, weights
        # The values are made here, so there is no user's gradient to hold against them.
        self.jac = None
        self.follow(start)

    def follow(self, iterate: Iterate) -> None:
        self.measured_noise = self._rounding(iterate)

    def term(self, c: Array) -> float:
        change = self._change(c)
        return float(change @ (self._y + self.weights * change / 2))

    def multipliers(self, c: Array) -> Array:
        change = self._change(c)
        return np.where(change == -self._y / self.weights, 0.0, self._y + self.weights * change)

    def is_penalized(self, c: Array) -> Array:
        constraints = self._program.constraints
        return (self.multipliers(c) != 0) | (constraints.lower == constraints.upper)

    def _change(self, c: Array) -> Array:
        """Return the multipliers' change over the weights, without subtracting large squares."""
        constraints = self._program.constraints
        return np.clip(-self._y / self.weights, c - constraints.upper, c - constraints.lower)
