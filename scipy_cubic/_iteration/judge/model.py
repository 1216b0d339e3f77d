"""What the judge asks of the quadratic model at its point, and of the feasible set there."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from ..._linalg.vectors import Array


class Newton(NamedTuple):
    """An accurately solved Newton step `s`, its `length` relative to x, and what it would `gain`.

    The last two are infinite as far as they cannot be trusted.
    """

    s: Array | None = None
    length: float = math.inf
    gain: float = math.inf


class Model(ABC):
    """A *limit* is a row or a bound, and masks of them have an entry for each.

    Attributes
    ----------
    is_active, is_strong
        The limits that the point lies on, and those among them that a force presses it against.
    newton
        The Newton step, once `newton_step` has been asked for it.
    cut_short_at
        The directions that `negative_direction` had seen when the budget ended its search, if so.
    """

    is_active: Array
    is_strong: Array
    newton = Newton()
    cut_short_at = 0

    @abstractmethod
    def newton_step(self) -> Newton: ...

    @abstractmethod
    def gain_from(self, force: Array) -> float:
        """Return what a Newton step would gain if the gradient were `force`, and not zero."""

    @abstractmethod
    def product(self, direction: Array) -> Array:
        """Return the product with the Hessian of the Lagrangian."""

    @abstractmethod
    def negative_direction(self, is_held: Array) -> Array | None:
        """Return a direction of negative curvature that stays on the marked limits, if any."""

    @abstractmethod
    def soft_part(self, direction: Array, is_held: Array) -> Array | None:
        """Return the least curved part of `direction` along the marked limits, if that is cheap."""

    @abstractmethod
    def into_cone(self, direction: Array) -> tuple[Array, Array]:
        """Return the nearest direction that crosses no active limit, and the limits it stays on."""

    @abstractmethod
    def moved(self, s: Array) -> Array | None:
        """Return a feasible point near ``x + s``, if one is found."""
