"""What has been found out about the current point, which `verdict` reads."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from .judge.case import Objection, Stationary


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
