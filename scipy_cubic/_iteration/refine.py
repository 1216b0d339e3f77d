"""Improves what a run knows of its functions: their differences, errors, scale and Hessian.

Each improvement costs calls, so it is made once at a point. Each returns whether it changed
anything, and then the stage has something new to go on with.
"""

import numpy as np

from .._linalg.vectors import largest
from . import probes, units
from .judge.case import LOCAL, REACH
from .log import found
from .run import Run
from .stage import Kind, Stage
from .state import Evidence, Shape


def own_scale(run: Run, stage: Stage) -> bool:
    """Replace a scale and intervals that were found elsewhere, and keep the curvature."""
    if run.is_rough or not run.functions.calibration.is_from_elsewhere(run.state.point):
        return False
    run.source.memory = run.source.remember() or run.source.memory
    run.functions.calibration.forget()
    found("own scale", run.functions.calibration.survey(run.state.point))
    run.errors.forget()
    _recalibrate(run, stage)
    return True


def differences(run: Run, stage: Stage) -> bool:
    """Make difference gradients as exact as they can be, and note the error that is left."""
    state = run.state
    if not state.has_differences or state.evidence.gradient_error is not None:
        return False
    is_given = run.source.is_supplied and run.program is None
    hessian = (lambda: run.source.at(state.point)) if is_given else None
    _spare_held_variables(run)
    calibration = run.functions.calibration
    has_changed = calibration.functions[0].rows is not None and central_differences(run, stage)
    is_confirmed = calibration.is_confirmed_at(state.point.x)
    if has_changed and is_confirmed and run.options.check_curvature:
        stage.sharpen_hessian(state.point)  # The judge will need it, and the last steps gain by it.
    if found("finer differences", not is_confirmed and calibration.sharpen(state.point, hessian)):
        has_changed = True
        _recalibrate(run, stage)
    error = float(np.linalg.norm(run.functions.gradient_error(state.point), run.options.norm))
    evidence = state.evidence
    evidence.gradient_error = found("gradient error", error)
    evidence.are_errors_measured = run.program is None
    evidence.is_scale_checked = True
    run.update_noise()
    # A run that starts at its answer has no gain to compare the noise with.
    evidence.is_reliable = _is_reliable(run) or probes.is_noise_faint(run)
    return has_changed


def _is_reliable(run: Run) -> bool:
    state, sampled = run.state, run.objective.sampled
    # Noise that is far above the value itself was measured where the function blows up.
    is_gross = state.noise_level > max(1e4 * abs(state.point.f), 1e-9 * state.gain)
    if is_gross and state.point.f and not sampled.noise.is_given:
        return False
    return sampled.is_reliable(state.point, state.gain)


def central_differences(run: Run, stage: Stage) -> bool:
    """Remove the bias of forward differences, which is all that a loose ftol may need."""
    if has_changed := found("central differences", run.functions.calibration.centre()):
        _recalibrate(run, stage)
    return has_changed


def errors(run: Run, stage: Stage) -> bool:
    """Measure the noise of every function, and the noise and the bias of jac."""
    state = run.state
    if state.evidence.are_errors_measured:
        return False
    state.evidence.are_errors_measured = True
    has_changed = run.errors.measure(*run.lagrangian(state.point), state.nit)
    if found("new errors", has_changed):
        calibration = run.functions.calibration
        # Until a survey has fitted them, the intervals suit nothing but rounding errors.
        if not all(each.is_fitted for each in calibration.differences):
            calibration.survey(state.point)
        _recalibrate(run, stage)
        found("noise of fun, error of jac", (state.noise_level, state.jac_error))
    return has_changed


def row_noise(run: Run, stage: Stage) -> bool:
    """Measure the noise of the rows, if that may be all that is left of their gaps."""
    point, program = run.state.point, run.program
    if program is None or program.is_within(point, point.gaps, REACH):
        return False
    if has_changed := found("noisy rows", program.is_within_noise(point, point.gaps, REACH)):
        _recalibrate(run, stage)
    return has_changed


def rounding(run: Run) -> bool:
    """Measure the errors of the gradient alone, which leaves the steps as they are."""
    point, program = run.state.point, run.program
    if program is not None:
        is_apt = program.is_within(point, point.gaps, REACH)
    else:
        is_apt = not run.state.has_differences or run.objective.projection is not None
    if is_apt:
        run.errors.measure_gradient(*run.lagrangian(point))
        run.update_noise()
    return is_apt


def scale(run: Run, stage: Stage, *, is_uneven: bool = False) -> bool:
    """Survey the variables' scale, except where it would shrink to nothing.

    That is on a kink, and beside a bound at which a function may be singular, as x log(x) is.
    """
    state, x, box = run.state, run.state.point.x, run.program and run.program.box
    if (
        box
        and (box.behind(x, -state.point.residual) < REACH * run.objective.scale.size(x))[
            state.point.residual != 0
        ].any()
    ):
        return False
    if state.evidence.is_scale_checked or probes.shape(run) in (Shape.KINK, Shape.CONSTANT):
        return False
    state.evidence.is_scale_checked = True
    has_changed = run.functions.calibration.survey(state.point, is_uneven=is_uneven)
    if found("new scale", has_changed):
        run.errors.forget()
        _recalibrate(run, stage)
    return has_changed


def balance(run: Run, stage: Stage) -> bool:
    """Measure slow steps in units that equilibrate the Hessian."""
    is_apt = run.options.may_rescale and not (run.is_rough or run.source.is_structured)
    is_apt &= stage.kind is not Kind.RESTORATION  # That has no use for the objective's Hessian.
    better = units.balancing_units(run) if is_apt else None
    if better is not None:
        run.objective.scale.take_units(better)
        _recalibrate(run, stage)
    return found("balanced units", better is not None)


def huge_units(run: Run, stage: Stage) -> bool:
    """Lengthen the scale of variables that matter only far beyond it."""
    has_changed = run.objective.scale.lengthen(run.state.point.x, units.huge_units(run))
    if found("huge units", has_changed):
        run.functions.calibration.survey_anew()
        run.errors.forget()
        _recalibrate(run, stage)
    return has_changed


def hessian(run: Run, stage: Stage) -> bool:
    """Replace a quasi-Newton Hessian by a measured one, and drop a wrong one of the user's."""
    evidence, has_changed = run.state.evidence, False
    while not evidence.is_hessian_checked and stage.sharpen_hessian(run.state.point):
        has_changed = True
    evidence.is_hessian_checked = True
    return found("new Hessian", has_changed)


def _spare_held_variables(run: Run) -> None:
    if run.program is None or run.program.box is None:
        return
    point, reach = run.state.point, run.program.scale.reach(run.state.point.x)
    force = point.g + run.program.forces(point.y, point.jacobian)
    is_held = run.program.box.blocks(point.x, -force)
    is_held &= np.abs(force * reach) > LOCAL * largest(point.g * reach)
    for each in run.program.calibration.differences:
        each.held_at = np.where(is_held, point.x, np.nan)


def _recalibrate(run: Run, stage: Stage) -> None:
    """Renew the point's derivatives. Each calibration is made once at a point, so this ends."""
    state, old = run.state, run.state.evidence
    state.revise(run.functions.renewed(state.point) or state.point)
    state.evidence = Evidence(
        are_errors_measured=old.are_errors_measured, is_scale_checked=old.is_scale_checked
    )
    run.update_noise()
    run.second_order.follow_calibration()
    stage.restart(is_recalibrated=True)
