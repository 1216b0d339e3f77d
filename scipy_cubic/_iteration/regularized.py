"""Steps that minimize a regularized model: cubic Newton, its relatives and trust regions."""

import math

from .._linalg.vectors import largest
from .._problem.objective import Point
from ..subproblem._models.base import Model, Step, measured
from ..subproblem._models.direct import Line
from .bending import bent
from .control import Control
from .loop import Run, Stepper

_MAX_REJECTIONS = 200
# Empirical: after this many rejections in a row, an estimated Hessian is to blame.
_REJECTIONS_BEFORE_SHARPENING = 3
# Empirical: a step is doubled if f falls by this multiple of the prediction. On x⁴ it is 1.2.
_BEATS_MODEL = 1.18
# An estimate errs in the curvature, and on a parabola doubling pays only from 4 / 3.
_BEATS_ESTIMATE = 1.4
_MAX_DOUBLINGS = 30
_MAX_IDLE_ESCAPES = 5


class RegularizedSteps(Stepper):
    """Tries the model's minimizer, and lets `control` adapt the term until one is accepted."""

    def __init__(self, run: Run, control: Control) -> None:
        self._objective, self._stopping = run.objective, run.stopping
        self._second_order, self._control = run.second_order, control
        self._radius = run.options.max_trust_radius
        self._idle_escapes = 0
        self._previous: Point | None = None

    def restart(self) -> None:
        self._control.restart()
        self._previous = None

    def advance(self, point: Point) -> Point | None:
        second_order = self._second_order
        model = second_order.model(point)
        for rejections in range(_MAX_REJECTIONS):
            if (
                rejections == _REJECTIONS_BEFORE_SHARPENING
                and self._previous
                and second_order.sharpen(point)
            ):
                model = second_order.model(point)
            step = self._propose(point, model)
            if self._stopping.ends_search(point, step, rejections):
                return None
            # Empirical: bending pays only once a straight step has left the valley.
            if rejections:
                step = self._bent(point, model, step)
            if accepted := self._judge(point, self._evaluate(point, step), step):
                return accepted
        return None

    def escape(self, point: Point) -> Point | None:
        direction = self._second_order.negative_curvature(point)
        if direction is None or self._idle_escapes == _MAX_IDLE_ESCAPES:
            return None
        objective, site = self._objective, self._second_order.site(point)
        model = self._second_order.model(point) if self._control.is_global else Line(direction)
        shortest = math.sqrt(objective.precision) * min(objective.scale(point.x))
        self._control.restart()
        for _ in range(_MAX_REJECTIONS):
            step = self._propose(point, model)
            # On a shorter step the curvature gains less than the gradient, which counts as zero.
            if -step.curvature / 2 < point.optimality * step.norm or largest(step.s) < shortest:
                break
            if objective.box is not None:
                s = objective.box.move(point.x, step.s) - point.x
                step = measured(s, step.multiplier, site.hessian, point.g, site.metric)
            if self._stopping.ends_search(point, step, 1, may_converge=False):
                break
            trial = self._evaluate(point, step)
            if accepted := self._judge(point, trial, step):
                self._idle_escapes += point.f - accepted.f <= objective.noise(point.f)
                return accepted
            known = trial.optimality if trial.has_gradient else trial.f
            self._stopping.is_blocked = not math.isfinite(known)
        return None

    def _propose(self, point: Point, model: Model) -> Step:
        if (term := self._control.term) is None:
            term = self._control.first_term(point, self._second_order.site(point).metric)
        step = model.step(term, self._second_order.accuracy)
        return step.scaled(self._radius / step.norm) if step.norm > self._radius else step

    def _bent(self, point: Point, model: Model, step: Step) -> Step:
        # An estimated Hessian fits the last step by construction, so it shows no third derivative.
        if (
            self._previous is None
            or self._control.is_global
            or self._second_order.source.is_estimate
        ):
            return step
        # The correction lengthens a step by at most a half.
        if 2 * step.norm > self._radius or (inverse := model.inverse()) is None:
            return step
        return bent(step, self._previous, point, self._second_order.site(point).hessian, inverse)

    def _evaluate(self, point: Point, step: Step) -> Point:
        """Evaluate the trial point, unless rounding has spoilt the step."""
        if 0 <= step.decrease < math.inf and step.norm < math.inf:
            return self._objective.step_from(point, step.s)
        return Point(point.x, math.nan)

    def _judge(self, point: Point, trial: Point, step: Step) -> Point | None:
        """Return the point to move to, if any, and adapt the term."""
        control, predicted = self._control, step.decrease
        decrease = self._stopping.decrease(point, trial, step, predicted)
        ratio = decrease / predicted if predicted else decrease * math.inf
        if control.is_enough(step, ratio, self._objective.noise(point.f)):
            farthest, stretch = trial, 1.0
            needed = _BEATS_ESTIMATE if self._second_order.source.is_estimate else _BEATS_MODEL
            if ratio > needed and control.may_extend and not trial.has_gradient:
                farthest, stretch = self._extended(point, trial, step)
            if self._objective.differentiate(farthest):
                control.accept(step, ratio, stretch)
                self.weight, self._previous = control.weight, point
                return farthest
            ratio = math.nan
        control.reject(step, ratio)
        return None

    def _extended(self, point: Point, trial: Point, step: Step) -> tuple[Point, float]:
        """Double a step that beat the model while f falls: values are cheaper than Hessians."""
        stretch = 1.0
        for _ in range(_MAX_DOUBLINGS):
            if 2 * stretch * step.norm > self._radius:
                break
            if self._objective.is_joint:
                self._objective.differentiate(trial)
            farther = self._objective.step_from(point, 2 * stretch * step.s)
            if not -math.inf < farther.f < trial.f - self._objective.noise(trial.f):
                break
            trial, stretch = farther, 2 * stretch
        return trial, stretch
