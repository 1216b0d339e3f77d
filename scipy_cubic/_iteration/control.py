"""Rules that adapt the term of a regularized model to how well the model predicted.

The constants are empirical, from the unconstrained problems of CUTEst.
"""

import math
from abc import ABC, abstractmethod

from .._linalg.metric import Metric
from .._problem.objective import Point
from .._problem.options import Options
from ..subproblem._models.base import Step
from ..subproblem._regularizers import Cubic, Power, Regularizer, TrustRegion, power

P = dict(
    ext=1.05,
    good=0.75,
    poor=0.25,
    down=10.0,
    up=2.0,
    cap=1e9,
    lo=0.1,
    hi=0.5,
    grow=4.0,
    floor=1e-3,
    first=1.0,
)


def _bounded(value: float) -> float:
    """Keep a weight or a radius where its powers neither overflow nor vanish."""
    return min(max(value, 1e-280), 1e280) if value == value else 1.0


class Control(ABC):
    """Holds the `term` for the next trial, which is None until the first point is known.

    Attributes
    ----------
    weight
        The parameter of the term after the last accepted step.
    may_extend
        Whether a step may be lengthened beyond the model's minimizer.
    is_global
        Whether every step must be a global minimizer of the model.
    """

    term: Regularizer | None = None
    weight = math.nan
    may_extend = True
    is_global = False

    def __init__(self, options: Options) -> None:
        self._eta, self._max_radius = options.eta, options.max_trust_radius
        self._first_radius = options.initial_trust_radius

    def restart(self) -> None:
        self.term = None

    def first_term(self, point: Point, metric: Metric) -> Regularizer:
        """Ask for a step about as long as x, which is the only length known at the start."""
        self._ask_for(self._first_radius or P["first"] * max(1.0, metric.norm(point.x)))
        self._first_radius = None
        assert self.term is not None
        return self.term

    def is_enough(self, step: Step, decrease: float) -> bool:
        return decrease > self._eta * step.decrease

    @abstractmethod
    def accept(self, step: Step, decrease: float, stretch: float) -> None:
        """Adapt to a step that lowered f by `decrease`, and was then lengthened by `stretch`."""

    def reject(self, step: Step, decrease: float) -> None:
        """Ask for the length at which a parabola through the two values is lowest."""
        excess = -decrease - step.slope
        fraction = -step.slope / (2 * excess) if 0 < excess < math.inf else 0.25
        assert self.term is not None
        length = step.norm if step.norm < math.inf else min(self.term.radius, 1.0)
        self._ask_for(min(max(fraction, P["lo"]), P["hi"]) * min(length, self.term.radius))

    def _ask_for(self, length: float) -> None:
        self.term = TrustRegion(min(_bounded(length), self._max_radius))


class Radius(Control):
    """The trust region."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._first_radius = options.initial_weight or self._first_radius

    def accept(self, step: Step, decrease: float, stretch: float) -> None:
        assert self.term is not None
        if decrease > P["good"] * step.decrease:
            self._ask_for(max(P["grow"] * stretch * step.norm, self.term.radius * P.get("keep", 0)))
        elif decrease < P["poor"] * step.decrease:
            self._ask_for(step.norm / 2)
        self.weight = self.term.radius


class Weight(Control):
    """Adaptive regularization of order `p`.

    To get a step of a chosen length, it solves the trust-region problem. That step also minimizes
    the regularized model, for the weight that its multiplier shows.
    """

    def __init__(self, options: Options, p: float) -> None:
        super().__init__(options)
        self._p = p
        if options.initial_weight is not None:
            self._set(options.initial_weight)

    def accept(self, step: Step, decrease: float, stretch: float) -> None:
        weight = self._weight_of(step)
        if decrease > P["good"] * step.decrease:
            weight /= P["down"] * stretch ** P.get("se", 0)
        elif decrease < P["poor"] * step.decrease:
            weight *= P["up"]
        self._set(weight, P["cap"] * stretch * step.norm)

    def _weight_of(self, step: Step) -> float:
        if isinstance(self.term, Power):
            return self.term.sigma
        # A Newton step has no multiplier, so take one that would have changed it little.
        length = _bounded(step.norm)
        multiplier = max(step.multiplier, P["floor"] * step.curvature / length / length)
        return multiplier / _bounded(power(length, self._p - 2))

    def _set(self, weight: float, cap=math.inf) -> None:
        self.weight = _bounded(weight)
        self.term = Power(self.weight, self._p, min(self._max_radius, _bounded(cap)))


class Lipschitz(Weight):
    """Nesterov and Polyak's rule: M doubles until the cubic model bounds f at the step.

    After a step, M is halved, or returns to the user's `constant`.
    """

    may_extend = False
    is_global = True

    def __init__(self, options: Options, constant: float | None) -> None:
        super().__init__(options, 3.0)
        self._constant = constant
        if constant:
            self.restart()

    def restart(self) -> None:
        self.term = Cubic(self._constant / 2) if self._constant else None

    def is_enough(self, step: Step, decrease: float) -> bool:
        bound = step.decrease - self._weight_of(step) * power(step.norm, 3) / 3
        # With no margin, rounding would decide for a quadratic f or an exact constant.
        return decrease > max(0.99 * bound, 0.0)

    def accept(self, step: Step, decrease: float, stretch: float) -> None:
        self._set(self._constant / 2 if self._constant else self._weight_of(step) / 2)

    def reject(self, step: Step, decrease: float) -> None:
        self._set(2 * self._weight_of(step))
