"""Where a run is, and what has been found out there. Only the driver and `review` write it."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from .._derivatives.point import Point
from .._linalg.vectors import EPS, Array, largest
from .._problem.options import XTOL, Options
from .._problem.status import Halt
from .judge.case import Objection, Stationary
from .judge.optimality import meets_gtol

# Empirical: a growth of x that leaves few digits of the start.
_FAR_OUT = 1e10


class Slope(Enum):
    """What values at a short distance say of the gradient, and of that distance."""

    AGREES = auto()
    CONTRADICTS = auto()
    TOO_FAR = auto()  # The values change so much that the variables' scale must be wrong.
    LEVEL = auto()  # They do not change at all.
    STEEP = auto()  # The slope outweighs the curvature, as it does on a kink.


class Shape(Enum):
    SMOOTH = auto()
    KINK = auto()
    JUMP = auto()
    NOT_FINITE = auto()
    CONSTANT = auto()


@dataclass(slots=True)
class Evidence:
    """The findings at one point. None, or False, means that nobody has looked yet.

    Attributes
    ----------
    gradient_error, is_reliable
        The error that differences leave in the residual's norm, and whether they can locate a
        minimizer.
    jaggedness
        How far f is from a smooth shape nearby, where only wide differences show that.
    stationary, objection, runaway, cut_short_at, gain
        As in the judge's `Judgement`.
    """

    gradient_error: float | None = None
    is_reliable: bool = True
    is_hessian_checked: bool = False
    are_errors_measured: bool = False
    is_scale_checked: bool = False
    jaggedness: float = 0.0
    slope: Slope | None = None
    shape: Shape | None = None
    stationary: Stationary | None = None
    objection: Objection | None = None
    runaway: tuple[int, ...] = ()
    cut_short_at: int = 0
    gain: float = math.inf


@dataclass(slots=True)
class State:
    """A run between two of its moves.

    Attributes
    ----------
    start, point, previous, best
        The best is the lowest feasible one, or else the one with the least violation.
    origin
        The start, or that of the run which this one resumes. Gains are counted from it.
    halt, detail
        Why the method last took no step, and the name of what was at fault.
    noise, noise_level
        The change of f at `point` that its errors may explain, and their standard deviation if
        they are more than rounding.
    jac_error, bias
        As `Errors` has them.
    least_xtol
        The shortest relative step that the derivatives can resolve.
    waypoints
        The last point in each decade of `extent`, on the latest way out from the origin.
    refusals
        How often the judge has found a point not to be stationary.
    refuted
        The value of f at the last point beside which the judge found a lower one.
    extent
        The largest entry of x.
    """

    options: Options
    start: Point
    origin: Point
    point: Point
    previous: Point
    best: Point
    nit: int = 0
    halt: Halt | None = None
    detail: str = ""
    evidence: Evidence = field(default_factory=Evidence)
    has_jac: bool = True
    has_differences: bool = False
    noise: float = 0.0
    noise_level: float = 0.0
    jac_error: float = 0.0
    bias: Array | None = None
    least_xtol: float = 4 * EPS
    was_feasible: bool = True
    has_run_away: bool = False
    is_start_constant: bool = False
    refusals: int = 0
    waypoints: dict[int, Point] = field(default_factory=dict)
    refuted: float = math.inf
    extent: float = 0.0

    @classmethod
    def at(cls, start: Point, options: Options) -> "State":
        return cls(options, start, start, start, start, start)

    @property
    def xtol(self) -> float:
        return max(XTOL if self.options.xtol is None else self.options.xtol, self.least_xtol)

    @property
    def maxiter(self) -> float:
        if self.options.maxiter is not None:
            return self.options.maxiter
        return max(3000 if self.start.c.size else 1000, 200 * self.start.x.size)

    @property
    def gain(self) -> float:
        """How much f has changed in the whole run."""
        return abs(self.origin.f - self.point.f)

    @property
    def has_settled(self) -> bool:
        """Whether the last step, too, changed f by less than ftol."""
        change = abs(self.previous.f - self.point.f)
        return self.nit > 0 and change <= self.options.forgone(self.point.f)

    @property
    def is_far_out(self) -> bool:
        """Whether feasible steps have taken x so far that its rounding may be all that stops it."""
        is_far = largest(self.point.x) > _FAR_OUT * max(1.0, largest(self.start.x))
        return is_far and self._has_descended

    @property
    def longest_step(self) -> float:
        first = None if self.nit else self.options.initial_trust_radius
        return first or self.options.max_trust_radius

    @property
    def is_unbounded(self) -> bool:
        return self.has_run_away and self._has_descended

    @property
    def _has_descended(self) -> bool:
        """Whether the point is feasible, and the steps have not merely diverged to it."""
        is_low = self.point.f <= max(self.origin.f, self.best.f)
        return is_low and self.point.is_feasible and self.was_feasible

    @property
    def gradient_error(self) -> float:
        """The systematic error in the gradient's norm, as far as it is known."""
        error = self.evidence.gradient_error or 0.0
        if self.bias is None:
            return error
        return error + float(np.linalg.norm(self.bias, self.options.norm))

    @property
    def has_small_gradient(self) -> bool:
        """Whether the KKT residuals are zero, or meet `gtol` with the error that is known."""
        point = self.point
        if self.options.gtol is not None and meets_gtol(point, self.options, self.gradient_error):
            return True
        return point.optimality == point.gap == 0

    def norm(self, point: Point) -> float:
        return float(np.linalg.norm(point.residual, self.options.norm))

    def revise(self, point: Point) -> None:
        """Go on from `point`, without counting a step."""
        if self.best.x is point.x:
            self.best = point
        self.point = point
