"""What happens when a stage has halted: improve the derivatives, ask the judge, and act on that.

`refine` has the improvements, and `probes` the tests of whether the functions are sound.
"""

from enum import Enum, auto

from .._derivatives.point import Point
from .._linalg.vectors import largest
from .._problem.options import XTOL
from .._problem.status import HANDOVERS, PAUSES, Halt
from . import probes, refine, units, verdict
from .judge.case import Judgement, Objection, Stationary
from .judge.decision import judge
from .judge.optimality import first_order_test, may_have_vanished
from .log import logger
from .progress import LAST_IDLE
from .run import MOST_FILTERINGS, Run
from .stage import Kind, Stage
from .state import Shape, Slope, State

# Empirical: a run this long may have been slowed by a wrong gradient.
_LONG_RUN = 100
# Empirical: steps on difference gradients end this near a kink, relative to the scale.
_KINK_WIDTH = 1e-5
# Empirical: steps that have offered to stop this often only creep, as to a singular minimum.
_MOST_REFUSALS = 20
# Empirical: a relative step that creeps.
_CREEPING = 1e-6
# After these halts the stage has steps left, and only asks whether they are needed.
_OFFERS = Halt.SMALL_GRADIENT, Halt.SHORT_STEP, Halt.IDLE


class Conclusion(Enum):
    """What `review` concludes. `plan` says which stage, if any, takes up each."""

    RESUME = auto()  # The same stage should go on.
    FINAL = auto()  # No other stage could change the verdict.
    KINK = auto()
    JAGGED = auto()  # Jumps or slight kinks are in the way, which wider differences may span.
    UNEXPLAINED = auto()  # It is not shown to be a minimizer, for any other reason.


def review(run: Run, stage: Stage) -> Conclusion | Point:
    """Say what the run's point is, or return a lower one to step to."""
    state = run.state
    state.has_differences = bool(run.functions.calibration.differences)
    if state.halt in HANDOVERS or verdict.is_cut_short(state):
        _note_causes(run)
        return Conclusion.FINAL
    if stage.kind is Kind.FILTERING:
        run.update_noise()
        state.evidence.jaggedness = state.noise_level
        judgement = _ask_judge(run, stage)
        return _follow(run, stage, judgement) if judgement.lower is not None else Conclusion.FINAL
    finding = _examine(run, stage)
    if not isinstance(finding, Point) and _may_be_jagged(run, finding is Conclusion.UNEXPLAINED):
        return Conclusion.JAGGED
    return finding


def _may_be_jagged(run: Run, is_suspect: bool) -> bool:
    shape = run.state.evidence.shape
    if not run.filterings or shape in (Shape.NOT_FINITE, Shape.CONSTANT):
        return False
    return probes.is_kink_slight(run) if shape is Shape.KINK else is_suspect or shape is Shape.JUMP


def _examine(run: Run, stage: Stage) -> Conclusion | Point:
    state = run.state
    if state.halt is Halt.SLOW and _creeps_far_out(state):
        return Conclusion.FINAL
    if refine.own_scale(run, stage):
        return Conclusion.RESUME
    if not state.has_small_gradient and (finding := _seek_kink(run, stage)):
        return finding
    if state.halt is Halt.SLOW and _may_be_jagged(run, False):
        return Conclusion.JAGGED
    if _improve_derivatives(run, stage):
        return Conclusion.RESUME
    judgement = _ask_judge(run, stage)
    if judgement.stationary is None:
        return _explain_refusal(run, stage)
    if judgement.lower is not None:
        return _follow(run, stage, judgement)
    if verdict.is_gtol_out_of_reach(state):
        return Conclusion.FINAL if stage.may_move else Conclusion.UNEXPLAINED
    if _audit_inputs(run, stage):
        return Conclusion.RESUME
    if state.evidence.shape is Shape.KINK:
        return Conclusion.KINK
    state.evidence.jaggedness = probes.jaggedness(run)
    is_news = state.evidence.jaggedness and run.filterings == MOST_FILTERINGS
    return Conclusion.JAGGED if is_news else Conclusion.FINAL


def _creeps_far_out(state: State) -> bool:
    """Tell whether only the rounding of x holds back the steps down an endless valley."""
    x = state.point.x
    return state.is_far_out and largest(x - state.previous.x) < _CREEPING * largest(x)


def _note_causes(run: Run) -> None:
    """Gather the facts for the message of an ending that nothing can overrule."""
    state = run.state
    if state.halt is Halt.MAXITER and state.has_jac and state.nit >= _LONG_RUN:
        probes.slope(run)
    if state.halt is Halt.LEAST_VIOLATION and run.program:
        state.best = state.point
        state.detail = run.program.constraints.name_most_violated(state.point.c)


def _seek_kink(run: Run, stage: Stage) -> Conclusion | None:
    """Tell a kink from noise where the halt suggests either. It would mislead a survey."""
    state = run.state
    if state.halt is Halt.MISMATCH:
        if run.is_rough:
            return Conclusion.FINAL
        has_news = run.errors.is_due(state.nit) and refine.errors(run, stage)
        is_open = bool(run.filterings) and run.errors.is_jagged()
        if (has_news and not is_open) or (run.program and probes.is_step_long_beside_a_bound(run)):
            return Conclusion.RESUME
        if (is_open or not run.filterings) and probes.has_crossed_kink(run):
            return Conclusion.KINK
        if run.program and state.has_differences:
            return None  # Then the differences themselves are likely to be at fault.
        return Conclusion.JAGGED if is_open else Conclusion.RESUME
    if stage.kind is Kind.NONSMOOTH:
        width = _KINK_WIDTH * state.has_differences
        return Conclusion.KINK if probes.shape(run, width) is Shape.KINK else None
    if state.halt is Halt.SLOW and probes.shape(run) is Shape.KINK:
        return Conclusion.RESUME if refine.errors(run, stage) else Conclusion.KINK
    return None


def _improve_derivatives(run: Run, stage: Stage) -> bool:
    """Get derivatives as good as the judge needs. Return whether more steps should come first."""
    state = run.state
    if run.options.is_quick and state.halt in _OFFERS:
        has_changed = refine.central_differences(run, stage)
        if (is_level := _is_level(run)) or has_changed:
            return not is_level
    has_changed = refine.differences(run, stage)
    has_changed |= state.halt is Halt.STALLED and refine.row_noise(run, stage)
    if state.has_small_gradient:
        return _improve_hessian(run, stage, is_stationary=True)
    if state.halt in PAUSES:
        _speed_up(run, stage, has_changed)
        return True
    if has_changed or state.halt is Halt.SMALL_GRADIENT:
        return True  # The gradient is a new one, or is not small enough once its error counts.
    if state.halt is Halt.IDLE and not state.has_differences:
        # Idle steps may be cheap ones, so the Hessian is not paid for until the gradient is small.
        return not _is_within_rounding(run) or _improve_hessian(run, stage, is_stationary=True)
    is_stationary = _is_level(run) or may_have_vanished(state.point.f, state.gain)
    return _improve_hessian(run, stage, is_stationary=is_stationary)


def _speed_up(run: Run, stage: Stage, is_surveyed: bool) -> None:
    """Mend the scale and the estimates that may be hindering steps which still gain."""
    state = run.state
    if not is_surveyed and (
        run.program or (not state.evidence.is_scale_checked and probes.slope(run) is Slope.TOO_FAR)
    ):
        refine.scale(run, stage)
    if state.halt is Halt.SLOW:
        refine.huge_units(run, stage)
        refine.balance(run, stage)
        if run.program and run.program.n <= 2 * state.nit:  # The run has paid for a Hessian.
            _improve_hessian(run, stage, is_stationary=False)


def _is_level(run: Run) -> bool:
    return bool(run.options.ftol) and first_order_test(run.case()) is Stationary.LEVEL


def _is_within_rounding(run: Run) -> bool:
    if not first_order_test(run.case()):
        refine.rounding(run)
    return bool(first_order_test(run.case()))


def _improve_hessian(run: Run, stage: Stage, *, is_stationary: bool) -> bool:
    """At a stationary point it serves only the check of curvature. Elsewhere it gives new steps."""
    needs_hessian = run.options.check_curvature or not is_stationary
    has_steps = needs_hessian and refine.hessian(run, stage) and not is_stationary
    if has_steps:
        stage.restart(is_recalibrated=False)
    return bool(has_steps)


def _ask_judge(run: Run, stage: Stage) -> Judgement:
    state, evidence = run.state, run.state.evidence
    is_last_word = state.halt not in _OFFERS or stage.progress.idle >= LAST_IDLE
    is_last_word |= state.refusals >= _MOST_REFUSALS
    judgement = judge(run.case(is_last_word=is_last_word))
    state.revise(judgement.point)
    if not judgement.stationary and state.halt is not Halt.SHORT_STEP and refine.rounding(run):
        judgement = judge(run.case(is_last_word=is_last_word))
        state.revise(judgement.point)
    logger.debug("    judgement: %s, objection: %s", judgement.stationary, judgement.objection)
    evidence.stationary, evidence.objection = judgement.stationary, judgement.objection
    evidence.runaway, evidence.cut_short_at = judgement.runaway, judgement.cut_short_at
    evidence.gain = judgement.gain
    state.refusals += not judgement.stationary
    if run.program and judgement.stationary:
        state.best = state.point  # One that is lower by a tolerated violation is no better.
    return judgement


def _explain_refusal(run: Run, stage: Stage) -> Conclusion:
    """Go on if there are steps left, and otherwise look for the reason why there are none."""
    if run.state.halt in _OFFERS or refine.errors(run, stage):
        return Conclusion.RESUME
    if probes.shape(run) is Shape.KINK:
        return Conclusion.KINK
    has_changed = refine.scale(run, stage) | refine.huge_units(run, stage)
    return Conclusion.RESUME if has_changed else Conclusion.UNEXPLAINED


def _follow(run: Run, stage: Stage, judgement: Judgement) -> Conclusion | Point:
    """Return the lower point that the judge has found, unless steps from it would be in vain."""
    state, point = run.state, run.state.point
    assert judgement.lower is not None
    if judgement.objection is Objection.LOWER:
        # The fall may be noise that nobody has measured, or the work of a wrong scale or jac.
        if judgement.stationary is not Stationary.LEVEL and refine.errors(run, stage):
            return Conclusion.RESUME
        refine.scale(run, stage)
        is_jac_wrong = state.has_jac and probes.slope(run) is Slope.CONTRADICTS
        if is_jac_wrong or verdict.has_climbed(state):
            return Conclusion.FINAL
        state.is_start_constant |= not state.nit and probes.shape(run) is Shape.CONSTANT
    elif not stage.leaves_saddles:
        return Conclusion.FINAL
    elif step := stage.escape(point):
        return step
    if point.f >= state.refuted - state.noise:  # The steps have led back from the last such point.
        return Conclusion.FINAL
    state.refuted = point.f
    if (lower := run.begin_at(judgement.lower)) is None:
        state.evidence.objection = Objection.BLOCKED
        return Conclusion.FINAL
    stage.restart(is_recalibrated=False)
    return lower if run.program is None else run.program.with_multipliers(lower, point.y)


def _audit_inputs(run: Run, stage: Stage) -> bool:
    """Test what the judge took on trust: jac, the scale and smoothness. Tell if one was mended."""
    state = run.state
    if run.options.check_curvature and run.options.gtol is None:
        has_changed = units.has_lopsided_scale(run) and refine.scale(run, stage, is_uneven=True)
        if has_changed or refine.huge_units(run, stage):
            return True
    slope = probes.slope(run) if state.has_jac else None
    if slope is Slope.TOO_FAR and run.options.gtol is None and refine.scale(run, stage):
        return True
    # Noise that nobody has measured looks like a wrong jac, a kink or a jump.
    is_amiss = slope is Slope.CONTRADICTS or (
        _may_be_rough(run) and probes.shape(run) in (Shape.KINK, Shape.JUMP)
    )
    return is_amiss and refine.errors(run, stage)


def _may_be_rough(run: Run) -> bool:
    """Tell whether a stationary point might be a kink, or lie on a plateau."""
    state, evidence, point = run.state, run.state.evidence, run.state.point
    if not (state.nit or point.c.size) and evidence.slope in (None, Slope.LEVEL):
        return True
    if evidence.stationary is Stationary.LEVEL:
        return False  # Beside a kink, the slope would not be that small.
    # The jumps of a gradient across kinks pass for its noise, but are far above rounding level.
    has_large_errors = (
        evidence.stationary is Stationary.WITHIN_ERRORS
        and point.optimality > XTOL * state.start.optimality
    )
    calibration = run.functions.calibration
    if state.has_differences and (
        calibration.is_confirmed_at(point.x) or calibration.is_smooth_at(point.x)
    ):
        return False
    return state.options.gtol is None and (
        state.has_differences or has_large_errors or evidence.slope in (Slope.STEEP, Slope.TOO_FAR)
    )
