"""What the stages for general constraints have in common."""

from abc import abstractmethod

from ..._derivatives.point import Point
from ..._problem.status import Halt
from ..constrained.inside import moved_inside
from ..constrained.quadratic import QuadraticModel
from ..constrained.workspace import Workspace
from ..progress import Progress
from .base import Kind, Outcome, Stage


class ConstrainedStage(Stage):
    def __init__(self, shared: Workspace, origin: Point) -> None:
        self.origin = origin
        self.weight = shared.last_weight
        self.progress = Progress(0.5)
        self._shared = shared
        self._run = shared.run
        self._program = shared.program
        self._hessians = shared.hessians

    def advance(self, point: Point) -> Outcome:
        state = self._run.state
        if state.has_run_away and not state.was_feasible and self.kind is not Kind.RESTORATION:
            return Halt.RAN_AWAY
        return self._advance(point)

    @abstractmethod
    def _advance(self, point: Point) -> Outcome: ...

    def observe(self, old: Point, new: Point) -> Halt | None:
        run = self._run
        self._shared.arrive_at(new)
        run.second_order.observe(old, new)
        # Between the measurements of the errors, a longer idle spell still gets a look for a kink.
        is_in_doubt = self.progress.idle >= (2 if run.errors.is_due(run.state.nit) else 8)
        return Halt.MISMATCH if is_in_doubt and run.errors.suspects_step(old, new) else None

    def restart(self, *, is_recalibrated: bool) -> None:
        if is_recalibrated:
            self._shared.follow_calibration()

    def sharpen_hessian(self, point: Point) -> bool:
        shared, rows = self._shared, None
        if self._hessians.has_estimates and self._program.is_dense and self._is_near_a_solution():
            # There, only the directions that the active rows leave free need measuring.
            model = QuadraticModel(self._program, point, self._hessians.at(point), shared.kkt)
            rows = model.normals(model.is_strong(model.v))
        return shared.measure_hessians(point, rows) or shared.drop_wrong_hessians(point)

    def _is_near_a_solution(self) -> bool:
        return self._run.state.halt is not Halt.STALLED

    def polished(self, point: Point) -> Point:
        return moved_inside(self._program, self._run.state, point)
