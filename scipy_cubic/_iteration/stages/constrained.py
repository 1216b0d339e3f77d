"""What the stages for general constraints have in common."""

from abc import abstractmethod

from ..._derivatives.point import Point
from ..._derivatives.program import is_finite
from ..._linalg.vectors import Array, norm
from ..._problem.status import Halt
from ..constrained.inside import moved_inside
from ..constrained.local import KktModel
from ..constrained.workspace import Workspace
from ..evidence import Saddle
from ..local import LocalModel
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

    def local_model(self, point: Point) -> LocalModel:
        return KktModel(self._shared, point)

    def escape(self, point: Point, direction: Array) -> Point | Saddle:
        """Return a point beside a saddle point or a maximum that is lower in the merit function."""
        program, merit = self._program, self._shared.penalty.merit(point, point.y)
        level = merit.point(point).f
        s = direction * min(self._run.state.longest_step / norm(direction), 1.0)
        for shrinkings in range(12):
            trial = program.step_from(point, s / 3**shrinkings)
            if merit.point(trial).f < level - merit.noise(level) and program.differentiate(trial):
                return program.with_multipliers(trial, point.y)
        return Saddle.NONE if is_finite(trial) and program.differentiate(trial) else Saddle.BLOCKED

    def polished(self, point: Point) -> Point:
        return moved_inside(self._program, self._run.state, point)
