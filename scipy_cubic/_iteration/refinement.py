"""Finds the evidence that the termination test asks for, and resumes the run if that helps it."""

import numpy as np

from .._derivatives.merit import Lagrangian
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._linalg.vectors import largest
from .._problem.status import Halt
from . import probes
from .run import Run
from .state import Evidence, Newton, Saddle, Shape
from .termination import Need


def refine(run: Run, need: Need) -> Point | Halt | None:
    """Fill in the evidence for `need`. Return a lower point to step to, if one turns up."""
    state, stepper, calibration = run.state, run.stepper, run.functions.calibration
    point, evidence = state.point, state.evidence
    match need:
        case Need.DIFFERENCES:
            if calibration.sharpen(point):
                _recalibrate(run)
            error = run.functions.gradient_error(state.point)
            state.evidence.gradient_error = float(np.linalg.norm(error, run.options.norm))
            state.evidence.is_reliable = run.objective.sampled.is_reliable(state.point, state.gain)
            state.evidence.is_noise_checked = run.program is None
            state.evidence.is_scale_checked = True
            run.update_noise()
        case Need.NOISE:
            evidence.is_noise_checked = True
            if calibration.measure_noise(point):
                _recalibrate(run)
        case Need.SCALE:
            evidence.is_scale_checked = True
            if calibration.survey(point):
                _recalibrate(run)
        case Need.HESSIAN:
            evidence.is_hessian_checked = not stepper.sharpen_hessian(point)
            if not (
                evidence.is_hessian_checked
                or (
                    evidence.is_within_error
                    and not run.functions.calibration.differences
                    and run.program is None
                )
            ):
                state.halt = evidence.newton = None
                stepper.restart(is_recalibrated=False)
        case Need.NEWTON_STEP:
            evidence.newton = stepper.newton_step(point) if run.options.gtol is None else Newton()
        case Need.RESIDUAL_ERROR:
            evidence.is_within_error = stepper.is_within_error(point)
            if evidence.is_within_error and run.program:
                state.best = point  # One that is lower by a tolerated violation is no better.
        case Need.CURVATURE:
            if not isinstance(found := stepper.escape(point), Saddle):
                return found if state.nit < state.maxiter else Halt.MAXITER
            evidence.saddle = found
        case Need.LOOK_AHEAD:
            evidence.runaway = probes.runaway(*_lagrangian(run), state)
            if (
                not (run.program or evidence.runaway)
                and run.options.check_curvature
                and state.nit < state.maxiter
            ):
                return probes.beyond_inflection(run.objective, state, run.source.is_supplied)
        case Need.SLOPE:
            has_hessian = run.options.check_curvature and run.program is None
            hessian = (lambda: run.second_order.site(point).hessian) if has_hessian else None
            evidence.slope = probes.slope(*_lagrangian(run), _variation(run), hessian)
        case Need.SHAPE:
            _find_shape(run)
        case Need.FALLBACK:
            if successor := stepper.fall_back(point, evidence.shape):
                run.stepper, state.halt, state.evidence = successor, None, Evidence()
            else:
                evidence.is_exhausted = True
    return None


def _variation(run: Run) -> float:
    """Return the change of f that a short move must stay well below, if the scale is right."""
    state, x = run.state, run.state.point.x
    if run.options.gtol is not None and state.halt is not Halt.SLOW:
        return np.inf
    f, newton = abs(state.point.f), state.evidence.newton
    has_collapsed = (
        (np.abs(x) < 1e-4 * run.objective.scale(x)) & (state.point.residual != 0)
    ).any()
    # A variable that has all but vanished is as good as zero only if f is not sensitive to it.
    return f if has_collapsed and not (newton and newton.gain >= f / 4) else max(f, state.gain)


def _find_shape(run: Run) -> None:
    state, sampled = run.state, run.objective.sampled
    point, evidence = state.point, state.evidence
    if not (state.nit or point.c.size) and sampled.is_constant_at(point):
        evidence.shape = Shape.CONSTANT
        return
    # Slow steps cross a kink without landing on it.
    last = largest((point.x - state.previous.x) / run.objective.scale(point.x))
    least = min(last, 1e-3) / 4 if state.halt is Halt.SLOW else 0.0
    evidence.shape = probes.shape(*_lagrangian(run), state.gain, least)


def _recalibrate(run: Run) -> None:
    """Resume from the same point. Each calibration is made there once, so this cannot go on."""
    state, old = run.state, run.state.evidence
    state.revise(run.functions.renewed(state.point) or state.point)
    state.halt = None
    state.evidence = Evidence(
        is_noise_checked=old.is_noise_checked, is_scale_checked=old.is_scale_checked
    )
    run.update_noise()
    run.second_order.follow_calibration()
    run.stepper.restart(is_recalibrated=True)


def _lagrangian(run: Run) -> tuple[Function, Point]:
    point = run.state.point
    if run.program is None:
        return run.objective, point
    lagrangian = Lagrangian(run.program, 1.0, point.y, point)
    return lagrangian, lagrangian.origin()
