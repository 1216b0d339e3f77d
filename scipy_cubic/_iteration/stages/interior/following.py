"""What interior steps and their restoration share: a `Path` to follow."""

from ...._derivatives.point import Point
from ...._problem.status import Halt
from ...progress import Progress
from ..constrained import ConstrainedStage
from .barrier import Barrier, Iterate
from .path import NEAR, Path

# Empirical counts of steps that do not halve the error: before the Hessian is doubted, and before
# the method gives up near a solution or anywhere.
_DOUBT, _NEAR_PATIENCE, _PATIENCE = 12, 15, 200


class PathSteps(ConstrainedStage):
    path: Path | None = None

    def observe(self, old: Point, new: Point) -> Halt | None:
        if self.path:
            self.weight = self.path.mu
        return super().observe(old, new)

    def restart(self, *, is_recalibrated: bool) -> None:
        """Go on with the derivatives as they now are."""
        super().restart(is_recalibrated=is_recalibrated)
        if path := self.path:
            iterate = path.here.iterate
            point = self._program.renewed(iterate.point) or iterate.point
            self.follow(path.barrier, iterate._replace(point=point), path.softness)

    def follow(self, barrier: Barrier, iterate: Iterate, softness: float = 0.0) -> Path:
        self.path = Path(self._shared, barrier, iterate, softness)
        self.progress = Progress(0.5)
        return self.path

    def _has_lost_patience(self) -> bool:
        """Tell whether to give up. Before that, idle steps get a better Hessian."""
        idle, point = self.progress.idle, self._run.state.point
        if idle == _DOUBT and not self._shared.measure_hessians(point):
            self._shared.drop_wrong_hessians(point)
        return idle >= (_NEAR_PATIENCE if self.progress.error < NEAR else _PATIENCE)
