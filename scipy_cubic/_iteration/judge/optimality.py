"""The one test of first-order optimality, with or without constraints.

The *residual* is the gradient of the Lagrangian, without the entries that a bound holds. A row's
*gap* is its violation or, if it has a multiplier, its distance from its limit.
"""

import numpy as np

from ..._derivatives.objective import Function
from ..._derivatives.point import Point
from ..._linalg.vectors import Array, dot, generic_direction, largest, norm
from ..._problem.options import XTOL, Options
from .case import ACCEPTABLE, DEVIATIONS, FEASIBLE, LOCAL, REACH, Case, Objection, Stationary
from .model import LocalModel

# The rows' forces may cancel each other. They count as terms of the residual only up to this
# multiple of the gradient.
_MOST_TERMS = 1e2
# With ftol, a straight fall at the residual's slope may gain this many times ftol within the
# variables' reach. Any curvature makes the true gain less, and usually a million times less.
_STRAIGHT_FALL = 100.0
# Empirical: a slope has not been lowered if this share of it is left.
_UNSOLVED = 0.01
# A gain of this share of f, or of its change over the variables' reach, is not worth a step.
_SLIGHT = 1e-12
# A parabola has this share of its rise left where x has 13 right digits.
_VANISHED = 1e-26


def stationarity(case: Case, model: LocalModel) -> Stationary | None:
    """Return the test that the point passes, if any. The Newton step is solved only if needed."""
    if stationary := first_order_test(case):
        return stationary
    if not _is_admissible(case):
        return None
    newton, options, point = model.newton_step(), case.options, case.point
    if options.gtol is None:
        is_short = newton.length <= case.accuracy.xtol
        if is_short and ((options.xtol or 0.0) > XTOL or _is_negligible(case, model)):
            return Stationary.XTOL
        if 0 < newton.gain <= options.forgone(point.f):
            return Stationary.FTOL
        if 0 < abs(point.f) <= vanishing_level(case, model):
            return Stationary.WITHIN_ERRORS
    return Stationary.WITHIN_ERRORS if _is_lost_in_errors(case, model) else None


def first_order_test(case: Case) -> Stationary | None:
    """Return the test that the residuals pass by themselves. This calls no function."""
    point, options = case.point, case.options
    if options.gtol is not None and meets_gtol(point, options, case.accuracy.systematic):
        return Stationary.GTOL
    if not _is_admissible(case):
        return None
    functions = case.program or case.objective
    if options.forgone(point.f) and not functions.calibration.is_coarse:
        errors = functions.gradient_error(point) + case.accuracy.entries
        if _is_level(case, errors):
            return Stationary.LEVEL
    is_zero = (np.abs(point.residual) <= _allowance(case)).all()
    return Stationary.WITHIN_ERRORS if is_zero else None


def _is_level(case: Case, errors: Array | float = 0.0) -> bool:
    """Tell whether the residual, with these `errors`, is too small to matter beside ftol.

    This needs no Hessian. So it also holds along a valley that a quasi-Newton model has missed.
    """
    objective, start, point = case.objective, case.start, case.point
    lengths = objective.scale.cautious_reach(point.x)
    # A start of 1e-16 may stand for zero. So a tiny reach counts only if moves within it have
    # lowered the slope.
    lengths = np.maximum(lengths, np.abs(point.residual) > _UNSOLVED * np.abs(start.g))
    if objective.box is not None:
        lengths = np.minimum(lengths, objective.box.behind(point.x, point.residual))
    fall = norm((np.abs(point.residual) + errors) * lengths)
    return fall <= _STRAIGHT_FALL * case.options.forgone(point.f)


def is_promising(case: Case, step: Array | None, has_settled: bool) -> bool:
    """Tell steps whether to stop, given their own Newton `step`. This calls no function.

    `has_settled` tells whether the last one changed f by less than ftol.
    """
    if first_order_test(case):
        return True
    if step is None or case.options.gtol is not None or not _is_admissible(case):
        return False
    point, is_true = case.point, has_settled and not case.second_order.source.has_estimates
    if promises_little(case, abs(dot(point.residual, step)) / 2, is_true):
        return True
    return largest(step / case.objective.scale.size(point.x)) <= case.accuracy.xtol


def promises_little(case: Case, gain: float, is_true: bool) -> bool:
    """Tell whether a step would `gain` less than ftol, and the judge could cheaply agree.

    It needs either a small enough slope, or a Newton step that `is_true`: on a true Hessian, after
    a step that gained as little. That takes more calls to check than one more step would, unless
    convergence is slow.
    """
    return gain < case.options.forgone(case.point.f) and (is_true or _is_level(case))


def objection(case: Case, model: LocalModel, is_users_test: bool) -> Objection | None:
    """Say which allowance, if any, is so large that it could hide a gain that matters."""
    point, accuracy, program = case.point, case.accuracy, case.program
    if accuracy.bias is not None and not model.gain_from(accuracy.bias) <= accuracy.hidden:
        return Objection.BIAS
    if is_users_test:
        return None
    # Where x has gone far out, the gradient's errors must be below the mean slope of the way there,
    # or far below the forces that the limits exert.
    if case.inner is not None:
        doubts = np.abs(point.residual) + _rounding(case, model)
        doubts -= LOCAL * np.abs(point.g - point.residual)
        if dot(doubts, np.abs(point.x - case.inner.x)) > abs(case.inner.f - point.f):
            return Objection.LOST
    if program is None or not point.gap:
        return None
    # Where a solution has no multipliers, their estimates grow without limit.
    worth = dot(np.abs(point.y), np.maximum(point.gaps - program.row_noise(point), 0.0))
    size = max(dot(np.abs(point.g), program.scale(point.x)), abs(point.f), case.gain)
    return Objection.MULTIPLIERS if worth > program.precision**0.5 * size else None


def with_multipliers(case: Case, y: Array) -> Case:
    """Return the case with these multipliers, and residuals that are computed afresh.

    A bound holds a variable that is as near to it as a row has to be to its limit.
    """
    program, point = case.program, case.point
    assert program is not None
    near = case.feasible * program.scale.reach(point.x)
    return case._replace(point=program.with_multipliers(point, y, near=near))


def do_forces_cancel(case: Case) -> bool:
    """Tell whether the rows' forces are far larger than the gradient that they balance."""
    forces, slope = _forces_and_slope(case)
    return largest(forces) > _MOST_TERMS * slope


def do_normals_vanish(case: Case) -> bool:
    """Tell whether the rows exert their forces only because their gradients all but vanish.

    That is so at the apex of the cone ``x @ x <= t**2``. The linearized rows then say nothing of
    which points nearby are feasible, so no trial can be put on them.
    """
    program, point = case.program, case.point
    if program is None or program.has_linear_rows_only or not point.y.any():
        return False
    trial = program.step_from(
        point, LOCAL**2 * program.scale(point.x) * generic_direction(program.n)
    )
    s, weights = trial.x - point.x, np.abs(point.y)
    bends = np.abs(trial.c - point.c - point.jacobian @ s) - program.row_noise(point)
    return dot(weights, bends) > dot(weights, point.slopes @ np.abs(s)) + dot(abs(point.g), abs(s))


def have_diverged(case: Case) -> bool:
    """Tell whether the multipliers are so large that the Jacobian's errors could balance f.

    Rows that follow from each other differ by such errors alone. This test also caps every
    allowance that grows with the multipliers.
    """
    assert case.program is not None
    forces, slope = _forces_and_slope(case)
    error = max(case.program.gradient_precision, FEASIBLE)
    return largest(forces) > max(LOCAL / error, _MOST_TERMS) * slope


def meets_gtol(point: Point, options: Options, error: float = 0.0) -> bool:
    """Tell whether the residual, with this `error`, and the gaps are at most `gtol`, or zero."""
    gtol = options.gtol or 0.0
    size = point.optimality if options.norm == 2 else np.linalg.norm(point.residual, options.norm)
    return bool(size + error <= gtol and point.gap <= gtol)


def flat_slopes(objective: Function, start: Point, point: Point) -> Array:
    """Return slopes whose effect over the whole scale is lost in f and in the run's gain."""
    return (
        objective.precision * min(abs(point.f), abs(start.f - point.f)) / objective.scale(point.x)
    )


def merit_noise(case: Case) -> float:
    """Return the gain that the errors of f and of the active rows may hide."""
    point, noise = case.point, case.objective.noise(case.point.f)
    if case.program is None or not point.y.size:
        return noise
    return noise + dot(np.abs(point.y), case.program.row_noise(point))


def may_have_vanished(f: float, gain: float) -> bool:
    return 0 < abs(f) <= _VANISHED * gain


def vanishing_level(case: Case, model: LocalModel) -> float:
    """Return the size below which f counts as zero, if f may be that small. This takes one value.

    Where f tends to zero, so does its noise, and steps to the minimum of x⁴ would gain for ever. A
    far start inflates the run's gain, so the measure is the rise of f nearby.
    """
    objective, point = case.objective, case.point
    if not may_have_vanished(point.f, case.gain):
        return 0.0
    # A variable that is far below its reach may be in tiny units, so it moves by its own size.
    sizes = np.minimum(objective.scale.cautious_reach(point.x), np.abs(point.x))
    s, rise = sizes * generic_direction(sizes.size) / 10, 0.0
    with objective.values.far_afield():
        if (x := model.moved(s * min(1.0, case.longest_step / (norm(s) or 1.0)))) is not None:
            rise = objective.at(x).f - point.f
    return _VANISHED * min(rise, case.gain) if 0 < rise < np.inf else 0.0


def _is_admissible(case: Case) -> bool:
    """Tell whether the gaps are closed, and the multipliers can prove anything."""
    program, point = case.program, case.point
    return program is None or (
        point.violation <= case.accuracy.violation
        and program.is_within(point, point.gaps, case.feasible)
        and not have_diverged(case)
    )


def _forces_and_slope(case: Case) -> tuple[Array, float]:
    """Return the rows' forces on each variable and the steepest slope of f, times the reach."""
    program, point = case.program, case.point
    assert program is not None
    forces = program.forces(np.abs(point.y), point.slopes) * program.scale.reach(point.x)
    return forces, largest(point.g * program.scale.cautious_reach(point.x))


def _allowance(case: Case) -> Array | float:
    """Return how large each entry of the residual may be, and still count as zero."""
    objective, program, point = case.objective, case.program, case.point
    flat = flat_slopes(objective, case.start, point)
    if program is None:
        if objective.differences and objective.projection is None:
            return 0.0  # They err along lines that need not be the axes, so the step is tested.
        errors = np.maximum(3 * objective.gradient_error(point), case.accuracy.entries)
        return np.maximum(flat, errors)

    # Everything is first expressed as a change of f, when the variable moves by its reach.
    reach, is_free = program.scale.reach(point.x), point.residual != 0
    forces, slope = _forces_and_slope(case)
    terms = np.minimum(forces, _MOST_TERMS * slope)
    errors = np.maximum(DEVIATIONS * program.gradient_error(point), case.accuracy.entries) * reach
    # The multipliers spread each entry's error over the others, so all get the largest one. A
    # variable that has drifted far along a ray of zero cost has huge terms, which count only up to
    # the size of f or of the run's gain.
    shared = min(terms.max(initial=0.0, where=is_free), max(abs(point.f), case.gain))
    is_coupled = is_free & (forces > 0)
    errors[is_coupled] = errors[is_coupled].max(initial=0.0)
    tolerance = ACCEPTABLE if case.is_last_word else REACH
    share = tolerance * np.maximum(terms, shared) / program.scale.cautious_reach(point.x)
    return np.maximum(share + errors / reach, flat)


def _is_lost_in_errors(case: Case, model: LocalModel) -> bool:
    """Tell whether the Newton step follows the errors of the derivatives, or of the values."""
    objective, point, newton = case.objective, case.point, model.newton
    if newton.s is None:
        return False
    if objective.sampled.noise.is_jagged:
        return newton.gain <= merit_noise(case)
    if case.program is None and objective.differences and objective.projection is None:
        # As the last word, a gain that no value of f could show is lost too.
        hidden = 2 * objective.sampled.deviation(point).item() * case.is_last_word
        gain = -dot(point.g, newton.s) / 2 - hidden
        if not objective.resolves(point, newton.s, gain):
            return True
    if not case.is_last_word:
        return False
    is_near = largest(newton.s / objective.scale.size(point.x)) <= LOCAL
    if _is_negligible(case, model) if is_near else newton.gain <= merit_noise(case):
        return True
    # In a flat valley the step is long, even if only the last digits of x cause the residual.
    return not case.program and bool((np.abs(point.residual) <= 1e3 * _rounding(case, model)).all())


def _is_negligible(case: Case, model: LocalModel) -> bool:
    """Tell whether the gain of a short Newton step may be forgone.

    Shortness depends on the origin of x, and the gain does not. Where f is zero at the minimizer,
    so is its noise, and the gain is compared with the run's. A start far away inflates that, so it
    is also compared with the curvature's effect over the variables' reach. Only where f itself is
    about to vanish, as x⁴ does, may that reach have shrunk for no good reason. The reach may also
    date from far away. So while steps are left, a gain that shows in the digits of f is taken.
    """
    gain, x = model.newton.gain, case.point.x
    if gain <= merit_noise(case) or not gain <= XTOL * XTOL * case.gain:
        return gain <= merit_noise(case)
    scale, is_vanishing = case.objective.scale, gain > _UNSOLVED * abs(case.point.f)
    if not (is_vanishing or case.is_last_word) and gain > _SLIGHT * abs(case.point.f):
        return False
    s = (scale.cautious_reach(x) if is_vanishing else scale.reach(x)) * generic_direction(x.size)
    return gain <= _SLIGHT * dot(np.abs(s), np.abs(model.product(s)))


def _rounding(case: Case, model: LocalModel) -> Array:
    """Return how much the residual changes with the last digit of x."""
    x = case.point.x
    return case.objective.precision * np.abs(model.product(x * generic_direction(x.size)))
