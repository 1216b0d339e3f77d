"""Where a run is, and what has been found out there. Only the driver and `certify` write it."""

from dataclasses import dataclass, field

import numpy as np

from .._derivatives.point import Point
from .._linalg.vectors import EPS, Array, largest
from .._problem.options import Options
from .._problem.status import Halt
from .evidence import Evidence

XTOL = 1e-10


@dataclass(slots=True)
class State:
    """A run between two of its moves.

    Attributes
    ----------
    start, point, previous, best
        The best is the lowest feasible one, or else the one with the least violation.
    halt, detail
        Why the method last took no step, and the name of what was at fault.
    noise, noise_level
        The change of f at `point` that its errors may explain, and their standard deviation if
        they are more than rounding.
    jac_error, bias
        As `Errors` has them.
    least_xtol
        The shortest relative step that the derivatives can resolve.
    drift
        The last long step that gained next to nothing.
    extent
        The largest entry of x.
    """

    options: Options
    start: Point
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
    drift: Array | None = None
    extent: float = 0.0

    @classmethod
    def at(cls, start: Point, options: Options) -> "State":
        return cls(options, start, start, start, start)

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
        return abs(self.start.f - self.point.f)

    @property
    def growth(self) -> float:
        return largest(self.point.x) / max(1.0, largest(self.start.x))

    @property
    def longest_step(self) -> float:
        first = None if self.nit else self.options.initial_trust_radius
        return first or self.options.max_trust_radius

    @property
    def is_unbounded(self) -> bool:
        return self.has_run_away and self.point.is_feasible and self.was_feasible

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
        if self.options.gtol is not None and self.meets_gtol(point, self.gradient_error):
            return True
        return point.optimality == point.gap == 0

    @property
    def is_converging_fast(self) -> bool:
        """Whether the last step cut the gradient a hundredfold, as Newton's does near the end."""
        return self.point.optimality < self.previous.optimality / 100

    def is_negligible(self, gain: float) -> bool:
        """Tell whether a step that is short beside x may be forgone, at the default `xtol`.

        The size of x depends on its origin, and is a guess near zero. The gain depends on neither.
        """
        return gain <= max(self.noise, XTOL * XTOL * self.gain) or (self.options.xtol or 0.0) > XTOL

    def meets_gtol(self, point: Point, error: float = 0.0) -> bool:
        """Tell whether the KKT residuals at `point` are at most `gtol`, or zero without one."""
        gtol = self.options.gtol or 0.0
        size = point.optimality if self.options.norm == 2 else self.norm(point)
        return size + error <= gtol and point.gap <= gtol

    def norm(self, point: Point) -> float:
        return float(np.linalg.norm(point.residual, self.options.norm))

    def revise(self, point: Point) -> None:
        """Go on from `point`, without counting a step."""
        if self.best.x is point.x:
            self.best = point
        self.point = point
