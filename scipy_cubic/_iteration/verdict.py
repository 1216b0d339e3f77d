"""Every way in which a run ends. `verdict` reads the state and its evidence, and changes nothing.

`_problem/status.py` has the meaning of each `Halt`, and the statuses' numbers. The user's `tol`
arrives here as `gtol`. Without general constraints, a point simply has no rows.
"""

from typing import NamedTuple

import numpy as np

from .._problem import status
from .._problem.status import Halt
from .judge.case import Objection, Stationary
from .state import Shape, Slope, State


class Stop(NamedTuple):
    status: int
    message: str


_CHECK = "Test the derivatives with scipy_cubic.diagnostics.check_derivatives."
_SHORTEN = "Shorten the steps, leave their length to the method's default, or use arc."


def verdict(state: State) -> Stop:
    if stop := _cut_short(state):
        return stop
    if is_gtol_out_of_reach(state):
        return _gtol_out_of_reach(state)
    return _success(state) if is_minimizer(state) else _failure(state)


def is_cut_short(state: State) -> bool:
    return _cut_short(state) is not None


def is_gtol_out_of_reach(state: State) -> bool:
    return state.options.gtol is not None and state.evidence.stationary is Stationary.WITHIN_ERRORS


def is_minimizer(state: State) -> bool:
    """Tell whether the point is stationary, and no evidence speaks against it."""
    evidence = state.evidence
    return (
        evidence.stationary is not None
        and evidence.objection is None
        and evidence.slope is not Slope.CONTRADICTS
        and evidence.shape not in (Shape.KINK, Shape.CONSTANT)
        and not _is_held_by_a_jump(state)
        and (evidence.is_reliable or state.options.gtol is not None)
        and not has_climbed(state)
    )


def _is_held_by_a_jump(state: State) -> bool:
    """Tell whether the gradient only looks small beside a curvature measured across a jump."""
    is_large = state.point.optimality > max(1e-6 * state.start.optimality, 10 * state.jac_error)
    return is_large and state.evidence.shape is Shape.JUMP


def _cut_short(state: State) -> Stop | None:
    """Return the ending for a halt that no evidence can overrule."""
    options, detail = state.options, state.detail
    if state.is_unbounded and state.halt is not Halt.CALLBACK:
        return _unbounded(state)
    match state.halt:
        case Halt.CALLBACK:
            return Stop(status.CALLBACK, "`callback` raised `StopIteration`.")
        case Halt.MAXTIME:
            return Stop(status.LIMIT, f"The time limit (maxtime={options.maxtime:g}) was reached.")
        case Halt.MAXFUN:
            limit = f"The limit on function evaluations (maxfun={options.maxfun:.0f})"
            advice = " It left no room for a step, or for the final checks." * (not state.nit)
            return Stop(status.LIMIT, f"{limit} was reached.{advice * bool(options.warm_start)}")
        case Halt.MAXITER:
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
    return None


def _success(state: State) -> Stop:
    message = f"Optimization terminated successfully: {_why_stationary(state)}."
    if jaggedness := state.evidence.jaggedness:
        message += f" fun is jagged by about {jaggedness:.1e}."
    elif state.noise_level:
        message += f" The noise level of fun is about {state.noise_level:.1e}."
    if jaggedness or state.noise_level > 1e-8 * state.gain > 0:
        message += (
            " If fun calls an adaptive solver or reads a table, a tighter tolerance or a finer "
            "grid would give a better answer."
        )
    if state.jac_error:
        message += f" {_jac(state)} has an error of about {state.jac_error:.1e}."
    if count := state.evidence.cut_short_at:
        message += (
            f" To keep its cost in proportion to the run's, the check for a saddle point was cut "
            f"short after {count} directions; a number as check_curvature asks for more."
        )
    return Stop(status.SUCCESS, message)


def _why_stationary(state: State) -> str:
    evidence, options, has_rows = state.evidence, state.options, state.point.c.size
    if evidence.runaway:
        names = [f"x[{i}]" for i in evidence.runaway[:10]] + ["…"] * (len(evidence.runaway) > 10)
        return (
            "fun is at its infimum to rounding level, but that is not attained: it is approached "
            f"without end along {', '.join(names)}, so their values mean nothing. "
            "Add bounds or a penalty"
        )
    match evidence.stationary:
        case Stationary.GTOL:
            residuals = "the KKT residuals are" if has_rows else "the gradient norm is"
            return f"{residuals} at most gtol={options.gtol:g}"
        case Stationary.XTOL:
            return f"the Newton step is below xtol={state.xtol:.1g}, relative to x"
        case Stationary.FTOL | Stationary.LEVEL:
            return f"a further step would gain less than ftol={options.ftol:g}"
    if state.jac_error:
        return "no step can gain more than the error of jac hides"
    if state.noise_level:
        return "no step can gain more than the noise in fun"
    return f"{'the KKT residuals are' if has_rows else 'the gradient is'} at rounding level"


def _failure(state: State) -> Stop:
    """Say why a run that has no step left is not at a minimizer, and what to do."""
    evidence, point = state.evidence, state.point
    if evidence.objection is Objection.SADDLE:
        return Stop(
            status.NO_PROGRESS,
            "The iteration stopped at a saddle point or a maximum: the gradient is small, but fun "
            "falls along a direction of negative curvature. This method cannot leave such a point; "
            "arc would.",
        )
    if trouble := _TROUBLES.get(state.halt):
        return Stop(status.NO_PROGRESS, f"{trouble} {_SHORTEN}")
    if not (state.best.is_feasible or state.was_feasible):
        advice = "The constraints may be infeasible, or not smooth, or their jac may be wrong."
        found = f"the least violation found is {state.best.violation:.3g}"
        return _no_progress(found, f"{advice} {_CHECK}")
    if has_climbed(state):
        return Stop(
            status.NO_PROGRESS,
            f"The iteration stopped where fun is {point.f:.6g}, which is higher than at an earlier "
            f"point. {'Try another start.' if point.c.size else _SHORTEN}",
        )
    if state.is_far_out and point.optimality:
        return _unbounded(state)
    return _faulty_input(state) or _unproven(state)


def _faulty_input(state: State) -> Stop | None:
    """Name what was found to be wrong with the user's functions."""
    evidence, reached = state.evidence, _reached(state)
    fun = "fun or a constraint" if state.point.c.size else "fun"
    if evidence.slope is Slope.CONTRADICTS or evidence.objection is Objection.BIAS:
        return Stop(
            status.NO_PROGRESS,
            f"{_jac(state)} is small where the values still fall, so it is wrong. {_CHECK}",
        )
    if evidence.shape is Shape.CONSTANT or state.is_start_constant:
        advice = "Start where it varies. If it returns a penalty there, state that as a constraint."
        return _no_progress(f"fun is constant near x0, at {state.start.f:.6g}", advice)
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
    if evidence.shape is Shape.NOT_FINITE or evidence.objection is Objection.BLOCKED:
        advice = "If its domain ends here, state that edge as a bound or a constraint."
        return _no_progress(f"{fun}, or a jac, is not finite beside x, where {reached}", advice)
    return None


def _unproven(state: State) -> Stop:
    """Say what keeps the point from being shown to be a minimizer."""
    evidence, point, reached = state.evidence, state.point, _reached(state)
    fun = "fun or a constraint" if point.c.size else "fun"
    if evidence.objection is Objection.LOST:
        return _no_progress(
            f"x has reached {np.abs(point.x).max():.3g}, where errors hide the slope of fun",
            "There may be no minimizer in that direction. Add bounds, or try another start.",
        )
    if evidence.objection is Objection.MULTIPLIERS:
        return _no_progress(
            f"{reached}, but the multipliers are so large that fun is uncertain",
            "x may be near a minimizer at which the constraints' gradients are dependent.",
        )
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
    how = " on the feasible set" * bool(point.c.size) + ", or to have no minimizer"
    return Stop(
        status.UNBOUNDED,
        f"The objective appears to be unbounded below{how}: "
        f"fun has fallen to {point.f:.3g} and x has reached {np.abs(point.x).max():.3g}.",
    )


def _no_progress(reason: str, advice: str = "") -> Stop:
    return Stop(status.NO_PROGRESS, f"No further progress is possible: {reason}. {advice}".rstrip())


def has_climbed(state: State) -> bool:
    """Tell whether f is above its value at a feasible start or, without rows, at any iterate."""
    point = state.point
    lower = state.best if point.jacobian is None else state.start
    if not (lower.is_feasible and point.f > lower.f):
        return False
    # What the tolerances leave of the residuals may be worth something too.
    slack = np.abs(point.y).sum() * (point.gap + lower.violation) + (
        point.optimality + state.jac_error
    ) * np.linalg.norm(point.x - lower.x)
    return bool(point.f - lower.f > 3 * state.noise + 2 * slack + 1e-10 * state.gain)


def _gtol_out_of_reach(state: State) -> Stop:
    if state.jac_error:
        cause = "the error of jac keeps"
    elif state.evidence.gradient_error:
        cause = "the error of differencing keeps"
    else:
        cause = "rounding errors or noise keep"
    return _no_progress(
        f"{_reached(state)}, and {cause} that from gtol={state.options.gtol:g}",
        _CHECK if state.bias is not None else "",
    )


def _reached(state: State) -> str:
    """Describe the best point, which is the one that a failed run returns."""
    best, error = state.best, max(state.gradient_error, state.jac_error)
    doubt = f", give or take {error:.1g}" if error else ""
    if best.c.size:
        return (
            f"the violation is {best.violation:.3g} and the optimality {best.optimality:.3g}{doubt}"
        )
    return f"the gradient norm is {state.norm(best):.3g}{doubt}"


def _jac(state: State) -> str:
    return "The jac of fun or of a constraint" if state.point.c.size else "jac"
