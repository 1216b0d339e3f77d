"""One round of a penalty method: a rough minimization of the merit function."""

from ..._derivatives.point import Point
from ..._problem.status import LIMIT, UNBOUNDED, Halt
from ..constrained.penalty import GROWTH, Penalty
from ..constrained.workspace import Workspace
from ..inner import InnerRun
from .base import HaltAt, Kind, Outcome
from .constrained import ConstrainedStage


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
