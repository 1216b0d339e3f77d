"""The outer iteration of the penalty methods: algorithms 10.1 and 10.3 of Boumal's notes."""

import math
from collections import deque

import numpy as np

from ..._linalg.vectors import Array, largest
from ..._problem.status import SUCCESS, UNBOUNDED
from ..control import Radius
from ..loop import MakeStepper, Run, Stepper
from ..regularized import RegularizedSteps
from ..verification import gradient_is_wrong
from .accuracy import FEASIBLE, REACH
from .curvature import Curvature
from .inner import InnerRuns
from .merit import AugmentedLagrangian, Lagrangian
from .program import Iterate, Program
from .record import Record
from .units import Units

# Empirical, in units that give f and each constraint a size of 1.
_FIRST_WEIGHT, _GROWTH, _EXPECTED_RATE = 10.0, 10.0, 0.25
_FIRST_TOLERANCE, _FIRST_STEPS = 0.1, 5
_CREEPING_STEPS = 50
_MAX_MULTIPLIER = 1e12


class Penalty:
    """Minimizes the merit function roughly, and then updates the weight and the multipliers.

    Attributes
    ----------
    setbacks
        The rounds in a row in which a larger weight did not halve the violation.
    """

    def __init__(
        self,
        program: Program,
        curvature: Curvature,
        steps: MakeStepper,
        record: Record,
        units: Units,
        has_multipliers: bool,
    ) -> None:
        self._program, self._curvature, self._record = program, curvature, record
        self._inner, self._steps = InnerRuns(program, curvature, record), steps
        self.units, self._has_multipliers = units, has_multipliers
        self.weight = record.weight = program.options.initial_weight or _FIRST_WEIGHT
        self._y, self._gaps = np.zeros(units.c.size), np.full(units.c.size, math.inf)
        self._tolerance, self._max_steps = _FIRST_TOLERANCE, _FIRST_STEPS
        self.setbacks = 0

    def merit(self, point: Iterate, y: Array | None = None) -> AugmentedLagrangian:
        weights = self.weight * (self.units.f / self.units.c) / self.units.c
        return AugmentedLagrangian(self._program, 1.0, self._y if y is None else y, weights, point)

    def adopt(self, y: Array) -> None:
        if self._has_multipliers:
            limit = _MAX_MULTIPLIER * self.units.f / self.units.c
            self._y = np.clip(y, -limit, limit)

    def advance(self, start: Iterate) -> Iterate:
        program, record = self._program, self._record
        if not self.units.hold_at(start):
            self.units = Units(program, start)
        units, last_step = self.units, record.nit + self._max_steps
        farthest = 10 * max(units.violation(start), 1.0)

        def has_strayed(point: Iterate) -> bool:
            return units.violation(point) > farthest and not program.is_feasible(point, 1e-3)

        def is_solved(point: Iterate) -> bool:
            return (
                largest(point.residual * program.step_scale(point.x)) <= self._tolerance * units.f
            )

        record.weight = self.weight
        point, status = self._inner.minimize(
            self.merit(start),
            self._steps,
            start,
            lambda point: has_strayed(point) or is_solved(point) or record.nit >= last_step,
        )
        if has_strayed(point) or status == UNBOUNDED:
            # Below some weight, the merit function may have no minimizer.
            self.weight *= _GROWTH
            self.setbacks += 1
            self._curvature.restart()
            return start
        if status is None and not is_solved(point):
            self._max_steps *= 2
        else:
            self._update(point)
        return point

    def restore(self, start: Iterate) -> tuple[Iterate, bool]:
        """Minimize the violation alone. Also tell whether that ended at a proven minimizer."""
        program = self._program
        self._y, self._gaps = np.zeros(self._y.size), np.full(self._y.size, math.inf)
        self.setbacks = 0
        merit = AugmentedLagrangian(program, 0.0, self._y, self.units.c**-2, start)
        values = deque([math.inf], maxlen=_CREEPING_STEPS)

        def is_over(point: Iterate) -> bool:
            values.append(merit.term(point.c))
            is_creeping = len(values) == _CREEPING_STEPS and values[-1] > 0.999 * values[0]
            return is_creeping or program.is_feasible(point, REACH)

        point, status = self._inner.minimize(merit, _second_order_steps, start, is_over)
        slope = Lagrangian(program, 0.0, point.y, point)
        is_least = status == SUCCESS and not gradient_is_wrong(slope, slope.origin())
        return program.with_multipliers(point, self._y), is_least

    def _update(self, point: Iterate) -> None:
        program = self._program
        gaps = program.constraints.gap(point.c, point.y)
        now, before = ((each / self.units.c).max(initial=0.0) for each in (gaps, self._gaps))
        is_slow = not self._has_multipliers or now > _EXPECTED_RATE * before
        if is_slow and not program.is_within(point, gaps, FEASIBLE):
            self.weight *= _GROWTH
        is_setback = now > before / 2 and not program.is_feasible(point, REACH)
        self.setbacks = self.setbacks + 1 if is_setback else 0
        self._gaps, self._tolerance = gaps, self._tolerance / 10
        self.adopt(point.y)


def _second_order_steps(run: Run) -> Stepper:
    """With any inner method, a saddle point of the violation must not pass for infeasibility."""
    return RegularizedSteps(run, Radius(run.options))
