"""What `certify` finds out about a point, and `verdict` reads."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Newton(NamedTuple):
    """An accurately solved Newton step: its `length` relative to x, and what it would `gain`.

    It `lacks_multipliers` if it is not to be trusted only because those have grown without limit.
    """

    length: float = math.inf
    gain: float = math.inf
    lacks_multipliers: bool = False


class Stationary(Enum):
    """The test by which a point is stationary."""

    GTOL = auto()
    XTOL = auto()
    FTOL = auto()
    WITHIN_ERRORS = auto()


class Saddle(Enum):
    """What the search for negative curvature ended with, if it did not move the run on."""

    NONE = auto()
    NOT_LEFT = auto()  # There is a lower point, which this method cannot step to.
    BLOCKED = auto()  # The functions are not finite along the direction.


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
    cut_short_at
        The directions after which the budget ended the search for negative curvature, if it did.
    runaway
        The variables along which f levels off without a minimum.
    """

    gradient_error: float | None = None
    is_reliable: bool = True
    is_hessian_checked: bool = False
    are_errors_measured: bool = False
    is_scale_checked: bool = False
    newton: Newton | None = None
    stationary: Stationary | None = None
    saddle: Saddle | None = None
    cut_short_at: int = 0
    runaway: tuple[int, ...] | None = None
    slope: Slope | None = None
    shape: Shape | None = None
