"""Steps that minimize a regularized model: cubic Newton, its relatives and trust regions."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.vectors import largest
from ..._problem.status import Halt
from ...subproblem._models.base import Model, Step
from ...subproblem._models.planner import SMALL
from ..judge.challenge import Challenge
from ..judge.model import BoxModel
from ..run import Run
from .control import Control
from .descending import Descending

_MAX_REJECTIONS = 200
# Empirical: a step is doubled if f falls by this multiple of the prediction. On x⁴ it is 1.2.
_BEATS_MODEL = 1.18
# An estimate errs in the curvature, and on a parabola doubling pays only from 4 / 3.
# It takes more to be worth a value, unless each gradient costs n of them.
_BEATS_ESTIMATE, _BEATS_ESTIMATE_FROM_VALUES = 1.9, 1.4
_MAX_DOUBLINGS = 30
# Empirical: a step that gains less than this share of the prediction is corrected, this often, and
# by at most this share of its length.
_POOR, _MAX_CORRECTIONS, _MOST_TURN = 0.75, 3, 0.75
# Empirical: a variable rests if it moves by less than this share of the largest move.
_RESTING = 1e-3


class RegularizedSteps(Descending):
    """Tries the model's minimizer, and lets `control` adapt the term until one is accepted."""

    # Empirical: after this many rejections in a row, an estimated Hessian is to blame.
    usual_rejections = 3

    def __init__(self, run: Run, control: Control) -> None:
        super().__init__(run)
        self.control = control
        self._beats_estimate = (
            _BEATS_ESTIMATE if self.objective.has_jac else _BEATS_ESTIMATE_FROM_VALUES
        )
        self._has_moved = False
        # The values of f after the last three of 8, 16, 32… steps.
        self._next_partial_check, self._marks = 8, (math.nan, math.nan, math.nan)

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self.control.restart()
        self._has_moved = False

    def advance(self, point: Point) -> Point | Halt:
        second_order = self.second_order
        if self.state.nit >= self._next_partial_check and (found := self._partial_escape(point)):
            return found
        model = self._model(point)
        for rejections in range(_MAX_REJECTIONS):
            if (
                rejections == self.usual_rejections
                and self._has_moved
                and second_order.sharpen(point)
            ):
                return self.advance(point)
            step = self._propose(point, model)
            if halt := self.screen(point, step, rejections):
                return halt
            trial = self._evaluate(point, step)
            if second_order.source.is_structured:
                trial = self._corrected(point, trial, step)
            if accepted := self._judge(point, trial, step):
                return accepted
        return Halt.STALLED

    def escape(self, point: Point) -> Point | None:
        if not self.control.is_global:
            return None
        self.restart(is_recalibrated=False)
        return outcome if isinstance(outcome := self.advance(point), Point) else None

    def _model(self, point: Point) -> Model:
        return self.second_order.model(point)

    def _partial_escape(self, point: Point) -> Point | None:
        """Move the variables that rest on a saddle point while a few others take all the steps.

        In a chain or a field, such a front would otherwise cross the whole, one place at a time.
        """
        self._next_partial_check, box = 2 * self.state.nit, self.objective.box
        self._marks = first, second, third = (*self._marks[1:], point.f)
        # Unlike convergence, a front gains as much in each step as in the last.
        is_steady = second - third >= first - second
        if not (is_steady and self.run.options.check_curvature):
            return None
        if self.second_order.source.is_estimate or self.control.is_global:
            return None
        moves = np.abs(point.x - self.state.previous.x) / self.objective.scale(point.x)
        is_resting = moves < _RESTING * largest(moves)
        if box is not None:
            is_resting &= box.is_inside(point.x)
        if np.count_nonzero(is_resting) < max(moves.size / 2, SMALL):
            return None
        case = self.run.case(point)
        model = BoxModel(case)
        if (direction := model.negative_direction(~is_resting)) is None:
            return None
        _, lower = Challenge(case, model).down_a_curve(direction, is_resting)
        return None if lower is None else self.run.begin_at(lower)

    def _propose(self, point: Point, model: Model) -> Step:
        if (term := self.control.term) is None:
            term = self.control.first_term(self.second_order.first_length(point))
        step, self._radius = model.step(term, self.second_order.forcing), self.state.longest_step
        return step.scaled(self._radius / step.norm) if step.norm > self._radius else step

    def _evaluate(self, point: Point, step: Step) -> Point:
        """Evaluate the trial point, unless rounding has spoilt the step."""
        if 0 <= step.decrease < math.inf and step.norm < math.inf:
            return self.objective.step_from(point, step.s)
        return Point(point.x, math.nan)

    def _corrected(self, point: Point, trial: Point, step: Step) -> Point:
        """Bend a poor step back to the floor of its valley, since values cost less than steps."""
        second_order, term = self.second_order, self.control.term
        for _ in range(_MAX_CORRECTIONS if step.decrease > 100 * self.state.noise else 0):
            if not (point.f - _POOR * step.decrease < trial.f < math.inf and term):
                break
            if (model := second_order.corrected_model(point, trial)) is None:
                break
            better = model.step(term, second_order.forcing)
            turn = second_order.factory(point).metric.norm(better.s - step.s)
            if not (turn < _MOST_TURN * step.norm and better.norm <= self._radius):
                break
            if not (corrected := self.objective.step_from(point, better.s)).f < trial.f:
                break
            trial = corrected
        return trial

    def _judge(self, point: Point, trial: Point, step: Step) -> Point | None:
        """Return the point to move to, if any, and adapt the term."""
        control, predicted = self.control, step.decrease
        decrease = self.decrease(point, trial, predicted)
        ratio = decrease / predicted if predicted else decrease * math.inf
        if control.is_enough(step, ratio, self.state.noise + self.state.jac_error * step.norm):
            farthest, stretch = trial, 1.0
            needed = self._beats_estimate if self.second_order.source.is_estimate else _BEATS_MODEL
            if ratio > needed and control.may_extend and not trial.has_gradient:
                farthest, stretch = self._extended(point, trial, step)
            if self.objective.differentiate(farthest):
                control.accept(step, ratio, stretch)
                self.weight, self._has_moved = control.weight, True
                return farthest
            ratio = math.nan
        self.note_rejection(point, trial, predicted)
        control.reject(step, ratio, is_estimate=self.second_order.source.is_estimate)
        return None

    def _extended(self, point: Point, trial: Point, step: Step) -> tuple[Point, float]:
        """Double a step that beat the model while f falls: values are cheaper than Hessians."""
        stretch = 1.0
        # A Gauss-Newton model has the scale right, and a long leap would end on a plateau.
        for _ in range(1 if self.second_order.source.is_structured else _MAX_DOUBLINGS):
            if 2 * stretch * step.norm > self._radius:
                break
            if self.objective.is_joint:
                self.objective.differentiate(trial)
            farther = self.objective.step_from(point, 2 * stretch * step.s)
            if not -math.inf < farther.f < trial.f - self.objective.noise(trial.f):
                break
            trial, stretch = farther, 2 * stretch
        return trial, stretch
