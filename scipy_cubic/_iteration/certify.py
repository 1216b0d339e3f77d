"""Finds out what a point is, when a stage has halted there. Read `certify` from top to bottom.

The evidence is gathered cheapest first. Gathering it may improve the derivatives or turn up a
lower point, and then the run goes on. `Inquiry` has the single questions.
"""

import math
from enum import Enum, auto

from .._derivatives.point import Point
from .._problem.status import HANDOVERS, Halt
from . import verdict
from .evidence import Saddle, Shape, Slope, Stationary
from .inquiry import Inquiry
from .run import Run
from .stages.base import NONSMOOTH, Stage
from .state import XTOL, State

# Empirical: a run this long may have been slowed by a wrong gradient.
_LONG_RUN = 100
# Empirical: steps on difference gradients end this near a kink, relative to the scale.
_KINK_WIDTH = 1e-5


class Finding(Enum):
    """What `certify` concludes. `plan` says which stage, if any, takes up each."""

    RESUME = auto()  # The same stage should go on.
    FINAL = auto()  # No other stage could change the verdict.
    KINK = auto()
    WALL = auto()  # The values jump, or are not finite, beside the point.
    UNEXPLAINED = auto()  # The functions look sound, yet it is not shown to be a minimizer.


def certify(run: Run, stage: Stage) -> Finding | Point:
    """Say what the run's point is, or return a lower one to step to."""
    state, ask = run.state, Inquiry(run, stage)
    halt, has_gtol = state.halt, run.options.gtol is not None

    # 1. Endings that no evidence can overrule. They only need the facts for their messages.
    if halt is Halt.MAXITER and state.has_jac and state.nit >= _LONG_RUN:
        ask.slope()
    if halt in (Halt.LEAST_VIOLATION, Halt.STUCK_INFEASIBLE) and run.program:
        state.best = state.point
        state.detail = run.program.constraints.name_most_violated(state.point.c)
    if halt in HANDOVERS or verdict.is_cut_short(state):
        return Finding.FINAL

    # 2. The values and the gradients disagree: because of their errors, or across a kink.
    if halt is Halt.MISMATCH:
        if run.is_rough:
            return Finding.FINAL
        if run.errors.is_due(state.nit) and ask.measure_errors():
            return Finding.RESUME
        return Finding.KINK if ask.has_crossed_kink() else Finding.RESUME
    may_be_on_kink = stage.kind in NONSMOOTH and not state.has_small_gradient
    if may_be_on_kink and ask.shape(_KINK_WIDTH * state.has_differences) is Shape.KINK:
        return Finding.KINK
    # A kink also makes the steps crawl. It is sought first, since it would mislead a survey.
    is_slow = halt is Halt.SLOW and not state.has_small_gradient
    if is_slow and ask.shape() is Shape.KINK:
        return Finding.RESUME if ask.measure_errors() else Finding.KINK

    # 3. Every later test needs the best gradient that can be had.
    if ask.sharpen_differences() and not state.has_small_gradient:
        return Finding.RESUME
    if halt is Halt.SLOW and not state.has_small_gradient:
        if not state.evidence.is_scale_checked and ask.slope() is Slope.TOO_FAR:
            ask.rescale()
        return Finding.RESUME

    # 4. Is the point stationary?
    stationary = _test_stationarity(state, stage, ask)
    if isinstance(stationary, Finding):
        return stationary
    if stationary is None:
        return _explain_stall(run, ask)
    state.evidence.stationary = stationary
    if run.program and stationary is Stationary.WITHIN_ERRORS:
        state.best = state.point  # One that is lower by a tolerated violation is no better.

    # 5. It may yet be a saddle point, or owe its small gradient to a fault.
    if lower := ask.escape_saddle():
        return lower
    if verdict.is_gtol_out_of_reach(state):
        return Finding.FINAL
    if not has_gtol and (lower := ask.leave_bounds() or ask.look_ahead()):
        return lower
    slope = ask.slope() if state.has_jac else None
    if slope is Slope.TOO_FAR and not has_gtol and ask.rescale():
        return Finding.RESUME
    if slope is Slope.CONTRADICTS and ask.measure_errors():
        return Finding.RESUME
    ask.weigh_bias()
    # Noise that nobody has measured looks like a kink.
    if _may_be_rough(state) and ask.shape() is Shape.KINK and ask.measure_errors():
        return Finding.RESUME
    return Finding.FINAL if verdict.is_minimizer(state) else _fault(state)


def _test_stationarity(state: State, stage: Stage, ask: Inquiry) -> Stationary | Finding | None:
    """Return the test that holds, or RESUME if more steps should come first, or else None."""
    halt, options = state.halt, state.options

    # The tests that need no Hessian.
    stationary = None
    if state.has_small_gradient:
        is_met = options.gtol is not None and state.meets_gtol(state.point, state.gradient_error)
        stationary = Stationary.GTOL if is_met else Stationary.WITHIN_ERRORS
    elif halt is Halt.SMALL_GRADIENT:
        return Finding.RESUME  # It is not small enough once its error counts.
    elif halt is Halt.IDLE and not state.has_differences:
        if not ask.is_within_errors():
            return Finding.RESUME
        stationary = Stationary.WITHIN_ERRORS

    # The other tests need the true Hessian, and so does the later check of curvature. Unless the
    # point is stationary already, the stage may step farther with it.
    needs_hessian = options.check_curvature or stationary is not Stationary.GTOL
    while needs_hessian and ask.sharpen_hessian():
        if stationary is None or state.has_small_gradient:
            stage.restart(is_recalibrated=False)
        if stationary is None:
            return Finding.RESUME
    if stationary:
        return stationary

    if halt in (Halt.SHORT_STEP, Halt.STALLED) and options.gtol is None:
        length, gain, _ = ask.newton_step()
        if length <= state.xtol and (state.is_negligible(gain) or gain <= ask.merit_noise()):
            return Stationary.XTOL
        if 0 < gain <= (options.ftol or 0.0) * max(1.0, abs(state.point.f)):
            return Stationary.FTOL
        # Steps that do not converge fast may be short because they overlook a variable.
        if halt is Halt.SHORT_STEP and gain == math.inf and not state.is_converging_fast:
            ask.rescale()
        # Differences cannot steer constrained steps towards a gain that no value could show.
        if (
            halt is Halt.STALLED
            and state.point.c.size
            and state.has_differences
            and gain <= ask.merit_noise()
        ):
            return Stationary.WITHIN_ERRORS
    if halt is not Halt.SHORT_STEP and ask.is_within_errors():
        return Stationary.WITHIN_ERRORS
    return Finding.RESUME if halt in (Halt.SHORT_STEP, Halt.IDLE) else None


def _explain_stall(run: Run, ask: Inquiry) -> Finding | Point:
    """Look for the reason why no step leaves a point that is not stationary."""
    if ask.measure_errors():
        return Finding.RESUME
    if ask.shape() is Shape.KINK:
        return Finding.KINK
    if (newton := run.state.evidence.newton) and newton.lacks_multipliers:
        run.state.best = run.state.point  # One that is lower owes that to a larger violation.
        return Finding.FINAL
    if run.program:
        return Finding.UNEXPLAINED  # Constrained steps often fail on sound functions.
    if ask.rescale():
        return Finding.RESUME
    return ask.escape_saddle() or _fault(run.state)


def _may_be_rough(state: State) -> bool:
    """Tell whether a stationary point might be a kink, or lie on a plateau."""
    evidence, point = state.evidence, state.point
    if not (state.nit or point.c.size) and evidence.slope in (None, Slope.LEVEL):
        return True
    # The jumps of a gradient across kinks pass for its noise, but are far above rounding level.
    has_large_errors = (
        evidence.stationary is Stationary.WITHIN_ERRORS
        and point.optimality > XTOL * state.start.optimality
    )
    return state.options.gtol is None and (
        state.has_differences or has_large_errors or evidence.slope in (Slope.STEEP, Slope.TOO_FAR)
    )


def _fault(state: State) -> Finding:
    """Name what keeps the point from being a minimizer, for the choice of the next stage."""
    evidence = state.evidence
    if evidence.shape is Shape.KINK:
        return Finding.KINK
    if evidence.slope is Slope.CONTRADICTS or evidence.saddle is Saddle.BLOCKED:
        return Finding.FINAL
    if evidence.stationary and verdict.has_climbed(state):
        return Finding.FINAL
    return Finding.UNEXPLAINED if evidence.shape in (None, Shape.SMOOTH) else Finding.WALL
