"""Rules that adapt the term of a regularized model to how well the model predicted.

The constants are empirical, from the unconstrained problems of CUTEst.
"""

import math
from abc import ABC, abstractmethod

from ..._problem.options import Options
from ...subproblem._models.base import Step
from ...subproblem._regularizers import Power, Regularizer, TrustRegion, power

# The shares of the predicted decrease above which a step is good, and below which it is poor.
_GOOD = 0.5
_POOR = 0.25
# The factor by which a step may outgrow the last: the more exact the model was, the larger.
_LEAST_GROWTH = 3.0
_MOST_GROWTH = 30.0
# Until a step has been rejected, f may well be a quadratic, so the growth may be this large.
_UNCHECKED_GROWTH = 1000.0
# After a good step, the weight is divided by at least this.
_WEIGHT_CUT = 10.0
# After a step whose ratio is within 0.5 of 1, the radius keeps at least this share of its size.
_KEPT = 0.5
# The relative error of the model, ``|1 - ratio|``, that the next step aims for. It grows about as
# the square of the step's length, and faster on steps that are much too long.
_TOLERABLE = 0.3


def _bounded(value: float) -> float:
    """Keep a weight or a radius where its powers neither overflow nor vanish."""
    return value if 1e-280 < value < 1e280 else 1e280 if value > 1 else 1e-280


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
    # The length of the last step that was rejected at the current point.
    _rejected = 0.0
    _most_growth = _UNCHECKED_GROWTH

    def __init__(self, options: Options) -> None:
        self._eta = options.eta
        self._max_radius = options.max_trust_radius
        self._first_radius = options.initial_trust_radius

    def restart(self) -> None:
        self.term = None
        self._rejected = 0.0

    def first_term(self, length: float) -> Regularizer:
        """Ask for a step of this `length`, unless the user has asked for another."""
        self._ask_for(self._first_radius or length)
        self._first_radius = None
        assert self.term is not None
        return self.term

    def is_enough(self, step: Step, ratio: float, noise: float) -> bool:
        """Tell whether to accept a step that gained `ratio` times the prediction, ± `noise`."""
        return ratio > self._eta

    @abstractmethod
    def accept(self, step: Step, ratio: float, stretch: float) -> None:
        """Adapt to an accepted step that gained `ratio` times the prediction.

        The step was then lengthened by the factor `stretch`, which is 1 if it was not.
        """

    def reject(self, step: Step, ratio: float, *, is_estimate: bool) -> None:
        """Ask for the length at which the model's error would be tolerable."""
        assert self.term is not None
        error = 1 - ratio
        self._most_growth = _MOST_GROWTH
        fraction = (_TOLERABLE / error) ** 0.4 if 0 < error < math.inf else 0.25
        length = step.norm if step.norm < math.inf else 1.0
        self._rejected = length if is_estimate else min(length, self.term.radius)
        self._ask_for(min(max(fraction, 0.03), 0.5) * self._rejected)

    def _next_radius(self, step: Step, ratio: float, stretch: float) -> float:
        """Return how long the step after an accepted one may be."""
        assert self.term is not None
        error = abs(ratio - 1)
        most = self._most_growth
        growth = math.sqrt(_TOLERABLE / error) if error > _TOLERABLE / (most * most) else most
        length = stretch * step.norm
        radius = length * (growth if growth > _LEAST_GROWTH else _LEAST_GROWTH)
        # A short step that went well is no reason to distrust longer ones at once.
        if error < 0.5 and radius < _KEPT * self.term.radius < math.inf:
            radius = _KEPT * self.term.radius
        if self._rejected:
            radius = min(radius, max(0.7 * self._rejected, length))
            self._rejected = 0.0
        return radius

    def _ask_for(self, length: float) -> None:
        self.term = TrustRegion(min(_bounded(length), self._max_radius))


class Radius(Control):
    """The trust region."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._first_radius = options.initial_weight or self._first_radius

    def accept(self, step: Step, ratio: float, stretch: float) -> None:
        assert self.term is not None
        radius = self._next_radius(step, ratio, stretch)
        if ratio > _GOOD:
            self._ask_for(radius)
        elif ratio < _POOR:
            self._ask_for(step.norm / 2)
        self.weight = self.term.radius


class Weight(Control):
    """Adaptive regularization of order `p`.

    To get a step of a chosen length, it solves the trust-region problem. That step also minimizes
    the regularized model, for the weight that its multiplier shows. The term includes a ball that
    limits the steps' growth, so the weight can fall fast without causing rejections.
    """

    def __init__(self, options: Options, p: float) -> None:
        super().__init__(options)
        # One term is changed in place, which spares small problems its checks at every step.
        self._power = Power(1.0, p)
        self._first_weight = options.initial_weight

    def first_term(self, length: float) -> Regularizer:
        if self._first_weight is None:
            return super().first_term(length)
        # A run that is resumed may bring a weight near zero, because the ball was limiting its
        # steps. So the first step needs a ball too.
        widest = _UNCHECKED_GROWTH * length
        self._set(self._first_weight, self._first_radius or widest)
        self._first_weight = self._first_radius = None
        return self._power

    def accept(self, step: Step, ratio: float, stretch: float) -> None:
        weight = self._weight_of(step)
        if ratio > _GOOD:
            # With the weight `fitted`, ``weight * ‖s‖ᵖ`` equals the error that the quadratic model
            # made on this step. A larger one would only shorten the next (Gould, Porcelli and
            # Toint, 2012).
            fitted = abs(1 - ratio) * step.decrease / (power(step.norm, self._power.p) or 1.0)
            weight = fitted if fitted < weight / _WEIGHT_CUT else weight / _WEIGHT_CUT
        elif ratio < _POOR:
            weight *= 2
        self._set(weight, self._next_radius(step, ratio, stretch))

    def _weight_of(self, step: Step) -> float:
        """Return the weight for which `step` minimizes the regularized model: λ / ‖s‖ᵖ⁻²."""
        if self.term is self._power:
            return self._power.sigma
        # A Newton step has no multiplier, so take one that would have changed it little.
        length = _bounded(step.norm)
        multiplier = max(step.multiplier, 1e-3 * step.curvature / length / length)
        return multiplier / _bounded(power(length, self._power.p - 2))

    def _set(self, weight: float, radius: float = math.inf) -> None:
        self.term = term = self._power
        self.weight = term.sigma = _bounded(weight)
        term.radius = _bounded(radius) if radius < self._max_radius else self._max_radius


class Lipschitz(Weight):
    """Nesterov and Polyak's rule: M at least doubles until the cubic model bounds f at the step.

    After a step, M is halved, or returns to the user's `constant`.
    """

    may_extend = False
    is_global = True

    def __init__(self, options: Options, constant: float | None) -> None:
        super().__init__(options, 3.0)
        self._constant = constant
        self._first_weight = None
        if weight := constant / 2 if constant else options.initial_weight:
            self._set(weight)

    def restart(self) -> None:
        super().restart()
        if self._constant:
            self._set(self._constant / 2)

    def is_enough(self, step: Step, ratio: float, noise: float) -> bool:
        bound = step.decrease - self._weight_of(step) * power(step.norm, 3) / 3
        # With no margin, rounding would decide for a quadratic f or an exact constant.
        return ratio > 0 and not ratio * step.decrease + noise <= 0.99 * bound

    def accept(self, step: Step, ratio: float, stretch: float) -> None:
        self._set(self._constant / 2 if self._constant else self._weight_of(step) / 2)

    def reject(self, step: Step, ratio: float, *, is_estimate: bool) -> None:
        # A weight whose term is far below the model's miss would only repeat this trial.
        miss = min(1 - ratio, 1.0) * step.decrease if ratio < 1 else 0.0
        self._set(2 * max(self._weight_of(step), miss / 4 / _bounded(power(step.norm, 3))))
