"""The weight, multipliers and rounds of the penalty methods: Boumal's algorithms 10.1 and 10.3."""

import math

import numpy as np

from ..._derivatives.merit import AugmentedLagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.vectors import EPS, Array, largest
from ..._problem.status import LIMIT, UNBOUNDED, Halt
from ..judge.case import FEASIBLE
from ..stage import HaltAt, Kind, Outcome
from .inner import InnerRun
from .stage import ConstrainedStage
from .workspace import FIRST_WEIGHT, Scaling, Workspace

# Empirical: the factor for the weight, unless a round cuts the violation to this share.
GROWTH, _EXPECTED_RATE = 10.0, 0.25
_FIRST_TOLERANCE, _FIRST_STEPS = 0.1, 5
_MAX_MULTIPLIER = 1e12
# Empirical: the weight times the violation is a scaled multiplier, which is seldom this large.
_IN_VAIN = 1e3


class Penalty:
    """Says when a round has minimized the merit function well enough, and then updates that.

    Attributes
    ----------
    max_steps
        The steps after which a round is interrupted for an attempt to finish.
    """

    def __init__(self, program: Program, scaling: Scaling, has_multipliers: bool) -> None:
        self._program = program
        self._scaling = scaling
        self.has_multipliers = has_multipliers
        self.reset(np.zeros(scaling.c.size))

    @property
    def is_slow(self) -> bool:
        return self.max_steps >= 8 * _FIRST_STEPS or self._tolerance < 1e-6

    @property
    def is_spent(self) -> bool:
        """Whether the weight or the tolerance has gone beyond what the arithmetic can follow."""
        return min(self._tolerance, FIRST_WEIGHT / self.weight) < EPS**1.25

    def is_in_vain(self, point: Point) -> bool:
        """Tell whether a weight that would long have met feasible rows leaves them violated."""
        violation = largest(point.violations / self._scaling.c)
        return self.weight * violation > _IN_VAIN

    def reset(self, y: Array) -> None:
        self.weight = self._program.problem.options.initial_weight or FIRST_WEIGHT
        self._tolerance, self.max_steps = _FIRST_TOLERANCE, _FIRST_STEPS
        self._y, self._gaps = y * self.has_multipliers, np.full(y.size, math.inf)

    def merit(self, point: Point) -> AugmentedLagrangian:
        weights = self.weight * (self._scaling.f / self._scaling.c) / self._scaling.c
        return AugmentedLagrangian(self._program, 1.0, self._y, weights, point)

    def is_solved(self, point: Point) -> bool:
        return (
            largest(point.residual * self._program.scale.reach(point.x))
            <= self._tolerance * self._scaling.f
        )

    def update(self, point: Point) -> None:
        program, gaps = self._program, point.gaps
        now, before = ((each / self._scaling.c).max(initial=0.0) for each in (gaps, self._gaps))
        is_slow = not self.has_multipliers or now > _EXPECTED_RATE * before
        if is_slow and not program.is_within(point, gaps, FEASIBLE):
            self.weight *= GROWTH
        self._gaps, self._tolerance = gaps, self._tolerance / 10
        limit = _MAX_MULTIPLIER * self._scaling.f / self._scaling.c
        self._y = np.clip(point.y, -limit, limit) * self.has_multipliers


class PenaltyRound(ConstrainedStage):
    """Follows the `inner` run, and then updates the penalty's weight and multipliers.

    Attributes
    ----------
    has_diverged
        The merit function had no minimizer, so the round's points are of no use.
    """

    kind = Kind.PENALTY

    def __init__(self, shared: Workspace, origin: Point, penalty: Penalty, inner: InnerRun) -> None:
        super().__init__(shared, origin)
        self.weight = shared.last_weight = penalty.weight
        has_multipliers = penalty.has_multipliers
        self.label = "augmented_lagrangian" if has_multipliers else "quadratic_penalty"
        self.has_diverged = False
        self._penalty = penalty
        self._inner = inner
        self._steps = 0
        self._is_stale = False

    def _advance(self, point: Point) -> Outcome:
        if self._is_stale:
            return Halt.FINISHED
        penalty, point, status = self._penalty, self._inner.point, None
        is_solved = self._steps and penalty.is_solved(point)
        if not (is_solved or self._steps >= penalty.max_steps):
            if isinstance(outcome := self._inner.advance(), Point):
                self._steps += 1
                return outcome
            if (status := outcome.status) == LIMIT:
                return Halt.MAXITER
        if status == UNBOUNDED:
            # Below some weight, the merit function may have no minimizer.
            penalty.weight *= GROWTH
            self._hessians.restart()
            self.has_diverged = True
        elif status is None and not is_solved:
            penalty.max_steps *= 2
        else:
            penalty.update(point)
        return HaltAt(Halt.FINISHED, point)

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self._is_stale = True
