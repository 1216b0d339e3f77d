"""Models for variables in very unequal units, which are solved after dividing by those."""

from functools import cached_property

from scipy import sparse

from ..._linalg import curvature
from ..._linalg.forms import Explicit, Hessian, explicit
from ..._linalg.metric import EUCLIDEAN, Metric
from ..._linalg.vectors import Array, norm
from .._regularizers import Regularizer
from .base import Model, Step
from .factory import ModelFactory
from .planner import Planner


class RescaledFactory(ModelFactory):
    """Gives models in the norm ``‖s / units‖``.

    It builds them in the variables ``x / units``, where that norm is Euclidean, because the
    Euclidean models are the fastest.
    """

    units: Array

    def __init__(self, planner: Planner, hessian: Hessian, units: Array) -> None:
        super().__init__(planner, hessian, _Units(units), None)
        self.units = units

    @cached_property
    def _inner(self) -> ModelFactory:
        return ModelFactory(self.planner, self.hessian.scaled(self.units), EUCLIDEAN, None)

    def model(self, g: Array, free: Array | None = None) -> Model:
        units = self.units if free is None else self.units[free]
        return _Rescaled(self._inner.model(g * units, free), units)

    def has_cheap_entries(self, products: int) -> bool:
        return self._inner.has_cheap_entries(products)

    def lowest_curvature(self, free: Array | None, effort: curvature.Effort) -> curvature.Lowest:
        units = self.units if free is None else self.units[free]
        return self._inner.lowest_curvature(free, effort).mapped(lambda v: v * units)


class _Units(Metric):
    def __init__(self, units: Array) -> None:
        self._units = units

    @cached_property
    def stored(self) -> Explicit:  # type: ignore[override]
        return explicit(sparse.diags_array(self._units**-2.0))

    def dot(self, v: Array) -> Array:
        return v / self._units / self._units

    def solve(self, v: Array) -> Array:
        return v * self._units * self._units

    def norm(self, v: Array) -> float:
        return norm(v / self._units)

    def dual_norm(self, v: Array) -> float:
        return norm(v * self._units)

    def restrict(self, free: Array) -> Metric:
        return _Units(self._units[free])


class _Rescaled(Model):
    def __init__(self, model: Model, units: Array) -> None:
        self._model = model
        self._units = units

    def step(self, term: Regularizer, accuracy: float) -> Step:
        step = self._model.step(term, accuracy)
        return step.with_vector(step.s * self._units)
