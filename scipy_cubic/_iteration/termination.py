"""Every way in which a run ends. `check` reads the state and changes nothing.

It asks for the evidence that it lacks, the cheapest first. No general constraints is the case in
which a point has no rows.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._problem import status
from .._problem.status import Halt
from .state import XTOL, Saddle, Shape, Slope, State


class Need(Enum):
    """What `check` can ask for. Finding it may improve the derivatives, or show a lower point."""

    DIFFERENCES = auto()
    HESSIAN = auto()
    NOISE = auto()
    SCALE = auto()
    NEWTON_STEP = auto()
    RESIDUAL_ERROR = auto()
    CURVATURE = auto()
    LOOK_AHEAD = auto()
    SLOPE = auto()
    SHAPE = auto()
    FALLBACK = auto()


class Stop(NamedTuple):
    status: int
    message: str


# Stop, find out more, or take the next step.
Decision = Stop | Need | None
CONTINUE = None

_CHECK = "Test the derivatives with scipy_cubic.diagnostics.check_derivatives."
_SHORTEN = "Shorten the steps, leave their length to the method's default, or use arc."
# Empirical: a run this long may have been slowed by a wrong gradient.
_LONG_RUN = 100


def check(state: State) -> Decision:
    halt, evidence = state.halt, state.evidence
    is_unbounded = state.has_run_away and state.point.is_feasible and state.was_feasible
    if is_unbounded and halt is not Halt.CALLBACK:
        return _unbounded(state)
    if halt is None:
        return _at_rest(state) if state.meets_gtol(state.point) else CONTINUE
    if stop := _cut_short(state):
        return stop
    if halt is Halt.HANDOVER:
        return _failure(state) if evidence.is_exhausted else Need.FALLBACK
    if halt is Halt.ERRATIC_VALUES:
        return CONTINUE if evidence.is_noise_checked else Need.NOISE
    if halt is Halt.SLOW and not state.meets_gtol(state.point):
        return _diagnosis(state)
    return _at_rest(state)


def _cut_short(state: State) -> Need | Stop | None:
    """Return the ending for a halt that no evidence can overrule."""
    options, detail = state.options, state.detail
    match state.halt:
        case Halt.CALLBACK:
            return Stop(status.CALLBACK, "`callback` raised `StopIteration`.")
        case Halt.MAXTIME:
            return Stop(status.LIMIT, f"The time limit (maxtime={options.maxtime:g}) was reached.")
        case Halt.MAXFUN:
            limit = f"The limit on function evaluations (maxfun={options.maxfun:.0f})"
            return Stop(status.LIMIT, f"{limit} was reached.")
        case Halt.MAXITER:
            if state.has_jac and state.nit >= _LONG_RUN and state.evidence.slope is None:
                return Need.SLOPE
            message = f"The iteration limit (maxiter={state.maxiter:.0f}) was reached."
            if state.evidence.slope is Slope.CONTRADICTS:
                message += f" {_jac(state)} does not match the slope of the values. {_CHECK}"
            return Stop(status.LIMIT, message)
        case Halt.BAD_START:
            return Stop(status.BAD_START, f"{detail} at x0; a start with finite values is needed.")
        case Halt.BREAKDOWN:
            return Stop(status.LINEAR_ALGEBRA, f"A linear algebra error occurred. {detail}")
        case Halt.NOT_FINITE:
            return _no_progress(f"{detail} holds NaN or infinity")
        case Halt.LEAST_VIOLATION:
            found = (
                f"the least violation found is {state.best.violation:.3g}, and no step lowers it"
            )
            return Stop(
                status.INFEASIBLE,
                f"The constraints appear to be infeasible: {found}. Most violated: {detail}.",
            )
        case Halt.STUCK_INFEASIBLE:
            causes = "The constraints may be infeasible, or not smooth, or their jac may be wrong."
            return _no_progress(
                f"the least violation found is {state.best.violation:.3g}", f"{causes} {_CHECK}"
            )
    return None


def _at_rest(state: State) -> Decision:
    """Decide whether the point is stationary, on the best derivatives that can be had."""
    halt, evidence, options, point = state.halt, state.evidence, state.options, state.point
    if state.has_differences and evidence.gradient_error is None:
        return Need.DIFFERENCES
    is_zero = point.optimality == point.gap == 0
    is_met = options.gtol is not None and state.meets_gtol(point, evidence.gradient_error or 0.0)
    if halt in (None, Halt.SLOW) and not (is_met or is_zero):
        return CONTINUE
    # Where the gradient is all error, a better Hessian could not give a better step.
    is_idle = halt is Halt.IDLE and not (is_met or is_zero or state.has_differences or point.c.size)
    if is_idle and not evidence.is_within_error:
        return Need.RESIDUAL_ERROR if evidence.is_within_error is None else CONTINUE
    if not evidence.is_hessian_checked and (options.check_curvature or not is_met):
        return Need.HESSIAN
    if is_met:
        residuals = "the KKT residuals are" if state.point.c.size else "the gradient norm is"
        return _at_stationary(state, f"{residuals} at most gtol={options.gtol:g}")
    if halt in (Halt.SHORT_STEP, Halt.STALLED) and not is_zero:
        if evidence.newton is None:
            return Need.NEWTON_STEP
        if reason := _short_step(state):
            return _at_stationary(state, reason)
        if halt is Halt.SHORT_STEP:
            # If the step could not be trusted, it was short because it overlooked a variable.
            is_suspect = evidence.newton.gain == math.inf and options.gtol is None
            return _rescaling(state) if is_suspect else CONTINUE
    if not is_zero and evidence.is_within_error is None:
        return Need.RESIDUAL_ERROR
    if not (is_zero or evidence.is_within_error):
        return CONTINUE if halt is Halt.IDLE else _diagnosis(state) or _failure(state)
    if options.gtol is None:
        return _at_stationary(state, _noise_floor(state))
    if options.check_curvature and evidence.saddle is None:
        return Need.CURVATURE
    return _no_progress(
        f"{_reached(state)}, and rounding errors or noise keep that from gtol={options.gtol:g}"
    )


def _short_step(state: State) -> str | None:
    """Say why the Newton step is not worth taking, if it is not."""
    options, xtol, f = state.options, state.xtol, abs(state.point.f)
    assert state.evidence.newton is not None
    length, gain = state.evidence.newton
    if options.gtol is not None:
        return None
    if length <= xtol and state.is_negligible(gain):
        return f"the Newton step is below xtol={xtol:.1g}, relative to x"
    if 0 < gain <= (options.ftol or 0.0) * max(1.0, f):
        return f"the Newton step would gain less than ftol={options.ftol:g}"
    return None


def _noise_floor(state: State) -> str:
    if state.noise_level:
        return "no step can gain more than the noise in fun"
    return (
        "the KKT residuals are at rounding level"
        if state.point.c.size
        else "the gradient is at rounding level"
    )


def _at_stationary(state: State, reason: str) -> Decision:
    """Decide whether a stationary point is a minimizer."""
    evidence, options, point = state.evidence, state.options, state.point
    has_gtol = options.gtol is not None
    if options.check_curvature and evidence.saddle is None:
        return Need.CURVATURE
    if not has_gtol and evidence.runaway is None:
        return Need.LOOK_AHEAD
    if state.has_jac and evidence.slope is None:
        return Need.SLOPE
    if evidence.slope is Slope.TOO_FAR and not has_gtol and (need := _rescaling(state)):
        return need
    has_seen_no_slope = not (state.nit or point.c.size) and evidence.slope in (None, Slope.LEVEL)
    may_be_rough = not has_gtol and (
        state.has_differences
        # The jumps of a gradient across kinks pass for its noise, but are not that small.
        or (evidence.is_within_error and point.optimality > XTOL * state.start.optimality)
        or evidence.slope in (Slope.STEEP, Slope.TOO_FAR)
    )
    if evidence.shape is None and (has_seen_no_slope or may_be_rough):
        return Need.SHAPE
    is_doubtful = (
        evidence.saddle in (Saddle.NOT_LEFT, Saddle.BLOCKED)
        or evidence.slope is Slope.CONTRADICTS
        or evidence.shape in (Shape.KINK, Shape.CONSTANT)
        or not (has_gtol or evidence.is_reliable)
        or _has_climbed(state)
    )
    if is_doubtful:
        return _failure(state) if evidence.is_exhausted else Need.FALLBACK
    if evidence.runaway:
        names = [f"x[{i}]" for i in evidence.runaway[:10]] + ["…"] * (len(evidence.runaway) > 10)
        reason = (
            "fun is at its infimum to rounding level, but that is not attained: it is approached "
            f"without end along {', '.join(names)}, so their values mean nothing. "
            "Add bounds or a penalty"
        )
    message = f"Optimization terminated successfully: {reason}."
    if state.noise_level:
        message += f" The noise level of fun is about {state.noise_level:.1e}."
    return Stop(status.SUCCESS, message)


def _diagnosis(state: State) -> Need | None:
    """Ask for what may explain why the steps are slow or have ceased, and so revive them."""
    evidence, has_ceased = state.evidence, state.halt is not Halt.SLOW
    if state.has_differences and evidence.gradient_error is None:
        return Need.DIFFERENCES
    if state.point.c.size and not evidence.is_exhausted:
        return Need.FALLBACK  # SQP often fails on sound functions.
    if has_ceased and not evidence.is_noise_checked:
        return Need.NOISE
    if evidence.shape is None:
        return Need.SHAPE
    if need := _rescaling(state):
        if not has_ceased and evidence.slope is None:
            return Need.SLOPE
        if has_ceased or evidence.slope is Slope.TOO_FAR:
            return need
    if not evidence.is_exhausted and (has_ceased or evidence.shape is Shape.KINK):
        return Need.FALLBACK
    if has_ceased and state.options.check_curvature and evidence.saddle is None:
        return Need.CURVATURE
    return None


def _rescaling(state: State) -> Need | None:
    """Ask for a survey of the scale, but not on a kink, where that would shrink to nothing."""
    evidence = state.evidence
    if evidence.is_scale_checked or evidence.shape in (Shape.KINK, Shape.CONSTANT):
        return None
    return Need.SHAPE if evidence.shape is None else Need.SCALE


def _failure(state: State) -> Stop:
    """Say why a run that has no step left is not at a minimizer, and what to do."""
    evidence, point, reached = state.evidence, state.point, _reached(state)
    fun = "fun or a constraint" if point.c.size else "fun"
    if evidence.saddle is Saddle.NOT_LEFT:
        return Stop(
            status.NO_PROGRESS,
            "The iteration stopped at a saddle point or a maximum: the gradient is small, but fun "
            "falls along a direction of negative curvature. This method cannot leave such a point; "
            "arc would.",
        )
    if trouble := _TROUBLES.get(state.halt):
        return Stop(status.NO_PROGRESS, f"{trouble} {_SHORTEN}")
    if _has_climbed(state):
        return Stop(
            status.NO_PROGRESS,
            f"The iteration stopped where fun is {point.f:.6g}, which is higher than at an earlier "
            f"point. {'Try another start.' if point.c.size else _SHORTEN}",
        )
    if state.growth > 1e10 and point.optimality and point.is_feasible and state.was_feasible:
        return _unbounded(state)
    if evidence.slope is Slope.CONTRADICTS:
        return Stop(
            status.NO_PROGRESS,
            f"{_jac(state)} is small where the values still fall, so it is wrong. {_CHECK}",
        )
    if evidence.shape is Shape.CONSTANT:
        advice = "Start where it varies. If it returns a penalty there, state that as a constraint."
        return _no_progress(f"fun is constant near x0, at {point.f:.6g}", advice)
    if evidence.shape is Shape.JUMP:
        advice = (
            "If it returns a penalty beyond an edge, state that edge as a bound or a constraint."
        )
        return _no_progress(f"{fun} is not smooth: it has a jump beside x, where {reached}", advice)
    if evidence.shape is Shape.KINK:
        advice = (
            "x may be a minimizer, but no gradient can show it. "
            "Smooth the kink, or write each abs or max with constraints."
        )
        return _no_progress(f"{fun} is not smooth: it has a kink at x", advice)
    if evidence.shape is Shape.NOT_FINITE or evidence.saddle is Saddle.BLOCKED:
        advice = "If its domain ends here, state that edge as a bound or a constraint."
        return _no_progress(f"{fun}, or a jac, is not finite beside x, where {reached}", advice)
    if not evidence.is_reliable:
        return _no_progress(
            "fun is too noisy for differences to locate a minimizer", "Give jac if you can."
        )
    causes = [f"{_jac(state)} may be wrong"] * state.has_jac + [f"{fun} may be noisy or not smooth"]
    causes += ["the solution may have no multipliers"] * bool(point.c.size)
    advice = ", or ".join(causes) + "." + f" {_CHECK}" * state.has_jac
    return _no_progress(f"{reached}, but no step improves on that", advice)


_TROUBLES: dict[Halt | None, str] = {
    Halt.SINGULAR: "The Newton equations have no solution: their matrix is singular.",
    Halt.DIVERGES: "The iteration diverges: x grows, and fun rises.",
    Halt.CYCLES: "The iteration diverges or cycles: fun keeps rising.",
    Halt.LEAVES_DOMAIN: "The iteration diverges: fun or jac is not finite at the next point.",
}


def _unbounded(state: State) -> Stop:
    point = state.point
    how = " on the feasible set" if point.c.size else ", or to have no minimizer"
    return Stop(
        status.UNBOUNDED,
        f"The objective appears to be unbounded below{how}: "
        f"fun has fallen to {point.f:.3g} and x has reached {np.abs(point.x).max():.3g}.",
    )


def _no_progress(reason: str, advice: str = "") -> Stop:
    return Stop(status.NO_PROGRESS, f"No further progress is possible: {reason}. {advice}".rstrip())


def _has_climbed(state: State) -> bool:
    """Tell whether f is above its value at a feasible start or, without rows, at any iterate."""
    point = state.point
    lower = state.best if point.jacobian is None else state.start
    if not (lower.is_feasible and point.f > lower.f):
        return False
    # What the tolerances leave of the residuals may be worth something too.
    slack = np.abs(point.y).sum() * (
        point.gap + lower.violation
    ) + point.optimality * np.linalg.norm(point.x - lower.x)
    return bool(point.f - lower.f > 3 * state.noise + 2 * slack + 1e-10 * state.gain)


def _reached(state: State) -> str:
    """Describe the best point, which is the one that a failed run returns."""
    best, error = state.best, state.evidence.gradient_error
    if best.c.size:
        return f"the optimality is {best.optimality:.3g} and the violation {best.violation:.3g}"
    return f"the gradient norm is {state.norm(best):.3g}" + (
        f", give or take {error:.1g} from differencing" if error else ""
    )


def _jac(state: State) -> str:
    return "The jac of fun or of a constraint" if state.point.c.size else "jac"
