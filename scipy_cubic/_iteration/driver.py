"""The one loop, which every method runs, with or without constraints.

A stage moves until it halts. `review` then finds out what the point is, the plan names the stage
to go on with, and if there is none, `verdict` says how the run has ended.
"""

from typing import Protocol

from .._derivatives.point import Point
from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Breakdown
from .._problem.status import HANDOVERS, PAUSES, Halt
from .log import logger
from .review import Conclusion, review
from .run import Run
from .stage import HaltAt, Stage
from .state import Evidence
from .verdict import Stop, verdict


class StagePlan(Protocol):
    def first(self) -> Stage: ...

    def follow(self, stage: Stage, reason: Halt | Conclusion) -> Stage | None:
        """Return the stage that takes over, if there is one."""


class Driver:
    """Moves a `run` by the stages of a `plan`. `stage` is the present one."""

    def __init__(self, run: Run, plan: StagePlan) -> None:
        self.run = run
        self._plan = plan
        self.stage = plan.first()

    def advance(self) -> Point | Stop:
        """Go on until the next step has been accepted, or the run has ended."""
        state = self.run.state
        while True:
            try:
                if state.halt is None and (point := self._step()):
                    return point
                if (outcome := self._resolve_halt()) is not None:
                    return outcome
            except NotFiniteError as error:
                if not self.run.second_order.recover(error):
                    state.halt, state.detail = Halt.NOT_FINITE, error.name
            except Breakdown as error:
                state.halt, state.detail = Halt.BREAKDOWN, str(error)

    def polish(self) -> bool:
        """Take the last, tiny step that the stage may have for a success. Tell if there was one."""
        state = self.run.state
        if state.nit >= state.maxiter or (point := self.stage.polished(state.point)) is state.point:
            return False
        self.run.move_to(point)
        return True

    def _step(self) -> Point | None:
        """Take the stage's next step, or else set the reason for the halt."""
        state = self.run.state
        if state.has_run_away and state.is_unbounded:
            state.halt = Halt.RAN_AWAY
        elif state.has_small_gradient:
            state.halt = Halt.SMALL_GRADIENT
        elif isinstance(outcome := self.stage.advance(state.point), Point):
            return self._move_to(outcome)
        elif isinstance(outcome, HaltAt):
            state.halt = outcome.halt
            state.revise(outcome.point)
        else:
            state.halt = outcome
        return None

    def _resolve_halt(self) -> Point | Stop | None:
        """Step to a lower point, or end the run, or return None for the steps to go on."""
        state, halt = self.run.state, self.run.state.halt
        assert halt is not None
        logger.debug("step %d, f = %.10g: %s", state.nit, state.point.f, halt)
        if halt in HANDOVERS and not state.is_unbounded and self._switch(halt):
            return None
        finding = review(self.run, self.stage)
        logger.debug("    so: %s", finding)
        if isinstance(finding, Point):
            if state.nit < state.maxiter:
                self.run.second_order.last_step = None
                point = self._move_to(finding)
                self._switch(Halt.ESCAPED)
                return point
            state.halt = Halt.MAXITER
        elif finding is Conclusion.RESUME:
            state.halt = None
        elif not self._switch(finding):
            if (
                state.halt not in PAUSES
                or finding is not Conclusion.KINK
                or state.evidence.stationary
            ):
                return verdict(state)
            state.halt = None  # Slow steps are better than none.
        return None

    def _move_to(self, point: Point) -> Point:
        run, stage = self.run, self.stage
        run.state.halt = stage.observe(run.state.point, point)
        run.move_to(point)
        run.weight = stage.weight
        if stage.label and stage.label not in run.kinds:
            run.kinds.append(stage.label)
        return point

    def _switch(self, reason: Halt | Conclusion) -> bool:
        """Go on with the stage that the plan has for `reason`. Return whether there is one."""
        if (successor := self._plan.follow(self.stage, reason)) is None:
            return False
        logger.debug("after %s (%s): %s", self.stage.kind.value, reason, successor.kind.value)
        state, self.stage = self.run.state, successor
        state.has_run_away &= successor.origin is state.point
        state.revise(successor.origin)
        state.halt, state.evidence = None, Evidence()
        return True
