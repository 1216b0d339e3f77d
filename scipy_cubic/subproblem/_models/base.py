"""What the optimizers ask of a quadratic model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._linalg.forms import Hessian
from ..._linalg.metric import Metric
from ..._linalg.vectors import Array, dot
from .._regularizers import Regularizer

# Takes the arguments of `Model.step`, and returns None once it has run out of budget.


class Step:
    """A step `s` with its norm in the metric, its multiplier, ``gᵀs`` and ``sᵀHs``.

    Attributes
    ----------
    decrease
        The decrease of the quadratic model, without the term.
    is_solved
        False if an iterative model gave up before it reached the accuracy asked for.
    """

    __slots__ = ("curvature", "decrease", "is_solved", "multiplier", "norm", "s", "slope")

    def __init__(
        self,
        s: Array,
        norm: float,
        multiplier: float,
        slope: float,
        curvature: float,
        is_solved: bool = True,
    ) -> None:
        self.s = s
        self.norm = norm
        self.multiplier = multiplier
        self.slope = slope
        self.curvature = curvature
        self.is_solved = is_solved
        self.decrease = -slope - curvature / 2

    @staticmethod
    def zero(n: int) -> "Step":
        return Step(np.zeros(n), 0.0, 0.0, 0.0, 0.0)

    def with_vector(self, s: Array) -> "Step":
        """Return a step with the vector `s`, and with this one's norm, multiplier and decrease."""
        return Step(s, self.norm, self.multiplier, self.slope, self.curvature, self.is_solved)

    def scaled(self, factor: float) -> "Step":
        return Step(
            factor * self.s,
            abs(factor) * self.norm,
            self.multiplier,
            factor * self.slope,
            factor * factor * self.curvature,
        )


def measured(s: Array, multiplier: float, hessian: Hessian, g: Array, metric: Metric) -> Step:
    """Return the `Step` for any vector, at the cost of one product."""
    return Step(s, metric.norm(s), multiplier, dot(g, s), dot(s, hessian.dot(s)))


class Model(ABC):
    """The model ``gᵀs + sᵀHs / 2`` at one point."""

    @abstractmethod
    def step(self, term: Regularizer, accuracy: float) -> Step:
        """Nearly minimize the model plus `term`.

        `accuracy` is the relative residual to which an iterative model solves
        ``(H + λB) s = -g``. The norm may exceed the term's radius by the fraction `SLACK`.
        """


# The relative error that a step's norm may have. Its length matters far less than its direction, so
# λ is found only roughly.
SLACK = 0.1
# The part of the gradient's rounding error that lies in the null space of H stays in the residual
# however long a solve runs. So from this many products on, a solve stops once its residual is no
# larger than that rounding error.
PATIENCE = 30
# For an indefinite H, λ is kept at or above ``(1 + CLEARANCE) * pole``. Nearer to the pole the step
# is almost a multiple of the lowest eigenvector, which in a large problem tends to move only a few
# variables. The value is empirical.
CLEARANCE = 0.5


Attempt = Callable[[Regularizer, float], Step | None]


class Handover(Model):
    """Takes the steps of `attempt` until it gives up, and then those of the `successor`."""

    def __init__(self, attempt: Attempt, successor: Callable[[], Model]) -> None:
        self._attempt = attempt
        self._make_successor = successor
        self._successor: Model | None = None

    def step(self, term: Regularizer, accuracy: float) -> Step:
        if self._successor is None:
            if step := self._attempt(term, accuracy):
                return step
            del self._attempt  # Its basis may be most of the memory in use.
            self._successor = self._make_successor()
        return self._successor.step(term, accuracy)
