"""The restoration phase, which minimizes the violation alone."""

import math

from ..._derivatives.merit import Lagrangian
from ..._derivatives.point import Point
from ..._problem.status import LIMIT, SUCCESS, Halt
from .. import probes
from ..constrained.accuracy import REACH
from ..constrained.workspace import Workspace
from ..evidence import Slope
from ..inner import InnerRun
from .base import HaltAt, Kind, Outcome, Stage
from .constrained import ConstrainedStage


class Restoration(ConstrainedStage):
    """Follows the `inner` run. If an `earlier` restoration ended lower, it reports that end."""

    kind = Kind.RESTORATION

    def __init__(
        self, shared: Workspace, origin: Point, inner: InnerRun, earlier: Stage | None
    ) -> None:
        super().__init__(shared, origin)
        self._inner = inner
        self._lowest: HaltAt | None = earlier._lowest if isinstance(earlier, Restoration) else None
        self._is_stale = False

    def _advance(self, point: Point) -> Outcome:
        if self._is_stale:
            return Halt.FINISHED
        program, end, status = self._program, self._inner.point, None
        if not program.is_feasible(end, REACH):
            if isinstance(outcome := self._inner.advance(), Point):
                return outcome
            if (status := outcome.status) == LIMIT:
                return Halt.MAXITER
        point = program.with_multipliers(end, 0 * end.y)
        if program.is_within_noise(end, end.violations, REACH):
            return HaltAt(Halt.FEASIBLE, point)
        if self._lowest is None or point.violation < self._lowest.point.violation:
            rows = Lagrangian(program, 0.0, end.y, end)
            is_least = (
                status == SUCCESS
                and probes.slope_of(rows, rows.origin(), math.inf) is not Slope.CONTRADICTS
            )
            self._lowest = HaltAt(
                Halt.LEAST_VIOLATION if is_least else Halt.STUCK_INFEASIBLE, point
            )
        return self._lowest

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self._is_stale = True
