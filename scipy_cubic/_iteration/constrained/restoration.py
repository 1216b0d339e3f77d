"""The restoration phase: minimizes the violation alone, from one point after another."""

import math
from collections.abc import Callable

import numpy as np

from ..._derivatives.merit import Lagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._problem.status import LIMIT, SUCCESS, Halt
from .. import probes
from ..state import Slope, State
from .accuracy import REACH, is_within_noise
from .inner import InnerRun


class Restoration:
    """`begin` starts a run on the violation at a point. `origins` are the points to try."""

    def __init__(
        self,
        program: Program,
        state: State,
        origins: list[Point],
        begin: Callable[[Point], InnerRun],
    ) -> None:
        self._program, self._state, self._origins, self._begin = program, state, origins, begin
        self._ends: list[tuple[Point, bool]] = []
        self._inner: InnerRun | None = None

    def advance(self) -> Point | Halt:
        """Return the next point, a handover at a feasible one, or what the least violation is."""
        program, state = self._program, self._state
        while self._inner or self._origins:
            if self._inner is None:
                self._inner = self._begin(self._origins.pop(0))

            end, status = self._inner.point, None
            if not program.is_feasible(end, REACH):
                if isinstance(outcome := self._inner.advance(), Point):
                    return outcome
                if (status := outcome.status) == LIMIT:
                    return Halt.MAXITER
            self._inner = None
            state.revise(program.with_multipliers(end, 0 * end.y))
            if is_within_noise(program, end, np.abs(program.constraints.excess(end.c)), REACH):
                return Halt.HANDOVER
            rows = Lagrangian(program, 0.0, end.y, end)
            is_least = (
                status == SUCCESS
                and probes.slope(rows, rows.origin(), math.inf) is not Slope.CONTRADICTS
            )
            self._ends.append((state.point, is_least))
        state.best, is_least = min(self._ends, key=lambda each: each[0].violation)
        state.detail = program.constraints.name_rows(
            np.abs(program.constraints.excess(state.best.c))
        )
        return Halt.LEAST_VIOLATION if is_least else Halt.STUCK_INFEASIBLE
