"""What all steps without general constraints share: when to try one, and how to judge it."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.vectors import EPS, dot, largest
from ..._problem.options import XTOL
from ..._problem.status import Halt
from ...subproblem._models.base import Step
from ..judge.optimality import flat_slopes, promises_little
from ..progress import LAST_IDLE, Progress, SlownessWatch
from ..run import Run
from ..second_order import TRUSTED_FORCING
from ..stage import Kind, Stage

# Empirical: the idle steps before `review` looks, if the user gave a tolerance. It gets more than
# usual, since a walk through the rounding errors may reach it.
_IDLE_WITH_GTOL = 16
_LEAST_GAIN = 1e-11


class Descending(Stage):
    """The base of the steps that lower the objective itself.

    Attributes
    ----------
    usual_idle, patience
        The idle steps in a row after which `review` looks, and those that count as a stall.
    """

    kind = Kind.SMOOTH
    usual_idle = 2
    patience = 40

    def __init__(self, run: Run) -> None:
        self.run = run
        self.objective = run.objective
        self.state = run.state
        self.second_order = run.second_order
        self.errors = run.errors
        self.origin = run.state.point
        self.progress = Progress(0.99, self.origin)
        self.slowness = SlownessWatch(run)
        self._maxiter = run.state.maxiter
        self._xtol = run.state.xtol
        self._is_polished = self._is_suspicious = False
        # The halts that `review` has already looked into at the current point.
        self._halts: set[Halt] = set()

    def restart(self, *, is_recalibrated: bool) -> None:
        self._halts.clear()
        if is_recalibrated:
            self._xtol = self.state.xtol
            self._is_polished = False
            if self.objective.differences:  # The gradient itself is a new one.
                self.progress = Progress(0.99, self.state.point)

    def screen(
        self, point: Point, step: Step, rejections: int, *, may_converge: bool = True
    ) -> Halt | None:
        """Say why `step` is not to be tried, if there is a reason."""
        state, objective, options = self.state, self.objective, self.run.options
        self.second_order.last_step, length = step, largest(step.s)
        if not length < math.inf:
            return None
        if self._is_suspicious:
            self._is_suspicious = False
            if self._halts_once(Halt.MISMATCH):
                return Halt.MISMATCH
        if may_converge and options.ftol and 0 < step.decrease < options.forgone(point.f):
            is_true = state.has_settled and self.second_order.has_stored_hessian(point)
            is_little = promises_little(self.run.case(point), step.decrease, is_true)
            if is_little and self._halts_once(Halt.SHORT_STEP):
                return Halt.SHORT_STEP
        if (
            may_converge
            and self._is_within_known_errors(point, step)
            and self._halts_once(Halt.IDLE)
        ):
            return Halt.IDLE
        if length <= self._xtol * (state.extent + 1):
            size = objective.scale.size(point.x)
            # The size of x depends on its origin, so the gain must be negligible too.
            is_negligible = step.decrease <= max(state.noise, XTOL * XTOL * state.gain)
            is_short = largest(step.s / size) <= self._xtol and (
                is_negligible or (options.xtol or 0.0) > XTOL
            )
            if is_short and may_converge and options.gtol is None:
                halt = self._halt_for_short_step(point)
                if halt and self._halts_once(halt):
                    return halt
            # Until a step fails, any change of x may still be progress.
            floor = 1e-6 * objective.scale(point.x) * bool(rejections)
            if (np.abs(step.s) <= EPS / 4 * np.maximum(np.abs(point.x), floor)).all():
                return Halt.STALLED
        return Halt.MAXITER if state.nit >= self._maxiter else None

    def decrease(self, point: Point, trial: Point, predicted: float) -> float:
        """Return how much f fell, or NaN if the trial cannot be used.

        Within the noise of f, the trapezoidal rule on the gradient judges instead.
        """
        decrease, noise, errors = point.f - trial.f, self.state.noise, self.errors
        if not -math.inf < decrease < math.inf:
            return math.nan
        if errors.bias is not None:
            noise += errors.bias_along(trial.x - point.x) + errors.bias_along(
                point.x - self.state.best.x
            )
        # Measured from the lowest value, so that rises within the noise cannot add up.
        if (
            abs(decrease) > noise
            or (decrease and predicted > 10 * noise)
            or trial.f > self.state.best.f + noise
        ):
            return decrease
        if not self.objective.differentiate(trial):
            return math.nan
        return -dot(point.g + trial.g, trial.x - point.x) / 2

    def note_rejection(self, point: Point, trial: Point, predicted: float) -> None:
        """Have the errors measured before the next trial, if this one's value is suspect."""
        self._is_suspicious = self.errors.suspects_rejection(
            point, trial, predicted, self.state.nit
        )

    def observe(self, old: Point, new: Point) -> Halt | None:
        self.second_order.observe(old, new)
        self._halts.clear()
        if halt := self._halt_after(old, new):
            self._halts.add(halt)
        return halt

    def _halt_after(self, old: Point, new: Point) -> Halt | None:
        if self.run.filterings and self.errors.has_crossed_jump(old, new, self.state.nit):
            return Halt.MISMATCH
        progress, has_gtol = self.progress, self.run.options.gtol is not None
        # A wrong gradient can creep on for ever, by gains just above the rounding error.
        least = max(self.state.noise, _LEAST_GAIN * min(abs(new.f), abs(self.origin.f - new.f)))
        if progress.observe(new.optimality, new.f, least):
            return Halt.SLOW if self.slowness.is_slow(old, new) else None
        if not progress.idle:
            # On a level tail the gradient would go on falling, slowly, until it underflows.
            if has_gtol or new.optimality < 1e-3 * old.optimality:
                return None
            is_flat = (
                np.abs(new.residual) <= flat_slopes(self.objective, self.state.origin, new)
            ).all()
            return Halt.IDLE if is_flat else None
        if progress.idle < self.usual_idle:
            return None
        self._refine_steps(new)
        if progress.idle >= self.patience:
            return Halt.STALLED
        first = _IDLE_WITH_GTOL if has_gtol else LAST_IDLE if self._wants_polish(new) else 0
        return Halt.IDLE if progress.is_due(first) else None

    def _refine_steps(self, point: Point) -> None:
        """Solve on a better model from now on, since idleness proves nothing of rough steps."""
        self.second_order.sharpen(point)
        self.second_order.forcing = min(self.second_order.forcing, TRUSTED_FORCING)

    def _halt_for_short_step(self, point: Point) -> Halt | None:
        return Halt.SHORT_STEP

    def sharpen_hessian(self, point: Point) -> bool:
        return self.second_order.sharpen(point, is_final=True)

    def _is_within_known_errors(self, point: Point, step: Step) -> bool:
        """Tell whether the step follows the gradient's known errors rather than the gradient."""
        state, differences = self.state, self.objective.differences
        if differences is None:
            is_in_reach = state.gradient_error < (state.options.gtol or 0.0)
            return bool(
                state.jac_error and not is_in_reach and self.errors.are_known_to_explain(point)
            )
        if self.objective.resolves(point, step.s, step.decrease):
            return False
        # On an estimated Hessian, that step waits until `review` has measured the true one.
        if self._wants_polish(point) and not self.second_order.source.is_estimate:
            self._is_polished = True
            return False
        return True

    def _wants_polish(self, point: Point) -> bool:
        """Tell whether to allow one step that is within the errors of the finest differences.

        It roughly halves the error of x, which is worth its calls unless f is very noisy.
        """
        differences, state = self.objective.differences, self.state
        if differences is None or self._is_polished or state.noise_level > 1e-8 * state.gain:
            return False
        return not differences.is_coarse and differences.is_surveyed_near(point.x)

    def _halts_once(self, halt: Halt) -> bool:
        """Tell whether this is the first such halt at the point, so that `review` has news."""
        is_first = halt not in self._halts
        self._halts.add(halt)
        return is_first
