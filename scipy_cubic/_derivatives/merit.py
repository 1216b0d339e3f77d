"""Functions made from f and c, in the form that the unconstrained steps and probes take."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

import numpy as np

from .._linalg.vectors import Array
from .._problem.functions import Values
from .calibration import Calibration
from .noise import Noise
from .objective import Function
from .point import Point
from .program import Program, is_finite


class MeritPoint(Point):
    """A point of a merit function. `iterate` has f, c and their derivatives at the same x."""

    def __init__(self, iterate: Point, value: float) -> None:
        super().__init__(iterate.x, value)
        self.iterate = iterate


class Merit(Function, Values):
    """``share * f`` plus a function of c. The user's calls are counted where they are made."""

    precision = math.nan

    def __init__(self, program: Program, share: float, start: Point) -> None:
        super().__init__(program.problem, program.scale, self, Noise())
        self.calibration = Calibration(self.scale, [self.sampled], may_survey=False)
        self._program = program
        self.share = share
        self._start = start
        self.precision = program.precision
        self.follow(start)

    @abstractmethod
    def term(self, c: Array) -> float: ...

    @abstractmethod
    def multipliers(self, c: Array) -> Array:
        """Return the gradient of `term`."""

    @property
    def gradient_precision(self) -> float:
        return self._program.gradient_precision

    def follow(self, iterate: Point) -> None:
        """Estimate the noise of this function from that of f and of each row at `iterate`.

        The value of the sum is no guide, since its terms may cancel while their errors do not.
        """
        rows = np.abs(self.multipliers(iterate.c)) @ self._program.row_noise(iterate)
        self._term_noise = self.share * self._program.objective.noise(iterate.f) + float(rows)

    def noise(self, f: float) -> float:
        return super().noise(f) + self._term_noise

    def point(self, iterate: Point) -> MeritPoint:
        value = self.share * iterate.f + self.term(iterate.c) if is_finite(iterate) else math.nan
        return MeritPoint(iterate, value)

    def origin(self) -> MeritPoint:
        """Return the start, with its gradient."""
        point = self.point(self._start)
        self.differentiate(point)
        return point

    def at(self, x: Array) -> MeritPoint:
        return self.point(self._program.probe(x))

    def far_afield(self) -> AbstractContextManager:
        return self._program.problem.objective.far_afield()

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        return (self.at(x).f for x in points)

    def gradient(self, x: Array, point: Point | None = None) -> Array:
        iterate = point.iterate if isinstance(point, MeritPoint) else self._program.probe(x)
        if not self._program.differentiate(iterate):
            return np.full(self.n, math.nan)
        return self.share * iterate.g + self.multipliers(iterate.c) @ iterate.jacobian


class Lagrangian(Merit):
    """``share * f + y @ c``, whose gradient calls only the functions that have a weight."""

    def __init__(self, program: Program, share: float, y: Array, start: Point) -> None:
        self._y = y
        self.has_jac = program.has_jac
        super().__init__(program, share, start)

    def term(self, c: Array) -> float:
        # Subtracting the rows' values at the start keeps a large constant from swamping f.
        return float(self._y @ (c - self._start.c))

    def multipliers(self, c: Array) -> Array:
        return self._y

    def gradient(self, x: Array, point: Point | None = None) -> Array:
        program = self._program
        known = point.iterate if isinstance(point, MeritPoint) else None
        if known and not program.differentiate(known):
            return np.full(self.n, math.nan)
        # The sum is rounded alike at every x, so an entry that ignores a variable differences to an
        # exact zero. The search for sparsity relies on that.
        total = np.zeros(self.n)
        if self.share:
            total += self.share * (known.g if known else program.objective.gradient(x))
        for index, y in enumerate(program.constraints.split(self._y)):
            if y.any():
                total += y @ (known.blocks[index] if known else program.block_jacobian(index, x))
        return total


class AugmentedLagrangian(Merit):
    """Equation 10.40 of Boumal's notes, with two-sided rows and a weight for each.

    With `y` zero, it is the quadratic penalty function.
    """

    def __init__(
        self, program: Program, share: float, y: Array, weights: Array, start: Point
    ) -> None:
        self._y = y
        self.weights = weights
        super().__init__(program, share, start)

    def step_from(self, point: Point, s: Array) -> MeritPoint:
        return self.point(self._program.step_from(point, s))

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
        """Return d, for which the updated multipliers are ``y + weights * d``.

        It is the distance of c from the limit for a penalized row, and ``-y / weights`` for the
        others. The term is ``d @ (y + weights * d / 2)``, which unlike the textbook's difference of
        two squares does not cancel.
        """
        constraints = self._program.constraints
        return np.clip(-self._y / self.weights, c - constraints.upper, c - constraints.lower)
