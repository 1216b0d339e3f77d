"""Second-order steps within bounds (Lin and Moré, 1999).

A bound *holds* a variable that lies on it, if -g points out of the box there. A *face* of the box
is the set of points that keep some variables on their bounds and leave the others free.
"""

import math
from collections.abc import Callable

import numpy as np

from .._derivatives.point import Point
from .._linalg.vectors import Array, dot, norm
from .._problem.box import Box
from ..subproblem._models.base import Model, Step
from ..subproblem._models.factory import ModelFactory
from ..subproblem._models.planner import SMALL
from ..subproblem._regularizers import Regularizer

# Builds the model with a given gradient on the given free variables, or on all for None.
ModelOn = Callable[[Array, Array | None], Model]

_SUFFICIENT = 0.01
_MAX_HALVINGS = 12
# Empirical: the most faces to try in one step, with up to `SMALL` variables and with more.
_SMALL_FACES = 20
_LARGE_FACES = 3


class FaceModel(Model):
    """The model in the variables marked `is_free`, with steps that are zero in the others."""

    def __init__(self, g: Array, is_free: Array, model_on: ModelOn) -> None:
        self.is_free = is_free
        free = is_free.nonzero()[0]
        self._is_whole = free.size == is_free.size
        if self._is_whole:
            self._model: Model | None = model_on(g, None)
        else:
            self._model = model_on(g[free], free) if free.size else None

    def step(self, term: Regularizer, accuracy: float) -> Step:
        if self._model is None:
            return Step.zero(self.is_free.size)
        step = self._model.step(term, accuracy)
        if self._is_whole:
            return step
        s = np.zeros(self.is_free.size)
        s[self.is_free] = step.s
        return step.with_vector(s)


class ProjectedModel(Model):
    """Steps on the face of the variables that no bound holds, and on smaller faces if that fails.

    A projected search leads from face to face, so any number of bounds can change in one step.
    """

    def __init__(self, factory: ModelFactory, point: Point, box: Box, model_on: ModelOn) -> None:
        self._factory = factory
        self._g = point.g
        self._model_on = model_on
        self._lower = box.lower - point.x
        self._upper = box.upper - point.x
        # The residual is the projected gradient, so it differs from g where a bound holds. For
        # Boolean arrays, ``a > b`` means a and not b.
        self.face = FaceModel(point.g, (point.residual == point.g) > box.is_fixed, model_on)

    def step(self, term: Regularizer, accuracy: float) -> Step:
        step = self.face.step(term, accuracy)
        if self._contains(step.s):
            return step
        origin = _BoxStep(np.zeros(self._g.size), np.zeros(self._g.size), 0.0)
        # Starting no higher than the Cauchy point is what guarantees convergence.
        place = min(self._search(origin, step.s), self._cauchy(origin, step), key=_BoxStep.height)
        for _ in range(_SMALL_FACES if self._g.size <= SMALL else _LARGE_FACES):
            is_free = (self._lower < place.s) & (place.s < self._upper)
            if not is_free.any():
                break
            held = np.where(is_free, 0.0, place.s)
            g = self._g + self._factory.hessian.dot(held) if held.any() else self._g
            step = FaceModel(g, is_free, self._model_on).step(term, accuracy)
            target = held + step.s
            previous = place
            place = self._search(place, target - place.s)
            if place is previous or self._contains(target):
                break
        s = place.s
        length = self._factory.metric.norm(s)
        return Step(s, length, step.multiplier, dot(self._g, s), dot(s, place.product))

    def _contains(self, s: Array) -> bool:
        return np.count_nonzero((self._lower <= s) & (s <= self._upper)) == s.size

    def _cauchy(self, origin: "_BoxStep", step: Step) -> "_BoxStep":
        """Search along the projected gradient, no further than `step` is long."""
        units = self._factory.units
        direction = np.where(self.face.is_free, -self._g * units, 0.0)
        if not (size := norm(direction)):
            return origin
        direction *= units / size
        curvature = dot(direction, self._factory.hessian.dot(direction))
        length = min(norm(step.s / units), size / curvature if curvature > 0 else math.inf)
        return self._search(origin, length * direction)

    def _search(self, start: "_BoxStep", direction: Array) -> "_BoxStep":
        """Backtrack along the projection of `direction`, down to the first bound that it meets."""
        room = np.where(direction > 0, self._upper, self._lower) - start.s
        reaches = np.where(direction != 0, room / direction, math.inf)
        first = min(float(reaches.min(where=reaches > 0, initial=math.inf)), 1.0)
        gradient = self._g + start.product
        for halvings in range(_MAX_HALVINGS + 1):
            length = max(0.5**halvings, first) if halvings < _MAX_HALVINGS else first
            s = np.where(
                reaches <= length,
                np.where(direction > 0, self._upper, self._lower),
                start.s + length * direction,
            )
            product = self._factory.hessian.dot(s)
            slope = dot(gradient, s - start.s)
            change = slope + dot(product - start.product, s - start.s) / 2
            if change < _SUFFICIENT * min(slope, 0.0):
                return _BoxStep(s, product, start.value + change)
            if length == first:
                break
        return start


class _BoxStep:
    """A feasible step with its product by the Hessian and the quadratic model's value."""

    def __init__(self, s: Array, product: Array, value: float) -> None:
        self.s = s
        self.product = product
        self.value = value

    def height(self) -> float:
        return self.value
