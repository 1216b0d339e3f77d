"""What the judge is handed, and what it answers."""

import math
from enum import Enum, auto
from typing import NamedTuple

from ..._derivatives.objective import Function
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.vectors import Array
from ..._problem.options import Options
from ..second_order import SecondOrder

# The relative change of x that may explain a violation at a solution.
FEASIBLE = 1e-12
# The share of the forces that cancel in the Lagrangian's gradient that may be left of them: as
# desired, and as acceptable once no step improves on it.
REACH, ACCEPTABLE = 1e-10, 1e-8
# Over a step this short, relative to x, the quadratic model is trusted more than the values.
LOCAL = 1e-3
# Empirical: a dip narrower than this share of the variables' reach may be the work of errors.
FAINT = 0.03
# A residual is noise up to this many standard deviations of the differences. It holds the errors of
# two gradients, this one and the one that steered the last step, and the largest of many counts.
DEVIATIONS = 6.0


class Accuracy(NamedTuple):
    """What has been measured of the inputs' errors. The functions know their own noise.

    Attributes
    ----------
    xtol
        The user's, or the shortest relative step that the derivatives resolve if that is longer.
    entries
        How large each entry of the Lagrangian's gradient can be from the errors of jac alone.
    systematic
        The error in the norm of that gradient, from differences or a biased jac.
    bias
        The smooth part of the error of jac, if any was found.
    hidden
        The gain that an inexact jac is allowed to hide, and zero for an exact one.
    violation
        The most that tolerances may excuse. They grow with x, and must not outgrow a violation
        that has counted before.
    """

    xtol: float
    entries: Array | float
    systematic: float
    bias: Array | None
    hidden: float
    violation: float


class Case(NamedTuple):
    """Is `point` a minimizer of `objective`, subject to the rows of any `program`?

    Attributes
    ----------
    inner
        An earlier point that is at most a tenth as far from the origin, if there was one.
    longest_step
        How far from `point` a function may be called.
    values, products
        The calls of fun so far, and the products with the Hessian that a search may take.
    is_last_word
        No step can improve on `point`, so it need only be acceptable, and not as good as desired.
    """

    objective: Function
    program: Program | None
    second_order: SecondOrder
    options: Options
    start: Point
    inner: Point | None
    point: Point
    accuracy: Accuracy
    longest_step: float
    values: int
    products: int
    is_last_word: bool

    @property
    def gain(self) -> float:
        """How much f differs from its value at the start."""
        return abs(self.start.f - self.point.f)

    @property
    def feasible(self) -> float:
        """The relative change of x that may explain a row's gap."""
        return REACH if self.is_last_word or self.options.ftol else FEASIBLE


class Stationary(Enum):
    """The test by which a point is stationary."""

    GTOL = auto()
    XTOL = auto()
    FTOL = auto()  # The Newton step would gain less than ftol.
    LEVEL = auto()  # The slope alone shows that no step would gain much more.
    WITHIN_ERRORS = auto()


class Objection(Enum):
    """Why a point is no minimizer, though its gradient is small."""

    SADDLE = auto()  # A lower point lies along a direction of negative curvature.
    BLOCKED = auto()  # The functions are not finite along such a direction.
    LOWER = auto()  # The challenge has found a lower point.
    BIAS = auto()  # The bias of jac could hide a gain that matters.
    MULTIPLIERS = auto()  # They are so large that a tolerated violation buys a part of f.
    LOST = auto()  # x is so far out that the gradient's errors exceed the slope that led there.


class Judgement(NamedTuple):
    """The point is a minimizer if it is `stationary`, and there is no `objection`.

    Attributes
    ----------
    point
        The one that was judged, with the multipliers that it was judged by.
    lower
        The x of a lower feasible point, if one was found.
    runaway
        The variables along which f has levelled off.
    cut_short_at
        The directions after which the budget ended the search for negative curvature, if it did.
    gain
        What the Newton step would gain, if it was solved.
    """

    point: Point
    stationary: Stationary | None = None
    objection: Objection | None = None
    lower: Array | None = None
    runaway: tuple[int, ...] = ()
    cut_short_at: int = 0
    gain: float = math.inf
