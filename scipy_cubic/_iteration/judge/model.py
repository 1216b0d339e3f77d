"""What the judge asks of the quadratic model at its point, and of the feasible set there."""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._derivatives.sampled import DENSE_LIMIT
from ..._linalg.curvature import Effort
from ..._linalg.forms import Explicit, absolute
from ..._linalg.vectors import EPS, TINY, Array, dot, largest, norm
from ..second_order import TRUSTED_FORCING
from .case import FAINT, LOCAL, Case


class Newton(NamedTuple):
    """An accurately solved Newton step `s`, its `length` relative to x, and what it would `gain`.

    The last two are infinite as far as they cannot be trusted.
    """

    s: Array | None = None
    length: float = math.inf
    gain: float = math.inf


class LocalModel(ABC):
    """A *limit* is a row or a bound, and masks of them have an entry for each.

    Attributes
    ----------
    is_active, is_strong
        The limits that the point lies on, and those among them that a force presses it against.
    newton
        The Newton step, once `newton_step` has been asked for it.
    flat
        A direction without curvature, if `negative_direction` has come across one.
    cut_short_at
        The directions that `negative_direction` had seen when the budget ended its search, if so.
    """

    is_active: Array
    is_strong: Array
    newton = Newton()
    flat: Array | None = None
    cut_short_at = 0

    def loosened(self) -> "LocalModel | None":
        """Return the model in which faint forces hold no limit, if there are any."""
        if (
            not self.is_strong.any()
            or not (is_faint := self.is_strong & self.are_forces_faint()).any()
        ):
            return None
        other = copy.copy(self)
        other.is_active, other.is_strong = self.is_active, self.is_strong & ~is_faint
        return other

    @abstractmethod
    def are_forces_faint(self) -> Array:
        """Mark the limits whose force the curvature may outweigh within `FAINT` of the reach."""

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
    def soft_part(self, direction: Array, is_held: Array, flat: float = 0.0) -> Array | None:
        """Return the least curved part of `direction` along the marked limits, if that is cheap.

        All curvatures below the share `flat` of the largest count as equal.
        """

    @abstractmethod
    def into_cone(self, direction: Array, *, must_leave: bool = False) -> tuple[Array, Array]:
        """Return the nearest direction that crosses no active limit, and the limits it stays on.

        If the variables that `direction` moves `must_leave` their bounds, the others pay for that.
        """

    @abstractmethod
    def moved(self, s: Array) -> Array | None:
        """Return a feasible point near ``x + s``, if one is found."""


class BoxModel(LocalModel):
    def __init__(self, case: Case) -> None:
        self._case = case
        self._second_order = case.second_order
        self._box = box = case.objective.box
        self._point = point = case.point
        self._scale = case.objective.scale(point.x)
        self.is_active = self.is_strong = np.zeros(point.x.size, bool)
        if box is not None:
            scale = case.objective.scale
            reach = scale.reach(point.x)
            room = np.minimum(point.x - box.lower, box.upper - point.x)
            # Where the Hessian is singular, x is known far less well than its last step suggests.
            self.is_active = room <= 100 * case.accuracy.xtol * scale.cautious_reach(point.x)
            # A force proves nothing unless it is far above the residual that counts as zero.
            doubt = (largest(point.residual * reach) / reach + case.accuracy.systematic) / LOCAL
            force = np.abs(point.g - point.residual)
            self.is_strong = box.is_fixed | (force > (case.options.gtol or doubt))

    def are_forces_faint(self) -> Array:
        point, hessian = self._point, self._second_order.factory(self._point).hessian
        if self._box is None or not (isinstance(hessian, Explicit) and hessian.n <= DENSE_LIMIT):
            return np.zeros(point.x.size, bool)
        changes = absolute(hessian.matrix) @ self._case.objective.scale.reach(point.x)
        return (np.abs(point.g) < FAINT * changes) & ~self._box.is_fixed

    def newton_step(self) -> Newton:
        point = self._point
        step, is_inside = self._second_order.step_within_scale(point, None, TRUSTED_FORCING)
        length = largest(step.s / self._case.objective.scale.size(point.x))
        # Along a flat direction the step may reach the ball, which is as large as x, for no gain.
        self.newton = Newton(
            step.s,
            length if step.is_solved and is_inside else math.inf,
            step.decrease if step.is_solved else math.inf,
        )
        return self.newton

    def gain_from(self, force: Array) -> float:
        return self._second_order.step_within_scale(self._point, force, 1e-2)[0].decrease

    def product(self, direction: Array) -> Array:
        return self._second_order.factory(self._point).hessian.dot(direction)

    def negative_direction(self, is_held: Array) -> Array | None:
        if is_held.all():
            return None
        factory, free = self._second_order.factory(self._point), np.flatnonzero(~is_held)
        hessian, (effort, wanted) = factory.hessian, self._effort()
        before = hessian.products
        found = factory.lowest_curvature(free if is_held.any() else None, effort)
        if not isinstance(hessian, Explicit) and effort.usual <= hessian.products - before < wanted:
            self.cut_short_at = hessian.products - before
        s, self.flat = found.mapped(lambda v: np.bincount(free, v, is_held.size))
        return -s if s is not None and dot(self._point.g, s) > 0 else s

    def soft_part(self, direction: Array, is_held: Array, flat: float = 0.0) -> Array | None:
        hessian, free = self._second_order.factory(self._point).hessian, ~is_held
        if not (isinstance(hessian, Explicit) and hessian.n <= DENSE_LIMIT and free.any()):
            return None
        # Where f is nowhere a parabola, as x³ is at zero, the scale is far too short for a sample.
        lengths = self._case.objective.scale.cautious_reach(self._point.x) if flat else self._scale
        scale, s = lengths[free], np.zeros(free.size)
        values, vectors = np.linalg.eigh(hessian.toarray()[free][:, free] * scale * scale[:, None])
        # This is two steps of inverse iteration, with a shift of at least one rounding error.
        values = np.abs(values) + max(flat, EPS) * largest(values) + TINY
        u = vectors @ (direction[free] / scale @ vectors * (values.min() / values) ** 2)
        s[free] = scale * u * (LOCAL / (largest(u) or 1.0))
        is_flat = values <= hessian.precision * values.max()
        if is_flat.any() and not is_flat.all() and norm(s) <= self._case.longest_step:
            # The Hessian's errors tilt the direction of a flat valley. So the move is corrected
            # by a Newton step from its end, down the valley's sides.
            objective = self._case.objective
            g = objective.gradient(objective.nearest(self._point.x + s))[free] * scale
            s[free] -= scale * (vectors @ np.nan_to_num(g @ vectors * ~is_flat / values))
        return s

    def into_cone(self, direction: Array, *, must_leave: bool = False) -> tuple[Array, Array]:
        if self._box is not None:
            direction = np.where(self._box.blocks(self._point.x, direction), 0.0, direction)
        return direction, self.is_active & (direction == 0)

    def moved(self, s: Array) -> Array | None:
        return self._case.objective.nearest(self._point.x + s)

    def _effort(self) -> tuple[Effort, int]:
        """Return the limits of a search by products, and the products that the user asked for."""
        case, full = self._case, self._case.options.check_curvature
        assert full is not None
        has_differences = case.objective.differences is not None
        is_start = case.point.x is case.start.x
        if case.point.optimality == 0 and (is_start or not has_differences):
            # An exact zero comes from symmetry rather than descent, so it often marks a saddle.
            return full._replace(usual=full.most), full.usual
        if not full.is_default:
            return full, full.usual
        # A search that is closing in on negative curvature may go on beyond the budget.
        most = full.usual if has_differences else full.most
        return Effort(min(case.products, full.usual), most), full.usual
