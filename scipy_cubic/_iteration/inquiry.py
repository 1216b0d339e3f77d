"""The questions that `certify` can ask about a point. Each costs calls, so it is asked only once.

The answers go to the state's `Evidence`, which is cleared when the run moves on.
"""

import numpy as np

from .._derivatives.merit import Lagrangian
from .._derivatives.point import Point
from .._linalg.forms import Explicit
from .._linalg.vectors import largest
from .._problem.status import PAUSES, Halt
from . import probes
from .constrained.accuracy import leaving_a_bound
from .evidence import Evidence, Newton, Saddle, Shape, Slope
from .local import LocalModel
from .log import found
from .run import Run
from .stages.base import Stage

# The share of the run's gain that the error of an inexact jac may hide in a success.
_NEGLIGIBLE = 1e-5


class Inquiry:
    """An inquiry into the point at which `stage` has halted."""

    def __init__(self, run: Run, stage: Stage) -> None:
        self._run = run
        self._state = run.state
        self._stage = stage

    # These four improve what the run knows of its functions. Each returns whether it did, and then
    # the stage has something new to go on with.

    def sharpen_differences(self) -> bool:
        """Make difference gradients as exact as they can be, and note the error that is left."""
        run, state = self._run, self._state
        if not state.has_differences or state.evidence.gradient_error is not None:
            return False
        is_given = run.source.is_supplied and run.program is None
        hessian = (lambda: run.source.at(state.point)) if is_given else None
        has_changed = run.functions.calibration.sharpen(state.point, hessian)
        if found("finer differences", has_changed):
            self._recalibrate()
        error = float(np.linalg.norm(run.functions.gradient_error(state.point), run.options.norm))
        evidence = state.evidence
        evidence.gradient_error = found("gradient error", error)
        evidence.is_reliable = run.objective.sampled.is_reliable(state.point, state.gain)
        evidence.are_errors_measured = run.program is None
        evidence.is_scale_checked = True
        run.update_noise()
        return has_changed

    def measure_errors(self) -> bool:
        run, state = self._run, self._state
        if state.evidence.are_errors_measured:
            return False
        state.evidence.are_errors_measured = True
        has_changed = run.errors.measure(*run.lagrangian(state.point), state.nit)
        if found("new errors", has_changed):
            calibration = run.functions.calibration
            # Until a survey has fitted them, the intervals suit nothing but rounding errors.
            if not all(each.is_fitted for each in calibration.differences):
                calibration.survey(state.point)
            self._recalibrate()
            found("noise of fun, error of jac", (state.noise_level, state.jac_error))
        return has_changed

    def rescale(self) -> bool:
        """Survey the variables' scale, except where it would shrink to nothing.

        That is on a kink, and on a bound at which the function may be singular.
        """
        run, state = self._run, self._state
        if state.evidence.is_scale_checked or self.shape() in (Shape.KINK, Shape.CONSTANT):
            return False
        if run.program and leaving_a_bound(run.program, state.point).any():
            return False
        state.evidence.is_scale_checked = True
        if has_changed := found("new scale", run.functions.calibration.survey(state.point)):
            run.errors.forget()
            self._recalibrate()
        return has_changed

    def sharpen_hessian(self) -> bool:
        """Replace a quasi-Newton Hessian by a measured one, and drop a wrong one of the user's."""
        evidence = self._state.evidence
        if evidence.is_hessian_checked:
            return False
        evidence.is_hessian_checked = not found("new Hessian", self._local().sharpen_hessian())
        return not evidence.is_hessian_checked

    # These three look for a lower point.

    def escape_saddle(self) -> Point | None:
        evidence = self._state.evidence
        if not self._run.options.check_curvature or evidence.saddle is not None:
            return None
        local = self._local()
        direction = local.negative_curvature()
        evidence.cut_short_at = local.cut_short_at
        outcome = (
            Saddle.NONE if direction is None else self._stage.escape(self._state.point, direction)
        )
        found("negative curvature", outcome)
        if isinstance(outcome, Point):
            return outcome
        evidence.saddle = outcome
        return None

    def leave_bounds(self) -> Point | None:
        run, state = self._run, self._state
        if run.program:  # Its tests of stationarity do not hold beside a singular bound.
            return None
        return found("off the bounds", probes.off_the_bounds(run.objective, state.point, state))

    def look_ahead(self) -> Point | None:
        """Tell a minimizer from a level tail, a plateau or an inflection."""
        run, state = self._run, self._state
        if state.evidence.runaway is not None:
            return None
        may_move = not run.program and run.options.check_curvature and state.nit < state.maxiter
        # This comes first, since a variable that seems to run away may have jumped over a well.
        if may_move:
            hessian = run.second_order.factory(state.point).hessian
            if isinstance(hessian, Explicit):
                lower = probes.off_a_plateau(run.objective, state, hessian.matrix.diagonal())
                if found("off a plateau", lower):
                    return lower
        runaway = probes.runaway(*run.lagrangian(state.point), state)
        state.evidence.runaway = found("runaway variables", runaway)
        if runaway or not may_move:
            return None
        lower = probes.beyond_inflection(run.objective, state, run.source.is_supplied)
        return found("beyond an inflection", lower)

    # The others only observe.

    def newton_step(self) -> Newton:
        evidence = self._state.evidence
        evidence.newton = evidence.newton or found("Newton step", self._local().newton_step())
        return evidence.newton

    def merit_noise(self) -> float:
        """Return the gain that the errors of f and of the active rows may hide."""
        function, point = self._run.lagrangian(self._state.point)
        return function.noise(point.f)

    def is_within_errors(self) -> bool:
        is_within = found("within errors", self._local().is_within_error())
        self._run.update_noise()
        return is_within

    def slope(self) -> Slope:
        """Compare the given gradient with the values a short way off."""
        run, evidence, point = self._run, self._state.evidence, self._state.point
        if evidence.slope is None:
            has_hessian = run.options.check_curvature and run.program is None
            hessian = (lambda: run.second_order.factory(point).hessian) if has_hessian else None
            error = run.errors.of_jac(point.x)
            slope = probes.slope(*run.lagrangian(point), self._size_of_f(), hessian, error)
            evidence.slope = found("slope", slope)
        return evidence.slope

    def weigh_bias(self) -> None:
        """Call an inexact jac wrong if the gain that its error could hide is not negligible."""
        state, variation = self._state, self._run.errors.variation
        if state.bias is None:
            return
        hidden = found("hidden gain", self._local().gain_hidden_by(state.bias))
        # A start far away makes any gain look small, and a start at the answer none. So the run's
        # gain counts only within a range of the function's own variation.
        gain = min(max(state.gain, 1e-3 * variation), variation)
        if not hidden <= _NEGLIGIBLE * gain:
            state.evidence.slope = Slope.CONTRADICTS

    def shape(self, width: float = 0.0) -> Shape:
        """Tell whether the function is smooth, on a relative scale of at least this `width`."""
        run, state = self._run, self._state
        point, evidence = state.point, state.evidence
        if evidence.shape is not None:
            return evidence.shape
        if state.halt in PAUSES:  # Steps that still gain cross a kink without landing on it.
            width = (
                min(largest((point.x - state.previous.x) / run.objective.scale(point.x)), 1e-3) / 4
            )
        if not (state.nit or point.c.size) and run.objective.sampled.is_constant_at(point):
            shape = Shape.CONSTANT
        else:
            shape = probes.shape(*run.lagrangian(point), state.gain, width)
        evidence.shape = found("shape", shape)
        return shape

    def has_crossed_kink(self) -> bool:
        """Tell whether the step that showed a mismatch has crossed a kink.

        Under constraints that is the last accepted step. Otherwise it was rejected, and the kink
        would be beside the point.
        """
        if self._run.program is None:
            return not self._state.noise_level and self.shape() is Shape.KINK
        lagrangian, new = self._run.lagrangian(self._state.point)
        assert isinstance(lagrangian, Lagrangian)
        old = lagrangian.point(self._state.previous)
        lagrangian.differentiate(old)
        return found("crossed a kink", probes.crosses_kink(lagrangian, old, new))

    def _local(self) -> LocalModel:
        return self._stage.local_model(self._state.point)

    def _size_of_f(self) -> float:
        """Return the change of f that a short move must stay well below, if the scale is right."""
        run, state = self._run, self._state
        if run.options.gtol is not None and state.halt is not Halt.SLOW:
            return np.inf
        point, newton = state.point, state.evidence.newton
        f, is_tiny = abs(point.f), np.abs(point.x) < 1e-4 * run.objective.scale(point.x)
        # A free variable that has shrunk far below its scale may be in tiny units. Then the run's
        # gain is no guide, unless the Newton step shows that f itself is going to zero.
        has_collapsed = (is_tiny & (point.residual != 0)).any()
        is_vanishing = newton is not None and newton.gain >= f / 4
        return f if has_collapsed and not is_vanishing else max(f, state.gain)

    def _recalibrate(self) -> None:
        """Renew the point's derivatives. Each calibration is made once at a point, so this ends."""
        run, state, old = self._run, self._state, self._state.evidence
        state.revise(run.functions.renewed(state.point) or state.point)
        state.evidence = Evidence(
            are_errors_measured=old.are_errors_measured, is_scale_checked=old.is_scale_checked
        )
        run.update_noise()
        run.second_order.follow_calibration()
        self._stage.restart(is_recalibrated=True)
