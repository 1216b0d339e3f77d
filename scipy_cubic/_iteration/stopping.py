"""When a run ends, and whether that is a success."""

import math

import numpy as np

from .._linalg.vectors import EPS, dot, largest
from .._problem.objective import Point
from .._problem.problem import Problem
from .._problem.status import LIMIT, NO_PROGRESS, SUCCESS, UNBOUNDED, Stop
from ..subproblem._models.base import Step
from . import messages, rounding
from .messages import CHECK
from .progress import Progress
from .second_order import SecondOrder
from .small_steps import TRUSTED_ACCURACY, XTOL, SmallSteps
from .tolerance import GradientTolerance
from .verification import beyond_inflection, gradient_is_wrong
from .zoom import Zoom

# Empirical counts of steps in a row that lower neither f nor the gradient. A user's tolerance
# gets more tries, since a walk through the rounding errors may still reach it.
_IDLE_BEFORE_PROBE, _IDLE_BEFORE_PROBE_WITH_GTOL, _MAX_IDLE = 2, 15, 40
_FLAT_STEPS = 8


class Stopping:
    """The stopping rules. Without `gtol`, none of them depends on the units or offset of f."""

    def __init__(self, problem: Problem, second_order: SecondOrder, progress: Progress) -> None:
        self._objective, self._options = problem.objective, problem.options
        self._caller, self._second_order, self._progress = problem.caller, second_order, progress
        maxiter = self._options.maxiter
        self._maxiter = max(1000, 200 * problem.x0.size) if maxiter is None else maxiter
        self._reach = self._size = largest(problem.x0)
        self._start_size = max(1.0, self._size)
        self._small_steps, self._zoom = SmallSteps(problem, second_order), Zoom(problem)
        self._tolerance = GradientTolerance(problem)
        self._has_hessian = problem.source.function is not None
        self._idle = self._flat = self._noise_measurements = 0
        # Why the current point is a minimizer, once a rule other than `gtol` has found that.
        self._reason: str | None = None
        self._is_noise: bool | None = None
        # Set by a method whose search for a lower point met only values that are not finite.
        self.is_blocked = False
        self._is_jac_suspect = False
        self.max_idle = _MAX_IDLE

    def begin(self, point: Point) -> None:
        self._first_f = self._lowest_f = point.f
        self._f_scale = max(1.0, abs(point.f))
        self._lowest_optimality, self._previous = point.optimality, point

    def is_done(self, point: Point) -> bool:
        """Tell whether to propose no step from `point`."""
        gtol = self._options.gtol
        if self._reason or self._tolerance.seems_met(point):
            return True
        if self._idle < (_IDLE_BEFORE_PROBE if gtol is None else _IDLE_BEFORE_PROBE_WITH_GTOL):
            return False
        # The probes cost gradients, so they are made at doubling intervals.
        if self._idle & (self._idle - 1) == 0 and self._is_noise is None:
            self._is_noise = self._gradient_is_noise(point, 10 * self._objective.precision) or None
        return bool(self._is_noise) or self._idle >= self.max_idle

    def ends_search(
        self, point: Point, step: Step, rejections: int, *, may_converge: bool = True
    ) -> bool:
        """Tell whether `step` is not worth trying: `point` is converged, or the step is nothing."""
        self._second_order.last_step = step
        xtol, length = self._small_steps.xtol(), largest(step.s)
        if not length < math.inf:
            return False
        if length <= xtol * (self._size + 1) or self._options.ftol:
            if self._small_steps.is_lost_in_differences(point, step, rejections):
                return True
            if may_converge and (
                reason := self._small_steps.convergence(point, step, xtol, self._reach)
            ):
                self._reason = reason
                return True
            # Until a step fails, any change of x may still be progress.
            floor = (
                1e-6 * np.minimum(self._objective.typical, self._reach or 1.0) * bool(rejections)
            )
            if (np.abs(step.s) <= EPS / 4 * np.maximum(np.abs(point.x), floor)).all():
                return True
        if self._progress.nit >= self._maxiter:
            message = messages.iteration_limit(self._maxiter)
            if self._is_jac_suspect:
                message += f" jac does not match the slope of fun. {CHECK}"
            raise Stop(self._caller, LIMIT, message)
        return False

    def decrease(self, point: Point, trial: Point, step: Step, predicted: float) -> float:
        """Return how much f fell, or NaN if the trial cannot be used.

        At the rounding level of f, the trapezoidal rule on the gradient judges instead.
        """
        if not math.isfinite(trial.f):
            return math.nan
        decrease, noise = point.f - trial.f, self._objective.noise(point.f)
        if predicted < noise and self._objective.jac:
            noise *= 10  # No such step changes f, so a change shows that its terms cancel.
        is_resolved = abs(decrease) > noise or (decrease and predicted > 10 * noise)
        # Measured from the lowest value, so that rises within the noise cannot add up.
        if is_resolved or trial.f > self._lowest_f + noise:
            return decrease
        if not self._objective.differentiate(trial):
            return math.nan
        return -dot(point.g + trial.g, trial.x - point.x) / 2

    def record(self, old: Point, new: Point) -> None:
        """Take note of an accepted step, and stop if the objective has no lower bound."""
        self._size, self._previous = largest(new.x), old
        if self._size > self._reach:
            self._reach = self._size
        self._forget_point()
        if self._progress.nit == 1:
            self._f_scale = max(self._f_scale, abs(new.f))
        if new.f < -1e30 * self._f_scale or self._size > 1e20 * self._start_size:
            raise Stop(self._caller, UNBOUNDED, self._unbounded(new))
        is_lower = abs(old.f - new.f) > self._objective.noise(old.f)
        self._lowest_f = new.f if is_lower else min(self._lowest_f, new.f)
        if self._objective.differences and self._small_steps.is_crawl(old, new):
            is_lower = False
        if is_lower or new.optimality < 0.99 * self._lowest_optimality:
            self._lowest_optimality, self._idle = new.optimality, 0
        else:
            self._idle += 1
            if self._idle >= _IDLE_BEFORE_PROBE:
                # Idleness proves nothing while the steps are rough.
                self._second_order.sharpen(new)
                self._second_order.accuracy = min(self._second_order.accuracy, TRUSTED_ACCURACY)
        self._flat = self._flat + 1 if not is_lower and self._is_flat(new) else 0
        if self._flat >= _FLAT_STEPS and self._options.gtol is None:
            self._reason = "fun is flat to rounding level"

    def reconsider(self, point: Point) -> Point | None:
        """Return `point` anew if better derivatives, or more tolerance of noise, may move it on."""
        objective, options = self._objective, self._options
        differences = objective.differences
        if (differences or options.gtol is None) and self._zoom.corrects(point, self._size):
            return self._anew(point)
        if differences:
            if differences.sharpen(point, options.gtol):
                return self._anew(point)
            if self._tolerance.tightens(point):
                return point
        is_met = self._tolerance.is_met(point)
        if (options.check_curvature or not is_met) and self._second_order.sharpen(
            point, is_final=True
        ):
            self._idle = min(self._idle, 1)
            self._forget_point()
            return point
        if is_met or self._reason or self._is_noise or self._noise_measurements == 2:
            return None
        self._noise_measurements += 1
        noise = 10 * rounding.noise_of_value(objective, point)
        if noise <= 2 * objective.noise(point.f):
            return None
        objective.measured_noise, self._idle = noise, 0
        return point

    def overshoot(self, point: Point) -> Point | None:
        """Return a lower point if the run has come to rest at an inflection."""
        previous, options = self._previous, self._options
        # Newton's method converges fast only where the Hessian is regular.
        is_regular = self._has_hessian and point.optimality < 0.01 * previous.optimality
        if is_regular or options.gtol or not options.check_curvature:
            return None
        if self._progress.nit >= self._maxiter:
            return None
        return beyond_inflection(self._objective, previous, point, options.max_trust_radius)

    def audit(self, point: Point) -> Point | None:
        """Return `point` anew if a long run is being slowed by the error of its differences."""
        differences = self._objective.differences
        self._is_jac_suspect = gradient_is_wrong(self._objective, point)
        if self._zoom.corrects(point, self._size) or (
            differences and differences.sharpen(point, point.optimality / 1e3)
        ):
            return self._anew(point)
        return None

    def verdict(self, point: Point) -> tuple[int, str]:
        """Return the status and message for a point from which the method finds no step."""
        gtol, differences, reason = self._options.gtol, self._objective.differences, self._reason
        if self.is_blocked:
            return NO_PROGRESS, messages.no_progress("fun or jac is not finite nearby")
        if self._tolerance.is_met(point):
            reason = f"the gradient norm is at most gtol={gtol:g}"
        is_stationary = differences is None and self._tolerance.norm(point) == 0
        if reason is None and not is_stationary and self._size > 1e10 * self._start_size:
            return UNBOUNDED, self._unbounded(point)
        is_noise = reason is None and self._stalled_in_noise(point)
        if is_noise and gtol is None:
            reason = "the gradient is at rounding level"
        if gtol is None and differences and not differences.is_reliable:
            return NO_PROGRESS, messages.no_progress(
                "fun is too noisy, too coarsely rounded or not smooth enough for differences to "
                "locate a minimizer. Give jac if you can"
            )
        if reason is None:
            return NO_PROGRESS, self._stall(is_noise)
        if self._gradient_is_wrong(point):
            return NO_PROGRESS, f"jac is small where fun still falls, so it is wrong. {CHECK}"
        return SUCCESS, messages.success(reason)

    def _stall(self, is_noise: bool) -> str:
        """Describe the best point, which is the one that a failed run returns."""
        gtol, norm = self._options.gtol, self._tolerance.norm(self._progress.best)
        reached = f"the gradient norm is {norm:.3g}"
        if differences := self._objective.differences:
            reached += f", give or take {np.linalg.norm(differences.error):.1g} from differencing"
        if gtol is not None and (is_noise or norm <= gtol):
            reached += f", and rounding errors keep it from gtol={gtol:g}"
            return messages.no_progress(reached)
        message = messages.no_progress(f"{reached}, but no step lowers fun")
        causes = "fun may be noisy, not smooth, or not finite nearby"
        if self._objective.jac is None:
            return f"{message} {causes}."
        return f"{message} jac may be wrong, or {causes}. {CHECK}"

    def _gradient_is_wrong(self, point: Point) -> bool:
        if not self._options.check_curvature:
            return gradient_is_wrong(self._objective, point)
        site = self._second_order.site
        return gradient_is_wrong(self._objective, point, lambda: site(point).hessian)

    def _anew(self, point: Point) -> Point | None:
        # One value that is not finite must not leave the old gradient in place.
        for _ in range(2):
            sharper = self._objective.at(point.x)
            if math.isfinite(sharper.f) and self._objective.differentiate(sharper):
                self._idle, self._lowest_optimality = 0, sharper.optimality
                self._forget_point()
                return sharper
        self.is_blocked = True
        return None

    def _forget_point(self) -> None:
        self._reason = self._is_noise = None
        self._small_steps.is_tested = self.is_blocked = False

    def _stalled_in_noise(self, point: Point) -> bool:
        if self._is_noise is None:
            reach = max(XTOL, 10 * self._objective.precision)
            self._is_noise = self._gradient_is_noise(point, reach)
        return self._is_noise

    def _gradient_is_noise(self, point: Point, reach: float) -> bool:
        floor = self._flat_level(point)
        return rounding.gradient_is_noise(self._objective, point, reach, floor)

    def _flat_level(self, point: Point) -> float:
        """Return a change of f that is lost in f's value and in the whole run's gain alike."""
        return self._objective.precision * max(min(abs(point.f), self._first_f - point.f), 0.0)

    def _is_flat(self, point: Point) -> bool:
        effect = self._objective.projected_gradient(point) * self._objective.scale(point.x)
        return largest(effect) <= self._flat_level(point)

    def _unbounded(self, point: Point) -> str:
        return messages.unbounded(", or to have no minimizer", point.f, self._size)
